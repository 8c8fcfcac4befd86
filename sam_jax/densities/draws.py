"""A plan whose densities are means over the draws of one random element Ξ.

    log p̂ = log meanⱼ Lⱼ,      score = Σⱼ ∇Lⱼ / Σⱼ Lⱼ

Their variances and biases are the terms of Theorems 3 and 4 of Beskos, Papaspiliopoulos and Roberts (2009).
"""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Params, Theta
from sam_jax.arguments import stream
from sam_jax.core.draws import Sampler, refuse_large
from sam_jax.engine.choice import Choice
from sam_jax.engine.evaluator import Outcome, Program
from sam_jax.engine.plan import Findings, Plan, Terms, outer_sums
from sam_jax.engine.pure import Pure, Sum
from sam_jax.engine.task import Task
from sam_jax.errors import some
from sam_jax.models.base import with_inputs
from sam_jax.numerics.indexing import all_rows
from sam_jax.runtime.compile import QUICK_RUN, QUICK_START
from sam_jax.runtime.threads import overlapped

_CHUNK = 400_000  # About how many path points come from one stream of random numbers, and are worked on together.
_KEPT_CHUNKS = 25  # So many chunks of Ξ are kept between evaluations. The rest are drawn again.
_MOST_POINTS = 20_000_000  # The paths of one transition are in memory together, so they may have no more.

_LARGEST_VARIANCE = 0.04
"""With an error above 20%, the log of a mean is no longer near normal, and its bias no longer of first order."""

_LARGEST_SHARE = 0.02  # One draw may carry this share of the mass. Light tails do not get near it.
_LARGEST_MULTIPLE = 25  # With few draws, it may carry this many even shares besides.
_NEGATIVE_SHARE = 0.05
"""Negative weights come from the series' high orders. Past this share of the mass, it has too few points."""

_TRIAL_DRAWS = 200_000  # The draws in all of a trial, which shows how many are needed.
_TRIAL_DRAWS_EACH = (32, 1000)  # The fewest and the most of them for one transition.
_UNEVEN = (
    "The Monte Carlo weights are heavy-tailed or often negative for {}, so the density there is unreliable, and its "
    "error may be understated. Raise draws, and check for an outlier, a very long step or a value next to a boundary."
)


def _weights(model: Any, p: Params, shared: Any, items: tuple[Any, ...]) -> tuple[Array, Array, Array]:
    """L(Ξ, θ) on a scale of its own, and the log of that scale. The evaluator expects a third row."""
    v, w, dt, inputs, draws = items
    log_scale, factor = draws.estimate(model, with_inputs(model, p, inputs), v, w, dt)
    frozen = jax.lax.stop_gradient(log_scale)
    return jnp.exp(log_scale - frozen) * factor, frozen, jnp.zeros_like(factor)


def _drawn(items: tuple[Any, ...]) -> tuple[Any, ...]:
    return *items[:-1], items[-1].drawn()


def _log_means(static: Any, theta: Array, arrays: tuple[Sum, Array], tilt: None) -> Array:
    (parts,), draws = arrays
    factor, log_scale, _ = jnp.concatenate([part(theta) for part in parts], axis=1)
    rows, tilts = (jnp.concatenate([getattr(part, field) for part in parts]) for field in ("targets", "tilt"))
    shares = jnp.exp(tilts * jnp.sqrt(draws / jnp.maximum(draws - 1, 1))[rows])  # With Bessel's correction.
    top = jax.ops.segment_max(log_scale, rows, len(draws))
    weights = jnp.where(rows < 0, 0.0, shares * factor) * jnp.exp(jnp.minimum(log_scale - top[rows], 0.0))
    total, count = (jax.ops.segment_sum(part, rows, len(draws)) for part in (weights, shares))
    return jnp.stack(Outcome.exact(top + jnp.log(total / count)))


class Faults(NamedTuple):
    """For each transition, whether its draws fail in one of two ways."""

    heavy_tailed: Host  # Few of them carry the mean, so its error cannot be trusted.
    negative: Host  # Negative weights cancel a real part of the positive ones.


def _averaged(table: Host, counts: Host) -> tuple[Host, Host, Faults]:
    """From the weights of some transitions' draws in turn: their own table, and the influence of each draw.

    A draw moves the log density by (L − mean)/ΣL, and the score by (∇L − score · L)/ΣL.
    """
    firsts = np.cumsum(counts) - counts

    def total(of_draws: Host) -> Host:
        return np.add.reduceat(of_draws, firsts, axis=-1)

    top = np.maximum.reduceat(table[1], firsts)
    weights = np.delete(table, (1, 2), axis=0) * np.exp(table[1] - top.repeat(counts))
    sums = total(weights)
    shares = weights / sums[0].repeat(counts)
    score = sums[1:] / sums[0]
    influence = shares - np.vstack([1 / counts.repeat(counts), shares[0] * score.repeat(counts, axis=1)])
    influence *= np.sqrt(counts / (counts - 1)).repeat(counts)
    variance = total(influence[0] ** 2)
    mass = total(np.abs(weights[0]))
    is_even = np.maximum.reduceat(np.abs(weights[0]), firsts) <= mass * (_LARGEST_SHARE + _LARGEST_MULTIPLE / counts)
    faults = Faults((variance > _LARGEST_VARIANCE) | ~is_even, ~(sums[0] > (1 - 2 * _NEGATIVE_SHARE) * mass))
    return np.vstack([top + np.log(sums[0] / counts), np.sqrt(variance), 0 * top, score]), influence, faults


@dataclasses.dataclass(frozen=True, eq=False)
class DrawsPlan(Plan):
    """For some `rows` of a task. Ξ is so many `draws` of each from the `sampler`, keyed by the task and the `stage`."""

    task: Task
    rows: Host
    sampler: Sampler
    draws: Host = dataclasses.field()
    stage: int

    approximate = False
    speed: ClassVar[int]  # In path points a millisecond.

    @cached_property
    def cost(self) -> Host:
        return self.totals(self.draws * self.sampler.points) / self.speed

    @cached_property
    def owner(self) -> Host:
        return self.task.batch.owner[self.rows]

    def totals(self, of_rows: Host) -> Host:
        """The sum over each problem's rows."""
        return np.bincount(self.owner, of_rows, len(self.task.batch))

    @cached_property
    def _chunks(self) -> list[Host]:
        """Runs of the transitions."""
        points = self.draws * (self.sampler.points * (self.task.model.dim or 1) + 2)
        refuse_large(np.bincount(self.rows, points), self.task.batch.row_name, _MOST_POINTS)
        return np.split(np.arange(len(points)), np.flatnonzero(np.diff(np.cumsum(points) // _CHUNK)) + 1)

    @cached_property
    def _kept(self) -> dict[int, list[tuple[Host, Program]]]:
        return {}

    def _programs(self, number: int) -> list[tuple[Host, Program]]:
        """For each kind of draws in a chunk: their positions among its draws, and their weights."""
        if number in self._kept:
            return self._kept[number]
        chunk = self._chunks[number]
        model, batch, key, *_ = self.task
        programs = []
        options = QUICK_RUN if self.name == "guided" and not model.dim else QUICK_START
        transitions = chunk.repeat(self.draws[chunk])
        for positions, seeds in self.sampler.sample(stream(key, self.stage, number), transitions):
            rows = self.rows[transitions[positions]]
            items = (*(part.T for part in batch.data.take(rows)), self._inputs[:, rows], seeds)
            program = Program(
                _weights, model, items, (), seeds.block_size, batch.owner[rows], prepare=_drawn, options=options
            )
            programs.append((positions, program))
        if number < _KEPT_CHUNKS:
            self._kept[number] = programs
        return programs

    @cached_property
    def _inputs(self) -> Host:
        return self.task.batch.inputs(self.task.model.inputs)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        size = scores * theta.shape[1]
        table = np.full((3 + size, len(self.rows)), np.nan)
        faults = np.zeros((2, len(self.rows)), bool)
        covariance = np.zeros((len(theta), 1 + size, 1 + size))

        def of_chunk(number: int) -> tuple[Host, Host]:
            chunk = self._chunks[number]
            counts = self.draws[chunk]
            weights = np.empty((len(table), counts.sum()))
            for positions, program in self._programs(number):
                weights[:, positions] = program.run(theta, active, scores)
            table[:, chunk], influence, faults[:, chunk] = _averaged(weights, counts)
            problems, firsts = np.unique(self.owner[chunk], return_index=True)
            return problems, outer_sums(influence, (np.cumsum(counts) - counts)[firsts])

        wanted = [number for number, chunk in enumerate(self._chunks) if active[self.owner[chunk]].any()]
        for problems, sums in overlapped(of_chunk, wanted, alone=1):
            covariance[problems] += sums
        return Terms(table, covariance, -covariance[:, 0, 1:], Faults(*faults))

    @property
    def pure(self) -> Pure:
        parts = []
        for number, chunk in enumerate(self._chunks):
            for positions, program in self._programs(number):
                weights = program.pure.onto(chunk.repeat(self.draws[chunk])[positions])
                parts.append(dataclasses.replace(weights, tilt=np.zeros(len(positions))))
        return Pure(_log_means, (), (Sum(parts), self.draws), np.arange(len(self.rows)))

    def named(self, flags: Host) -> Iterator[tuple[int, str]]:
        """Each problem that has flagged transitions, and their name for a message."""
        for k, first, count in zip(*np.unique(self.owner[flags], return_index=True, return_counts=True), strict=True):
            yield int(k), some(int(count), self.task.batch.row_name(self.rows[flags][first]))

    def doubts(self) -> list[tuple[int, str]]:
        """The warnings that can be given before anything is drawn, each with its problem."""
        return []

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        uneven = self.named(np.any(self.evaluate(theta, wanted).detail, axis=0))
        return Findings([(k, _UNEVEN.format(where)) for k, where in uneven] + self.doubts())


def calibrated(plan: DrawsPlan, choice: Choice) -> DrawsPlan:
    """Where no later round can add draws, a trial shows how many each transition needs for its share of `llf_tol`.

    The draws that follow are fresh, so their number does not depend on their own values.
    """
    if choice.space is not None or plan.task.draws:
        return plan
    trial = dataclasses.replace(
        plan, draws=np.full_like(plan.draws, np.clip(_TRIAL_DRAWS // len(plan.rows), *_TRIAL_DRAWS_EACH))
    )
    variance = np.minimum(trial.compute(choice.theta, all_rows(choice.theta), False).error ** 2, 1.0)
    wanted = trial.draws * variance * len(plan.rows) / plan.task.llf_tol**2
    points = wanted @ (plan.sampler.points * (plan.task.model.dim or 1) + 2)
    wanted *= _MOST_POINTS / max(2 * points, _MOST_POINTS)
    return dataclasses.replace(plan, draws=np.maximum(wanted.astype(int), plan.draws), stage=plan.stage + 1)
