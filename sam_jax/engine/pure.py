"""A plan's log densities as a pytree, so that its data and all that it froze are arguments of a user's own `jit`.

Each plan gives a `Pure`, and those of a task make a `Sum`. The trees of several data sets are padded and masked to one
shape, and then stacked, which is all that `vmap` needs.
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array
from sam_jax.runtime.stacks import alike


class Purpose(enum.IntEnum):
    """What a pure function is for, which decides its resolution."""

    CLIMB = 0  # That of a fit.
    SAMPLE = 1  # One that holds far from the pilot too, and shows where it no longer does.
    MEASURE = 2  # The next finer one, with how far it is from that of a fit.


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["arrays", "targets", "tilt"], meta_fields=["function", "static"]
)
@dataclasses.dataclass(frozen=True)
class Pure:
    """A function from a θ for each problem to a table: some values, their own errors, and any change of resolution.

    Attributes:
        function: it takes `static`, θ, `arrays` and `tilt`.
        static: all else that fixes the computation, and any lengths of `arrays` that cannot be padded. Every other
            axis may grow by repeating its last entry.
        targets: the term to which each value adds, or −1 for none.
        tilt: a 0 for each independent draw, which is added to the logarithm of its weight. So the derivative in it is
            that draw's influence, as in the infinitesimal jackknife (Efron, 1982).
    """

    function: Callable[..., Array]
    static: Hashable
    arrays: Any
    targets: Any
    tilt: Any = None

    def __call__(self, theta: Float[Array, "problems params"]) -> Array:
        return self.function(self.static, theta, self.arrays, self.tilt)

    def onto(self, terms: Any) -> "Pure":
        """With each target replaced by that entry of `terms`."""
        return dataclasses.replace(self, targets=np.append(terms, -1)[self.targets])

    @property
    def form(self) -> Hashable:
        """Two that have one form can be stacked."""
        return jax.tree.structure(self, _is_a_sum)


class Sum(NamedTuple):
    """Several pure functions, which add to the same terms."""

    parts: list[Pure]

    def __call__(self, theta: Array, terms: int) -> Float[Array, "3 terms"]:
        table = jnp.zeros((3, terms))
        for part in self.parts:
            table = table.at[:, part.targets].add(jnp.where(part.targets < 0, 0.0, part(theta)))
        return table


def _is_a_sum(tree: Any) -> bool:
    return isinstance(tree, Sum)


def compared(finer: Pure, own: Pure) -> Pure:
    """The finer one, with the error that no resolution cures, and how far the other lies from it."""
    return Pure(_compared, (), (finer, own), own.targets)


def _compared(static: Any, theta: Array, pair: tuple[Pure, Pure], tilt: None) -> Array:
    value, _, lasting = pair[0](theta)
    change = jax.lax.stop_gradient(value) - pair[1](jax.lax.stop_gradient(theta))[0]
    return jnp.stack([value, jnp.abs(lasting), change])


def side_by_side(pures: Sequence[Pure], problems: Sequence[int]) -> list[Pure]:
    """For functions that each read the θ of one problem. Those of one form share a call, so that they compile once."""
    groups = [
        (stacked([pures[k] for k in same]), np.take(problems, same)) for same in alike([*(p.form for p in pures)])
    ]
    return [Pure(_each, (), group, group[0].targets) for group in groups]


def _each(static: Any, theta: Array, arrays: tuple[Pure, Array], tilt: None) -> Array:
    """Reverse mode through a loop would drop the rule that differentiates eigenpairs a second time."""
    pures, problems = arrays
    return jax.vmap(Pure.__call__, out_axes=1)(pures, theta[problems, None])


def stacked(trees: Sequence[Any]) -> Any:
    """Trees of one form, along a new first axis. Arrays are padded with their last entries, and targets with −1."""

    def stack(path: Any, *leaves: Any) -> Any:
        if _is_a_sum(leaves[0]):
            return _united(leaves)
        shape = np.max([*map(np.shape, leaves)], axis=0)
        fill: Any = {"constant_values": -1} if _is_named(path, "targets") else {"mode": "edge"}
        short = (np.column_stack([0 * shape, shape - np.shape(leaf)]) for leaf in leaves)
        return np.array(
            [np.pad(leaf, by, **fill) if by.any() else leaf for leaf, by in zip(leaves, short, strict=True)]
        )

    return jax.tree.map_with_path(stack, *trees, is_leaf=_is_a_sum)


def _united(sums: Sequence[Sum]) -> Sum:
    """Each sum gets every form that any of them has. For one that it lacks it borrows a part, which adds to no term."""
    parts = []
    for form in sorted({part.form for one in sums for part in one.parts}, key=str):
        for row in itertools.zip_longest(*([part for part in one.parts if part.form == form] for one in sums)):
            lent = next(filter(None, row))
            idle = dataclasses.replace(lent, targets=np.full_like(lent.targets, -1))
            parts.append(stacked([part or idle for part in row]))
    return Sum(parts)


def _is_named(path: Any, field: str) -> bool:
    return bool(path) and path[-1] == jax.tree_util.GetAttrKey(field)


def influences(total: Callable[[Sum], Array], tree: Sum) -> Float[Array, " draws"]:
    """How far each draw moves a function of these log densities. The squares add up to its Monte Carlo variance."""
    leaves, structure = jax.tree.flatten_with_path(tree)
    tilts = {path: leaf for path, leaf in leaves if _is_named(path, "tilt")}

    def tilted(zeros: list[Array]) -> Array:
        changed = dict(zip(tilts, zeros, strict=True))
        return total(structure.unflatten([changed.get(path, leaf) for path, leaf in leaves]))  # type: ignore[attr-defined]

    slopes = jax.grad(tilted)([*tilts.values()]) if tilts else []
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, slopes)])
