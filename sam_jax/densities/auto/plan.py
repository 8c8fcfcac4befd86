"""A round in which some transitions are on meshes and the rest have guided draws."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.auto.rest import Effort, GuidedPart, unresolved_on_boundary
from sam_jax.densities.auto.routing import Policy, route
from sam_jax.densities.base import Densities, Maximum, Plan, Refinement, Review, Task
from sam_jax.densities.numerical import ACCEPTED, VISIBLE, VOUCHED, numerical_caveat, tolerance
from sam_jax.densities.slots import BlockRows
from sam_jax.densities.spectral.cover import Cover
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.errors import ModelError
from sam_jax.optimize.evaluation import scatter
from sam_jax.optimize.newton import Status, Stopping
from sam_jax.runtime.threads import serial_blas

_MOST_LEVELS = 2
"""Each level cuts the error some twentyfold. What two do not cure is a tail or a kink, which more will not."""

_SETTLED = 0.3
"""Under this staleness, an error is the fault of the mesh's size and not of the move since the pilot."""

_BUDGET = 5000.0  # What all the steps of a fit may cost, in the milliseconds of `Subdomain.cost`.
_BUDGET_A_TRANSITION = 0.5  # Each transition adds this many.
_FEWEST_STEPS = 15  # A round gets so many steps in any case.

_STALL_COST = 2
"""A round that stalls counts this many times over, since the next one will most likely stall too."""

_MOST_ROUNDS = 20
"""A round can change σ twofold, so these cross six orders of magnitude."""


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
        guided = None if served.all() else GuidedPart.of(task, theta, served, effort, first)
        return cls(task, policy, theta, effort, covers, guided)

    @cached_property
    def _slots(self) -> list[tuple[int, Subdomain, list[BlockRows]]]:
        """Each problem's subdomains that this process has a share in, with the slots of their blocks."""
        batch, devices = self.task.batch, self.task.devices
        return [
            (
                k,
                subdomain,
                [
                    BlockRows.of(batch.starts[k] + block.rows, batch.owner, len(block.places.t), devices, turn)
                    for turn, block in enumerate(subdomain.blocks(devices))
                ],
            )
            for k, own in enumerate(self.covers)
            for subdomain in own.subdomains
            if devices.owns(batch.starts[k] + subdomain.rows).any()
        ]

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        subdomains = [entry for entry in self._slots if active[entry[0]]]
        with serial_blas() if subdomains else contextlib.nullcontext():
            for k, subdomain, blocks in subdomains:
                outcomes = [subdomain.evaluate(theta[k], self.task.devices, j == 0) for j, theta in enumerate(thetas)]
                for slots, *found in zip(blocks, *outcomes, strict=True):
                    yield [Densities(slots, expansion.value, score) for expansion, score in found]
                if len(thetas) > 1 and subdomain.unmeasured:
                    # The first curvature is as a rule read at the maximum. The host checks it while the device works.
                    subdomain.on_finer_mesh(thetas[0, k])
            jax.block_until_ready(outcomes if subdomains else None)
        if self.guided is not None:
            yield from self.guided.densities(thetas, active)

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        for k, subdomain, blocks in self._slots:
            if active[k]:
                yield from zip(blocks, subdomain.hessians(theta[k], self.task.devices), strict=True)
        if self.guided is not None:
            yield from self.guided.hessians(theta, active)

    def engines(self, problem: int) -> tuple[str, ...]:
        drawn = self.guided is not None and self.guided.position(problem) is not None
        return ("spectral",) * bool(self.covers[problem].subdomains) + ("guided",) * drawn

    def refusal(self, problem: int) -> ModelError | None:
        if self.guided is None or (index := self.guided.position(problem)) is None:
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
        return np.array([max((subdomain.rounding for subdomain in own.subdomains), default=0.0) for own in self.covers])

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
        return stop._replace(allowed=np.where(self._exhausted, 0, steps), staleness=self._staleness)

    def _staleness(self, theta: Theta, active: Mask) -> Host:
        subdomains = (own.subdomains * bool(wanted) for own, wanted in zip(self.covers, active, strict=True))
        return np.array(
            [
                max((subdomain.staleness(at) for subdomain in own), default=0.0)
                for own, at in zip(subdomains, theta, strict=True)
            ]
        )

    def review(self, maximum: Maximum) -> Review:
        task, batch, effort, status = self.task, self.task.batch, self.effort, maximum.optimum.status
        usable = np.isfinite(maximum.evaluation.value)
        theta = np.where(usable[:, None], maximum.errors.theta, self.pilot)
        # Away from its pilot a mesh can lose a tail to rounding, which stops the optimiser short.
        stalled = (status == Status.STALLED) & (self._cost > 0) & (theta != self.pilot).any(axis=1)
        moved = (status == Status.MOVED) | (stalled & ~self._exhausted)
        error, caveats = self._measure(maximum, usable & ~moved)
        inaccurate = error > ACCEPTED * np.array([tolerance(task, size) for size in batch.sizes])
        settled = inaccurate & (self._staleness(theta, inaccurate) < _SETTLED)
        again = moved | (inaccurate & ((effort.level < _MOST_LEVELS) | ~(settled | self._exhausted)))
        review = Review(caveats, np.zeros(len(batch), bool), None, error, moved | (error > VOUCHED))
        steps = np.maximum(maximum.optimum.steps, 1) * np.where(stalled, _STALL_COST, 1)
        spent = effort.spent + self._cost * steps * theta.shape[1]
        effort = effort._replace(level=effort.level + settled, spent=spent, rounds=effort.rounds + 1)

        if self.guided is not None:
            review, refinement = self.guided.reviewed(maximum, review)
            asked = self.guided.problems[refinement.problems if refinement else []]
            if refinement and not (moved | self._exhausted)[asked].all():
                theta = scatter(theta, asked, np.where(moved[asked, None], theta[asked], refinement.start))
                again, effort = scatter(again, asked, np.asarray(True)), self.guided.raised(effort, refinement, maximum)
        blocked = np.array([bool(own.obstacle) for own in self.covers]) & ~maximum.errors.converged & ~moved
        obstacles = [(k, str(self.covers[k].obstacle)) for k in np.flatnonzero(blocked).tolist()]
        review = review._replace(caveats=[*review.caveats, *obstacles], failed=review.failed | blocked)
        if not (again := task.together(again) & ~task.together(blocked)).any():
            return review
        problems = np.flatnonzero(again)
        plan = MixedPlan.of(self.policy, task.only(problems), theta[again], effort.only(again, batch))
        return review._replace(refinement=Refinement(problems, theta[again], plan))

    def _measure(self, maximum: Maximum, wanted: Mask) -> tuple[Host, list[tuple[int, str]]]:
        """The numerical error of each problem's log-likelihood, and warnings where it shows."""
        batch, total, caveats = self.task.batch, np.zeros(len(wanted)), []
        for k in np.flatnonzero(wanted & (self._cost > 0)).tolist():
            error = np.zeros(batch.sizes[k])
            for subdomain in self.covers[k].subdomains:
                error[subdomain.rows] = subdomain.measure(maximum.evaluation.theta[k])[1]
            # The optimiser's last, tiny step is not evaluated. All that it is expected to gain counts as error.
            last_step = maximum.errors.value[k] - maximum.evaluation.value[k]
            total[k] = np.nan_to_num(error.sum() + last_step, nan=np.inf, posinf=np.inf)
            if total[k] > VISIBLE * tolerance(self.task, batch.sizes[k]):
                caveats.append((k, numerical_caveat(total[k], batch.members[k].transition_name(int(np.argmax(error))))))
        return total, caveats
