"""The shape that every estimator shares.

A *lane* is one draw for one transition. Every array of draws has its lanes on the last axis, and no
estimator mixes two lanes, so lanes can be cut into blocks, padded and spread over devices freely.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from sam_jax._arrays import Array, Host, Params
from sam_jax.errors import ModelError


class Estimate(NamedTuple):
    """L(Ξ, θ) = exp(log_scale) · factor. The factor is of moderate size, and may be negative."""

    log_scale: Array
    factor: Array


class Draws(Protocol):
    """Ξ for some lanes: a pytree that knows which estimator it feeds."""

    @property
    def block_size(self) -> int:
        """How many such lanes fill a processor's cache."""

    def estimate(self, model: Any, p: Params, v: Array, w: Array, t: Array) -> Estimate: ...


class Group(NamedTuple):
    """Lanes of one kind and width, and their positions among the lanes that were asked for."""

    positions: Host
    draws: Draws


class Sampler(Protocol):
    """Draws Ξ for the transitions that it was made for."""

    @property
    def points(self) -> Host:
        """The expected number of path points in one draw of each transition."""

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        """One independent draw for each entry of `rows`."""


class TransitionError(ModelError):
    """One transition cannot be estimated. Callers that know its row or date `name` it."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message.replace("{transition}", f"transition {row}"))
        self.row, self._message = row, message

    def name(self, transition: str) -> ModelError:
        return ModelError(self._message.replace("{transition}", transition))


def block_size(points: int) -> int:
    """Lanes in a block with this many points each.

    It is never a power of two: rows that far apart share a cache set, which is three times slower.
    """
    return min(1000, 16 * (1500 // points) + 104) if points <= 2000 else 1 + 200_000 // points


def device_factor() -> int:
    """How much larger a block is on an accelerator than on a CPU."""
    return 1 if jax.default_backend() == "cpu" else 64


def padded(array: Host, start: int, size: int) -> Host:
    """Lanes `start` to `start + size`, with the last lane repeated where they run out."""
    part = array[..., start : start + size]
    if part.shape[-1] == size:
        return np.ascontiguousarray(part)
    full = np.empty((*part.shape[:-1], size), part.dtype)
    full[..., : part.shape[-1]], full[..., part.shape[-1] :] = part, part[..., -1:]
    return full


def in_blocks(kernel: Callable[..., Any], *arguments: Any, size: int = 1000) -> Any:
    """Apply a compiled function of lanes to any number of them, with one shape and so one compilation."""
    leaves, structure = jax.tree.flatten(arguments)
    count, size = leaves[0].shape[-1], size * device_factor()
    results = [
        kernel(*jax.tree.unflatten(structure, [padded(leaf, start, size) for leaf in leaves]))
        for start in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)


def lane_params(model: Any, theta: Array) -> Params:
    """The dict of parameters of an array with one row a parameter."""
    return dict(zip(model.param_names, theta, strict=True))
