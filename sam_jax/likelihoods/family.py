"""What differs between a diffusion that is observed exactly and a hidden one. `markov` and `hidden` hold the two."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.filters.laws import Path
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model


@dataclasses.dataclass(frozen=True)
class Family(ABC):
    """The likelihoods of one kind of model.

    Attributes:
        methods: what each value of `method=` stands for.
        with_draws: the same if `draws=` is given.
        refusal: why there is no other method. It may name the `method` and the `model`.
        alternating: what it suggests if successive residuals tend to differ in sign, and the next step.
    """

    methods: dict[str, Method]
    with_draws: dict[str, Method]
    refusal: str = ""
    alternating: ClassVar[str] = (
        "observation noise, which inflates the reversion and sigma. Fit sam.Latent(model, noise), or pass --noise"
    )

    @abstractmethod
    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        """Refuse observations from which so many parameters cannot be estimated."""

    def likely_paths(self, model: Model, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
        """The observations with likely states for values, the likeliest first. Any starts are fitted to those."""
        yield seen

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        """For one problem at one θ, the laws of the state at each observation."""
        raise ModelError("This is defined for scalar models only, and this one is a System.")


def require_enough(count: int, what: str, unknowns: int) -> None:
    if count < max(unknowns, 1):
        raise DataError(
            f"There are fewer {what} ({count}) than parameters to estimate ({unknowns}). Add data, or fix some "
            "parameters."
        )
