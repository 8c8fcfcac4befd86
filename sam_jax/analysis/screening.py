"""The line of model checks in every summary: the likely cause of a misfit, and the next step.

Most of the tests work on the normal scores of ranks, which an outlier cannot move.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.residuals import scores_for_a_test
from sam_jax.errors import ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.table import family_of
from sam_jax.models.base import with_first_inputs
from sam_jax.models.boundaries import entering
from sam_jax.models.latent import noise_of
from sam_jax.numerics.indexing import take

_LEVEL = 0.0015
"""Of each of the tests. Together they speak up for under 2% of true models, as benchmarks/checks.py measures."""

_DRIFT_FACTOR = 5
"""On its p-value. Where a series hardly reverts, a regression on its level has wider tails (Dickey and Fuller)."""

FEWEST = 12  # Fewer transitions show nothing.
MOST = 6000  # Of a longer series, only so many are read.
_MOST_GROUPS = 100  # Each group needs a mesh for its residuals, so only about so many are read.
_STRETCHES = 3  # They are read in this many stretches.

_LAGS = 5  # The lags that show runs of large residuals.
_FEWEST_CYCLES = 2.5  # A season must come round so often.
_OVERSAMPLING = 4  # The periods that are tried for each independent one.

_LARGEST_GRID = 2**18
"""Bounds the periodogram of very uneven times."""

PASSED = "no sign of misfit in the residuals"

_SENTENCES = {
    "diffusion": "the wrong diffusion: their size {way} with the level. Give it another form",
    "season": "a season, with a period of {period:.3g}. Let a parameter follow it, with model.substitute and t",
    "noise": "{alternating}",
    "trend": "a trend, or values that are averages. Fit values further apart, and compare",
    "volatility": "a volatility that changes in time. Fit shorter periods, and use robust errors",
    "tails": "heavy tails or jumps. See the worst rows in diagnose(), and use robust errors",
    "drift": "the wrong drift: their mean depends on the level. See plot_coefficients(), and try another",
}

OF_A_SYSTEM = ("noise", "trend", "volatility", "tails")  # The others name remedies for one state.

_SYMPTOMS = {"diffusion": ("volatility", "tails"), "volatility": ("tails",), "season": ("noise", "trend", "drift")}
"""What else each cause brings about, often more visibly than itself."""


class Residuals(NamedTuple):
    z: Host
    level: Host  # The value that each transition starts from.
    time: Host
    run: Host  # Neighbours with the same number are consecutive.


def screen(fitted: Fitted) -> str:
    """What the residuals say, in one line."""
    seen = fitted.observations
    count = len(seen.ends)
    if fitted.model._unchecked:
        return fitted.model._unchecked
    if count < FEWEST or math.isnan(fitted.llf):
        return "not made, with so few transitions" if count < FEWEST else "not made"
    first = fitted.of_series(seen.series_of_terms[0])
    most = min(MOST, _MOST_GROUPS * count // max(map(len, map(set, fitted.groups.levels.values())), default=1))
    kept = np.arange(count) % -(-count // _STRETCHES) < most // _STRETCHES
    seen = seen.only(kept & ~entering(fitted.model, with_first_inputs(fitted.model, first, seen), seen.transitions.v))

    if not len(seen.ends):
        return "not made"
    fitted = fitted._replace(observations=seen)
    states = noise_of(fitted.model)._as_states(seen.values, seen.columns)
    levels = (seen.values if states is None else states)[seen.ends - 1]

    try:
        z = scores_for_a_test(fitted)
    except ModelError:
        return "not made, since the residuals could not be computed"
    residuals = Residuals(z, levels, seen.times[seen.ends], seen.run_of_terms)
    likely = causes(take(residuals, np.isfinite(z)), family_of(fitted.model).alternating)
    return f"the model is rejected: the residuals look like {likely[0]}" if likely else PASSED


def causes(residuals: Residuals, alternating: str, kinds: Collection[str] = tuple(_SENTENCES)) -> list[str]:
    """Those whose tests reject the model, the strongest first, and without those that another one explains."""
    from scipy import stats

    z, level, time, run = residuals
    if len(z) < FEWEST or not np.ptp(z):
        return []
    *shares, place = stats.rankdata([z, np.abs(z - np.median(z)), level], axis=1) / (len(z) + 1)
    score, size = stats.norm.ppf(shares)
    lag_one = _autocorrelation(score, run, 1)
    spread = _correlation(size, place)
    period, season = _period(score, time, run)
    shape = (np.polynomial.legendre.Legendre.basis(k)(2 * place - 1) for k in (2, 3))
    pvalues = {
        "diffusion": 2 * stats.norm.sf(abs(spread)),
        "season": season,
        "noise": stats.norm.sf(-lag_one),
        "trend": stats.norm.sf(lag_one),
        "volatility": stats.norm.sf(sum(_autocorrelation(size, run, lag) for lag in range(1, _LAGS + 1)) / _LAGS**0.5),
        "tails": 2
        * min(stats.kurtosistest(z, alternative="greater").pvalue, 2 * len(z) * stats.norm.sf(np.abs(z).max())),
        "drift": _DRIFT_FACTOR * math.exp(-sum(_correlation(score, bend) ** 2 for bend in shape) / 2),
    }
    flagged = sorted(
        (cause for cause, pvalue in pvalues.items() if pvalue < _LEVEL and cause in kinds), key=pvalues.__getitem__
    )
    explained = {symptom for cause in flagged for symptom in _SYMPTOMS.get(cause, ())}
    facts = {"period": period, "alternating": alternating, "way": "rises" if spread > 0 else "falls"}
    return [_SENTENCES[cause].format(**facts) for cause in flagged if cause not in explained]


def _correlation(a: Host, b: Host) -> float:
    """In its standard errors."""
    return float(np.nan_to_num(np.corrcoef(a, b)[0, 1]) * (len(a) - 1) ** 0.5)


def _autocorrelation(values: Host, run: Host, lag: int) -> float:
    same = run[lag:] == run[:-lag]
    return _correlation(values[lag:][same], values[:-lag][same]) if same.sum() > 2 else 0.0


def _period(score: Host, time: Host, run: Host) -> tuple[float, float]:
    """The period of the periodogram's highest peak, and its p-value against its neighbours, as in Fisher's test."""
    distinct = np.unique(time)
    if len(distinct) < FEWEST:
        return math.nan, 1.0
    span = np.ptp(distinct)
    same = np.append(False, run[1:] == run[:-1])
    width = max(np.median(np.diff(distinct)), span * _OVERSAMPLING / _LARGEST_GRID)
    before = np.roll(score, 1) * same
    white = score - before * (before @ score) / max(before @ before, 1.0)  # Correlation alone is no season.
    binned = np.bincount(np.round((time - distinct[0]) / width).astype(int), white - white.mean())
    power = np.abs(np.fft.rfft(binned, _OVERSAMPLING * len(binned))) ** 2 / (white @ white)
    first = int(_FEWEST_CYCLES * _OVERSAMPLING)
    tried = power[first:-_OVERSAMPLING]
    if not tried.size:
        return math.nan, 1.0
    k = first + int(np.argmax(tried))
    # Beside the peak, the power is that of whatever correlation is left. The median of an exponential law is log 2.
    reach = max(k // 2, 25 * _OVERSAMPLING)
    height = power[k] / max(np.median(power[max(k - reach, 0) : k + reach]) / math.log(2), 1.0)
    chance = len(binned) * math.sqrt(height) * math.exp(-height)  # Baluev's (2008) bound, for any period.
    return _OVERSAMPLING * len(binned) * width / k, chance if height > 1 else 1.0
