"""A round in which some transitions are on meshes and the rest have guided draws."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engines.auto.routing import Ease, Policy, tolerance
from sam_jax.engines.base import Densities, Maximum, Plan, Refinement, Review, Task
from sam_jax.engines.guided.assessment import Assessment, assess, first_look
from sam_jax.engines.guided.plan import GuidedPlan
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.slots import Slots
from sam_jax.engines.spectral.cover import Cover
from sam_jax.engines.spectral.patch import Patch
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, require_scalar
from sam_jax.models.boundaries import touches_boundary
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.newton import Status, Stopping
from sam_jax.runtime.threads import serial_blas

_MOST_LEVELS = 2
"""Each level cuts the error some twentyfold. What two do not cure is a tail or a kink, which more will not."""

_SETTLED = 0.3
"""Under this strain, an error is the fault of the mesh's size and not of the move since the pilot."""

_ACCEPTED = 3
"""The measured error is at least twice the true one, so another round starts only at this many times the aim."""

_VISIBLE, _VOUCHED = 10, 0.5
"""Users are warned at this many times the tolerance. Past the second error, the log-likelihood is not reported."""

_BUDGET, _BUDGET_A_TRANSITION, _FEWEST_STEPS = 5000.0, 0.5, 15
"""The cost of all the steps of a fit, in the milliseconds of `Patch.cost`. A round gets some steps in any case."""

_MOST_ROUNDS = 20
"""A round can change σ twofold, so these cross six orders of magnitude."""


class Effort(NamedTuple):
    """What earlier rounds have shown and spent."""

    level: Int[Host, " problems"]  # Of refinement.
    spent: Float[Host, " problems"]
    draws: Int[Host, " transitions"]  # What the guided estimator has asked for.
    boost: Int[Host, " transitions"]
    rounds: int = 0
    stage: int = 0  # How many of the rounds were asked for by the guided estimator.

    @classmethod
    def none(cls, batch: Batch) -> Self:
        nothing = np.broadcast_to(0, len(batch.owner))
        return cls(np.zeros(len(batch), int), np.zeros(len(batch)), nothing, nothing)


class GuidedPart(NamedTuple):
    """The guided estimator's plan for some `rows`, which belong to these `problems`."""

    plan: GuidedPlan
    problems: Host
    rows: Host


def route(
    policy: Policy, task: Task, theta: Theta, level: Host, total: float | None = None
) -> tuple[list[Cover], Ease, Assessment]:
    """Each problem's patches, with what the guided estimator's first look showed."""
    model, batch = require_scalar(task.model, "The spectral engine"), task.batch
    first = first_look(model, batch.data, batch.each(theta))
    ease, covers = Ease.of(first.difficulty), []
    for k, member in enumerate(batch.members):
        own, allowed = Ease(*(part[batch.rows(k)] for part in ease)), total or tolerance(task, batch.sizes[k])
        covers.append(policy(model, theta[k], member.transitions, own, allowed, int(level[k])))
    return covers, ease, first


def remainder(task: Task, served: Host) -> tuple[Task, Host, Host]:
    """The task of the transitions that are not `served`, and its problems and rows."""
    batch = task.batch
    problems = np.flatnonzero(batch.total(~served))
    if served.any():
        task = task._replace(batch=Batch([batch.members[k].only(~served[batch.rows(k)]) for k in problems.tolist()]))
    return task._replace(reminds=False), problems, np.flatnonzero(~served)


@dataclasses.dataclass(frozen=True, eq=False)
class MixedPlan(Plan):
    policy: Policy
    pilot: Theta
    effort: Effort
    covers: Sequence[Cover]
    guided: GuidedPart | None

    @classmethod
    def of(cls, policy: Policy, task: Task, theta: Theta, effort: Effort) -> Self:
        covers, _, first = route(policy, task, theta, effort.level)
        served = np.concatenate([own.served(size) for own, size in zip(covers, task.batch.sizes, strict=True)])
        if served.all():
            return cls(task, policy, theta, effort, covers, None)
        rest, problems, rows = remainder(task, served)
        found = assess(
            task.model, rest.batch.data, rest.batch.each(theta[problems]), first=None if served.any() else first
        )
        draws, boost = (part[rows] if part.any() else 0 for part in (effort.draws, effort.boost))
        plan = GuidedPlan.of(rest, theta[problems], GuidedSampler.of(found, boost), draws, boost, effort.stage)
        return cls(task, policy, theta, effort, covers, GuidedPart(plan, problems, rows))

    @cached_property
    def _slots(self) -> list[tuple[int, Patch, list[Slots]]]:
        """Each problem's patches that this process has a share in, with the slots of their blocks."""
        batch, devices = self.task.batch, self.task.devices
        return [
            (
                k,
                patch,
                [
                    Slots.of(batch.starts[k] + block.rows, batch.owner, len(block.places.t), devices, turn)
                    for turn, block in enumerate(patch.blocks(devices))
                ],
            )
            for k, own in enumerate(self.covers)
            for patch in own.patches
            if devices.owns(batch.starts[k] + patch.rows).any()
        ]

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        patches = [entry for entry in self._slots if active[entry[0]]]
        with serial_blas() if patches else contextlib.nullcontext():
            for k, patch, blocks in patches:
                outcomes = [patch.evaluate(theta[k], self.task.devices, j == 0) for j, theta in enumerate(thetas)]
                for slots, *found in zip(blocks, *outcomes, strict=True):
                    yield [Densities(slots, expansion.value, score) for expansion, score in found]
                if len(thetas) > 1 and patch.unmeasured:
                    # The first curvature is as a rule read at the maximum. The host checks it while the device works.
                    patch.on_finer_mesh(thetas[0, k])
            jax.block_until_ready(outcomes if patches else None)
        if self.guided is not None:
            plan, problems, _ = self.guided
            for parts in plan.densities(thetas[:, problems], active[problems]):
                slots = self._renumbered(parts[0].slots)
                yield [part._replace(slots=slots) for part in parts]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[Slots, Array]]:
        for k, patch, blocks in self._slots:
            if active[k]:
                yield from zip(blocks, patch.hessians(theta[k], self.task.devices), strict=True)
        if self.guided is not None:
            plan, problems, _ = self.guided
            yield from (
                (self._renumbered(slots), own) for slots, own in plan.hessians(theta[problems], active[problems])
            )

    def _renumbered(self, slots: Slots) -> Slots:
        """The guided part's slots, with the rows and the problems of the whole batch."""
        assert self.guided is not None
        if len(self.guided.rows) == len(self.task.batch.owner):
            return slots
        whole = slots._replace(rows=self.guided.rows[slots.rows])
        if len(self.guided.problems) == len(self.task.batch):
            return whole
        problems, lanes = self.guided.problems[slots.problems], np.full(len(slots.owner), -1, np.int32)
        lanes[: len(problems)] = problems
        return whole._replace(problems=problems, owner=self.task.devices.place(lanes, slots.turn))

    def _guided_index(self, problem: int) -> int | None:
        if self.guided is None:
            return None
        index = int(np.searchsorted(self.guided.problems, problem))
        return index if problem in self.guided.problems[index : index + 1] else None

    def engines(self, problem: int) -> tuple[str, ...]:
        return ("spectral",) * bool(self.covers[problem].patches) + ("guided",) * (
            self._guided_index(problem) is not None
        )

    def refusal(self, problem: int) -> ModelError | None:
        index = self._guided_index(problem)
        if self.guided is None or index is None:
            return None
        plan, obstacle = self.guided.plan, self.covers[problem].obstacle
        if obstacle and (obstacle.near or plan.sampler.difficulty.multimodal[plan.task.batch.rows(index)].any()):
            return obstacle
        refusal = unresolved_on_boundary(self.task.model, plan.task.batch.members[index]) or plan.refusal(index)
        return refusal and (obstacle or refusal)

    def total_draws(self) -> Host:
        none = np.zeros(len(self.covers))
        return none if self.guided is None else scatter(none, self.guided.problems, self.guided.plan.total_draws())

    @property
    def draws(self) -> Host:
        draws = np.zeros(len(self.task.batch.owner), int)
        return draws if self.guided is None else scatter(draws, self.guided.rows, self.guided.plan.draws)

    @property
    def needs_errors(self) -> bool:
        return self.guided is not None or bool(self._exhausted.any())

    @property
    def rounding(self) -> Host:
        return np.array([max((patch.rounding for patch in own.patches), default=0.0) for own in self.covers])

    @cached_property
    def _cost(self) -> Host:
        return np.array([own.cost for own in self.covers])

    @property
    def _left(self) -> Host:
        return _BUDGET + _BUDGET_A_TRANSITION * self.task.batch.sizes - self.effort.spent

    @property
    def _exhausted(self) -> Host:
        """Whether the work is spent. One more round then takes no step, and gives a true value where the fit stands."""
        return (self._left <= 0) | (self.effort.rounds >= _MOST_ROUNDS)

    def stopping(self, usual: Stopping) -> Stopping:
        stop = usual if self.guided is None else self.guided.plan.stopping(usual)
        if any(own.obstacle for own in self.covers):  # Steps towards it fail, and slowly.
            stop = stop._replace(max_steps=min(stop.max_steps, _FEWEST_STEPS))
        if not self._cost.any():
            return stop
        steps = np.clip(self._left / np.maximum(self._cost, 1.0) / self.pilot.shape[1], _FEWEST_STEPS, stop.max_steps)
        if self.guided is None:  # With no noise in the curvature, the last step can be trusted twice as far.
            stop = stop._replace(tolerance=2 * stop.tolerance)
        return stop._replace(allowed=np.where(self._exhausted, 0, steps), strain=self._strain)

    def _strain(self, theta: Theta, active: Mask) -> Host:
        patches = (own.patches * bool(wanted) for own, wanted in zip(self.covers, active, strict=True))
        return np.array(
            [max((patch.strain(at) for patch in own), default=0.0) for own, at in zip(patches, theta, strict=True)]
        )

    def review(self, maximum: Maximum) -> Review:
        task, batch, effort = self.task, self.task.batch, self.effort
        finite, moved = maximum.evaluation.finite, maximum.optimum.status == Status.MOVED
        theta = np.where(finite[:, None], maximum.errors.theta, self.pilot)
        error, caveats = self._measure(maximum, finite & ~moved)
        inaccurate = error > _ACCEPTED * np.array([tolerance(task, size) for size in batch.sizes])
        settled = inaccurate & (self._strain(theta, inaccurate) < _SETTLED)
        spent = effort.spent + self._cost * maximum.optimum.steps * theta.shape[1]
        again = moved | (inaccurate & ~(settled & (effort.level >= _MOST_LEVELS)))
        again &= ~self._exhausted | (inaccurate & (effort.level < _MOST_LEVELS))
        review = Review(caveats, np.zeros(len(batch), bool), None, error, moved | (error > _VOUCHED))
        effort = effort._replace(level=effort.level + settled, spent=spent, rounds=effort.rounds + 1)

        if self.guided is not None:
            plan, problems, rows = self.guided
            own = plan.review(maximum.only(problems, rows))
            review = review._replace(
                caveats=[*caveats, *((int(problems[k]), sentence) for k, sentence in own.caveats)],
                unplaced=scatter(review.unplaced, problems, own.unplaced),
                failed=review.failed | scatter(np.zeros(len(batch), bool), problems, own.failed),
            )
            if own.refinement is not None and not (moved | self._exhausted)[problems[own.refinement.problems]].all():
                asked, start, better = problems[own.refinement.problems], own.refinement.start, own.refinement.plan
                assert isinstance(better, GuidedPlan)
                rows, wanting = (
                    rows[np.isin(batch.owner[rows], asked)],
                    scatter(np.zeros(len(batch), bool), asked, np.asarray(True)),
                )
                theta, again = scatter(theta, asked, np.where(moved[asked, None], theta[asked], start)), again | wanting
                effort = effort._replace(
                    # Draws that do not suffice are a reason to try meshes for more of the transitions.
                    level=np.maximum(effort.level, wanting & maximum.errors.converged),
                    draws=scatter(effort.draws, rows, better.counts),
                    boost=scatter(effort.boost, rows, better.boost),
                    stage=effort.stage + 1,
                )
        blocked = np.array([bool(own.obstacle) for own in self.covers]) & ~maximum.errors.converged & ~moved
        caveats = [(k, str(self.covers[k].obstacle)) for k in np.flatnonzero(blocked).tolist()]
        review = review._replace(caveats=[*review.caveats, *caveats], failed=review.failed | blocked)
        again &= ~blocked
        if not again.any():
            return review
        problems, rows = np.flatnonzero(again), again[batch.owner]
        effort = effort._replace(
            level=effort.level[again], spent=effort.spent[again], draws=effort.draws[rows], boost=effort.boost[rows]
        )
        plan_ = MixedPlan.of(self.policy, task.only(problems), theta[again], effort)
        return review._replace(refinement=Refinement(problems, theta[again], plan_))

    def _measure(self, maximum: Maximum, wanted: Mask) -> tuple[Host, list[tuple[int, str]]]:
        """The numerical error of each problem's log-likelihood, and warnings where it shows."""
        batch, total, caveats = self.task.batch, np.zeros(len(wanted)), []
        for k in np.flatnonzero(wanted & (self._cost > 0)).tolist():
            error = np.zeros(batch.sizes[k])
            for patch in self.covers[k].patches:
                error[patch.rows] = patch.measure(maximum.evaluation.theta[k])[1]
            # The optimiser's last, tiny step is not evaluated. All that it is expected to gain counts as error.
            last_step = maximum.errors.value[k] - maximum.evaluation.value[k]
            total[k] = np.nan_to_num(error.sum() + last_step, nan=np.inf, posinf=np.inf)
            if total[k] > _VISIBLE * tolerance(self.task, batch.sizes[k]):
                caveats.append((k, numerical_caveat(total[k], batch.members[k].transition_name(int(np.argmax(error))))))
        return total, caveats


def numerical_caveat(error: float, where: str) -> str:
    return (
        f"The spectral engine leaves a numerical error of {error:.1g} in the log-likelihood, most of it in {where}. "
        "Check that value, and smooth any kink or narrow peak in the drift and the diffusion."
    )


def unresolved_on_boundary(model: Model, left: Observations) -> ModelError | None:
    """The refusal for a value on a boundary among the transitions that no mesh has taken."""
    on_boundary = touches_boundary(model, left.transitions)
    if not on_boundary.any():
        return None
    return ModelError(
        f"At these parameters {left.transition_name(int(np.argmax(on_boundary)))}, which touches a boundary, is too "
        "unlikely to be computed. Check that value and the unit of time, or pass a start with more noise."
    )
