"""Densities that are a formula of each transition alone, so that any transitions and parameters share a block."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sam_jax._types import Host, Params, Theta
from sam_jax.core.euler import euler_log_density
from sam_jax.densities.moves import Moves
from sam_jax.densities.tails import integrated_tails
from sam_jax.engine.evaluator import Outcome, Program
from sam_jax.engine.plan import Plan
from sam_jax.engine.pure import Pure, Purpose
from sam_jax.engine.task import Task
from sam_jax.models.base import Model, with_inputs
from sam_jax.models.scalar import require_scalar
from sam_jax.numerics.indexing import all_rows
from sam_jax.runtime.blocks import BLOCK_SIZE, items_of

_BLOCK_POINTS = 5800  # About the nodes in a block. Larger blocks are no quicker for each item, and hold more padding.
_POINTS_A_MILLISECOND = 3000  # The speed of a formula with its scores, on two cores.


class TransitionFormula(ABC):
    """Log densities of a block of transitions, in JAX. A formula is hashable, since it is a kernel's static argument.

    Attributes:
        name: what `result.method` calls it.
        explicit: whether it has no resolution and no error to measure. It then sees each step as one segment.

    """

    name: ClassVar[str]
    explicit: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, model: Any, p: Params, shared: Any, moves: Any, /) -> Outcome:
        """`p` has one value of each parameter for each transition. `shared` is the same for all of them."""

    @property
    def finer(self) -> "TransitionFormula | None":
        """The next resolution, which measures the error of this one."""
        return None

    def points(self, segments: int) -> int:
        """About the nodes that one transition needs, as a measure of the work."""
        return 1


@dataclasses.dataclass(frozen=True)
class Euler(TransitionFormula):
    """Euler's approximation, for comparison with the exact densities."""

    name = "euler"
    explicit = True

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        held = with_inputs(model, p, moves.steps.inputs[:, 0])
        return Outcome.exact(euler_log_density(model, held, moves.v, moves.w, moves.steps.length[0]))


@dataclasses.dataclass(frozen=True, eq=False)
class FormulaPlan(Plan):
    """A formula on some `moves`, whose `owner` are among so many `problems`."""

    model: Model
    formula: TransitionFormula
    moves: Moves
    owner: Host
    problems: int

    @classmethod
    def of(cls, task: Task, rows: Host, formula: TransitionFormula) -> Self:
        moves = Moves.of(task.model, task.batch, rows, whole=formula.explicit)
        return cls(task.model, formula, moves, task.batch.owner[rows], len(task.batch))

    def __post_init__(self) -> None:
        facts = {"name": self.formula.name, "approximate": not self.formula.explicit}
        cost = self._points / _POINTS_A_MILLISECOND * np.bincount(self.owner, minlength=self.problems)
        vars(self).update(facts, cost=cost)

    def only(self, kept: Host) -> Self:
        moves = items_of(self.moves, kept)
        return self if kept.all() else dataclasses.replace(self, moves=moves, owner=self.owner[kept])

    @property
    def _points(self) -> int:
        return self.formula.points(len(self.moves.steps.length))

    @cached_property
    def program(self) -> Program:
        size = min(BLOCK_SIZE, 1 + _BLOCK_POINTS // self._points)
        return Program(self.formula, self.model, self.moves, size=size, owner=self.owner)

    def finer(self, theta: Theta) -> Self | None:
        return None if self.formula.finer is None else dataclasses.replace(self, formula=self.formula.finer)

    def pure_for(self, purpose: Purpose, theta: Theta) -> Pure:
        """A formula knows its own error at any θ, so a sampler needs no second one."""
        return (self.finer(theta) or self).pure if purpose == Purpose.SAMPLE else super().pure_for(purpose, theta)

    def log_tails(self, theta: Theta, tolerance: float, key: Sequence[int]) -> Host:
        def log_density(index: Host, moves: Moves) -> Host:
            program = dataclasses.replace(self.program, items=moves, owner=self.owner[index])
            return program.run(theta, all_rows(theta), False)[0]

        model = require_scalar(self.model, "A distribution function")
        return integrated_tails(model, theta.T[:, self.owner], self.moves, log_density)
