"""The laws of a linear system's states along its rows, at one θ."""

from typing import NamedTuple

import jax
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.filters.base import Update, scan_filter
from sam_jax.filters.kalman import Innovation, NormalLaw, Role, smoothed
from sam_jax.filters.systems.form import SystemForm
from sam_jax.filters.systems.rows import Layout, Rows
from sam_jax.filters.systems.steps import settled_steps
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.linear_flow import Step
from sam_jax.numerics.small import deviations
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import SHORTEST_SCAN, few_sizes, items_first, items_of
from sam_jax.runtime.compile import kernel


class NormalLaws(NamedTuple):
    """With rows first. The variance of a state that is not yet determined is infinite, and its mean is NaN."""

    mean: Host
    covariance: Host

    @property
    def sd(self) -> Host:
        return deviations(self.covariance)


@kernel(static=2)
def _laws(parts: Parts, smoothing: bool, theta: Array, table: Step, rows: Rows) -> tuple[NormalLaw, Array]:
    """With the gain of each cell. `table` has a step for each row."""

    def keep(predicted: NormalLaw, update: Update) -> tuple[NormalLaw, NormalLaw, Innovation]:
        return jax.tree.map(lambda part: part[..., 0], (predicted, update.law, update.innovations))

    count = len(rows.fresh)
    table, rows = items_first((table, rows._replace(move=np.arange(count))))
    in_a_sequence = jax.tree.map(lambda part: part[..., None], rows)
    form = SystemForm(parts, theta[:, None], table, in_a_sequence)
    predicted, filtered, cells = scan_filter(form, count, keep)[1]
    if not smoothing:
        return filtered, cells.gain
    return NormalLaw(*smoothed(predicted, filtered, cells, table.gain), filtered.unknown), cells.gain


def laws_and_gains(parts: Parts, theta: Host, layout: Layout, smoothing: bool) -> tuple[NormalLaw, Host]:
    """On each row. A gain says how far the states move for each unit by which a cell misses its prediction."""
    rows = layout.rows
    count = len(rows.fresh)
    table = items_of(settled_steps(parts, theta[:, None], layout.moves), rows.move)
    # Further rows have no cells and no gain, and so change nothing.
    more = 0, few_sizes(count, SHORTEST_SCAN) - count
    table, whole = jax.tree.map(lambda part: np.pad(part, [(0, 0)] * (part.ndim - 1) + [more]), (table, rows))
    return jax.tree.map(lambda part: np.array(part)[:count], _laws(parts, smoothing, theta, table, whole))


def state_laws(parts: Parts, theta: Host, layout: Layout, smoothing: bool) -> NormalLaws:
    """Given the rows so far, or with `smoothing` given all."""
    rows = layout.rows
    mean, covariance, unknown = laws_and_gains(parts, theta, layout, smoothing)[0]

    series = np.cumsum(rows.fresh) - 1
    taken = (rows.role == Role.DETERMINES).sum(axis=0)
    so_far = np.cumsum(taken) - (np.cumsum(taken) - taken)[rows.fresh][series]
    open_ = (np.bincount(series, taken)[series] if smoothing else so_far) < parts.diffuse.sum()
    share = (unknown**2).sum(axis=2)
    row, state = np.nonzero(open_[:, None] & (share > ROUNDING * share.max(axis=1, keepdims=True)))
    mean[row, state] = np.nan
    covariance[row, state, state] = np.inf
    return NormalLaws(mean, covariance)
