"""Approximate bridges next to a boundary that the process can reach, from the spectral method's modes.

    p(z | v, w) = p_s(v, z) p_{t−s}(z, w) / p_t(v, w)

Each value is drawn from that law on a fine grid, given the one before.
"""

import dataclasses
import functools
import math

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.domain import Edge
from sam_jax.densities.spectral.mesh import Cells
from sam_jax.densities.spectral.subdomain import REFINEMENT, SIZES, Subdomain
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import ends
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import PROJECTION, polynomials
from sam_jax.numerics.indexing import sums_to_end
from sam_jax.numerics.quadrature import midpoints
from sam_jax.runtime.blocks import in_blocks

_POINTS = 48
"""Grid points in a cell. A value is uniform between two, which changes its moments by under 10⁻⁴."""

_MOST_ELEMENTS = 96
"""The eigenproblem then takes about a second. It resolves steps down to a two-thousandth of the bridge."""


def boundary_subdomain(model: ScalarModel, theta: Host, v: float, w: float, steps: Host) -> Subdomain | None:
    """A mesh for these steps, if a boundary is in reach of the bridge."""
    if not any(end.reachable for end in ends(model, theta)):
        return None
    data = Transitions(np.full(2, v), np.full(2, w), np.array([steps.min(), steps.sum()]))
    subdomain = Subdomain.of(model, theta[None], np.arange(2), data, 0)
    sides = zip(subdomain.scan.ends, subdomain.cells.domain.sides, strict=True)
    demand = REFINEMENT * subdomain.cells.domain.demand[-1]
    near = [end for end, side in sides if end.reachable and side.edge != Edge.CUT]
    if not demand <= _MOST_ELEMENTS and any(end.reflects for end in near):
        raise ModelError(
            "The steps are too short against this bridge, next to a reflecting boundary. Ask for fewer times."
        )
    if not (near and demand <= _MOST_ELEMENTS):  # The lattice too can stay off a boundary that absorbs.
        return None
    return dataclasses.replace(subdomain, cells=Cells.of(subdomain.cells.domain, max(math.ceil(demand), SIZES[0])))


def modal_bridges(rng: np.random.Generator, subdomain: Subdomain, steps: Host, paths: int, tol: float) -> Host:
    """The values after each of `steps` but the last."""
    law = subdomain.law()
    edges = subdomain.cells.edges
    middles = 2 * midpoints(_POINTS) - 1
    used = np.flatnonzero(np.isfinite(law.log_speed[:, 0]))
    cell = np.repeat(used, _POINTS)
    xi = np.tile(middles, len(used))
    mass = np.exp(law.log_speed[used] @ PROJECTION.T @ polynomials(middles).T).ravel() * 2 / _POINTS
    mass[[0, -1]] += law.remainder
    grid = law.at(cell, xi)
    start, end = law.at(*(np.asarray(part)[:, 0] for part in subdomain.places[:2]))

    states = np.empty((len(steps) - 1, paths))
    now = np.tile(start, (paths, 1))
    left = sums_to_end(steps)
    for j, step in enumerate(steps[:-1]):
        forward, backward, whole = law.decay(np.array([step, left[j + 1], left[j]]))
        kernel = (grid * forward * (mass * (grid @ (backward * end)))[:, None]).T
        # Chapman and Kolmogorov's equation measures the error of the modes and of the grid together.
        if not np.mean(np.abs(now @ kernel.sum(axis=1) / (now @ (whole * end)) - 1)) < max(tol, 1e-3):
            raise ModelError(
                "The bridge could not be resolved to this tolerance: its ends are very far apart. Raise tol."
            )
        chosen = in_blocks(functools.partial(_drawn_points, kernel), now.T, rng.random(paths))
        at = cell[chosen]
        place = xi[chosen] + rng.uniform(-1, 1, paths) / _POINTS
        now = law.at(at, place)
        states[j] = subdomain.cells.domain.coordinate.state(edges[at] + (place + 1) / 2 * np.diff(edges)[at])
    return states


def _drawn_points(kernel: Host, now: Host, uniform: Host) -> Host:
    """For each path, a point of the grid. `now` has a column for each, with the modes at its state."""
    running = np.cumsum(np.abs(now.T @ kernel), axis=1).T
    return (running < uniform * running[-1]).sum(axis=0)
