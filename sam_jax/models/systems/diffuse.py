"""Which observations determine the diffuse first states. It is decided at parameters of no special value."""

from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.models.systems.laws import Law
from sam_jax.models.systems.linear import coefficients, doses, generic_state, generic_theta
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.indexing import run_begins
from sam_jax.numerics.tolerances import ROUNDING

_MOST_ROWS = 5000  # The states must be determined within so many first rows of a series.


class CellUses(NamedTuple):
    """What the likelihood does with each cell that has a value. One that does neither is given."""

    determines: Mask  # Whether it takes up one unknown direction of the state.
    counts: Mask  # Whether it has a term, since its prediction does not depend on any such direction.


def input_table(parts: Parts, seen: Observations) -> Host:
    """With a row for each input. A blank dose is 0. Any other blank is read by nothing that counts, and stands as 1."""
    table = np.reshape([seen.columns[name] for name in parts.inputs], (-1, len(seen.values)))
    return np.where(np.isnan(table), 1.0 - doses(parts)[:, None], table)


def determining(parts: Parts, seen: Observations) -> CellUses:
    """For any series, also one that never determines its states."""
    return _determining(parts, seen)[0]


def require_determined(parts: Parts, seen: Observations) -> CellUses:
    """For whole data, of which some series must determine every state and have a cell left that counts."""
    cells, fewest = _determining(parts, seen)
    if np.bincount(seen.series, cells.determines.sum(axis=1)).max() < parts.diffuse.sum() or not cells.counts.any():
        raise _undetermined(parts, fewest)
    return cells


def _determining(parts: Parts, seen: Observations) -> tuple[CellUses, Host]:
    """The cells, and the directions that some series leaves unknown."""
    count = len(seen.values)
    size = len(parts.states)
    rng = np.random.default_rng(0)
    theta = generic_theta(parts)
    x = generic_state(parts)
    tells = np.column_stack([_telling(law, y, seen) for law, y in zip(parts.observations, seen.values.T, strict=True)])
    cells = np.zeros(seen.values.shape, bool)
    counts = ~np.isnan(seen.values)
    rows = np.flatnonzero(run_begins(seen.series))
    inputs = input_table(parts, seen)
    unknown = np.tile(np.eye(size)[:, parts.diffuse], (len(rows), 1, 1))
    left = np.full(len(rows), parts.diffuse.sum())
    stops = np.append(rows[1:], count)
    fewest = unknown[0]
    for _ in range(_MOST_ROWS if parts.diffuse.any() else 0):
        here = coefficients(parts, theta[:, None], inputs[:, rows], x)
        A, H, J = (np.nan_to_num(np.moveaxis(part.slope, -1, 0)) for part in (here.dynamics, here.observed, here.jumps))
        for j, h in enumerate(H.swapaxes(0, 1)):
            g = np.einsum("si,sid->sd", h, unknown)
            length = np.linalg.norm(g, axis=1)
            is_open = (left > 0) & (length > ROUNDING * np.linalg.norm(h, axis=1))
            new = tells[rows, j] & is_open
            counts[rows, j] &= ~is_open
            g = g / np.where(new, length, np.inf)[:, None]
            unknown = unknown - unknown @ g[..., None] * g[:, None]
            cells[rows, j] = new
            left = left - new
        fewest = unknown[0]
        on = (left > 0) & (rows + 1 < stops)
        rows = rows[on] + 1
        unknown = unknown[on]
        left = left[on]
        stops = stops[on]
        A = A[on]
        J = J[on]
        if not len(rows):
            break
        # The true step might forget a state to rounding. Any short one links the states in the same way.
        step = (seen.steps[rows] > 0) * rng.uniform(0.5, 1.0) / size / (np.abs(A).sum(axis=2).max(axis=1) + 1e-300)
        unknown = np.linalg.matrix_power(np.eye(size) + A * step[:, None, None], size) @ (np.eye(size) + J) @ unknown
        unknown = _orthonormal(unknown, left)
    if parts.diffuse.any() and len(rows):
        raise _undetermined(parts, fewest, f" within its first {_MOST_ROWS} rows")
    return CellUses(cells, counts), fewest


def _telling(law: Law, y: Host, seen: Observations) -> Mask:
    """Whether each cell bounds its mean from both sides. A limit, a count of 0 and a single trial do not."""
    is_one_sided = (y == 0) & law.counts | (seen.columns.get(law.flag or "", 0) != 0) | (law.kind == "Bernoulli")
    return ~np.isnan(y) & ~is_one_sided


def _orthonormal(directions: Host, ranks: Host) -> Host:
    """A basis of so many of them, so that neither rounding nor a long wait changes their size."""
    return np.linalg.svd(directions, full_matrices=False)[0] * (np.arange(directions.shape[2]) < ranks[:, None, None])


def _undetermined(parts: Parts, unknown: Host, where: str = "") -> DataError:
    names = [name for name, row in zip(parts.states, unknown, strict=True) if np.abs(row).max() > ROUNDING]
    if not names:
        return DataError(
            "Every row is needed to determine the first states. Add rows, or give those states a first law."
        )
    return DataError(
        f"The data cannot determine the first value of the state {', '.join(names)}{where}. Give it a first "
        "law, such as "
        f'{names[0]}(0) = 0 or {names[0]}(0) ~ Normal(m, s); pass initial="stationary"; or observe it.'
    )
