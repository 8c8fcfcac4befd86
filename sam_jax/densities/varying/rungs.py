"""Some transitions with the rung that serves them, evaluated in blocks that stay on their device."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, BatchedTheta, Host, Mask, Params, Theta
from sam_jax.densities.base import DISAGREEMENT, Densities, Task
from sam_jax.densities.slots import BlockRows, ThetaSpreader, along_each_parameter, any_active
from sam_jax.densities.varying.moves import Moves, Outcome
from sam_jax.models.base import Model, named_params
from sam_jax.runtime.blocks import BLOCK_SIZE, filled_size, in_blocks, padded
from sam_jax.runtime.compile import SMALL_MATRICES, kernel
from sam_jax.runtime.threads import overlapped

_BLOCK_POINTS = 5800
"""About the nodes in a block. Larger blocks are no quicker for each item, and hold more padding."""

_POINTS_A_MILLISECOND = 3000
"""With their scores, on two cores."""


class Formula(Protocol):
    """Log densities, item by item. It is hashable, and a kernel's static argument."""

    name: str  # Of the method, as a result shows it.
    forward: bool  # Whether its derivatives must be taken forwards.

    @property
    def finer(self) -> "Formula | None": ...

    def points(self, segments: int) -> int:
        """About the nodes of one item."""

    def __call__(self, model: Any, p: Params, shared: Any, items: Any, /) -> Outcome: ...


class Part(ABC):
    """Some rising `rows` of a task's batch, and a deterministic way to their densities."""

    task: Task
    rows: Host

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def cost(self) -> float:
        """About the milliseconds of one transition with its score."""

    @abstractmethod
    def densities(
        self, thetas: Float[Host, "thetas problems params"], active: Mask
    ) -> Iterator[Sequence[Densities]]: ...

    @abstractmethod
    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]: ...

    @abstractmethod
    def measure(self, theta: Theta) -> tuple[Host, Host]:
        """The log densities by a finer rung, and an error that covers both them and this one's."""

    @abstractmethod
    def pure(self, pilot: Theta) -> Callable[[Array], Array]:
        """The sum of the log densities as a function that JAX can trace. It is NaN where they no longer hold."""

    def staleness(self, theta: Theta) -> float:
        """As for a subdomain. A part with a mesh belongs to one problem."""
        return 0.0

    @cached_property
    def problems(self) -> Host:
        return self.task.batch.owner[self.rows]


def _outcome(formula: Formula, model: Model, shared: Any, theta: BatchedTheta, items: Any) -> Outcome:
    return formula(model, named_params(model, theta), shared, items)


def _with_scores(formula: Formula, model: Model, shared: Any, theta: BatchedTheta, items: Any) -> tuple[Array, Array]:
    def values(theta: BatchedTheta) -> Array:
        return _outcome(formula, model, shared, theta, items).value

    if formula.forward:
        return along_each_parameter(values, theta)
    value, backward = jax.vjp(values, theta)
    return value, backward(jnp.ones_like(value))[0]


_values = kernel(static=2, options=SMALL_MATRICES)(_outcome)
_first_order = kernel(static=2, options=SMALL_MATRICES)(_with_scores)


@kernel(static=2, options=SMALL_MATRICES)
def _second_order(formula: Formula, model: Model, shared: Any, theta: BatchedTheta, items: Any) -> Array:
    return along_each_parameter(lambda theta: _with_scores(formula, model, shared, theta, items)[1], theta)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Rung(Part):
    """`items` is a pytree with a field `steps`. It and `shared` are the formula's arguments."""

    task: Task
    rows: Host
    formula: Formula
    items: Any
    shared: Any = ()

    @classmethod
    def of(cls, task: Task, rows: Host, formula: Formula) -> "Rung":
        return cls(task, rows, formula, Moves.of(task.model, task.batch, rows))

    def only(self, kept: Host) -> Any:
        items = jax.tree.map(lambda part: part[..., kept], self.items)
        return self if kept.all() else dataclasses.replace(self, rows=self.rows[kept], items=items)

    @property
    def name(self) -> str:
        return self.formula.name

    @property
    def _points(self) -> int:
        return self.formula.points(len(self.items.steps.length))

    @property
    def cost(self) -> float:
        return self._points / _POINTS_A_MILLISECOND

    @property
    def block_size(self) -> int:
        return min(BLOCK_SIZE, 1 + _BLOCK_POINTS // self._points)

    def outcome(self, theta: Theta) -> Any:
        """On the host. An error that is not known is infinite."""
        model, each = self.task.model, theta.T[:, self.problems]
        value, error, touch = in_blocks(
            lambda *own: _values(self.formula, model, self.shared, *own), each, self.items, size=self.block_size
        )
        return Outcome(value, np.where(np.isfinite(value + error), error, np.inf), touch)

    def finer(self, theta: Theta) -> "Rung | None":
        return None if (finer := self.formula.finer) is None else dataclasses.replace(self, formula=finer)

    def measure(self, theta: Theta) -> tuple[Host, Host]:
        coarse = self.outcome(theta)
        if (finer := self.finer(theta)) is None:
            return coarse.value, coarse.error
        fine = finer.outcome(theta)
        with np.errstate(invalid="ignore"):
            return fine.value, np.nan_to_num(
                2 * np.abs(fine.value - coarse.value) + fine.error, nan=np.inf, posinf=np.inf
            )

    @cached_property
    def _blocks(self) -> list[tuple[Any, ...]]:
        devices, owned = self.task.devices, self.only(self.task.devices.owns(self.rows))
        size = filled_size(self.block_size, len(owned.rows))
        return [
            (
                BlockRows.of(owned.rows[k : k + size], self.task.batch.owner, size, devices, turn),
                *devices.place((self.shared, jax.tree.map(lambda part, k=k: padded(part, k, size), owned.items)), turn),
            )
            for turn, k in enumerate(range(0, len(owned.rows), size))
        ]

    def _apply(self, function: Any, thetas: Host, active: Mask) -> Iterator[tuple[BlockRows, list[Any]]]:
        spread = [ThetaSpreader(theta, self.task.devices) for theta in thetas]

        def work(block: tuple[Any, ...]) -> tuple[BlockRows, list[Any]]:
            slots, shared, items = block
            each = (theta.on(slots.problems, len(slots.owner), slots.turn) for theta in spread)
            return slots, jax.block_until_ready(
                [function(self.formula, self.task.model, shared, own, items) for own in each]
            )

        wanted = [block for block in self._blocks if any_active(block[0].problems, active)]
        return overlapped(work, wanted)

    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        for slots, found in self._apply(_first_order, thetas, active):
            yield [Densities(slots, *own) for own in found]

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Array]]:
        return ((slots, found) for slots, (found,) in self._apply(_second_order, theta[None], active))

    def in_trace(self, theta: Array) -> Outcome:
        each = theta[:, None] * jnp.ones(len(self.rows))
        return _outcome(self.formula, self.task.model, self.shared, each, jax.tree.map(jnp.asarray, self.items))

    def pure(self, pilot: Theta) -> Callable[[Array], Array]:
        def total(theta: Array) -> Array:
            found = self.in_trace(theta)
            return found.value.sum() * jnp.where(found.error.sum() < DISAGREEMENT, 1.0, np.nan)

        return total
