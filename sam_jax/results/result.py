"""`FitResult`: what a fit found, and the ways on from it."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis import diagnostics, forecasts, hitting, pictures, profiles
from sam_jax.analysis.clusters import without_few_clusters
from sam_jax.analysis.residuals import normal_scores
from sam_jax.analysis.screening import screen
from sam_jax.analysis.states import States, states
from sam_jax.arguments import check_count, check_level
from sam_jax.data.files.access import write_atomically
from sam_jax.errors import ModelError, unknown, warn
from sam_jax.fitting.estimate import Estimate
from sam_jax.models.base import Model
from sam_jax.models.saved import SavedModel
from sam_jax.optimize.space import Space
from sam_jax.report.tables import Shown, Table, frame
from sam_jax.results import storage, summary
from sam_jax.runtime.precision import in_float64


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(Estimate, Shown):
    """The outcome of `fit`. Dicts and matrices cover every parameter, in the model's order.

    Attributes:
        model: the model.
        method: what ran: "closed_form", "spectral", "guided", "sam" or "euler"; with inputs or `t` also "quadrature"
            or "splitting"; for a `Latent` model "kalman", "spectral" or "local_nodes". Several are joined by "+".
        params: the estimate. With `by=`, a parameter has an entry for each group, such as `c[a]`.
        llf: the log-likelihood at the estimate, given the first value of each series unless a `Latent` model says
            otherwise. It is NaN if the engine
            cannot vouch for it.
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
        if self._checked or isinstance(self.model, SavedModel) or not self.nobs:
            return self._checked or "not made"
        return screen(self._fitted())

    def params_of(self, series: str | int) -> dict[str, float]:
        """The parameters of one series of a panel, under the model's own names, as `simulate` takes them."""
        number = self._observed.series[forecasts.rows_of(self._observed, series)][0]
        names = (
            f"{name}[{self._levels[name][number]}]" if name in self._levels else name for name in self.model.param_names
        )
        return {name: self.params[own] for name, own in zip(self.model.param_names, names, strict=True)}

    def cov_params(self, kind: str = "observed") -> Host:
        """A covariance matrix of the estimate.

        The kinds are "observed" (Bₙ⁻¹), "monte_carlo" (Bₙ⁻¹AₙBₙ⁻¹/N), "total" (their sum) and "robust"
        (Huber-White, clustered by series in a panel). That is NaN for a parameter that rests on too few series.
        """
        if kind == "total":
            return self._covariances["observed"] + self._covariances["monte_carlo"]
        if kind not in self._covariances:
            raise ModelError(unknown("kind of covariance", kind, [*self._covariances, "total"]))
        if kind != "robust":
            return self._covariances[kind].copy()
        covariance, shortages = self._robust
        for sentence in shortages:
            warn(sentence)
        return covariance

    @property
    def _robust(self) -> tuple[Host, list[str]]:
        return without_few_clusters(self._covariances["robust"], self._whole, self._observed, self.fixed)

    @in_float64
    def conf_int(self, level: float = 0.95, method: str = "wald") -> dict[str, tuple[float, float]]:
        """A confidence interval for each parameter.

        A Wald interval is symmetric in the logarithm of a positive parameter, and in the logit of a
        bounded one. `method="profile"` inverts the likelihood-ratio test, which is slower and better
        in short series. A side that the data leave open ends at the edge of the parameter space.
        """
        if method not in ("wald", "profile"):
            raise ModelError(unknown("method", method, ("wald", "profile")))
        if method == "profile":
            fitted = self._fitted()
            return {
                name: (value, value) if name in self.fixed else profiles.profile_interval(fitted, name, level)
                for name, value in self.params.items()
            }
        space, theta = Space.of(self._whole, self.bounds, self.fixed), np.array([*self.params.values()])
        z, errors = np.nan_to_num(space.to_z(theta), nan=np.nan), np.array([*self.bse.values()])
        with np.errstate(all="ignore"):
            reach = NormalDist().inv_cdf((1 + check_level(level)) / 2) * errors / space.from_z(z)[1]
        reach = np.where([name in self._without_interval for name in self.params], np.inf, reach)
        low, high = (space.moved(theta, z + sign * reach).tolist() for sign in (-1, 1))
        return dict(zip(self.params, zip(low, high, strict=True), strict=True))

    @in_float64
    def profile(self, name: str, level: float = 0.95, *, values: Any = None) -> profiles.Profile:
        """The profile likelihood of one parameter, at `values` or across its interval."""
        return profiles.profile(self._fitted(), name, level, values)

    @in_float64
    def level_set(self, names: Sequence[str], level: float = 0.95, *, rays: int = 32) -> profiles.LevelSet:
        """The joint confidence region of two parameters, with the others profiled out."""
        return profiles.level_set(self._fitted(), names, level, check_count(rays, "rays"))

    @in_float64
    def residuals(self) -> Host:
        """The normal score of each transition under the exact distribution function, for scalar models.

        For a `Latent` model it is that of each observation under its one-step predictive law, randomised for counts.
        """
        return normal_scores(self._fitted())

    @in_float64
    def smooth(self, quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> States:
        """For a `Latent` model: the law of the hidden state at each observed time, given all observations."""
        return states(self._fitted(), True, quantiles)

    @in_float64
    def filter(self, quantiles: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)) -> States:
        """As `smooth`, but given only the observations up to each time."""
        return states(self._fitted(), False, quantiles)

    def diagnose(self, level: float = 0.05) -> diagnostics.Diagnosis:
        """Test the residuals for normality, autocorrelation and changing variance, and list the worst."""
        return diagnostics.diagnose(self.residuals(), self._observed, level)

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
    ) -> forecasts.Forecast:
        """Quantiles of the process after its last observation.

        `horizon` is a time in the fit's unit, a duration or a date, which is reached in 20 even steps; or a list.
        In a panel, `series` names the one to continue. `inputs` gives each input's future: one value, or one for
        the step to each horizon. A single horizon is then reached in that many steps.

        For a `Latent` model it is of the hidden state, or with `observed` of a future observation.
        """
        return forecasts.forecast(
            self._fitted(), horizon, quantiles, parameter_uncertainty, series, paths, seed, inputs, observed
        )

    @in_float64
    def hitting_probability(
        self, level: float, horizons: Any, *, series: str | int | None = None, inputs: Mapping[str, float] | None = None
    ) -> Host:
        """The chance to have reached `level` by each of the `horizons` after the last observation, at the estimate.

        They may be durations or dates too. In a panel, `series` names the one to continue. `inputs` gives
        one future value for each input.
        """
        return hitting.after_fit(self._fitted(), level, horizons, series, inputs)

    @in_float64
    def plot(self, *, ax: Any = None, series: Any = None) -> Any:
        """A matplotlib figure of the data with their predictive band, and of the residuals; or of a track.

        In a panel of more than four series each gets a small panel, and `series` chooses one or a list of them.
        Every plot takes `ax`: your own axes for the main panel, or a list of them for each.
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
        """A matplotlib figure of the fitted drift and diffusion, with pointwise bands.

        They are those of the first series, and of the median inputs and `t`, unless `series` or `inputs` choose others.
        """
        seen = self._fitted().observations
        number = seen.series[seen.ends[0]] if series is None else seen.series[forecasts.rows_of(seen, series)][0]
        return pictures.coefficients_picture(self._fitted(), check_level(level), number, inputs, ax)

    def to_frame(self) -> Any:
        """A pandas table with a row for each parameter: its estimate, its errors and its 95% Wald interval."""
        intervals = self.conf_int()
        limits = {end: [own[k] for own in intervals.values()] for k, end in enumerate(("lower", "upper"))}
        columns = {"estimate": self.params, "bse": self.bse, "mc_se": self.mc_se}
        return frame("parameter", list(self.params), {name: [*own.values()] for name, own in columns.items()} | limits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its data as JSON, atomically. `sam.load` reads it."""
        write_atomically(path, self.to_json().encode())

    def to_json(self) -> str:
        """The saved form."""
        return storage.encode(self)

    @property
    def _without_interval(self) -> Collection[str]:
        """Away from a maximum no interval holds, even if no parameter is to blame."""
        return self.unidentified or (() if self.converged else self.params.keys() - self.fixed.keys())

    def _table(self) -> Table:
        return summary.table(self, self.conf_int(), self._without_interval, self.model_check)


@in_float64
def load(path: Any, *, model: Model | None = None) -> FitResult:
    """Read a result that `FitResult.save` or `sam-jax fit` wrote.

    Built-in models and formulas come back by themselves. For a model made of Python functions, pass
    it as `model` to use profiles, residuals and forecasts; the numbers and the summary need none.
    """
    return FitResult(**storage.decode(path, model))
