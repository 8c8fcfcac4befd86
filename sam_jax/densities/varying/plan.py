"""A round in which each transition is on a rung of the ladder."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import Densities, Plan, Task
from sam_jax.densities.refined import Effort, RefinedPlan, tolerances
from sam_jax.densities.slots import BlockRows
from sam_jax.densities.varying.ladder import Choice, choose, on_cheap_rungs
from sam_jax.densities.varying.meshes import Held
from sam_jax.errors import ModelError
from sam_jax.optimize.newton import Stopping
from sam_jax.runtime.threads import serial_blas

_FIRST = Effort()

_EXACT_STOP = 1e-3
"""Where the densities are exact to rounding, the last step is this short, so that `llf` is too."""


@dataclasses.dataclass(frozen=True, eq=False)
class LadderPlan(RefinedPlan):
    """`instead` makes the plan that is used if the cheap rungs do not serve."""

    choice: Choice
    meshes_first: bool
    instead: Callable[[Task, Theta], Plan] | None

    @classmethod
    def of(
        cls,
        task: Task,
        theta: Theta,
        effort: Effort = _FIRST,
        meshes_first: bool = False,
        instead: Callable[[Task, Theta], Plan] | None = None,
    ) -> Plan:
        if instead is None:
            return cls(
                task,
                theta,
                effort,
                choose(task, theta, tolerances(task), effort.level, meshes_first),
                meshes_first,
                None,
            )
        choice = on_cheap_rungs(task, theta, tolerances(task), effort.level)
        return instead(task, theta) if choice is None else cls(task, theta, effort, choice, False, instead)

    def again(self, task: Task, theta: Theta, effort: Effort, problems: Host) -> Plan:
        return self.of(task, theta, effort, self.meshes_first, self.instead)

    def blocks(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        with serial_blas() if any(isinstance(part, Held) for part in self.choice.parts) else contextlib.nullcontext():
            for part in self.choice.parts:
                yield from part.densities(thetas, active)

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        for part in self.choice.parts:
            yield from part.hessians(theta, active)

    @cached_property
    def _names(self) -> dict[str, Host]:
        """For each method, whether it serves each problem."""
        names = {part.name: np.zeros(len(self.pilot), bool) for part in self.choice.parts}
        for part in self.choice.parts:
            names[part.name][part.problems] = True
        return names

    def engines(self, problem: int) -> tuple[str, ...]:
        return tuple(name for name, served in self._names.items() if served[problem])

    def refusal(self, problem: int) -> ModelError | None:
        batch, rows = self.task.batch, self.choice.unserved
        if not (rows := rows[batch.owner[rows] == problem]).size:
            return None
        return self.choice.obstacle or ModelError(
            f"At these parameters {batch.members[problem].transition_name(rows[0] - batch.starts[problem])} cannot be "
            "computed: the model is not finite there, with its inputs and time, or the move is far too unlikely. "
            "Check that row and the unit of time, or pass a start with more noise."
        )

    @property
    def costs(self) -> Host:
        count = len(self.pilot)
        return sum(
            (part.cost * np.bincount(part.problems, minlength=count) for part in self.choice.parts), np.zeros(count)
        )

    @property
    def rounding(self) -> float:
        return max((part.subdomain.rounding for part in self.choice.parts if isinstance(part, Held)), default=0.0)

    def stopping(self, usual: Stopping) -> Stopping:
        stop = super().stopping(usual)
        return stop._replace(tolerance=_EXACT_STOP) if self._names.keys() <= {"closed_form", "quadrature"} else stop

    def staleness(self, theta: Theta, active: Mask) -> Host:
        staleness = np.zeros(len(theta))
        for part in self.choice.parts:
            if active[k := part.problems[0]]:
                staleness[k] = max(staleness[k], part.staleness(theta))
        return staleness

    def errors(self, theta: Theta, wanted: Mask) -> Host:
        errors = np.zeros(len(self.task.batch.owner))
        for part in self.choice.parts:
            if wanted[part.problems].any():
                errors[part.rows] = part.measure(theta)[1]
        return errors
