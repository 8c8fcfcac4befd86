"""The law of one observation, given the state. `Latent` models and systems share these. Each is a pytree."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.numerics.counts import DISTANCES, LOG_WEIGHTS, log_binomial, log_negative_binomial, log_poisson, log_tail
from sam_jax.numerics.indexing import namespace
from sam_jax.numerics.special import log_normal

_AS_POISSON = 1e30  # This k stands for an infinite one in a draw.
_TINY = 1e-20  # Under a root, it keeps the slope finite at 0.


class Distribution:
    """The fields of a subclass are its arguments, which broadcast. They may be NumPy's arrays, or traced."""

    counts: ClassVar[bool] = False  # Whether single values have a positive probability.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def __init__(self, *arguments: Any) -> None: ...

    def log_density(self, y: Array) -> Any:
        raise NotImplementedError

    def log_tail(self, y: Array, side: Array) -> Any:
        """log P(Y ≤ y) where `side` is −1, and log P(Y ≥ y) where it is +1."""
        raise NotImplementedError

    def draw(self, rng: Any) -> Any:
        """From NumPy's generator or a `TracedGenerator`."""
        raise NotImplementedError

    def information(self, y: Array) -> Any:
        """On each argument, for a proposal of the path."""
        raise NotImplementedError

    def as_normal(self, y: Array) -> tuple[Any, Any]:
        """The miss of a value and its variance, on a scale where the law is roughly normal."""
        raise NotImplementedError

    def as_residual(self, y: Array) -> tuple[Any, Any]:
        """The same for least squares, where no filter adds to that variance."""
        return self.as_normal(y)

    def signature(self) -> tuple[Any, Any]:
        """The mean, and a number that grows with the scatter, from which a system's structure is read."""
        raise NotImplementedError

    def only_where(self, used: Array) -> Self:
        """Elsewhere its arguments are harmless, so that no NaN reaches a derivative."""
        return jax.tree.map(lambda argument: jnp.where(used, argument, 0.5), self)

    def _in_scipy(self) -> tuple[Any, ...]:
        """Its name there, and its arguments."""
        raise NotImplementedError

    def log_masses(self, y: Host) -> Host:
        """On the host, the logs of P(Y < y), P(Y = y) and P(Y > y)."""
        from scipy import stats

        name, *arguments = self._in_scipy()
        law = getattr(stats, name)
        below = law.logcdf(y - self.counts, *arguments)
        tie = law.logpmf(y, *arguments) if self.counts else np.full(below.shape, -np.inf)
        return np.array([below, tie, law.logsf(y, *arguments)])


class Normal(Distribution):
    mean: Any
    sd: Any = 0.0

    def log_density(self, y: Array) -> Array:
        return log_normal(*self.as_normal(y))

    def log_tail(self, y: Array, side: Array) -> Array:
        return jax.scipy.special.log_ndtr(side * (self.mean - y) / jnp.abs(self.sd))

    def draw(self, rng: Any) -> Any:
        return self.mean + self.sd * rng.standard_normal(self.mean.shape)

    def information(self, y: Array) -> Any:
        return 1 / self.sd**2, 2 / self.sd**2

    def as_normal(self, y: Array) -> tuple[Any, Any]:
        return y - self.mean, self.sd * self.sd

    def signature(self) -> tuple[Any, Any]:
        return self.mean, self.sd

    def _in_scipy(self) -> tuple[Any, ...]:
        return "norm", self.mean, abs(self.sd)


class StudentT(Normal):
    """`mean` is its centre, and `sd` its scale."""

    degrees: Any = np.inf

    def _log_peak(self) -> Array:
        """At the scale 1."""
        return -jax.scipy.special.betaln(0.5, self.degrees / 2) - jnp.log(self.degrees) / 2

    def _deviance(self, y: Array) -> Array:
        return (self.degrees + 1) * jnp.log1p(((y - self.mean) / self.sd) ** 2 / self.degrees)

    def log_density(self, y: Array) -> Array:
        return self._log_peak() - (jnp.log(self.sd**2) + self._deviance(y)) / 2

    def log_tail(self, y: Array, side: Array) -> Array:
        """In u = asinh(t/√ν) the density is a power of cosh u, whose smaller tail suits the double exponential rule."""
        u, nu = jnp.broadcast_arrays(
            jnp.arcsinh(side * (y - self.mean) / jnp.sqrt(self.degrees * self.sd**2)), self.degrees
        )
        start = jnp.where(u > 0, u, -u)
        scale = jax.lax.stop_gradient(1 / (nu * jnp.tanh(start) + jnp.sqrt(nu) * jnp.tanh(jnp.sqrt(nu))))
        nodes = start[..., None] + scale[..., None] * DISTANCES
        log_cosh = nodes + jnp.log1p(jnp.expm1(-2 * nodes) / 2)
        smaller = jax.nn.logsumexp(LOG_WEIGHTS - nu[..., None] * log_cosh, axis=-1)
        smaller += jnp.log(scale * jnp.sqrt(nu)) + self._log_peak()
        return jnp.where(u > 0, smaller, jnp.log1p(-jnp.exp(smaller)))

    def draw(self, rng: Any) -> Any:
        precision = rng.gamma(self.degrees / 2 + 0 * self.mean, 2 / self.degrees)
        return Normal(self.mean, self.sd / precision**0.5).draw(rng)

    def information(self, y: Array) -> Any:
        """Fisher's, which an outlier lacks: it says next to nothing of the centre."""
        nu = self.degrees
        return (nu + 1) / ((nu + 3) * self.sd**2 + (y - self.mean) ** 2), 2 * nu / (nu + 3) / self.sd**2, 0.0

    def as_normal(self, y: Array) -> tuple[Any, Any]:
        return y - self.mean, jnp.where(self.degrees > 0, self.sd * self.sd, np.nan)

    def as_residual(self, y: Array) -> tuple[Any, Any]:
        """The normal density of this miss is Student's of the value."""
        sd = self.sd * jnp.exp(-self._log_peak()) / np.sqrt(2 * np.pi)
        return sd * jnp.sign(y - self.mean) * jnp.sqrt(self._deviance(y) + _TINY), sd * sd

    def _in_scipy(self) -> tuple[Any, ...]:
        return "t", self.degrees, self.mean, abs(self.sd)


def _log_miss(y: Array, mean: Array) -> Array:
    return jnp.log((y + 0.5) / (mean + 0.5))


def _if_possible(mean: Array, log_probability: Array) -> Array:
    """The formula for a count of 0 would be finite at a negative mean too."""
    return jnp.where(mean < 0, np.nan, log_probability)


class Poisson(Distribution):
    mean: Any

    counts = True

    def log_density(self, y: Array) -> Array:
        return _if_possible(self.mean, log_poisson(y, self.mean))

    def log_tail(self, y: Array, side: Array) -> Array:
        return log_tail(log_poisson, 0.0, y, self.mean, side)

    def draw(self, rng: Any) -> Any:
        return rng.poisson(self.mean).astype(float)

    def information(self, y: Array) -> Any:
        return (1 / self.mean,)

    def as_normal(self, y: Array) -> tuple[Any, Any]:
        return _log_miss(y, self.mean), 1 / (self.mean + 0.5) + self.signature()[1]

    def as_residual(self, y: Array) -> tuple[Any, Any]:
        """A mean near 0 would excuse any miss, so the count itself sets the variance."""
        return _log_miss(y, self.mean), 1 / (y + 0.5) + self.signature()[1]

    def signature(self) -> tuple[Any, Any]:
        return self.mean, 0.0

    def _in_scipy(self) -> tuple[Any, ...]:
        return "poisson", self.mean


class NegativeBinomial(Poisson):
    k: Any

    def log_density(self, y: Array) -> Array:
        return _if_possible(self.mean, log_negative_binomial(y, self.mean, self.k))

    def log_tail(self, y: Array, side: Array) -> Array:
        k = jnp.asarray(self.k)
        return log_tail(lambda y, mean: log_negative_binomial(y, mean, k[..., None]), 1 / k, y, self.mean, side)

    def draw(self, rng: Any) -> Any:
        k = namespace(self.mean).minimum(self.k, _AS_POISSON)
        return Poisson(self.mean * rng.gamma(k + 0 * self.mean) / k).draw(rng)

    def information(self, y: Array) -> Any:
        return 1 / (self.mean + self.mean**2 / self.k), 0.0

    def signature(self) -> tuple[Any, Any]:
        return self.mean, 1 / self.k

    def _in_scipy(self) -> tuple[Any, ...]:
        return "nbinom", self.k, self.k / (self.k + self.mean)


class Binomial(Distribution):
    trials: Any
    chance: Any

    counts = True

    def log_density(self, y: Array) -> Array:
        against = 1 - self.chance
        return _if_possible(self.chance * against, log_binomial(y, self.trials - y, self.chance, against))

    def draw(self, rng: Any) -> Any:
        return rng.binomial(namespace(self.chance).round(self.trials).astype(np.int64), self.chance).astype(float)

    def information(self, y: Array) -> Any:
        return 0.0, self.trials / (self.chance * (1 - self.chance))

    def as_normal(self, y: Array) -> tuple[Any, Any]:
        n = self.trials
        mean = n * self.chance
        return _log_miss(y, mean) - _log_miss(n - y, n - mean), 1 / (mean + 0.5) + 1 / (n - mean + 0.5)

    def as_residual(self, y: Array) -> tuple[Any, Any]:
        return self.as_normal(y)[0], 1 / (y + 0.5) + 1 / (self.trials - y + 0.5)

    def signature(self) -> tuple[Any, Any]:
        return self.trials * self.chance, 0.0

    def _in_scipy(self) -> tuple[Any, ...]:
        return "binom", np.round(self.trials), self.chance


class Censored(Distribution):
    """`flag` is 0 for a measured value, and −1 or +1 for one that is only a limit from above or below.

    A limit counts as a standard normal miss whose density is, but for a constant, the probability of its range.
    """

    law: Distribution
    flag: Any

    def _log_range(self, y: Array) -> Array:
        return self.law.log_tail(y, jnp.where(self.flag < 0, -1.0, 1.0))

    def _either(self, measured: Any, limit: Any) -> Any:
        return [jnp.where(self.flag == 0, *both) for both in zip(measured, limit, strict=True)]

    def _miss(self, y: Array) -> Array:
        return jnp.sqrt(_TINY - 2 * self._log_range(y))

    def log_density(self, y: Array) -> Array:
        density = self.law.log_density(y) + 0.0 * self.flag
        is_measured = jnp.asarray(self.flag) == 0
        return jax.lax.cond(
            is_measured.all(), lambda: density, lambda: jnp.where(is_measured, density, self._log_range(y))
        )

    def draw(self, rng: Any) -> Any:
        """A true reading, which is never censored."""
        return self.law.draw(rng)

    def information(self, y: Array) -> Any:
        slopes = jax.tree.leaves(jax.jacfwd(Censored._miss)(self, y))
        return self._either([*self.law.information(y), 0.0], [slope**2 for slope in slopes])

    def as_normal(self, y: Array) -> Any:
        return self._either(self.law.as_normal(y), (self._miss(y), 1.0))

    def as_residual(self, y: Array) -> Any:
        return self._either(self.law.as_residual(y), (self._miss(y), 1.0))

    def signature(self) -> tuple[Any, Any]:
        return self.law.signature()

    def log_masses(self, y: Host) -> Host:
        """A limit ties with its whole range."""
        below, tie, above = masses = self.law.log_masses(y)
        none = np.full(tie.shape, -np.inf)
        ranges = [none, np.logaddexp(below, tie), above], [below, np.logaddexp(tie, above), none]
        return np.where(self.flag == 0, masses, np.where(self.flag < 0, *ranges))
