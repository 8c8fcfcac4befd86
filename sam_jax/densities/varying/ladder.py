"""Which rung each transition gets: the cheapest ones that keep a problem's summed error within its tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.densities.base import Task
from sam_jax.densities.spectral.cover import Limits, cover
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.densities.varying.entering import Entering, entering_rows
from sam_jax.densities.varying.gaussian import Closed, Quadrature
from sam_jax.densities.varying.meshes import Held, stepped_cover
from sam_jax.densities.varying.moves import Outcome, sizes
from sam_jax.densities.varying.rungs import Formula, Part, Rung
from sam_jax.densities.varying.splitting import TOP, Splitting
from sam_jax.models.boundaries import touches_boundary
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.scalar import require_scalar
from sam_jax.models.solvable import is_solvable

_TIGHTER = 10
"""Each level of refinement divides the tolerance by this."""

_QUADRATURE_TOLERANCE = 1e-9  # For each transition. Quadrature is so cheap that it may as well reach rounding.
_QUADRATURE_LEVELS = 6  # The most levels of quadrature that are tried.

_CHEAP_LEVELS = 2
"""So many rungs of splitting cost less than a subdomain."""

_A_GROUP = 16  # A mesh pays only for at least so many transitions that share their inputs.
_HARD_SHARE = 0.2  # It pays only if this share of them is hard for splitting.
_HARD = 10  # A transition is hard if its error is this many times its part of the tolerance.

_CHEAP = 15.0
"""So many milliseconds of each evaluation cost a first fit less than one more kernel does."""

_MESH_LIMITS = (2e-3, 1e-5)
"""The truncation and the rounding past which a subdomain leaves a transition to the others."""

_MORE_STEPS = 3  # The steps in time grow by this factor, until two numbers of them agree.
_MOST_STEPS = 216  # They grow no further than this, which bounds the work.

_ENTERING_SHARE = 0.25  # Of the tolerance, for the steps that start on an end of the state space.

_MOST_POINTS = 1_000_000
"""In one item. It bounds the memory."""


class Choice(NamedTuple):
    parts: list[Part]
    unserved: Host  # The rows that have no finite density by any rung.
    obstacle: Unmeshable | None


class _Climb:
    """The state of the choice. `best` is each open row's least error so far, and `tried` the rung that gave it."""

    def __init__(self, task: Task, theta: Theta, tolerance: Host, level: int) -> None:
        self.task, self.theta, self.level, count = task, theta, level, len(task.batch.owner)
        self.model, self.segments = require_scalar(task.model, "This engine"), sizes(task.batch)
        self.left, self.open, self.near_boundary = (
            tolerance.copy(),
            np.ones(count, bool),
            touches_boundary(task.model, task.batch.data),
        )
        self.entering = entering_rows(task, theta)
        self.best, self.by = np.full(count, np.inf), np.full(count, -1)
        self.parts: list[Part] = []
        self.tried: list[Rung] = []
        self.obstacle: Unmeshable | None = None

    def rows(self, wanted: Host | bool = True) -> list[Host]:
        """The open rows, for each number of segments."""
        chosen = self.open & wanted
        return [np.flatnonzero(chosen & (self.segments == size)) for size in np.unique(self.segments[chosen])]

    def affordable(self, rows: Host, error: Host) -> Host:
        """The rows of least error, up to their share of what is left; half of that unless it pays for them all."""
        batch, owner = self.task.batch, self.task.batch.owner[rows]
        allowed = self.left * np.bincount(owner, minlength=len(batch)) / np.maximum(batch.total(self.open), 1)
        error = np.minimum(error, 2 * allowed[owner] + 1e-300)
        order, total = np.lexsort((error, owner)), np.bincount(owner, error, len(batch))
        running = np.empty(len(rows))
        running[order] = np.cumsum(error[order]) - (np.cumsum(total) - total)[owner[order]]
        kept = running <= np.where(total <= allowed, np.inf, allowed / 2)[owner]
        self.left -= np.bincount(owner, error * kept, len(batch))
        return kept

    def offer(self, rung: Rung, error: Host, kept: Host) -> None:
        better = error < self.best[rung.rows]
        self.best[rung.rows[better]], self.by[rung.rows[better]] = error[better], len(self.tried)
        self.tried.append(rung)
        if kept.any():
            self.take(rung.only(kept))

    def take(self, part: Part) -> None:
        self.parts.append(part)
        self.open[part.rows] = False

    def climb(self, formula: Formula, wanted: Host | bool = True, each: float | None = None) -> None:
        """Try one rung. With `each`, that is the tolerance of every row."""
        clear = np.where(self.entering, isinstance(formula, Entering | Closed), ~self.near_boundary)
        for rows in self.rows(wanted & clear):
            if formula.points(self.segments[rows[0]]) < _MOST_POINTS:
                self.settle(rung := Rung.of(self.task, rows, formula), rung.outcome(self.theta), each)

    def settle(self, rung: Rung, found: Outcome, each: float | None = None) -> None:
        self.offer(rung, found.error, self.affordable(rung.rows, found.error) if each is None else found.error < each)
        if each is None:
            share = self.left[rung.problems] / len(rung.rows)
            self.near_boundary[rung.rows] = self.entering[rung.rows] | (
                found.touch > np.maximum(found.error / 2, share)
            )

    def patches_where_hard(self) -> None:
        """The lowest rung of splitting, except for groups that it fails often. One subdomain then serves all of a
        group.
        """
        rows = np.flatnonzero(self.open & ~self.near_boundary & (self.segments == 1))
        if self.model._timed or not rows.size:
            return
        rung = Rung.of(self.task, rows, Splitting())
        found, hard = rung.outcome(self.theta), self.near_boundary.copy()
        hard[rows] = found.error > _HARD * (self.left / self.task.batch.sizes)[rung.problems]
        self.subdomains(lambda group: len(group) >= _A_GROUP and hard[group].mean() > _HARD_SHARE)
        if (left := self.open[rows]).any():
            self.settle(rung.only(left), Outcome(*(part[left] for part in found)))

    def subdomains(self, wanted: Callable[[Host], bool] = lambda group: True) -> None:
        """For the groups of a problem's transitions that share their inputs."""
        batch, rows = self.task.batch, np.flatnonzero(self.open & (self.segments == 1))
        if self.model._timed or not rows.size:
            return
        inputs = batch.segments.table(self.model.inputs, batch.segments.spans(rows)[0])
        keys, group, counts = np.unique([batch.owner[rows], *inputs], axis=1, return_inverse=True, return_counts=True)
        share, order = self.left / np.maximum(batch.total(self.open), 1), np.argsort(group.ravel(), kind="stable")
        most = [np.broadcast_to(limit, len(self.open)) for limit in _MESH_LIMITS]
        for key, own in zip(keys.T, np.split(rows[order], np.cumsum(counts)[:-1]), strict=True):
            if wanted(own):
                theta, limits = (
                    np.append(self.theta[int(key[0])], key[1:]),
                    Limits(share[int(key[0])] * len(own), *most),
                )
                found = cover(self.model, theta, batch.data, own, limits, self.level)
                self.obstacle = found.obstacle or self.obstacle
                for subdomain in found.subdomains:
                    self.take(Held(self.task, subdomain.rows, subdomain))

    def meshes(self) -> None:
        """Patches where the inputs hold, and steps in time elsewhere."""
        self.subdomains()
        owner = self.task.batch.owner
        for rows in self.rows(self.model._timed | (self.segments > 1)):
            for own in np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1):
                meshes, obstacle = stepped_cover(self.task, self.theta, own, self.level)
                self.obstacle = obstacle or self.obstacle
                for rung in meshes:
                    value = rung.outcome(self.theta).value
                    while rung.count < _MOST_STEPS and rung.rows.size:
                        finer = rung.with_steps(_MORE_STEPS * rung.count)
                        better = finer.outcome(self.theta).value
                        error = np.nan_to_num(np.abs(better - value), nan=np.inf, posinf=np.inf)
                        self.offer(rung, error, kept := self.affordable(rung.rows, error))
                        rung, value = finer.only(~kept), better[~kept]

    def choice(self) -> Choice:
        """Rows that no rung serves well take the best one. Their error is measured like any other."""
        for k in np.unique(self.by[self.open & (self.by >= 0)]):
            self.take(self.tried[k].only((self.open & (self.by == k))[self.tried[k].rows]))
        return Choice(_merged(self.task, self.parts), np.flatnonzero(self.open), self.obstacle)


def _merged(task: Task, parts: list[Part]) -> list[Part]:
    """A few transitions on a low rung join those on the highest, since each rung that is used must compile."""
    ladders: dict[tuple[type, int], list[Rung]] = {}
    for part in parts:
        if isinstance(part, Rung) and isinstance(part.formula, Splitting | Quadrature):
            ladders.setdefault((type(part.formula), len(part.items.steps.length)), []).append(part)
    for rungs in ladders.values():
        top = max(rungs, key=lambda rung: rung.cost)
        joined = [rung for rung in rungs if rung is top or len(rung.rows) * top.cost < _CHEAP]
        if len(joined) > 1:
            rows = np.sort(np.concatenate([rung.rows for rung in joined]))
            parts = [*(part for part in parts if part not in joined), Rung.of(task, rows, top.formula)]
    return parts


def _exactly(climb: _Climb) -> None:
    if is_solvable(climb.model) and not climb.model._timed:
        climb.climb(Closed(), climb.segments == 1, np.inf)
    for level in range(_QUADRATURE_LEVELS if climb.model._timed else 1) if gaussian_scale(climb.model) else ():
        climb.climb(Quadrature(level), each=_QUADRATURE_TOLERANCE)


def _from_an_end(climb: _Climb) -> None:
    """There are few such steps, so each may take a fixed share of the tolerance."""
    each = _ENTERING_SHARE * climb.left.min() / max(climb.task.batch.total(climb.entering).max(), 1)
    for rung in range(1, TOP + 1):
        climb.climb(Entering(rung), climb.entering, each)


def on_cheap_rungs(task: Task, theta: Theta, tolerance: Host, level: int, rungs: int = _CHEAP_LEVELS) -> Choice | None:
    """The choice, if closed forms and so many rungs of splitting serve every transition."""
    _exactly(climb := _Climb(task, theta, tolerance / _TIGHTER**level, level))
    _from_an_end(climb)
    for rung in range(rungs):
        climb.climb(Splitting(rung))
    return None if climb.open.any() else climb.choice()


def choose(task: Task, theta: Theta, tolerance: Host, level: int, meshes_first: bool = False) -> Choice:
    """`tolerance` is that of each problem's log-likelihood at level 0."""
    climb = _Climb(task, theta, tolerance / _TIGHTER**level, level)
    with np.errstate(invalid="ignore"):
        if not meshes_first:
            _exactly(climb)
            _from_an_end(climb)
            climb.patches_where_hard()
            for rung in range(_CHEAP_LEVELS):
                climb.climb(Splitting(rung), climb.model._timed | (climb.segments > 1) | bool(rung))
        # Where a boundary calls for meshes anyway, they spare the compiling of the higher rungs.
        if early := meshes_first or (climb.open & climb.near_boundary).any():
            climb.meshes()
        if meshes_first:
            _from_an_end(climb)
        for rung in range(0 if meshes_first else _CHEAP_LEVELS, TOP + 1):
            climb.climb(Splitting(rung))
        if not early:
            climb.meshes()
    return climb.choice()
