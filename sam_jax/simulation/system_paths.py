"""Paths of a nonlinear system, on substeps that are halved until that changes little."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.engine.evaluator import STILL, along
from sam_jax.errors import ApproximationWarning, ModelError, warn
from sam_jax.filters.paths.time_grid import Schedule, TimeGrid
from sam_jax.models.systems.coordinates import states
from sam_jax.models.systems.system import System
from sam_jax.numerics.tolerances import SIGNIFICANT
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES
from sam_jax.simulation.runs import TOLERANCE

_BLOCK = 64  # Paths that run side by side. The first block chooses the substeps for all.
_FINEST = 512
MOST_SUBSTEPS = 2_000_000  # Of one path, which bounds the time and the memory.


def _walked(scheme: Scheme, carry: tuple[Array, Array], _: Any, data: tuple[Substep, Array, Array]) -> Any:
    theta, z = carry

    def step(z: Array, now: Any) -> tuple[Carry, Any]:
        substep, noise, given = now
        known = ~jnp.isnan(given) & substep.ends
        diffuse = jnp.pad(jnp.where(known, given, 0.0), ((0, scheme.shocks - scheme.size), (0, 0)))
        shocks = jnp.where(scheme.precision(substep)[:, None] > 0, noise.astype(float), diffuse)
        z = jnp.stack(jax.vmap(functools.partial(scheme.moved, substep=substep), -1)(theta, [*z], [*shocks]))
        z = jnp.where(known & substep.begins, given, z)
        return jnp.where(known, given, z), z

    z, found = jax.lax.scan(step, z, data)
    return (theta, z), found


def _run(scheme: Scheme, time_grid: TimeGrid, theta: Host, given: Host, key: Sequence[int]) -> Host:
    carry = theta, np.zeros(given.shape[1:])
    data = time_grid.substeps, time_grid.noise(scheme, theta.shape[1], key), given[time_grid.row]
    return along(
        _walked, scheme, carry, STILL, data, kept=time_grid.substeps.ends, options=SMALL_MATRICES + OPTIMISED
    ).value


def _agree(coarse: Host, fine: Host, starts: Host, tol: float) -> bool:
    """Whether moves from the same starts differ by `tol` in their means, and by its root in each. That is order 2."""
    size = np.sqrt(np.mean((fine[1:] - starts[:-1]) ** 2, axis=(0, 2)))
    gap = (coarse - fine)[1:]
    bias = np.maximum(np.abs(gap.mean(axis=2)) - SIGNIFICANT * gap.std(axis=2) / _BLOCK**0.5, 0.0)
    return bool(
        ((np.mean(gap**2, axis=(0, 2)) <= tol * size**2) & (np.mean(bias**2, axis=0) <= (tol * size) ** 2)).all()
    )


def run_paths(
    system: System,
    schedule: Schedule,
    theta: Host,
    given: Float[Host, "rows states paths"],
    key: Sequence[int],
    tol: float = TOLERANCE,
) -> Float[Host, "rows paths states"]:
    """`theta` has a row for each path. Where `given`, a z, is not NaN, a path goes on from it, or starts at it."""
    scheme = Scheme(system.parts)
    time_grid = TimeGrid(schedule, 2)
    count = len(theta)

    def block(time_grid: TimeGrid, paths: Host, starts: Host | None = None) -> Host:
        return _run(
            scheme, time_grid, theta[paths].T, given[..., paths] if starts is None else starts, (*key, paths[0])
        )

    first = np.arange(_BLOCK).clip(max=count - 1)
    while len(given) > 1:
        fine = block(time_grid, first)
        starts = np.where(np.isnan(given[..., first]), fine, given[..., first])
        if _agree(block(TimeGrid(schedule, time_grid.fineness // 2), first, starts), fine, starts, tol):
            break
        if time_grid.fineness >= _FINEST or len(time_grid.row) > MOST_SUBSTEPS / 2:
            if np.isfinite(fine[..., :count]).all():
                warn(
                    f"The paths miss the tolerance of {tol:g}, even on the finest grid. Add times between these.",
                    ApproximationWarning,
                )
            break
        time_grid = time_grid.finer
    z = finite_paths(in_blocks(functools.partial(block, time_grid), np.arange(count), size=_BLOCK))
    return np.moveaxis(states(system.parts, z.swapaxes(0, 1), np)[0], 0, -1)


def finite_paths(paths: Host) -> Host:
    """These paths, with their rows first, or an error if one is lost."""
    if (lost := ~np.isfinite(paths).all(axis=(1, 2))).any():
        raise ModelError(
            f"A path explodes, or leaves the states where the equations hold, by step {np.argmax(lost)}. Check the "
            "parameters, and that a state with an interval starts inside it and cannot reach its ends."
        )
    return paths
