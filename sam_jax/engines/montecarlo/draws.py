"""The form that every random element Ξ shares. A lane is one draw for one transition."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sam_jax._types import Array, Host, Lanes, Params


class Weight(NamedTuple):
    """L(Ξ, θ) = exp(log_scale) · factor. The factor is of moderate size, and may be negative."""

    log_scale: Array
    factor: Array


class Draws(Protocol):
    """Ξ for some lanes: a pytree that knows which estimator it feeds."""

    @property
    def block_size(self) -> int:
        """How many such lanes fill a processor's cache."""

    def estimate(self, model: Any, p: Params, v: Lanes, w: Lanes, t: Lanes) -> Weight: ...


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
