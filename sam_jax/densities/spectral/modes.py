"""The eigenpairs of the generator on a mesh, differentiable to any order. Nothing here knows the model.

    K c = λ M c,      Mᵢⱼ = ∫ fᵢ fⱼ m dv,      Kᵢⱼ = ½ ∫ fᵢ′ fⱼ′ σ² m dv

It is solved as M c = μ (K + M/τ) c, with μ = 1/(λ + 1/τ), which keeps the slow modes accurate on a graded mesh.
Leaving an end alone reflects. An absorbing end adds its conductance to K.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.densities.spectral.coefficients import MeshCoefficients
from sam_jax.densities.spectral.mesh import PANELS, Mesh
from sam_jax.numerics.elements import (
    DEGREE,
    NODES,
    POINTS,
    PROJECTION,
    RUNNING_INTEGRAL,
    SLOPES,
    VALUES,
    WEIGHTS,
)
from sam_jax.numerics.indexing import sums_outwards
from sam_jax.runtime.blocks import in_turn_on_a_cpu

_SEPARATION = 3e-6
"""Derivatives are taken at eigenvalues that are moved apart to this relative gap, since they divide by the gaps.

That changes them by this share where eigenvalues nearly meet, as in a deep double well. It is also where the rounding
of a second derivative is as large. Values are not changed.
"""

_FASTEST = 1e-16
"""A μ below this share of τ is rounding. Such a mode has died long before any step ends."""


class Weights(NamedTuple):
    """The logs of the densities in ξ, and of what lies beyond the elements."""

    speed: Float[Array, "cells nodes"]
    stiffness: Float[Array, "cells nodes"]
    remainder: Float[Array, " 2"]  # The mass past the last panel.
    mass: Float[Array, " 2"]  # The mass of a reflecting layer, or −∞.
    conductance: Float[Array, " 2"]  # Of an absorbing end, or −∞.


class Modes(NamedTuple):
    """The eigenpairs, the slowest first, with cᵀMc = μ."""

    mu: Float[Array, " modes"]  # Moved apart.
    exact_mu: Float[Array, " modes"]
    functions: Float[Array, "elements polynomials modes"]
    ends: Float[Array, "2 modes"]  # Their values there, which are tiny at an absorbing end and would cancel in a sum.
    log_speed: Float[Array, "cells polynomials"]
    log_conductance: Float[Array, " 2"]
    level: Float[Array, ""]  # What was taken from both logs, to keep the weights inside the range of floats.
    shift: Float[Array, ""]


def weights(
    on_nodes: MeshCoefficients, slope: Array, layer: Array, penalty: Array, xp: ModuleType = jnp, steepest: Any = np.inf
) -> Weights:
    drift, sigma = (part[: slope.size].reshape(slope.shape) for part in on_nodes[:2])
    push = 2 * drift / sigma * (slope / sigma)
    push = xp.clip(push, -steepest, steepest)
    totals = push @ WEIGHTS
    starts = sums_outwards(totals[:-1], PANELS, xp)
    U = starts[:, None] + push @ RUNNING_INTEGRAL.T
    speed = U + xp.log(slope / sigma) - xp.log(sigma)
    stiffness = U - xp.log(2 * slope)

    def outwards(values: Array) -> Array:
        panels = xp.stack([values[:PANELS][::-1, ::-1], values[-PANELS:]])
        return xp.where(layer[:, None, None], panels, -np.arange(PANELS)[:, None] - NODES / 2)

    reflects = on_nodes.reflects > 0
    mass, remainder, finite = _layer_integral(outwards(speed), xp)
    resistance, _, reachable = _layer_integral(outwards(-stiffness), xp)
    boundary = xp.stack([stiffness[PANELS, 0], stiffness[-PANELS - 1, -1]]) + xp.log(xp.maximum(penalty, 1.0))
    absorbs = ~reflects & xp.where(layer, reachable, penalty > 0)
    # A layer of infinite mass cannot reflect.
    mass = xp.where(layer & reflects, xp.where(finite, mass, np.nan), -np.inf)
    return Weights(
        speed, stiffness, remainder, mass, xp.where(absorbs, xp.where(layer, -resistance, boundary), -np.inf)
    )


def _layer_integral(logs: Any, xp: ModuleType) -> tuple[Array, Array, Array]:
    """log ∫ exp over a layer's panels and on to infinity, the log of that last part, and whether it converges."""
    decay = (logs[:, -1, 0] - logs[:, -1, -1]) / (NODES[-1] - NODES[0])
    finite = decay > 0
    decay = xp.where(finite, decay, 1.0)
    remainder = logs[:, -1, -1] - decay * (1 - NODES[-1]) - xp.log(decay)
    top = frozen(xp.maximum(logs.max(axis=(1, 2)), remainder), xp)
    total = (xp.exp(logs - top[:, None, None]) * WEIGHTS[None, None]).sum(axis=(1, 2)) + xp.exp(remainder - top)
    return top + xp.log(total), remainder, finite


def element_matrices(log_weight: Array, polynomials: Host, xp: ModuleType = jnp) -> Float[Array, "elements i j"]:
    """∫ fᵢ fⱼ exp(log_weight) dξ in each element."""
    products = (WEIGHTS[:, None, None] * polynomials[:, :, None] * polynomials[:, None]).reshape(POINTS, -1)
    return (xp.exp(log_weight) @ products).reshape(-1, DEGREE + 1, DEGREE + 1)


def frozen(tree: Any, xp: ModuleType) -> Any:
    return tree if xp is np else jax.lax.stop_gradient(tree)


def modes(on_nodes: MeshCoefficients, mesh: Mesh, xp: ModuleType = jnp) -> Modes:
    """Where no derivative is needed, NumPy as `xp` spares the compiler."""
    logs = weights(on_nodes, mesh.slope, mesh.layer, mesh.penalty, xp, mesh.steepest[:, None])
    speed = logs.speed[PANELS:-PANELS]
    stiffness = logs.stiffness[PANELS:-PANELS]
    level = frozen(speed.max() + speed.min(), xp) / 2
    # The value of a function at the lower end is its f₀ in the first element, and at the upper f₀ + f₁ in the last.
    lumps = np.zeros((2, len(speed), DEGREE + 1, DEGREE + 1))
    lumps[0, 0, 0, 0] = 1.0
    lumps[1, -1, :2, :2] = 1.0
    M = element_matrices(speed - level, VALUES, xp) + xp.tensordot(xp.exp(logs.mass - level), lumps, 1)
    K = element_matrices(stiffness - level, SLOPES, xp)
    ends = mesh.ends
    flat = mesh.basis.reshape(-1, mesh.basis.shape[-1])
    M, K = (flat.T @ (local @ mesh.basis).reshape(flat.shape) for local in (M, K))
    K += ends.T * xp.exp(logs.conductance - level) @ ends
    mu, exact_mu, vectors = (_host_eigenpairs if xp is np else _eigenpairs)(M, K + M / mesh.shift)
    log_speed = (logs.speed - level) @ PROJECTION.T
    return Modes(
        mu, exact_mu, mesh.basis @ vectors, ends @ vectors, log_speed, logs.conductance - level, level, mesh.shift
    )


def _host_eigenpairs(M: Array, A: Array) -> tuple[Array, Array, Array]:
    from scipy.linalg import eigh

    try:
        mu, vectors = eigh(M, A)
    except ValueError:  # JAX gives NaN too.
        return M[0] * np.nan, M[0] * np.nan, M * np.nan
    mu = np.maximum(mu[::-1], _FASTEST * mu[-1])
    return mu, mu, vectors[:, ::-1]


def _decomposed(M: Array, A: Array) -> tuple[Array, Array, Array]:
    inverse = solve_triangular(jnp.linalg.cholesky(A), jnp.eye(len(A)), lower=True)
    mu, vectors = jnp.linalg.eigh(inverse @ M @ inverse.T)
    return inverse, mu, vectors


@jax.custom_jvp
def _eigenpairs(M: Array, A: Array) -> tuple[Array, Array, Array]:
    """μ moved apart, μ itself, and vectors with cᵀAc = 1."""
    # On a CPU, LAPACK's batches wait for XLA's threads. Two of them at once can hold all of those, and hang for ever.
    inverse, mu, vectors = in_turn_on_a_cpu(_decomposed)(M, A)
    mu = jnp.maximum(mu[::-1], _FASTEST * mu[-1])
    ramp = _SEPARATION * np.arange(len(A))
    lifted = jnp.log(mu) + ramp
    return mu * jnp.exp(jax.lax.cummin(lifted) - lifted), mu, inverse.T @ vectors[:, ::-1]


@_eigenpairs.defjvp
def _eigenpairs_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    mu, _, vectors = pairs = _eigenpairs(*primals)
    dM, dA = (vectors.T @ tangent @ vectors for tangent in tangents)
    change = dM - dA * mu[None]
    diagonal = np.eye(len(mu), dtype=bool)
    mixing = jnp.where(diagonal, -dA / 2, change / jnp.where(diagonal, 1.0, mu[None] - mu[:, None]))
    return pairs, (jnp.diagonal(change), jnp.diagonal(change), vectors @ mixing)
