"""Which observations determine the diffuse first states. It is decided at parameters of no special value."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.models.systems.laws import telling
from sam_jax.models.systems.linear import coefficients, from_sizes, generic_sizes, generic_state
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.quadrature import Interval

_MOST_ROWS = 5000  # The states must be determined within so many first rows of a series.
_NEW = 1e-7  # An observation shows something new if this share of its slope lies in what is still unknown.


def input_table(parts: Parts, seen: Observations) -> Host:
    """With a row for each input. One that is missing is read by nothing that counts, and stands as 1."""
    return np.nan_to_num(np.reshape([seen.columns[name] for name in parts.inputs], (-1, len(seen.values))), nan=1.0)


def determining(parts: Parts, edges: tuple[Interval, ...], seen: Observations) -> tuple[Host, Host]:
    """Whether each cell takes up one unknown direction of the state, and whether each row comes after all such."""
    count, size, rng = len(seen.values), len(parts.states), np.random.default_rng(0)
    theta, x = from_sizes(edges, generic_sizes(len(edges))), generic_state(parts, edges)
    tells = telling(parts.observations, seen.values)
    cells, later = np.zeros(seen.values.shape, bool), np.ones(count, bool)
    rows, inputs = np.flatnonzero(np.diff(seen.series, prepend=-1)), input_table(parts, seen)
    unknown = np.tile(np.eye(size)[:, parts.diffuse], (len(rows), 1, 1))
    left, stops, fewest = np.full(len(rows), parts.diffuse.sum()), np.append(rows[1:], count), unknown[0]
    for _ in range(_MOST_ROWS if parts.diffuse.any() else 0):
        here = coefficients(parts, theta[:, None], inputs[:, rows], x)
        A, H, J = (np.nan_to_num(np.moveaxis(part.slope, -1, 0)) for part in (here.dynamics, here.observed, here.jumps))
        for j, h in enumerate(H.swapaxes(0, 1)):
            g = np.einsum("si,sid->sd", h, unknown)
            length = np.linalg.norm(g, axis=1)
            new = tells[rows, j] & (left > 0) & (length > _NEW * np.linalg.norm(h, axis=1))
            g = g / np.where(new, length, np.inf)[:, None]
            unknown, cells[rows, j], left = unknown - unknown @ g[..., None] * g[:, None], new, left - new
        later[rows], fewest = False, unknown[0]
        on = (left > 0) & (rows + 1 < stops)
        rows, unknown, left, stops, A, J = rows[on] + 1, unknown[on], left[on], stops[on], A[on], J[on]
        if not len(rows):
            break
        # The true step might forget a state to rounding. Any short one links the states in the same way.
        step = (seen.steps[rows] > 0) * rng.uniform(0.5, 1.0) / size / (np.abs(A).sum(axis=2).max(axis=1) + 1e-300)
        unknown = np.linalg.matrix_power(np.eye(size) + A * step[:, None, None], size) @ (np.eye(size) + J) @ unknown
        unknown = _orthonormal(unknown, left)
    for first, stop in zip(rows, stops, strict=True) if parts.diffuse.any() else ():
        later[first:stop] = False
    if not later.any():
        raise _undetermined(parts, fewest)
    return cells, later


def _orthonormal(directions: Host, ranks: Host) -> Host:
    """A basis of so many of them, so that neither rounding nor a long wait changes their size."""
    return np.linalg.svd(directions, full_matrices=False)[0] * (np.arange(directions.shape[2]) < ranks[:, None, None])


def _undetermined(parts: Parts, unknown: Host) -> DataError:
    names = [name for name, row in zip(parts.states, unknown, strict=True) if np.abs(row).max() > _NEW]
    if not names:
        return DataError(
            "Every row is needed to determine the first states. Add rows, or give those states a first law."
        )
    return DataError(
        f"The data cannot determine the first value of the state {', '.join(names)}. Give it a first law, such as "
        f'{names[0]}(0) = 0 or {names[0]}(0) ~ Normal(m, s); pass initial="stationary"; or observe it.'
    )
