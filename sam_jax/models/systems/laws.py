"""The laws by which a system's columns are observed. A log-normal column is read in its logarithm, as a normal one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from sam_jax._types import Array, Params
from sam_jax.models.tracing import Traced
from sam_jax.numerics import distributions
from sam_jax.numerics.distributions import Censored, Distribution, Normal

KINDS: dict[str, tuple[tuple[str, ...], Callable[..., Distribution]]] = {
    "Normal": (("mean", "sd"), Normal),
    "LogNormal": (("median", "sd"), lambda median, sd: Normal(jnp.log(median), sd)),
    "StudentT": (("centre", "scale", "nu"), distributions.StudentT),
    "Poisson": (("mean",), distributions.Poisson),
    "NegativeBinomial": (("mean", "k"), distributions.NegativeBinomial),
    "Binomial": (("n", "p"), distributions.Binomial),
    "Bernoulli": (("p",), lambda p: distributions.Binomial(jnp.ones(()), p)),
    "Exact": (("value",), lambda value: Normal(value, jnp.zeros(()))),
}
"""What a user may type: the names of a law's arguments, and the law itself."""

ARGUMENTS = {name: arguments for name, (arguments, _) in KINDS.items()}
NORMAL_LAWS = ("Normal", "LogNormal", "Exact")  # A first state has one of these.
CENSORED_LAWS = ("Normal", "LogNormal", "StudentT", "Poisson", "NegativeBinomial")


class _CensoredInLogs(Censored):
    """Every logarithm's density is divided by its value later on, which a probability must not be."""

    def log_density(self, y: Array) -> Array:
        return super().log_density(y) + y * jnp.abs(self.flag)


class Law(NamedTuple):
    """Of an observed column, or of a first state."""

    name: str  # The column or the state.
    kind: str
    arguments: Traced  # From the state and the parameters to a vector of them.
    flag: str | None = None  # The input that marks its censored values.

    def at(self, x: Array, p: Params) -> Any:
        law = KINDS[self.kind][1](*self.arguments.at(x, p))
        censored = _CensoredInLogs if self.kind == "LogNormal" else Censored
        return law if self.flag is None else censored(law, jnp.asarray(p[self.flag], float))

    @property
    def is_normal(self) -> bool:
        return self.kind in NORMAL_LAWS and self.flag is None

    @property
    def is_additive(self) -> bool:
        """Whether a value is its mean plus any noise."""
        return self.kind in ("Normal", "StudentT", "Exact")

    @property
    def counts(self) -> bool:
        return not self.is_additive and self.kind != "LogNormal"
