"""Many series through one filter, side by side: those of a panel, of its groups, or of the nodes of its effects.

Each is so little work that a plan and a call of its own would cost more than the filter.
"""

import contextlib
import dataclasses
import functools
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.choice import Choice
from sam_jax.engine.evaluator import Outcome, table_of
from sam_jax.engine.plan import Plan, Terms
from sam_jax.errors import ModelError
from sam_jax.filters.base import LatentFilter
from sam_jax.filters.preference import runs_for_lanes
from sam_jax.filters.runs import Recipe, Run
from sam_jax.filters.selection import aim_of
from sam_jax.filters.timeline import HiddenSeries, Timeline
from sam_jax.models.latent import Latent, require_latent
from sam_jax.numerics.indexing import flagged, owners
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.blocks import few_sizes, filled_size, items_of, on_a_cpu, padded
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import with_tangents
from sam_jax.runtime.stacks import alike
from sam_jax.runtime.threads import overlapped

FEWEST_SERIES = 4  # Fewer leave most lanes empty.


@kernel(static=3, options=SMALL_MATRICES + OPTIMISED)
def _in_lanes(recipe: Recipe, model: Latent, scores: bool, theta: Array, count: Array, line: Timeline) -> Array:
    """Every lane holds one series, so all take the same branches."""
    fresh = np.arange(len(line.fresh)) == 0

    def lane(theta: Array, line: Timeline) -> Array:
        function = functools.partial(table_of, recipe, model, shared=((), count), items=line._replace(fresh=fresh))
        table, slopes = with_tangents(function, theta, np.eye(len(theta))[: scores * len(theta)])
        return jnp.concatenate([table, slopes[:, 0]])

    return jax.vmap(lane, (0, -1), -1)(theta, line)


@dataclasses.dataclass(frozen=True, eq=False)
class Lanes(Plan):
    """For all rows of some `problems`. Each has a run, and those with the same data share one.

    Attributes:
        only_measures: whether its scores are never wanted. Any other always takes them, which saves a kernel.
    """

    runs: list[Run]
    problems: Host
    count: int  # Of the task's problems.
    only_measures: bool = False

    advice = Run.advice

    def __post_init__(self) -> None:
        cost = np.bincount(self.problems, [run.cost / FEWEST_SERIES for run in self.runs], self.count)
        vars(self).update(name=self.runs[0].name, approximate=self.runs[0].approximate, cost=cost)

    def only(self, kept: Mask) -> Self:
        runs = [self.runs[k] for k in np.flatnonzero(kept)]
        return self if kept.all() else dataclasses.replace(self, runs=runs, problems=self.problems[kept])

    def finer(self, theta: Theta) -> Self | None:
        refined = functools.cache(lambda run: run.finer(run.pilot[None]))
        runs = [*map(refined, self.runs)]
        return dataclasses.replace(self, runs=runs, only_measures=True) if self.approximate else None

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    @cached_property
    def _times(self) -> tuple[Timeline, Host, Host, Host]:
        """The distinct runs end to end. For each time of each problem: its place there, that problem, and its row."""
        distinct = [*dict.fromkeys(self.runs)]
        line = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *(run.line for run in distinct))
        ends = np.cumsum([len(run.line.fresh) for run in distinct])
        places = dict(zip(distinct, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        layouts = [run.series.layout for run in self.runs]
        owner = owners([len(layout.term) for layout in layouts])
        term = np.concatenate([layout.term for layout in layouts])
        first_rows = np.cumsum([0, *(layout.terms for layout in layouts)])
        row = np.where(term < 0, -1, term + first_rows[owner])
        return line, np.concatenate([places[run] for run in self.runs]), self.problems[owner], row

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        recipe = self.runs[0].recipe
        model = self.runs[0].series.model
        line, place, problem, row = self._times
        firsts = np.flatnonzero(line.fresh[place])
        lengths = np.diff(firsts, append=len(place))
        order = np.argsort(lengths, kind="stable")
        order = order[active[problem[firsts[order]]]]
        width = filled_size(min(recipe.kind.lanes, few_sizes(len(firsts), LatentFilter.lanes)), len(order))
        scores = not self.only_measures
        table = np.full((len(Outcome._fields) + scores * theta.shape[1], len(place)), np.nan)

        def fill(start: int) -> None:
            lanes = padded(order, start, width)
            count = lengths[lanes].max()
            times = np.arange(few_sizes(count, recipe.kind.shortest if on_a_cpu() else 1, 2))[:, None]
            index = firsts[lanes] + np.minimum(times, lengths[lanes] - 1)
            block = theta[problem[firsts[lanes]]], count, items_of(line, place[index])
            used = times < lengths[lanes]
            table[:, index[used]] = np.asarray(_in_lanes(recipe, model, scores, *block))[:, used]

        [*overlapped(fill, range(0, len(order), width), alone=1)]
        return Terms(np.array([np.bincount(1 + row, part)[1:] for part in table]))


def _take_accurate(choice: Choice, runs: dict[int, Run]) -> None:
    """The problems that their runs serve. The few that coarser runs have left may use what the others spare.

    Where an error could not matter, it is not measured here, and even a filter that loses the state is good enough.
    """
    task = choice.task
    batch = task.batch
    plan = Lanes([*runs.values()], np.array([*runs]), len(batch))
    matters = ~choice.is_negligible & plan.approximate
    errors = np.zeros(len(choice.open))
    if matters[plan.problems].any():
        errors[np.isin(batch.owner, plan.problems)] = plan.measure(choice.theta, matters)[1]
    left = task.per_fit(batch.total(choice.open) > 0) / task.groups
    if (kept := (~matters | (batch.total(errors) * np.sqrt(left) <= aim_of(choice)))[plan.problems]).any():
        choice.take(plan.only(kept), np.flatnonzero(np.isin(batch.owner, plan.problems[kept])))


def side_by_side(choice: Choice) -> None:
    """The rule. It serves only the climbs of a fit, since it gives no laws and no pure function."""
    task = choice.task
    members = task.batch.members
    model = require_latent(task.model)
    if choice.space is None or task.autodiff or sum(seen.fresh.sum() for seen in members) < FEWEST_SERIES:
        return
    with contextlib.suppress(ModelError):  # Each problem then gets a filter of its own, or is refused by itself.
        ladders = {}
        for own in alike(members):
            pilot = np.median(choice.theta[own], axis=0)
            ladders[members[own[0]]] = runs_for_lanes(HiddenSeries.of(model, members[own[0]]), pilot, task.groups == 1)
        while True:
            following = functools.cache(lambda seen: next(ladders[seen], None))
            runs = [(k, run) for k in flagged(task.batch.total(choice.open)) if (run := following(members[k]))]
            if not runs:
                return
            for same in alike([(run.recipe, len(run.line.y)) for _, run in runs]):
                _take_accurate(choice, dict(runs[j] for j in same))
