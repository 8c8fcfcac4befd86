"""The line of model checks in every summary: the likely cause of a misfit, and the next step.

Most of the tests work on the normal scores of ranks, which an outlier cannot move.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.diagnostics import autocorrelations
from sam_jax.analysis.residuals import columns, scores_for_a_test
from sam_jax.errors import ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.likelihoods.table import family_of
from sam_jax.numerics.indexing import take

_LEVEL = 0.0015
"""Of each of the tests. Together they speak up for under 2% of true models, as benchmarks/checks.py measures."""

_DRIFT_FACTOR = 5
"""On its p-value. Where a series hardly reverts, a regression on its level has wider tails (Dickey and Fuller)."""

FEWEST = 12  # Fewer transitions show nothing.
_MOST = 6000  # Of a longer series, only so many are read.
_MOST_GROUPS = 100  # Each group needs a mesh for its residuals, so only about so many are read.
_STRETCHES = 3  # They are read in this many stretches.

_FEWEST_CYCLES = 2.5  # A season must come round so often.
_OVERSAMPLING = 4  # The periods that are tried for each independent one.

_LARGEST_GRID = 2**18
"""Bounds the periodogram of very uneven times."""


_SENTENCES = {
    "diffusion": "the wrong diffusion: their size {way} with the level. Give it another form",
    "season": "a season, with a period of {period:.3g}. Let a parameter follow it, with model.substitute and t",
    "noise": "{alternating}",
    "trend": "a trend, or values that are averages. Fit values further apart, and compare",
    "volatility": "a volatility that changes in time. Fit shorter periods, and use robust errors",
    "tails": "heavy tails or jumps. See the worst rows in diagnose(), and use robust errors",
    "drift": "the wrong drift: their mean depends on the level. See plot_coefficients(), and try another",
}

_OF_A_SYSTEM = ("noise", "trend", "volatility", "tails")  # The others name remedies for one state.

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
    model = fitted.model
    count = len(seen.ends)
    if model.dim and not model.noise.columns:
        return "not made in several dimensions"
    if count < FEWEST or math.isnan(fitted.llf):
        return "not made, with so few transitions" if count < FEWEST else "not made"
    most = min(_MOST, _MOST_GROUPS * count // max(map(len, map(set, fitted.groups.levels.values())), default=1))
    seen = seen.only(np.arange(count) % -(-count // _STRETCHES) < most // _STRETCHES)
    try:
        scores = scores_for_a_test(fitted._replace(observations=seen))
    except ModelError:
        return "not made, since the residuals could not be computed"
    states = model.noise.as_states(seen.values, seen.columns)
    seen = seen if states is None else dataclasses.replace(seen, values=states)
    kinds = _OF_A_SYSTEM if model.dim else _SENTENCES
    for name, z, alone in columns(model, seen, scores):
        levels = np.where(alone.fresh, np.median(alone.values), np.roll(alone.values, 1))[alone.ends]
        residuals = take(Residuals(z, levels, alone.times[alone.ends], alone.run_of_terms), np.isfinite(z))
        if likely := _causes(residuals, family_of(model).alternating, kinds):
            return f"the model is rejected: the residuals{f' of {name}' if name else ''} look like {likely[0]}"
    return "no sign of misfit in the residuals"


def _causes(residuals: Residuals, alternating: str, kinds: Collection[str]) -> list[str]:
    """Those whose tests reject the model, the strongest first, and without those that another one explains."""
    from scipy import stats

    z, level, time, run = residuals
    if len(z) < FEWEST or not np.ptp(z):
        return []
    *shares, place = stats.rankdata([z, np.abs(z - np.median(z)), level], axis=1) / (len(z) + 1)
    score, size = stats.norm.ppf(shares)
    lag_one = autocorrelations(score, run)[1][:1].sum()
    clustering = autocorrelations(size, run)[1][:5]
    spread = _correlation(size, place)
    period, season = _period(score, time, run)
    shape = (np.polynomial.legendre.Legendre.basis(k)(2 * place - 1) for k in (2, 3))
    pvalues = {
        "diffusion": 2 * stats.norm.sf(abs(spread)),
        "season": season,
        "noise": stats.norm.sf(-lag_one),
        "trend": stats.norm.sf(lag_one),
        "volatility": stats.norm.sf(clustering.sum() / np.sqrt(len(clustering))),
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
