"""After a fit with random effects: those of each series, and means over them."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import warn
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.effects import require_mixed
from sam_jax.report import plots
from sam_jax.report.tables import frame

_REACH = 5.0  # A mean over one effect reads its normal law out to so many standard deviations.
_FINEST = 16  # It takes at most so many points in each of them.
_COPIES = 4  # A mean over several effects takes so many scrambled Sobol sets, whose spread shows its error.
_POINTS = 32  # In each set.
_AIM = 1e-4  # The error at which a mean over one effect is done.
_VISIBLE = 5e-3  # Users are told of a larger error in a chance.


def table(fitted: Fitted) -> Any:
    model, seen = require_mixed(fitted.model), fitted.observations
    order, (_, _, value, sd) = [*seen.appearance], fitted.effects()
    pairs = (((name, value[order, j]), (f"se({name})", sd[order, j])) for j, name in enumerate(model.effects))
    return frame("series", [seen.names[k] for k in order], dict(column for pair in pairs for column in pair))


def caterpillar(fitted: Fitted, level: float, ax: Any) -> Any:
    """The intervals are symmetric on the free scale."""
    model, seen, (mean, covariance, value, _) = require_mixed(fitted.model), fitted.observations, fitted.effects()
    theta = fitted.of_series(np.arange(len(seen.names)))
    reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    low, high = (model.with_effects(theta, [*(mean + side * reach).T])[:, model.positions] for side in (-1, 1))
    return plots.caterpillar_figure(model.effects, seen.names, value, low, high, theta[:, model.positions], level, ax)


def normal_mean(chances: Callable[[Host], Host], mean: Host, factor: Host) -> Host:
    """The mean of some chances over the normal law of the effects, with a warning if its measured error shows."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if len(mean) > 1:
        sets = (ndtri(qmc.Sobol(len(mean), seed=copy).random(_POINTS)) for copy in range(_COPIES))
        means = np.array([np.mean([chances(mean + factor @ x) for x in points], axis=0) for points in sets])
        total, error = means.mean(axis=0), 2 * means.std(axis=0, ddof=1).max() / _COPIES**0.5
    else:  # The trapezoidal rule converges as fast as Gauss's here, and keeps its points when it is refined.
        known: dict[float, Host] = {}
        total, error, density = np.array(np.inf), np.inf, 0.5
        while error > _AIM and density <= _FINEST:
            points = np.arange(-np.ceil(_REACH * density), _REACH * density + 0.5) / density
            known |= {x: chances(mean + factor[0] * x) for x in points.tolist() if x not in known}
            weights = np.exp(-(points**2) / 2)
            before, total = total, np.tensordot(weights / weights.sum(), [known[x] for x in points.tolist()], 1)
            error, density = np.abs(total - before).max(), 2 * density
    if not error < _VISIBLE:
        warn(f"The mean over the random effects has a numerical error of {error:.1g}. Check it against sam.simulate.")
    return np.asarray(total)
