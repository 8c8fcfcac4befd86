"""The parametric bootstrap."""

import dataclasses
import functools

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.predictive.table import predictive
from sam_jax.arguments import check_level, check_paths, key_words, stream
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError, warn
from sam_jax.fitting.edges import edges_of, process_noise
from sam_jax.fitting.estimate import Estimate, Fitted
from sam_jax.fitting.job import Job
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.censoring import censored_like
from sam_jax.models.first_values import influence
from sam_jax.numerics.indexing import run_begins
from sam_jax.report.tables import Shown, Table, number
from sam_jax.runtime.precision import in_float64

_LOST = 0.02
"""Failed replicates are the extreme ones, so losing more than this share moves the bias."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Shown):
    """Estimates from series that were simulated at the fitted parameters.

    Attributes:
        params: the original estimate. Here an array stands in its elements, `c[0]`, `c[1]` and so on.
        estimates: for each parameter, its estimates in the replicates that converged.
        failed: how many replicates did not converge.
    """

    params: dict[str, float]
    estimates: dict[str, Host]
    failed: int

    @property
    def bias(self) -> dict[str, float]:
        """The mean estimate minus the parameter that the series were simulated at."""
        return {name: float(estimates.mean() - self.params[name]) for name, estimates in self.estimates.items()}

    @property
    def bse(self) -> dict[str, float]:
        """The standard deviation of the estimates."""
        return {name: float(estimates.std(ddof=1)) for name, estimates in self.estimates.items()}

    @property
    def bias_se(self) -> dict[str, float]:
        """The standard error of `bias`, from the finite number of replicates."""
        return {name: spread / len(self.estimates[name]) ** 0.5 for name, spread in self.bse.items()}

    def quantiles(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central range of the replicates' estimates.

        It is off centre by the bias, so it is no confidence interval.

        Args:
            level: the share of the estimates that it holds.

        Returns:
            The lower and the upper limit for each name.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> low, high = sam.bootstrap(result, 10).quantiles(0.8)["sigma"]
        >>> low < high
        True
        """
        tail = (1 - check_level(level)) / 2
        return {n: (float(np.quantile(e, tail)), float(np.quantile(e, 1 - tail))) for n, e in self.estimates.items()}

    def _table(self) -> Table:
        bias = self.bias
        error = self.bias_se
        bse = self.bse
        rows = [
            [name, number(value), f"{bias[name]:.3g}", f"{error[name]:.2g}", f"{bse[name]:.3g}"]
            for name, value in self.params.items()
        ]
        used = len(next(iter(self.estimates.values())))
        facts = [("Replicates", f"{used:,} converged, {self.failed:,} left out")]
        return Table("Parametric bootstrap", facts, ["", "estimate", "bias", "error of bias", "std error"], rows)


@in_float64
def bootstrap(result: Estimate, replicates: int = 200, *, seed: int = 0, progress: bool | None = None) -> Bootstrap:
    """Simulate the fitted model at the data's own times and first values, and fit every replicate.

    It shows the bias of the estimate: in a short series, mean reversion is badly overestimated.

    Args:
        result: the fit.
        replicates: the number of series to simulate and fit.
        seed: the seed of the simulation.
        progress: whether to show progress. By default, for long runs in a terminal or notebook.

    Returns:
        A `Bootstrap`, with the estimates of the replicates, and their bias and spread.

    >>> result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
    >>> sam.bootstrap(result, 100).bias["sigma"] < 0
    True
    """
    fitted = result._fitted()
    key = key_words(seed)
    count = check_paths(replicates, fitted.observations.values.size, "replicates")
    # A box was chosen for the real data. The pilot has the same maximum and needs none.
    method = fitted.method.pilot or fitted.method
    bounds = {} if fitted.method.pilot else result.bounds
    # From an edge a fit could not climb, so such replicates find their own starts.
    on_edge = edges_of(fitted.groups) == [*result._values.values()]
    start = {} if (on_edge & fitted.space.free).any() else result.params
    noisy = not (on_edge & process_noise(fitted.groups)).any()
    job = Job(fitted.groups, start, bounds, result.fixed, method.name, None, result.mc_tol, None, seed, None)
    readers = [functools.partial(fitted.model.observe, seen) for seen in _replicates(fitted, count, key, noisy)]
    fits = job.run_all(readers, progress)
    good = [fit for fit in fits if fit.converged]
    if len(good) < 2:
        raise ModelError(f"Only {len(good)} of {count} replicates converged. Use more, or a better identified model.")
    if len(good) < (1 - _LOST) * count:
        warn(
            f"{count - len(good)} of {count} replicates did not converge and are left out, which distorts the bias. "
            "They mostly show no mean reversion: treat the fit as weakly identified, and use profile intervals."
        )
    # The replicates keep the real first values, so the sampling error of those is added.
    moves = influence(fitted.groups, fitted.theta, fitted.space.free, fitted.observations)
    table = moves @ stream(key, 1, 2).standard_normal((moves.shape[1], len(good)))
    estimates = dict(zip(result._values, table + np.transpose([[*fit._values.values()] for fit in good]), strict=True))
    return Bootstrap(result._values, estimates, count - len(good))


def _replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """New data at the times of the real ones. Each has new random effects, if there are any."""
    model = fitted.model
    seen = fitted.observations
    # A replicate may outlive the real series, so it gets the steps that followed absorption too.
    absorbed = np.append(False, on_boundary(model.individual, seen.values))
    resumed = absorbed[:-1] & absorbed[1:] & ~run_begins(seen.series) & (seen.steps == 0)
    seen = dataclasses.replace(seen, steps=np.where(resumed, np.diff(seen.times, prepend=0.0), seen.steps))
    if model.effects:
        rng = stream(key, 1, 1)
        population = fitted.populations()
        each = (fitted.given_effects(model.drawn(population, rng))._replace(observations=seen) for _ in range(count))
        values = np.hstack([predictive(one).replicates(1, [*key, k], noisy) for k, one in enumerate(each)])
    else:
        values = predictive(fitted._replace(observations=seen)).replicates(count, key, noisy)
    drawn = [dataclasses.replace(seen, values=one) for one in values.swapaxes(0, 1)]
    flags = model.wanted.censored
    return [censored_like(seen, one, flags) for one in drawn] if any(flags) else drawn
