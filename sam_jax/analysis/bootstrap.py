"""The parametric bootstrap."""

import dataclasses
import functools

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import check_level, check_paths, key_words
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError, warn
from sam_jax.fitting.edges import edges_of, process_noise
from sam_jax.fitting.estimate import Estimate, Fitted
from sam_jax.fitting.job import Job
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.latent import dynamics_of, noise_of
from sam_jax.report.tables import Shown, Table, number
from sam_jax.runtime.precision import in_float64
from sam_jax.simulation.paths import approximating
from sam_jax.simulation.runs import TOLERANCE, is_exact
from sam_jax.simulation.varying import run_segments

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
        """The central range of the replicates' estimates. It is off centre by the bias, so it is no confidence
        interval.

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
        bias, error, bse = self.bias, self.bias_se, self.bse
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
    fitted, key = result._fitted(), key_words(seed)
    count = check_paths(replicates, fitted.observations.values.size, "replicates")
    # A box was chosen for the real data. The pilot has the same maximum and needs none.
    method, bounds = fitted.method.pilot or fitted.method, {} if fitted.method.pilot else result.bounds
    # From an edge a fit could not climb, so such replicates find their own starts.
    on_edge = edges_of(fitted.groups) == [*result._values.values()]
    start, noisy = (
        {} if (on_edge & fitted.space.free).any() else result.params,
        not (on_edge & process_noise(fitted.groups)).any(),
    )
    job = Job(fitted.groups, start, bounds, result.fixed, method.name, None, result.mc_tol, None, seed, None)
    readers = [functools.partial(fitted.model._observe, seen) for seen in _replicates(fitted, count, key, noisy)]
    fits = job.run_all(readers, progress)
    good = [fit for fit in fits if fit.converged]
    if len(good) < 2:
        raise ModelError(f"Only {len(good)} of {count} replicates converged. Use more, or a better identified model.")
    if len(good) < (1 - _LOST) * count:
        warn(
            f"{count - len(good)} of {count} replicates did not converge and are left out, which distorts the bias. "
            "They mostly show no mean reversion: treat the fit as weakly identified, and use profile intervals."
        )
    estimates = dict(zip(result._values, np.array([[*fit._values.values()] for fit in good]).T, strict=True))
    return Bootstrap(result._values, estimates, count - len(good))


def _replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """Each series' first state is drawn from its law, and an observation that the likelihood is given stays.

    Unless the process is `noisy`, the fine scheme stands in for the Exact Algorithm.
    """
    model, seen, rng = fitted.model, fitted.observations, np.random.default_rng([*key, 1, 1])
    if model._spreads:  # Each replicate has new effects.
        population = fitted.of_series(np.arange(len(seen.names)))
        fits = (fitted.given_effects(model._drawn(population, rng)) for _ in range(count))
        return [_replicates(one, 1, [*key, k], noisy)[0] for k, one in enumerate(fits)]
    dynamics, noise = dynamics_of(model), noise_of(model)
    if not is_exact(dynamics):
        approximating(f"{dynamics.name} has no exact sampler", False, TOLERANCE)
    # A replicate may outlive the real series, so it gets the steps that followed absorption too.
    absorbed = on_boundary(model, seen.values)
    resumed = np.append(False, absorbed[:-1] & (np.diff(seen.series) == 0)) & (seen.steps == 0) & absorbed
    seen = dataclasses.replace(seen, steps=np.where(resumed, np.diff(seen.times, prepend=0.0), seen.steps))
    values, firsts = np.repeat(seen.values[:, None], count, axis=1), np.flatnonzero(seen.fresh)
    starts = fitted.state_laws().predicted.take(firsts).draw(rng, count, dynamics.state_space).swapaxes(0, 1)
    counted = np.isin(np.arange(len(values)), seen.ends)
    for rows, v0 in zip(np.split(np.arange(len(values)), firsts[1:]), starts, strict=True):
        theta, path, moving = fitted.of_series(seen.series[rows[0]]), v0[None], seen.steps[rows] > 0
        if moving.any():
            each, segments = np.tile(theta[: len(dynamics.param_names)], (count, 1)), seen.segments_to(rows[moving])
            path = np.concatenate([path, run_segments(dynamics, each, v0, segments, [*key, int(rows[0])], exact=noisy)])
        if counted[rows].any():
            p = {**named_params(model, theta), **{name: seen.columns[name][rows, None] for name in noise.inputs}}
            values[rows[counted[rows]]] = noise._draw(rng, path[np.cumsum(moving)], p)[counted[rows]]
    replicates = [dataclasses.replace(seen, values=values[:, k]) for k in range(count)]
    return replicates if noise.censored is None else [_censored_like(seen, one, noise.censored) for one in replicates]


def _censored_like(real: Observations, replicate: Observations, name: str) -> Observations:
    """Each row has the limits of the nearest censored rows, unless its real value was measured beyond them."""
    values, flags, rows = replicate.values, np.zeros(len(real.values)), np.arange(len(real.values))
    for side in (-1, 1):
        if (censored := np.flatnonzero(real.columns[name] == side)).size:
            limits = real.values[censored[np.searchsorted((censored[1:] + censored[:-1]) / 2, rows)]]
            beyond = (side * (real.values - limits) <= 0) & (side * (values - limits) >= 0) & np.isin(rows, real.ends)
            values, flags = np.where(beyond, limits, values), np.where(beyond, side, flags)
    return dataclasses.replace(replicate, values=values, columns={**real.columns, name: flags})
