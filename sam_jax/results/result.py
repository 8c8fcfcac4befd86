"""`FitResult`: what a fit found, and the ways on from it."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis import diagnostics, effects, forecasts, hitting, pictures, profiles, sandwiches, screening
from sam_jax.analysis.clusters import cluster_quantiles, for_few_clusters, without_few_clusters
from sam_jax.analysis.derived import Derived, derived
from sam_jax.analysis.futures import number_of
from sam_jax.analysis.hidden import drawn_paths, hidden_states
from sam_jax.analysis.predictions import predictions
from sam_jax.analysis.residuals import columns, normal_scores
from sam_jax.analysis.states import States
from sam_jax.arguments import check_count, check_level
from sam_jax.data.calendar import checked_times, observed_times
from sam_jax.data.files.access import write_atomically
from sam_jax.errors import ModelError, unknown, warn
from sam_jax.fitting.estimate import Estimate, is_small
from sam_jax.models.base import Model, vector
from sam_jax.models.effects import require_mixed
from sam_jax.models.saved import has_functions
from sam_jax.numerics.quadrature import normal_reach
from sam_jax.optimize.covariance import Covariance
from sam_jax.optimize.space import Space
from sam_jax.report.tables import Shown, Table, frame
from sam_jax.results import storage, summary
from sam_jax.runtime.compile import small_job
from sam_jax.runtime.precision import in_float64


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(Estimate, Shown):
    """The outcome of `fit`. Dicts and matrices cover every parameter, in the model's order.

    Attributes:
        model: the model.
        method: what ran: "closed_form", "spectral", "guided", "sam" or "euler"; with inputs or `t` also "quadrature"
            or "splitting"; for a `Latent` model "kalman", "chain", "spectral", "local_nodes", "moving_nodes" or
            "flow"; for a `System` "kalman", "chain", "ode" or "paths". Several are joined by "+".
        params: the estimate. With `by=`, a parameter has an entry for each group, such as `c[a]`. A
            `Parameter` has its own shape here, and in `bse` and `mc_se`. Elsewhere each of its elements has an entry.
        llf: the log-likelihood at the estimate, given the first value of each series unless a `Latent` model says
            otherwise. It is NaN if it cannot be vouched for.
        llf_mc_se: its Monte Carlo standard error.
        numerical_error: its numerical error, measured on a finer mesh. 0 for Monte Carlo and closed forms.
        mc_bias: the estimated 1/N bias of each estimate (Theorem 4).
        converged: whether a maximum was found.
        warnings: sentences, each a cause and a remedy.
        unidentified: the parameters that the data do not pin down. They get no Wald interval.
        fixed: the parameters that were not estimated. Their errors are 0.
        bounds: the bounds that were given.
        mc_tol: the tolerance that was asked for.
        draws: the mean number of draws for a transition.
        steps: the number of steps that the optimiser took.
    """

    @cached_property
    @in_float64
    def model_check(self) -> str:
        """One line on whether the residuals show a misfit: its likely cause, and the next step."""
        if self._checked or not has_functions(self.model) or not self.nobs:
            return self._checked or "not made"
        with small_job(is_small(self._observed)):
            return screening.screen(effects.at_a_draw(self._fitted()))

    @in_float64
    def params_of(self, series: str | int) -> dict[str, Any]:
        """The parameters that hold for one series of a panel. Use it to simulate from a fit with `by=`.

        Args:
            series: the name of the series.

        Returns:
            A dict under the model's own names, as `simulate` takes them. A random effect is its conditional mean.

        >>> bills = sam.datasets.tbill().values
        >>> result = sam.fit(sam.models.CIR(), [bills[:100], bills[100:]], dt=0.25, by=["sigma"])
        >>> sorted(result.params_of(1))
        ['kappa', 'mu', 'sigma']
        """
        number = number_of(self._observed, series)
        individual = self.model.individual
        theta = self._theta[self._groups.individual.of_series(number)]
        values = dict(zip(individual.param_names, theta.tolist(), strict=True))
        if self.model.effects:
            law = self._fitted().effects("moments")
            values |= zip(require_mixed(self.model).effects, law.moments(law.values)[0][number].tolist(), strict=True)
        return individual.parameters.packed(values)

    def cov_params(self, kind: str = "observed", maxlags: int | None = None) -> Host:
        """The covariance matrix of the estimate.

        Args:
            kind: "observed" is the inverse of the observed information, Bₙ⁻¹, which holds if the model is right.
                "robust" is Huber and White's, clustered by series in a panel. There it has the factor g/(g − 1) for g
                series, its intervals use Student's quantiles, and it is NaN for a parameter that rests on too few
                series. "hac" is Newey and West's, which allows for scores that are correlated along a series.
                "monte_carlo" is the error of the draws, Bₙ⁻¹AₙBₙ⁻¹/N. "total" is that plus the observed one.
            maxlags: for "hac", the last lag that has a weight. By default 4 (n/100)^(2/9), for series of n terms.

        Returns:
            A matrix with a row and a column for each parameter, in the order of `params`.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.cov_params("robust").shape
        (3, 3)
        """
        return np.array(self._covariance(kind, maxlags))

    @in_float64
    def _covariance(self, kind: str, maxlags: int | None) -> Covariance:
        if kind not in (kinds := (*self._covariances, "total", "hac")):
            raise ModelError(unknown("kind of covariance", kind, kinds))
        if kind == "hac":
            return sandwiches.hac(self._covariances["observed"], self._scores, self._observed, maxlags)
        if maxlags is not None:
            raise ModelError(f'maxlags belongs to the covariance "hac", and not to {kind!r}.')
        if kind == "total":
            return np.array(self._covariances["observed"]) + np.array(self._covariances["monte_carlo"])
        covariance = self._covariances[kind]
        shortages = list[str]()
        if kind == "robust":
            covariance, shortages = self._robust
            covariance = for_few_clusters(covariance, self._groups, self._observed)
        for sentence in shortages:
            warn(sentence)
        return covariance

    @cached_property
    @in_float64
    def _scores(self) -> Host:
        return sandwiches.scores(self._fitted())

    def score_obs(self) -> Host:
        """The gradient of each term of the log-likelihood at the estimate, from which any sandwich can be built.

        A term is a transition, or for a `Latent` model an observation given the earlier ones. With random effects, a
        series' whole score stands on its last row.

        Returns:
            An array with a row for each of the `nobs` terms, and a column for each parameter.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.score_obs().shape
        (202, 3)
        """
        return self._scores.copy()

    @property
    def _robust(self) -> tuple[Covariance, list[str]]:
        return without_few_clusters(self._covariances["robust"], self._groups, self._observed, self.fixed)

    @in_float64
    def conf_int(
        self, level: float = 0.95, method: str = "wald", *, cov: str = "observed", maxlags: int | None = None
    ) -> dict[str, tuple[Any, Any]]:
        """A confidence interval for each parameter.

        Wald's interval is symmetric in the logarithm of a positive parameter, and in the logit of a bounded one. The
        profile interval inverts the likelihood-ratio test. It is slower, and better in short series.

        Args:
            level: the confidence level, between 0 and 1.
            method: "wald" or "profile".
            cov: for Wald's interval, any kind of `cov_params`.
            maxlags: as for `cov_params`.

        Returns:
            The lower and the upper limit for each name. A side that the data leave open ends at the edge of the
            parameter space.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> low, high = result.conf_int()["sigma"]
        >>> low < result.params["sigma"] < high
        True
        """
        if method not in ("wald", "profile"):
            raise ModelError(unknown("method", method, ("wald", "profile")))
        if method == "wald":
            intervals = self._wald(self._errors(self._covariance(cov, maxlags)), cov, level)
        elif cov != "observed":
            raise ModelError('A profile interval uses no covariance. Leave out cov, or use method="wald".')
        else:
            fitted = self._fitted()
            intervals = {
                name: (value, value) if name in self.fixed else profiles.profile_interval(fitted, name, level)
                for name, value in self._values.items()
            }
        low, high = (
            self._groups.parameters.packed({name: ends[k] for name, ends in intervals.items()}) for k in (0, 1)
        )
        return {name: (low[name], high[name]) for name in low}

    @in_float64
    def _wald(self, errors: Mapping[str, float], cov: str, level: float = 0.95) -> dict[str, tuple[float, float]]:
        space = Space.of(self._groups, self.bounds, self.fixed)
        theta = self._theta
        z = np.nan_to_num(space.to_z(theta), nan=np.nan)
        sizes = vector(errors)
        quantiles = self._quantiles(cov, check_level(level))
        reach = np.where(np.isinf(quantiles), np.inf, quantiles * sizes / space.from_z(z)[1])
        low, high = (space.moved(theta, z + sign * reach).tolist() for sign in (-1, 1))
        return dict(zip(errors, zip(low, high, strict=True), strict=True))

    def _quantiles(self, cov: str, level: float) -> Host:
        """How many standard errors the interval of each parameter reaches."""
        is_clustered = cov == "robust" and len(self._observed.names) > 1
        quantiles = cluster_quantiles(level, self._groups, self._observed) if is_clustered else normal_reach(level)
        return np.where(np.isin([*self._values], [*self._without_interval]), np.inf, quantiles)

    @in_float64
    def derived(self, function: Callable[..., Any], *, cov: str = "observed", maxlags: int | None = None) -> Derived:
        """A standard error and an interval for any function of the parameters, such as a half-life.

        Args:
            function: it takes a dict like `params`, and gives a number or an array. Write it with `jax.numpy`.
            cov: any kind of `cov_params`.
            maxlags: as for `cov_params`.

        Returns:
            A `Derived`, with `value`, `se` and `conf_int`, by autodiff and the delta method.

        >>> import jax.numpy as jnp
        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> half_life = result.derived(lambda p: jnp.log(2) / p["kappa"])
        >>> bool(half_life.se > half_life.value)
        True
        """
        quantiles = functools.partial(self._quantiles, cov)
        return derived(function, self._groups, self._theta, self.cov_params(cov, maxlags), quantiles)

    @in_float64
    def profile(self, name: str, level: float = 0.95, *, values: Any = None) -> profiles.Profile:
        """The profile likelihood of one parameter: at each value, the log-likelihood maximised over the others.

        It shows how far the data pin that parameter down, also where its standard error misleads.

        Args:
            name: the parameter.
            level: the confidence level, between 0 and 1.
            values: where to evaluate it. By default, 21 values across its interval.

        Returns:
            A `Profile`, with the values, the interval and a `plot` method.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.profile("kappa").is_open  # The data allow no reversion at all.
        (True, False)
        """
        return profiles.profile(self._fitted(), name, level, values)

    @in_float64
    def level_set(self, names: Sequence[str], level: float = 0.95, *, rays: int = 32) -> profiles.LevelSet:
        """The joint confidence region of two parameters, with the others profiled out.

        Args:
            names: the two parameters.
            level: the confidence level, between 0 and 1.
            rays: the number of directions from the estimate in which the outline is sought.

        Returns:
            A `LevelSet`, with the outline and a `plot` method.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.level_set(["mu", "sigma"], 0.2, rays=4).boundary.shape
        (4, 2)
        """
        return profiles.level_set(self._fitted(), names, level, check_count(rays, "rays"))

    @in_float64
    def residuals(self) -> Host:
        """How surprising each value was, as a normal score under the exact law given the past.

        If the model is right, these are independent standard normal variables. For a `Latent` model the law is the
        one-step predictive one, and the score of a count is randomised. A gradient diffusion has no residuals.

        Returns:
            An array with one score for each of the `nobs` terms. A `System` has a column for each observed one.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.residuals().shape
        (202,)
        """
        return normal_scores(self._fitted())

    @in_float64
    def fitted(self) -> Any:
        """Each observation beside what the model expected of it, given the earlier values of its series.

        A prediction is a mean, or under log-normal noise a median. For a nonlinear system with noise, and for a process
        that is seen exactly, it is a mean over at least 1000 simulated paths. A value that `llf` is conditional on
        has none.

        Returns:
            A pandas table with a row for each observed value: its `series`, its `time`, the value `observed`, two
            predictions and its `residual`. `population` has any random parameters at their medians, and `individual`
            at the series' own values from `random_effects()`. Where they apply, `column` names a system's column, and
            `censored` is −1 or +1 for a limit.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> list(sam.fit(model, sam.datasets.nile(), fixed={"mu": 0}).fitted().columns)
        ['series', 'time', 'observed', 'population', 'individual', 'residual']
        """
        return predictions(self._fitted())

    @in_float64
    def smooth(
        self, quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975), *, times: Any = None, series: Any = None
    ) -> States:
        """For a `Latent` model or a `System`: the law of the hidden state, given all observations.

        Args:
            quantiles: the probabilities at which the law is shown.
            times: dates or numbers, as the data have them, between or after the observations. By default, the observed
                times. After the last row, its inputs hold.
            series: in a panel, the name of one series or a list of names. By default, all.

        Returns:
            A `States`, with means, standard deviations, quantiles and a `plot` method.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> round(float(result.smooth().mean[-1]))
        798
        >>> result.smooth(times=[1900.5, 1975]).sd.round()
        array([ 49., 107.])
        """
        return hidden_states(self._fitted(), True, quantiles, times, series)

    @in_float64
    def filter(
        self, quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975), *, times: Any = None, series: Any = None
    ) -> States:
        """For a `Latent` model or a `System`: the law of the hidden state at each time, given the data up to then.

        Args:
            quantiles: the probabilities at which the law is shown.
            times: as for `smooth`.
            series: likewise.

        Returns:
            A `States`, as from `smooth`.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> round(float(result.filter().mean[0]))  # The first observation itself.
        1120
        """
        return hidden_states(self._fitted(), False, quantiles, times, series)

    @in_float64
    def draw_states(
        self, paths: int = 100, *, times: Any = None, series: str | int | None = None, seed: int = 0
    ) -> Host:
        """For a `Latent` model or a `System`: whole paths of the hidden state, drawn given all observations.

        They answer questions about several times at once, such as the highest level that the state reached. At each
        time they have the law of `smooth`. For a linear system they are exact. For other models, how one time depends
        on the next is taken from 2048 simulated moves.

        Args:
            paths: the number of paths.
            times: as for `smooth`.
            series: in a panel, the name of the series.
            seed: the seed of the draws.

        Returns:
            An array with a row for each path, and a column for each time. A system has its states on a last axis.

        >>> model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
        >>> result = sam.fit(model, sam.datasets.nile(), fixed={"mu": 0})
        >>> result.draw_states(5).shape
        (5, 100)
        """
        seen = self._observed
        number = number_of(seen, series)
        times = observed_times(seen, number) if times is None else checked_times(seen, times)
        return drawn_paths(self._fitted(), number, times, paths, seed)

    @in_float64
    def random_effects(self) -> Any:
        """What the data say of each series' own parameters, after a fit with `random=`.

        The population's parameters are held at the estimate. A short series is drawn towards the median.

        Returns:
            A pandas table with a row for each series. For each effect it has the conditional mean of the parameter
            itself, such as `c`, and its conditional standard deviation, `se(c)`.

        >>> walks = np.cumsum(np.random.default_rng(0).normal(np.arange(6), 1, (20, 6)), axis=0)
        >>> result = sam.fit(sam.models.BrownianMotion(), [*walks.T], dt=1, random=["mu"])
        >>> list(result.random_effects().columns)
        ['mu', 'se(mu)']
        """
        return effects.table(self._fitted())

    @in_float64
    def plot_random_effects(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw each series' own parameters with their intervals, in order of size: a caterpillar plot.

        Args:
            level: the chance that an interval holds its effect.
            ax: your own matplotlib axes, or a list with one for each effect.

        Returns:
            A matplotlib figure.

        >>> walks = np.cumsum(np.random.default_rng(0).normal(np.arange(6), 1, (20, 6)), axis=0)
        >>> result = sam.fit(sam.models.BrownianMotion(), [*walks.T], dt=1, random=["mu"])
        >>> len(result.plot_random_effects().axes)
        1
        """
        return effects.caterpillar(self._fitted(), check_level(level), ax)

    @in_float64
    def diagnose(self, level: float = 0.05, *, column: str | None = None) -> diagnostics.Diagnosis:
        """Test whether the model suits the data, through its residuals.

        Normality is tested by Shapiro and Wilk's statistic, or in a long series by D'Agostino and Pearson's. Ljung and
        Box's test looks for autocorrelation in the residuals, and in the ranks of their sizes. Spearman's correlation
        looks for a size that changes with the level.

        Args:
            level: the chance of rejecting a true model, for all the tests together.
            column: for a `System` with several observed columns, the one to test.

        Returns:
            A `Diagnosis`, with each test, the worst rows and a `plot` method.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> "normality" in result.diagnose().rejected
        True
        """
        names: Any = self.model.noise.columns or [None]
        if column is None and len(names) > 1:
            raise ModelError(
                f"The system has several observed columns. Choose one, as in diagnose(column={names[0]!r})."
            )
        if column not in (None, *names):
            raise ModelError(unknown("column", column, names) if names[0] else "column= is for a System. Leave it out.")
        each = {name: own for name, *own in columns(self.model, self._observed, self.residuals())}
        scores, seen = each[column or names[0]]
        return diagnostics.diagnose(scores, seen, level)  # type: ignore[arg-type]

    @in_float64
    def forecast(
        self,
        horizon: Any,
        quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
        *,
        parameter_uncertainty: bool = False,
        series: str | int | None = None,
        paths: int = 10_000,
        seed: int = 0,
        inputs: Any = None,
        observed: bool = False,
        v0: Any = None,
    ) -> forecasts.Forecast:
        """Where the process will be after its last observation, from simulated paths.

        Args:
            horizon: a time in the fit's unit, a duration or a date, which is reached in 20 even steps; or a list of
                them. If `dt` overrode the calendar, a duration counts as so many rows, at their mean spacing.
            quantiles: the probabilities at which the law is shown.
            parameter_uncertainty: whether each path has its own draw of the parameters.
            series: in a panel, the name of the series to continue.
            paths: the number of paths.
            seed: the seed of the paths.
            inputs: the future of each input: one value, or one for the step to each horizon. A single horizon is then
                reached in that many steps.
            observed: for a `Latent` model, whether to forecast an observation and not the hidden state.
            v0: with random effects, the first state of a new series, whose effects come from the population. It starts
                when the panel's first series did, or `series` if that is given, and belongs to its groups.

        Returns:
            A `Forecast`, with quantiles, means and a `plot` method.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> result.forecast([1.0, 5.0], [0.05, 0.5, 0.95]).quantiles.shape
        (3, 2)
        """
        return forecasts.forecast(
            self._fitted(), horizon, quantiles, parameter_uncertainty, series, paths, seed, inputs, observed, v0
        )

    @in_float64
    def hitting_probability(
        self,
        level: float,
        horizons: Any,
        *,
        series: str | int | None = None,
        inputs: Mapping[str, float] | None = None,
        v0: float | None = None,
    ) -> Host:
        """The chance that the process reaches a level after its last observation, such as the risk of extinction.

        The parameters are held at the estimate.

        Args:
            level: the level, above or below the last value.
            horizons: times after the last observation in the fit's unit, durations or dates.
            series: in a panel, the name of the series to continue.
            inputs: one future value for each input.
            v0: with random effects, the first state of a new series, as in `forecast`. For a level at which a device
                fails, the chances are then the distribution of its lifetime.

        Returns:
            An array with the chance to have reached the level by each horizon.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> soon, later = result.hitting_probability(2.0, [1.0, 10.0])
        >>> bool(0 < soon < later < 1)
        True
        """
        return hitting.after_fit(self._fitted(), level, horizons, series, inputs, v0)

    @in_float64
    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """Draw the data with their predictive band, and the residuals.

        For a `Latent` model the band is that of the hidden state. A model in several dimensions shows its track. In a
        panel of more than four series, each gets a small panel.

        Args:
            ax: your own matplotlib axes for the main panel, or a list of them for each panel.
            series: in a panel, the name of the series to draw, or a list of names.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> len(result.plot().axes)
        3
        """
        return pictures.fit_picture(self._fitted(), series, ax)

    @in_float64
    def plot_coefficients(
        self,
        level: float = 0.95,
        *,
        ax: Any = None,
        series: str | int | None = None,
        inputs: Mapping[str, float] | None = None,
    ) -> Any:
        """Draw the fitted drift and diffusion against the state, with pointwise bands.

        Args:
            level: the confidence level, between 0 and 1.
            ax: your own matplotlib axes for the main panel, or a list of them for each panel.
            series: with `by=`, the series whose parameters are shown. By default, the first. Random effects are at
                their medians.
            inputs: the values of inputs and of `t` at which they are shown. By default, the medians.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> len(result.plot_coefficients().axes)
        2
        """
        seen = self._fitted().observations
        number = seen.series_of_terms[0] if series is None else number_of(seen, series)
        return pictures.coefficients_picture(self._fitted(), check_level(level), number, inputs, ax)

    def to_frame(self, *, cov: str = "observed", maxlags: int | None = None) -> Any:
        """The estimates as a pandas table.

        Args:
            cov: the kind of `cov_params` that gives the standard errors and the intervals.
            maxlags: as for `cov_params`.

        Returns:
            A table with a row for each parameter: its estimate, its errors and its 95% Wald interval.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> list(result.to_frame().columns)
        ['estimate', 'bse', 'mc_se', 'lower', 'upper']
        """
        bse = self._errors(self._covariance(cov, maxlags))
        intervals = self._wald(bse, cov)
        limits = {end: [interval[k] for interval in intervals.values()] for k, end in enumerate(("lower", "upper"))}
        columns = {"estimate": self._values, "bse": bse, "mc_se": self._errors(self._covariances["monte_carlo"])}
        return frame("parameter", list(bse), {name: [*column.values()] for name, column in columns.items()} | limits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the result and its data in a JSON file, which `sam.load` opens in this and every later release.

        Args:
            path: where to write. The file is written whole or not at all.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/fit.json")
        ...     sam.load(f"{folder}/fit.json").params == result.params
        True
        """
        write_atomically(path, self.to_json().encode())

    def to_json(self) -> str:
        """The result and its data as text.

        Returns:
            The JSON that `save` writes.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> import json
        >>> json.loads(result.to_json())["nobs"]
        202
        """
        return storage.encode(self)

    @property
    def _without_interval(self) -> Collection[str]:
        """Away from a maximum no interval holds, even if no parameter is to blame."""
        return self.unidentified or (() if self.converged else self._values.keys() - self.fixed.keys())

    def summary(self, *, cov: str = "observed", maxlags: int | None = None) -> str:
        """The result as a table for people to read.

        Args:
            cov: the kind of `cov_params` that gives the standard errors and the intervals.
            maxlags: as for `cov_params`.

        Returns:
            The text. With the default covariance, it is what `print` shows.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> "Newey" in result.summary(cov="hac")
        True
        """
        return self._table(cov, maxlags).text()

    @in_float64
    def _table(self, cov: str = "observed", maxlags: int | None = None) -> Table:
        bse = self._errors(self._covariance(cov, maxlags))
        kind = summary.covariance_text(self, cov, maxlags)
        return summary.table(self, bse, kind, self._wald(bse, cov), self._without_interval, self.model_check)


@in_float64
def load(path: Any, *, model: Model | None = None) -> FitResult:
    """Read a result that `FitResult.save` or `sam-jax fit` wrote.

    Built-in models and formulas come back by themselves. For a model made of Python functions, pass
    it as `model` to use profiles, residuals and forecasts; the numbers and the summary need none.

    Args:
        path: a path, or an open file.
        model: the model that was fitted, if it was made of Python functions.

    Returns:
        The `FitResult`.

    >>> import io
    >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
    >>> sam.load(io.StringIO(result.to_json())).llf == result.llf
    True
    """
    return FitResult(**storage.decode(path, model))
