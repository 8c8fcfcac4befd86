"""Gauss's rules, and integrals over an interval in a coordinate that sends its ends to infinity."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from sam_jax._types import Array, Host
from sam_jax.numerics.scales import Interval, from_line, to_line

NODES = 16
"""The default size of a rule. Transitions for which it is too small get a larger one."""


@functools.cache
def gauss_legendre(nodes: int) -> tuple[Host, Host]:
    """Nodes and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def integrate_line(f: Callable[[Array], Array], a: Array, b: Array, space: Interval, nodes: int) -> Array:
    """∫ f(v) dv between the states whose images under `to_line` are a and b."""
    width = b - a

    # A loop keeps the graph and the working set small. The checkpoint spares its gradient the storage.
    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        v, slope = from_line(a + node[0] * width, space)
        return total + node[1] * slope * f(v), None

    zero = jnp.zeros(jax.eval_shape(f, width).shape) + jnp.zeros_like(width)
    return width * jax.lax.scan(add, zero, gauss_legendre(nodes))[0]


def integrate(f: Callable[[Array], Array], v: Array, w: Array, space: Interval, nodes: int) -> Array:
    """∫ f from v to w."""
    return integrate_line(f, to_line(v, space), to_line(w, space), space, nodes)


def integration_weights(nodes: int, xi: Array) -> Host:
    """What turns a function's values at Gauss and Legendre's nodes into its integrals from −1 to each ξ."""
    legendre = np.polynomial.legendre
    to_series = np.linalg.inv(legendre.legvander(legendre.leggauss(nodes)[0], nodes - 1))
    return legendre.legvander(xi, nodes) @ legendre.legint(to_series, lbnd=-1)


@functools.cache
def running_integral(nodes: int) -> Host:
    """The same for the rule of `gauss_legendre`, from 0 to each of its nodes."""
    return integration_weights(nodes, 2 * gauss_legendre(nodes)[0] - 1) / 2


class Hermite(NamedTuple):
    """The Gauss rule for a standard normal variable."""

    nodes: Host
    modes: Float[Host, "degree nodes"]  # Orthogonal. Its first row is the root of the weights.
    integral: Float[Host, "nodes nodes"]  # From a function's values to its integrals from 0.

    @property
    def weights(self) -> Host:
        return self.modes[0] ** 2


@functools.cache
def hermite(count: int) -> Hermite:
    nodes, weights = hermite_e.hermegauss(count)
    root = np.sqrt(weights / weights.sum())
    degree = np.arange(count + 1)
    values = hermite_e.hermevander(np.append(nodes, 0.0), count) / np.sqrt([float(math.factorial(k)) for k in degree])
    modes = values[:-1, :-1].T * root
    return Hermite(nodes, modes, (values[:-1, 1:] - values[-1, 1:]) / np.sqrt(degree[1:]) @ (modes * root))


def normal_points(rng: np.random.Generator, count: int, size: int) -> Host:
    """Rows of standard normals from scrambled Sobol points, which fill the law more evenly than random ones."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    return np.asarray(ndtri(qmc.Sobol(size, seed=rng).random_base2((count - 1).bit_length())[:count] + 2.0**-31))


def midpoints(count: int) -> Host:
    """Of so many equal parts of (0, 1)."""
    return (np.arange(count) + 0.5) / count


def normal_reach(level: float) -> float:
    """The half-width of the central interval that holds this share of a standard normal law."""
    return float(normal_quantile((1 + level) / 2))


def normal_quantile(levels: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(levels)
