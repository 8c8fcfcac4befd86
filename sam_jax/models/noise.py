"""The laws of an observation y given the hidden state v. `sam.noise` holds their public names."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import ModelError, refuse_rows
from sam_jax.models.tracing import checked_inputs
from sam_jax.numerics import distributions
from sam_jax.numerics.distributions import Censored, Distribution
from sam_jax.numerics.indexing import namespace
from sam_jax.numerics.scales import LOG, POSITIVE, REAL, SAME, UNIT, Interval, Scale, to_line
from sam_jax.runtime.identity import ByValue

Where = Callable[[int], str]

_DISPERSION = (0.5, 200.0)
"""The range of a start for k. Past its upper end counts look like Poisson's, and the likelihood is flat."""


class NoiseLaw(ByValue):
    """What a filter needs of the noise. Laws are hashable and equal by value.

    Attributes:
        param_bounds: the open interval of each of its parameters.
        inputs: the columns that it reads from the row of an observation.
        censored: the one of them that flags censored values, if it has one.
        states: the widest state space on which it is defined.
    """

    inputs: tuple[str, ...] = ()
    censored: str | None = None
    states: Interval = REAL
    legend: str = ""  # What its parameters mean, for a summary.
    scale: Scale | None = None  # The scale on which it is normal, if it is.
    one_peak: bool = True  # Whether an observation's likelihood is known to have one peak, and a finite integral.
    counts: bool = False  # Whether single values have a positive probability.
    param_bounds: Mapping[str, Interval] = {}
    can_draw = True
    edges: Mapping[str, float] = {}  # As in a `ParameterMap`.
    without_it = "no noise of that kind"  # What the data show if a maximum lies on such an edge.
    columns: tuple[str, ...] = ()  # The names of the observed columns, if it tells them apart.
    _arguments: tuple[tuple[str, str | None], ...] = ()

    def on_line(self, y: Host, space: Interval) -> Host:
        """Observed values on a scale without ends, unless some lie on an end of this state space.

        :meta private:
        """
        free = np.log(y + 0.5) if self.counts else to_line(y, space, np)
        return free if np.isfinite(free).all() else y

    @cached_property
    def name(self) -> str:
        return type(self).__name__

    def log_prob(self, y: Array, v: Array, p: Params) -> Array:
        """How likely an observation is, given the hidden state.

        Args:
            y: the observation.
            v: the state.
            p: a value for each parameter and input of the noise.

        Returns:
            The log density of y, or for a count its log probability. For a censored value, it is the log probability
            of its whole range.

        >>> round(float(sam.noise.Poisson().log_prob(0.0, 2.0, {})), 3)
        -2.0
        """
        law = self._law(jnp.asarray(v), p)
        return (law if self.censored is None else Censored(law, p[self.censored])).log_density(y)

    def _law(self, v: Any, p: Params) -> Distribution:
        """Of a value that is measured."""
        raise NotImplementedError

    def flags(self, y: Any, columns: Params) -> Any:
        """−1 or +1 for each value that is censored below or above, and 0 for the rest.

        :meta private:
        """
        return np.zeros(np.shape(y)) if self.censored is None else columns[self.censored]

    @property
    def drawn_inputs(self) -> tuple[str, ...]:
        """Those that a draw reads. A draw is a true reading, which is never censored.

        :meta private:
        """
        return tuple(name for name in self.inputs if name != self.censored)

    def sd(self, p: Params) -> Any:
        """The standard deviation on its `scale`.

        :meta private:
        """
        raise NotImplementedError

    def log_diffuse(self, v: Array, p: Params) -> Array:
        """Jeffreys' law of the state, up to a constant.

        :meta private:
        """
        return jnp.zeros_like(v)

    def check(self, y: Host, columns: Params, where: Where) -> None:
        """Refuse observations that this law cannot give.

        :meta private:
        """

    def guess(self, y: Host, v: Host, columns: Params) -> dict[str, float] | None:
        """Its parameters, if the states were v.

        :meta private:
        """
        return {}

    def as_states(self, y: Host, columns: Params) -> Host | None:
        """The observations on the scale of the state, if they have one.

        :meta private:
        """
        return y

    def draw(self, rng: Any, v: Any, p: Params) -> Any:
        """An observation of each state, from NumPy's generator or a `TracedGenerator`.

        :meta private:
        """
        return self._law(v, p).draw(rng)

    def centre(self, v: Host, p: Params) -> Any:
        """The mean of an observation of each state, or under log-normal noise its median.

        :meta private:
        """
        return v if self.scale else self._law(v, p).signature()[0]

    def log_masses(self, y: Host, v: Host, p: Params) -> Host | None:
        """The logs of P(Y < y), P(Y = y) and P(Y > y) for a measured value, if they have a closed form.

        :meta private:
        """
        return self._law(v, p).log_masses(y)

    def _reading(self, **columns: str | None) -> None:
        for argument, column in columns.items():
            if column is not None and not isinstance(column, str):
                raise ModelError(
                    f'{argument} names an input, as in {argument}="n". Pass its values to fit with inputs=.'
                )
        self.inputs = checked_inputs([column for column in columns.values() if column is not None])
        self._arguments = tuple(columns.items())
        self.censored = columns.get("censored")

    def _identity(self) -> Hashable:
        return self._arguments

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={column!r}' for name, column in self._arguments if column)})"


class Exact(NoiseLaw):
    """No noise: the observation is the state."""

    def draw(self, rng: Any, v: Any, p: Params) -> Any:
        return v


class GaussianLaw(NoiseLaw):
    """Normal noise on some scale. Its standard deviation is the parameter `tau`, or a known input."""

    scale: Scale
    without_it = "no observation noise"

    def __init__(self, sd: str | None = None, censored: str | None = None) -> None:
        self._reading(sd=sd, censored=censored)
        self.param_bounds = {} if sd else {"tau": POSITIVE}
        self.edges = dict.fromkeys(self.param_bounds, 0.0)

    def sd(self, p: Params) -> Any:
        return p["tau" if self.param_bounds else self.inputs[0]]

    def _law(self, v: Any, p: Params) -> Distribution:
        """On its scale."""
        return distributions.Normal(self.scale.forward(namespace(v), v), self.sd(p))

    def log_prob(self, y: Array, v: Array, p: Params) -> Array:
        log_slope = self.scale.log_slope(jnp, y) * (1 - jnp.abs(self.flags(y, p)))
        return super().log_prob(self.scale.forward(jnp, y), v, p) + log_slope

    def log_diffuse(self, v: Array, p: Params) -> Array:
        return self.scale.log_slope(jnp, v) + jnp.zeros_like(v)

    def check(self, y: Host, columns: Params, where: Where) -> None:
        for name in self.drawn_inputs:
            refuse_rows(
                columns[name] < 0, columns[name], where, f"The known error {name!r} cannot be negative", "Mend it."
            )

    def guess(self, y: Host, v: Host, columns: Params) -> dict[str, float]:
        return dict.fromkeys(
            self.param_bounds, float(np.sqrt(np.mean((self.scale.forward(np, y) - self.scale.forward(np, v)) ** 2)))
        )

    def draw(self, rng: Any, v: Any, p: Params) -> Any:
        return self.scale.back(namespace(v), super().draw(rng, v, p))

    def log_masses(self, y: Host, v: Host, p: Params) -> Host | None:
        return super().log_masses(self.scale.forward(np, y), v, p)


class Normal(GaussianLaw):
    """Measurement error: y is normal around the state v, with the standard deviation `tau`.

    Args:
        sd: the name of an input that gives each value's known standard deviation, in place of `tau`.
        censored: the name of an input that is 0 for a measured value, −1 where the true reading is at or below the
            value given, and +1 where it is at or above it. Values that were written as "<0.5" need no such column.

    >>> sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal()).param_names
    ('mu', 'sigma', 'tau')
    """

    scale = SAME
    legend = "tau is the standard deviation of an observation around the hidden state"


class LogNormal(GaussianLaw):
    """Relative error: log y is normal around log v, with the standard deviation `tau`.

    Args:
        sd: the name of an input that gives each logarithm's known standard deviation, in place of `tau`.
        censored: as for `Normal`.

    >>> sam.Latent(sam.models.Logistic(), sam.noise.LogNormal(sd="error")).param_names
    ('delta', 'c', 'sigma')
    """

    scale = LOG
    states = POSITIVE
    legend = "tau is the standard deviation of an observation's logarithm around the hidden state's"

    def check(self, y: Host, columns: Params, where: Where) -> None:
        remedy = "For counts that may be 0, use Poisson or NegativeBinomial noise."
        refuse_rows(y <= 0, y, where, "Log-normal noise gives no zero or negative value", remedy)
        super().check(y, columns, where)


def _require_counts(y: Host, where: Where) -> None:
    remedy = (
        "Mark a missing count with NaN, and pass counts and not rates. For other values, use Normal or LogNormal noise."
    )
    refuse_rows(y < 0, y, where, "A count cannot be negative", remedy)
    refuse_rows(y != np.round(y), y, where, "A count must be a whole number", remedy)


class Poisson(NoiseLaw):
    """Counts: y has a Poisson law whose mean is the state v.

    Args:
        exposure: the name of an input, such as the effort of a survey, that multiplies the mean.
        censored: as for `Normal`.

    >>> sam.noise.Poisson(exposure="hours").inputs
    ('hours',)
    """

    states = POSITIVE
    counts = True

    def __init__(self, exposure: str | None = None, censored: str | None = None) -> None:
        self._reading(exposure=exposure, censored=censored)

    def _exposure(self, p: Params) -> Any:
        return p[self.inputs[0]] if self.drawn_inputs else 1.0

    def _law(self, v: Any, p: Params) -> Distribution:
        return distributions.Poisson(v * self._exposure(p))

    def log_diffuse(self, v: Array, p: Params) -> Array:
        return -jnp.log(v) / 2

    def check(self, y: Host, columns: Params, where: Where) -> None:
        _require_counts(y, where)
        for name in self.drawn_inputs:
            refuse_rows(
                columns[name] <= 0,
                columns[name],
                where,
                f"The exposure {name!r} must be positive",
                "Mark that count as missing.",
            )

    def as_states(self, y: Host, columns: Params) -> Host:
        return y / self._exposure(columns)


class NegativeBinomial(NoiseLaw):
    """Counts that scatter more than Poisson's: y has the mean v and the variance v + v²/k.

    Args:
        censored: as for `Normal`.

    >>> sam.Latent(sam.models.Logistic(), sam.noise.NegativeBinomial()).param_names
    ('delta', 'c', 'sigma', 'k')
    """

    states = POSITIVE
    counts = True
    param_bounds: Mapping[str, Interval] = {"k": POSITIVE}
    edges: Mapping[str, float] = {"k": math.inf}
    without_it = "no more scatter than Poisson counts have"
    legend = "k is the dispersion: a count has the variance v + v^2/k around the hidden state v"

    def __init__(self, censored: str | None = None) -> None:
        self._reading(censored=censored)

    def _law(self, v: Any, p: Params) -> Distribution:
        return distributions.NegativeBinomial(v, p["k"])

    def log_diffuse(self, v: Array, p: Params) -> Array:
        return -(jnp.log(v) + jnp.log1p(v / p["k"])) / 2

    def check(self, y: Host, columns: Params, where: Where) -> None:
        _require_counts(y, where)

    def guess(self, y: Host, v: Host, columns: Params) -> dict[str, float]:
        excess = np.sum(((y - v) ** 2 - v) / (1 + v) ** 2) / np.sum((v / (1 + v)) ** 2)
        return {"k": float(1 / np.clip(excess, 1 / _DISPERSION[1], 1 / _DISPERSION[0]))}


class Binomial(NoiseLaw):
    """Samples of a frequency: y counts the successes among trials that each succeed with the chance v.

    Args:
        trials: the name of the input that gives the number of trials.

    >>> sam.noise.Binomial(trials="tested").inputs
    ('tested',)
    """

    states = UNIT
    counts = True

    def __init__(self, trials: str = "n") -> None:
        self._reading(trials=trials or "")

    def _law(self, v: Any, p: Params) -> Distribution:
        chance = namespace(v).minimum(v, 1 - np.finfo(float).epsneg)  # Nearer states round to 1.
        return distributions.Binomial(p[self.inputs[0]], chance)

    def log_diffuse(self, v: Array, p: Params) -> Array:
        return -(jnp.log(v) + jnp.log1p(-v)) / 2

    def check(self, y: Host, columns: Params, where: Where) -> None:
        name = self.inputs[0]
        n = columns[self.inputs[0]]
        _require_counts(y, where)
        refuse_rows(
            (n < 1) | (n != np.round(n)),
            n,
            where,
            f"The trials {name!r} must be a whole number of at least 1",
            "Mark a sample of none as missing.",
        )
        refuse_rows(
            y > n, y, where, f"There are more successes than trials in {name!r}", "Check which column is which."
        )

    def as_states(self, y: Host, columns: Params) -> Host:
        return y / columns[self.inputs[0]]


LAWS: dict[str, type[NoiseLaw]] = {
    law.__name__: law for law in (Normal, LogNormal, Poisson, NegativeBinomial, Binomial)
}
