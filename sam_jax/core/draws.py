"""The form that every random element Ξ shares. An item is one draw for one transition."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import UInt32

from sam_jax._types import Array, Batched, Host, Params
from sam_jax.errors import ModelError


class Weight(NamedTuple):
    """L(Ξ, θ) = exp(log_scale) · factor. The factor is of moderate size, and may be negative."""

    log_scale: Array
    factor: Array


class Draws(Protocol):
    """Ξ for some items: a pytree that knows which estimator it feeds."""

    def estimate(self, model: Any, p: Params, v: Batched, w: Batched, t: Batched) -> Weight: ...


class Seeds(ABC):
    """What the host decides of some items: the little that fixes the shape of their Ξ, and a key for the rest.

    It is a pytree with items last, so it can be cut into blocks, and an item's draw does not depend on its block.
    """

    @property
    @abstractmethod
    def block_size(self) -> int:
        """How many such items fill a processor's cache."""

    @abstractmethod
    def drawn(self) -> Draws:
        """Ξ, drawn on the device that holds the seeds."""


class Group(NamedTuple):
    """Items of one kind and width, and their positions among the items that were asked for."""

    positions: Host
    seeds: Seeds


def item_keys(rng: np.random.Generator, items: int) -> UInt32[Host, "2 items"]:
    return rng.integers(2**32, size=(2, items), dtype=np.uint32)


def variates(keys: Array, uniform: int, normal: int) -> tuple[Batched, Batched]:
    """So many rows of uniforms on (0, 1) and of standard normals. One stream compiles faster than two."""

    def one(key: Any) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(key, impl="threefry2x32"), (uniform + normal,), np.uint64)

    shares = ((jax.vmap(one, 1, 1)(keys) >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52
    return shares[:uniform], 2**0.5 * jax.lax.erf_inv(2 * shares[uniform:] - 1)


class Sampler(Protocol):
    """Draws Ξ for the transitions that it was made for."""

    @property
    def points(self) -> Host:
        """The expected number of path points in one draw of each transition."""

    def sample(self, rng: np.random.Generator, rows: Host) -> list[Group]:
        """One independent draw for each entry of `rows`."""


def refuse_large(cost: Host, name: Callable[[int], str], limit: float, total: float = np.inf) -> None:
    """Refuse, before allocating, draws with too many points in one transition or in all. `name` names a transition."""
    if not (cost.max() <= limit and cost.sum() <= total):
        raise ModelError(
            f"Ξ would not fit in memory: it needs {cost.sum():.2g} path points, {cost.max():.2g} of them for "
            f'{name(int(np.argmax(cost)))}. Use fewer draws; with method="sam", narrow the bounds or use the default '
            "method."
        )
