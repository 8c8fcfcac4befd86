"""Densities that are a formula of each transition alone, so that any transitions and parameters share a block."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, BatchedTheta, Host, Mask, Params, Theta
from sam_jax.core.euler import euler_log_density
from sam_jax.densities.base import LogDensity, Task, Terms
from sam_jax.densities.moves import Moves, Outcome
from sam_jax.densities.rows import BlockRows, ThetaSpreader, any_active
from sam_jax.densities.tails import integrated_tails
from sam_jax.densities.tolerance import DISAGREEMENT, measured_error
from sam_jax.models.base import Model, named_params, with_inputs
from sam_jax.models.scalar import require_scalar
from sam_jax.optimize.newton import Stopping
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, in_blocks, padded
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.derivatives import backward_scores, forward_scores
from sam_jax.runtime.threads import overlapped

_BLOCK_POINTS = 5800  # About the nodes in a block. Larger blocks are no quicker for each item, and hold more padding.
_POINTS_A_MILLISECOND = 3000  # The speed of a formula with its scores, on two cores.


class TransitionFormula(ABC):
    """Log densities of a block of transitions, in JAX. A formula is hashable, since it is a kernel's static argument.

    Attributes:
        name: what `result.method` calls it.
        explicit: whether it has no resolution and no error to measure. It then sees each step as one segment.
        forward: whether its derivatives must be taken forwards.
        stop_within: how many standard errors short of the maximum an optimiser may stop, at most.
    """

    name: ClassVar[str]
    explicit: ClassVar[bool] = False
    forward: ClassVar[bool] = False
    stop_within: ClassVar[float] = np.inf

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

    def log_tails(self, model: Model, theta: BatchedTheta, moves: Moves) -> Host | None:
        """As for a `LogDensity`, if they have a closed form. Otherwise the density is integrated."""
        return None


@dataclasses.dataclass(frozen=True)
class Euler(TransitionFormula):
    """Euler's approximation, for comparison with the exact densities."""

    name, explicit = "euler", True

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        held = with_inputs(model, p, moves.steps.inputs[:, 0])
        return Outcome.exact(euler_log_density(model, held, moves.v, moves.w, moves.steps.length[0]))


def _outcome(formula: TransitionFormula, model: Model, shared: Any, theta: BatchedTheta, moves: Any) -> Outcome:
    return formula(model, named_params(model, theta), shared, moves)


def _with_scores(
    formula: TransitionFormula, model: Model, shared: Any, theta: BatchedTheta, moves: Any
) -> tuple[Array, Array]:
    scores = forward_scores if formula.forward else backward_scores
    return scores(lambda theta: _outcome(formula, model, shared, theta, moves).value, theta)


_values = kernel(static=2, options=SMALL_MATRICES)(_outcome)
_first_order = kernel(static=2, options=SMALL_MATRICES)(_with_scores)


@dataclasses.dataclass(frozen=True, eq=False)
class PointwiseDensity(LogDensity):
    """A formula on some rising rows. `moves` is a pytree with a field `steps`, and those rows on its last axis."""

    formula: TransitionFormula
    moves: Any
    shared: Any = ()

    @classmethod
    def of(cls, task: Task, rows: Host, formula: TransitionFormula) -> "PointwiseDensity":
        return cls(task, rows, formula, Moves.of(task.model, task.batch, rows, whole=formula.explicit))

    def only(self, kept: Host) -> Self:
        if kept.all():
            return self
        moves = jax.tree.map(lambda part: part[..., kept], self.moves)
        return dataclasses.replace(self, rows=self.rows[kept], moves=moves)

    @property
    def name(self) -> str:
        return self.formula.name

    @property
    def segments(self) -> int:
        return len(self.moves.steps.length)

    @property
    def cost_a_row(self) -> float:
        return 0.0 if self.formula.explicit else self.formula.points(self.segments) / _POINTS_A_MILLISECOND

    @property
    def costs(self) -> Host:
        return self.cost_a_row * np.bincount(self.problems, minlength=len(self.task.batch))

    @property
    def block_size(self) -> int:
        return min(BLOCK_SIZE, 1 + _BLOCK_POINTS // self.formula.points(self.segments))

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(tolerance=np.minimum(usual.tolerance, self.formula.stop_within))

    def outcome(self, theta: Theta) -> Outcome:
        """Of all rows, on the host. An error that is not known is infinite."""
        values = functools.partial(_values, self.formula, self.task.model, self.shared)
        value, error, touch = in_blocks(values, theta.T[:, self.problems], self.moves, size=self.block_size)
        return Outcome(value, np.where(np.isfinite(value + error), error, np.inf), touch)

    def finer(self, theta: Theta) -> "PointwiseDensity | None":
        return None if (finer := self.formula.finer) is None else dataclasses.replace(self, formula=finer)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        coarse = self.outcome(theta)
        if (finer := self.finer(theta)) is None:
            return coarse.value, np.zeros(len(self.rows)) if self.formula.explicit else coarse.error
        fine = finer.outcome(theta)
        return fine.value, measured_error(coarse.value, fine.value, fine.error)

    @cached_property
    def _blocks(self) -> list[tuple[Any, ...]]:
        devices, owned = self.task.devices, self.only(self.task.devices.owns(self.rows))
        size = filled_size(self.block_size, len(owned.rows))
        return [
            (
                BlockRows.of(owned.rows[k : k + size], self.task.batch.owner, size, devices, turn),
                *devices.place((self.shared, jax.tree.map(lambda part, k=k: padded(part, k, size), owned.moves)), turn),
            )
            for turn, k in enumerate(range(0, len(owned.rows), size))
        ]

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        spreaders = [ThetaSpreader(theta, self.task.devices) for theta in thetas]

        def started(data: tuple[Any, ...]) -> list[Terms]:
            block, shared, moves = data
            each = (spreader.on(block.problems, len(block.owner), block.turn) for spreader in spreaders)
            return [Terms(block, *_first_order(self.formula, self.task.model, shared, theta, moves)) for theta in each]

        wanted = [data for data in self._blocks if any_active(data[0].problems, active)]
        if self.formula.explicit:  # Such a block is done before a thread could take it.
            return map(started, wanted)
        return overlapped(lambda data: jax.block_until_ready(started(data)), wanted)

    def in_trace(self, theta: Array, used: Array | bool = True) -> Outcome:
        """Rows that are not `used` add nothing to a gradient, not even NaN."""
        moves, each = jax.tree.map(jnp.asarray, self.moves), theta.T[:, self.problems]
        each = jnp.where(used, each, jax.lax.stop_gradient(each))
        return _outcome(self.formula, self.task.model, self.shared, each, moves)

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        def total(theta: Array) -> Array:
            outcome = self.in_trace(theta)
            return self.by_problem(outcome.value) * jnp.where(
                self.by_problem(outcome.error) < DISAGREEMENT, 1.0, np.nan
            )

        return total

    def log_tails(self, theta: Theta, tolerance: float) -> Host:
        def log_density(index: Host, moves: Moves) -> Host:
            return PointwiseDensity(self.task, self.rows[index], self.formula, moves).outcome(theta).value

        model, each = require_scalar(self.task.model, "A distribution function"), theta.T[:, self.problems]
        with np.errstate(invalid="ignore", divide="ignore"):
            closed = self.formula.log_tails(model, each, self.moves)
            return integrated_tails(model, each, self.moves, log_density) if closed is None else closed
