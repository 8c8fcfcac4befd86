"""One plan for a whole task, joined from plans that each serve some of its rows."""

import dataclasses
import functools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.evaluator import Outcome
from sam_jax.engine.plan import Findings, Plan, Terms
from sam_jax.engine.pure import Purpose, Sum, side_by_side
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.numerics.indexing import flagged, mask_of
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.threads import overlapped

_A_LEVEL = 2.0  # The next level of any plan is at least this many times the work.


class Part(NamedTuple):
    """A plan, its rows among those of the task, and the problems whose θ it reads: one of them, or all."""

    plan: Plan
    rows: Host
    problems: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Joined:
    """It answers as a `Plan` does.

    Attributes:
        refusals: for a problem that cannot be evaluated at its pilot, the reason.
        obstacles: for a problem whose model is undefined where its paths go, the error that says so.
    """

    task: Task
    pilot: Theta
    parts: list[Part]
    refusals: dict[int, ModelError]
    obstacles: dict[int, ModelError]

    def served(self) -> "Joined":
        """For a caller that needs every row."""
        for refusal in self.refusals.values():
            raise refusal
        return self

    @cached_property
    def feasible(self) -> Mask:
        return ~mask_of([*self.refusals], len(self.pilot))

    @cached_property
    def for_curvature(self) -> "Joined":
        return dataclasses.replace(self, parts=[part._replace(plan=part.plan.for_curvature) for part in self.parts])

    def _wanted(self, active: Mask) -> list[Part]:
        return [part for part in self.parts if active[part.problems].any()]

    @cached_property
    def cost(self) -> Host:
        total = np.zeros(len(self.pilot))
        for plan, _, problems in self.parts:
            total[problems] += plan.cost
        return total

    def has(self, flag: str) -> Mask:
        """Whether each problem has a row in a plan for which this attribute holds."""
        rows = [part.rows for part in self.parts if getattr(part.plan, flag)]
        return mask_of(self.task.batch.owner[np.concatenate(rows)] if rows else [], len(self.pilot))

    def largest(self, attribute: str) -> float:
        return max((getattr(part.plan, attribute) for part in self.parts), default=getattr(Plan, attribute))

    @cached_property
    def draws(self) -> Host:
        """The total of each problem's rows."""
        draws = np.zeros(len(self.task.batch.owner))
        for plan, rows, _ in self.parts:
            draws[rows] = 0 if plan.draws is None else plan.draws
        return self.task.batch.total(draws)

    def names(self, fits: int) -> list[tuple[str, ...]]:
        """Of the plans that serve each of so many equal runs of the problems."""
        names: list[dict[str, None]] = [{} for _ in range(fits)]
        for plan, rows, _ in self.parts:
            for k in flagged(np.bincount(self.task.batch.owner[rows] * fits // len(self.pilot))):
                names[k][plan.name] = None
        return [*map(tuple, names)]

    def evaluate(self, theta: Theta, active: Mask, scores: bool = False, keep: bool = True) -> Terms:
        size = scores * theta.shape[1]
        parts = self._wanted(active)
        table = np.full((len(Outcome._fields) + size, len(self.task.batch.owner)), np.nan)
        covariance = np.zeros((len(theta), 1 + size, 1 + size))
        bias = np.zeros((len(theta), size))

        def of_part(part: Part) -> Terms:
            return part.plan.evaluate(theta[part.problems], active[part.problems], scores, keep)

        for (plan, rows, problems), terms in zip(parts, overlapped(of_part, parts), strict=True):
            table[:, rows] = terms.table[: len(table)]
            if plan.draws is not None:
                covariance[problems] += terms.covariance[:, : 1 + size, : 1 + size]
                bias[problems] += terms.bias[:, :size]
        return Terms(table, covariance, bias)

    def measure(self, theta: Theta, wanted: Mask, every: bool = False) -> tuple[Host, Host]:
        """Both are 0 where a plan has no numerical error, unless `every` row is asked for."""
        theta = np.where(wanted[:, None], theta, self.pilot)
        table = np.zeros((2, len(self.task.batch.owner)))
        for plan, rows, problems in self._wanted(wanted):
            if plan.approximate or every:
                table[:, rows] = plan.measure(theta[problems], wanted[problems])
        finer, error = np.where(wanted[self.task.batch.owner], table, 0.0)
        return finer, error

    def error_warning(self, total: float, errors: Host) -> str:
        """About this `total` numerical error, given that of each row."""
        row = int(np.argmax(errors))
        plan = next(part.plan for part in self.parts if row in part.rows)
        return (
            f"The {plan.name.split('+')[-1]} method leaves a numerical error of {total:.1g} in the log-likelihood, "
            f"most of it in {self.task.batch.row_name(row)}. {plan.advice}"
        )

    def staleness(self, theta: Theta, active: Mask) -> Host:
        largest = np.zeros(len(theta))
        for plan, _, own in self._wanted(active):
            largest[own] = np.maximum(largest[own], plan.staleness(theta[own], active[own]))
        return largest

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        theta = np.where(wanted[:, None], theta, self.pilot)
        table = np.zeros((len(Findings._fields) - 1, len(theta)))
        caveats = []
        for plan, _, own in self._wanted(wanted):
            sentences, *findings = plan.check(theta[own], wanted[own], gain[own])
            caveats += [(k + (own.start or 0), sentence) for k, sentence in sentences]
            for row, finding in zip(table, findings, strict=True):
                row[own] += finding
        return Findings([one for one in caveats if wanted[one[0]]], *np.where(wanted, table, 0.0))

    def stopping(self, usual: Stopping) -> Stopping:
        return functools.reduce(lambda stop, part: part.plan.stopping(stop), self.parts, usual)

    def pure(self, purpose: Purpose, terms: Host) -> Sum:
        """As a pytree that JAX can trace, in which each row adds to its entry of `terms`."""
        shared = []
        single = {}
        for k, (plan, rows, problems) in enumerate(self.parts):
            pure = plan.pure_for(purpose, self.pilot[problems]).onto(terms[rows])
            if problems.stop:
                single[k] = pure
            else:
                shared.append(pure)
        return Sum(shared + side_by_side([*single.values()], [self.parts[k].problems.start for k in single]))


def on_common_levels(plans: Sequence[Joined]) -> list[Joined]:
    """For several data sets. Each part is refined up to the finest of its kind, so that they share one computation."""

    def work(plan: Plan, rows: Host) -> float:
        return np.sum(plan.cost) / len(rows)

    def raised(part: Part, pilot: Theta) -> Part:
        plan, rows, problems = part
        limit = most[plan.name]
        while work(plan, rows) < limit / _A_LEVEL and (finer := plan.finer(pilot[problems])):
            plan = finer
        return Part(plan, rows, problems)

    most: dict[str, float] = {}
    for plan, rows, _ in (part for one in plans for part in one.parts):
        most[plan.name] = max(most.get(plan.name, 0.0), work(plan, rows) * (len(plans) > 1) * plan.approximate)
    return [dataclasses.replace(one, parts=[raised(part, one.pilot) for part in one.parts]) for one in plans]
