"""Tests of whether the residuals are independent standard normals."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import lines_of
from sam_jax.arguments import check_level
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.report import plots
from sam_jax.report.tables import Shown, Table
from sam_jax.runtime.precision import in_float64

_LISTED = 5

_LAGS = 10
"""Ljung and Box's test takes up to this many lags, and one for each so many transitions."""

_FEWEST = 8  # SciPy's tests of normality vouch for their p-values from this size on.
_SHAPIRO_MOST = 5000  # Shapiro and Wilk's does so up to this size.

_ADVICE = {
    "normality": "The residuals are not normal: look for jumps, outliers or rounded values.",
    "autocorrelation": "The residuals are autocorrelated: look for a trend, a season or noise (sam.Latent).",
    "changing_variance": "Large residuals come in runs: the volatility changes in a way that the model lacks.",
    "variance_by_level": "The size of the residuals depends on the level: give the diffusion another form.",
}


class Check(NamedTuple):
    """One test on the residuals."""

    statistic: float
    pvalue: float


class Surprise(NamedTuple):
    """A transition with a large residual. `pvalue` allows for its being the worst of all."""

    transition: int
    where: str
    residual: float
    pvalue: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Shown):
    """The tests by name, the worst transitions, and the residuals that they rest on."""

    tests: dict[str, Check]
    worst: tuple[Surprise, ...]
    residuals: Host
    level: float
    _observed: Observations = None  # type: ignore[assignment]

    @in_float64
    def plot(self, *, ax: Any = None) -> Any:
        """Draw the residuals in time, against the normal law, by lag and against the level.

        Args:
            ax: your own matplotlib axes for the main panel, or a list of them for each panel.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> len(result.diagnose().plot().axes)
        4
        """
        seen = self._observed
        finite = np.isfinite(self.residuals)
        scores = self.residuals[finite]
        run = seen.run_of_terms[finite]
        correlations = np.array([autocorrelations(series, run)[0] for series in (scores, np.abs(scores))])
        return plots.diagnosis_figure(lines_of(seen), self.residuals, correlations, ax)

    @property
    def pvalue(self) -> float:
        """Of all the tests together, by Bonferroni's bound. The model is rejected if it is under `level`."""
        return min(len(self.tests) * min(check.pvalue for check in self.tests.values()), 1.0)

    @property
    def rejected(self) -> tuple[str, ...]:
        """The names of the tests that reject the model, by Holm's rule. For a true one, any does so at `level`."""
        ordered = sorted(check.pvalue for check in self.tests.values())
        first = next((p for k, p in enumerate(ordered) if not p < self.level / (len(ordered) - k)), np.inf)
        return tuple(name for name, check in self.tests.items() if check.pvalue < first)

    def _table(self) -> Table:
        rows = [
            [name, f"{check.statistic:.4g}", f"{check.pvalue:.2g}", "rejects" if name in self.rejected else ""]
            for name, check in self.tests.items()
        ]
        facts = [
            ("Worst transitions" if k == 0 else "", f"{one.residual:+.2f}  {one.where}, p = {one.pvalue:.2g}")
            for k, one in enumerate(self.worst)
        ]
        verdict = f"the model is {'' if self.rejected else 'not '}rejected at {self.level:g}"
        verdict += f", with p = {self.pvalue:.2g} overall"
        notes = [_ADVICE[name] for name in self.rejected] or [f"No test rejects the model at {self.level:g}."]
        return Table(
            "Checks on the residuals", [("Verdict", verdict), *facts], ["test", "statistic", "p-value", ""], rows, notes
        )


def diagnose(scores: Host, observations: Observations, level: float) -> Diagnosis:
    from scipy import stats

    check_level(level)
    count = len(scores)
    if count < _FEWEST:
        raise DataError(f"The tests need at least {_FEWEST} transitions, and there are {count}. Read residuals().")
    # Normal scores of the ranks of |z| keep the variance tests at their level whatever the tails are.
    size = np.fmin(np.abs(scores), np.inf)
    spread = stats.norm.ppf(stats.rankdata(size) / (count + 1))
    finite = np.isfinite(scores)
    run = observations.run_of_terms
    normality = stats.shapiro if count <= _SHAPIRO_MOST else stats.normaltest
    tests = {
        "normality": normality(scores[finite]),
        "autocorrelation": _ljung_box(scores[finite], run[finite]),
        "changing_variance": _ljung_box(spread, run),
        "variance_by_level": stats.spearmanr(observations.transitions.v, size)
        if np.ptp(observations.transitions.v)
        else (0, 1),
    }
    worst = tuple(
        Surprise(
            int(k),
            observations.where(observations.ends[k]),
            float(scores[k]),
            min(1.0, 2 * count * stats.norm.sf(size[k])),
        )
        for k in np.argsort(-size, kind="stable")[:_LISTED]
    )
    return Diagnosis(
        {name: Check(*map(float, test)) for name, test in tests.items()}, worst, scores, level, observations
    )


def autocorrelations(values: Host, run: Host) -> tuple[Host, Host]:
    """By lag from 1, on pairs within one series; and those that have any pairs, in their standard errors."""
    centred = values - values.mean()
    lags = range(1, min(_LAGS, max(len(values) // _LAGS, 1)) + 1)
    products = [(centred[lag:] * centred[:-lag])[run[lag:] == run[:-lag]] for lag in lags]
    correlations = np.array([*map(np.sum, products)]) / (centred @ centred)
    pairs = np.array([*map(len, products)])
    return correlations, (correlations * len(values) / np.sqrt(pairs))[pairs > 0]


def _ljung_box(values: Host, run: Host) -> tuple[float, float]:
    from scipy import stats

    scores = autocorrelations(values, run)[1]
    statistic = scores @ scores * (1 + 2 / len(values))
    return statistic, stats.chi2.sf(statistic, len(scores) or 1)
