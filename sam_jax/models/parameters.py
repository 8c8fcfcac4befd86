"""A model's map of parameters. An array or a pytree stands in θ with each element by itself, such as c[0]."""

import dataclasses
import keyword
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import ModelError, unknown
from sam_jax.numerics.scales import REAL, Interval


def checked_interval(given: Any, what: str) -> Interval:
    """`given` as (low, high), where None stands for no bound."""
    try:
        low, high = given
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a pair (low, high), not {given!r}.") from None
    if not low < high:
        raise ModelError(f"{what} must have low < high, but it is ({low:g}, {high:g}).")
    return low, high


class Parameter:
    """An entry of a model's `params` that is an array or a pytree, or that has a start of its own.

    The model's functions get it in that shape, and so do `result.params` and `result.bse`. Summaries, covariances and
    profiles call its elements `c[0]`, `c[1]` and so on.

    Args:
        shape: the shape of an array.
        bounds: the open interval of every element.
        start: where a fit begins. It also gives the shape, and it may be any pytree, such as a network's weights.

    >>> import jax.numpy as jnp
    >>> params = {"c": sam.Parameter(shape=(2,)), "sigma": (0, None)}
    >>> sam.Diffusion(lambda v, p: jnp.polyval(p["c"], v), lambda v, p: p["sigma"], params).param_names
    ('c[0]', 'c[1]', 'sigma')
    """

    def __init__(self, shape: int | tuple[int, ...] = (), bounds: Any = REAL, start: Any = None) -> None:
        sizes: Any = (shape,) if isinstance(shape, Integral) else shape
        if not isinstance(sizes, tuple | list) or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
            raise ModelError(f"A shape must hold positive whole numbers, such as (4,), not {shape!r}.")
        self.bounds = checked_interval(bounds, "The bounds of a Parameter")
        self.shape = tuple(map(int, sizes))
        self.start = None if start is None else self._checked_start(start)
        template = np.zeros(self.shape) if self.start is None else self.start
        paths, tree = jax.tree.flatten_with_path(template)
        self._tree: Any = tree
        self._shapes = tuple(leaf.shape for _, leaf in paths)
        self._paths = tuple("".join(f".{jax.tree_util.keystr((key,), simple=True)}" for key in p) for p, _ in paths)
        self.shape = self._shapes[0] if self._is_array else self.shape

    def _checked_start(self, start: Any) -> Any:
        try:
            if self.shape or all(map(np.isscalar, jax.tree.leaves(start, lambda node: not isinstance(node, list)))):
                start = np.broadcast_to(np.asarray(start, float), self.shape or np.shape(start))
            start = jax.tree.map(lambda leaf: np.array(leaf, float), start)
            values = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(start)])
        except (TypeError, ValueError):
            shape = f" of the shape {self.shape}" if self.shape else ""
            raise ModelError(f"A start must be an array{shape} or a pytree of arrays, with numbers only.") from None
        if not (values.size and ((self.bounds[0] < values) & (values < self.bounds[1])).all()):
            raise ModelError(f"A start must hold finite numbers inside the bounds {self.bounds}.")
        return start

    @property
    def _is_array(self) -> bool:
        return self._paths == ("",)

    @property
    def _is_number(self) -> bool:
        return self._is_array and not self.shape

    @cached_property
    def _suffixes(self) -> list[str]:
        return [
            path + (f"[{','.join(map(str, index))}]" if index else "")
            for path, shape in zip(self._paths, self._shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def _elements(self, name: str) -> list[str]:
        return [name + suffix for suffix in self._suffixes]

    def _leaves(self, value: Any, name: str) -> list[Any]:
        """The arrays of a value, which may be traced. One number stands for all elements."""
        xp = _module_for(jax.tree.leaves(value))
        try:
            if np.isscalar(value):
                return [np.full(shape, float(value)) for shape in self._shapes]  # type: ignore[arg-type]
            leaves = [xp.asarray(leaf, float) for leaf in self._tree.flatten_up_to(value)]
        except (TypeError, ValueError):
            leaves = []
        if tuple(leaf.shape for leaf in leaves) != self._shapes:
            wanted = f"an array of shape {self.shape}" if self._is_array else "a pytree like its start, in every shape"
            raise ModelError(f"{name} must be {wanted}.")
        return leaves

    def _spread(self, value: Any, name: str) -> dict[str, Any]:
        """A value as its elements."""
        elements = (element for leaf in self._leaves(value, name) for element in leaf.ravel())
        return dict(zip(self._elements(name), elements, strict=True))

    def _gathered(self, p: Params, name: str) -> Any:
        """The reverse. Elements that are arrays give leaves with those axes in front."""
        elements = [p[element] for element in self._elements(name)]
        xp = _module_for(elements)
        stacked: Array = xp.stack(xp.broadcast_arrays(*elements), axis=-1)
        parts = xp.split(stacked, np.cumsum([*map(math.prod, self._shapes)])[:-1], axis=-1)
        shaped = (part.reshape(stacked.shape[:-1] + shape) for part, shape in zip(parts, self._shapes, strict=True))
        return self._tree.unflatten(shaped)

    def __repr__(self) -> str:
        shape = f"shape={self.shape}" if self._is_array else f"a pytree of {len(self._suffixes)} numbers"
        return f"Parameter({shape}, bounds={self.bounds})"


def _module_for(values: list[Any]) -> Any:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def declared(params: Any) -> dict[str, Parameter]:
    """The entries of a user's `params` that are a `Parameter`."""
    entries = params.items() if isinstance(params, Mapping) else ()
    return {name: entry for name, entry in entries if isinstance(entry, Parameter)}


def checked_space(params: Any, *, arrays: bool = False) -> Mapping[str, Interval]:
    """The interval of each element of a user's `params`: a mapping to intervals or parameters, or just the names."""
    if isinstance(params, list | tuple):
        params = dict.fromkeys(params, (None, None))
    if not isinstance(params, Mapping) or not params:
        raise ModelError('params must map each parameter to its interval, as in {"sigma": (0, inf)}.')
    space: dict[str, Interval] = {}
    for name, entry in params.items():
        if not isinstance(name, str) or not (name.isidentifier() or keyword.iskeyword(name)):
            raise ModelError(f"The parameter name {name!r} must be a word of letters, digits and underscores.")
        if not isinstance(entry, Parameter):
            space[name] = checked_interval(entry, f"The interval of {name}")
        elif arrays or entry._is_number:
            space |= dict.fromkeys(entry._elements(name), entry.bounds)
        else:
            raise ModelError(
                f"{name} must be one number here. Arrays are for a Diffusion or a GradientDiffusion made of functions."
            )
    return space


def with_intervals(space: Mapping[str, Interval], params: Any) -> dict[str, Interval]:
    """The parameters that formulas name, with the intervals that a user's `params` gives to some of them."""
    given = checked_space(params) if params else {}
    for name in given.keys() - space.keys():
        raise ModelError("In params: " + unknown("parameter", name, space))
    return {**space, **given}


@dataclasses.dataclass(frozen=True, eq=False)
class ParameterMap:
    """How the values that a user names stand to the vector θ, and what some of its entries are for.

    Attributes:
        declared: the entries of `params` that were given as a `Parameter`.
        edges: the parameters whose maximum can lie at 0 or at infinity, where the model is a simpler one, and which.
        process_noise: those of them whose edge leaves a scalar process without noise.
        spreads: the standard deviations of any random effects.
        links: the parameters that link those effects to the first values.
        blocks: the positions of many small sets of parameters, no two of which act on the same series.
    """

    declared: Mapping[str, Parameter]
    edges: Mapping[str, float] = dataclasses.field(default_factory=dict)
    process_noise: Collection[str] = ()
    spreads: tuple[str, ...] = ()
    links: tuple[str, ...] = ()
    blocks: Host | None = None

    @property
    def arrays(self) -> dict[str, Parameter]:
        """The arrays and pytrees. Their elements stand in θ."""
        return arrays_among(self.declared)

    @property
    def starts(self) -> dict[str, float]:
        """The starts that were declared with the parameters."""
        each = (entry._spread(entry.start, name) for name, entry in self.declared.items() if entry.start is not None)
        return {name: float(value) for starts in each for name, value in starts.items()}

    def elements(self, name: str) -> list[str]:
        return self.declared[name]._elements(name) if name in self.declared else [name]

    def for_each_element(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With what is said of an array repeated for its elements."""
        return {element: entry for name, entry in given.items() for element in self.elements(name)}

    def flat(self, given: Any) -> Any:
        """A user's values by name, with each array in its elements. An element that is given by itself prevails."""
        if not isinstance(given, Mapping) or not (arrays := self.arrays):
            return given
        spread = (arrays[name]._spread(value, name) for name, value in given.items() if name in arrays)
        return {name: value for part in (*spread, given) for name, value in part.items() if name not in arrays}

    def packed(self, flat: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse, in the same order."""
        whole = {element: name for name in self.arrays for element in self.elements(name)}
        names = dict.fromkeys(whole.get(name, name) for name in flat)
        return {name: flat[name] if name in flat else self.declared[name]._gathered(flat, name) for name in names}


def arrays_among(entries: Mapping[str, Parameter]) -> dict[str, Parameter]:
    return {name: entry for name, entry in entries.items() if not entry._is_number}
