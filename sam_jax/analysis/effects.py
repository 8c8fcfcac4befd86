"""After a fit with random effects: those of each series, and means over them."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.quadrature import normal_points
from sam_jax.report import plots
from sam_jax.report.tables import frame

_REACH = 5.0  # A mean over one effect reads its normal law out to so many standard deviations.
_FINEST = 128  # It takes at most so many points in each of them.
_COPIES = 4  # A mean over several effects takes so many scrambled Sobol sets, whose spread shows its error.
_POINTS = 32  # In each set.
_AIM = 1e-4  # The error at which a mean over one effect is done.


def table(fitted: Fitted) -> Any:
    model = require_mixed(fitted.model)
    seen = fitted.observations
    order = [*seen.appearance]
    law = fitted.effects("moments")
    value, sd = law.moments(law.values)
    pairs = (((name, value[order, j]), (f"se({name})", sd[order, j])) for j, name in enumerate(model.effects))
    return frame("series", [seen.names[k] for k in order], dict(column for pair in pairs for column in pair))


def caterpillar(fitted: Fitted, level: float, ax: Any) -> Any:
    """The intervals are symmetric on the free scale."""
    model = require_mixed(fitted.model)
    seen = fitted.observations
    law = fitted.effects("moments")
    mean, sd = law.moments(law.effects)
    value = law.moments(law.values)[0]
    theta = fitted.of_series(np.arange(len(seen.names)))
    reach = NormalDist().inv_cdf((1 + level) / 2) * sd
    low, high = (model.with_effects(theta, [*(mean + side * reach).T])[:, model.positions] for side in (-1, 1))
    return plots.caterpillar_figure(model.effects, seen.names, value, low, high, theta[:, model.positions], level, ax)


def at_a_draw(fitted: Fitted) -> Fitted:
    """With one draw of each series' effects from their conditional law.

    Under the model, the data and that draw have the joint law of the data and the true effects. So residuals at it are
    independent standard normals (Waagepetersen, 2006), at the cost of a fit without effects.
    """
    if not fitted.model._spreads or np.isnan(fitted.llf):
        return fitted
    law = fitted.effects("laws")
    rng = np.random.default_rng([*fitted.key, 7])
    return fitted.given_effects(np.array([own[law.drawn(k, 1, rng)[0]] for k, own in enumerate(law.theta)]))


def normal_mean(chance: Callable[[Host], Host], mean: Host, factor: Host) -> Host:
    """The mean over the normal law of the effects of a function that gives a chance and its error, and that mean's."""
    if len(mean) == 1:
        return _mean_on_a_line(lambda x: chance(mean + factor[0] * x))
    sets = (normal_points(np.random.default_rng(copy), _POINTS, len(mean)) for copy in range(_COPIES))
    means = np.array([np.mean([chance(mean + factor @ x) for x in points], axis=0) for points in sets])
    return np.asarray(means.mean(axis=0) + np.array([0.0, 3 * means[:, 0].std(ddof=1) / _COPIES**0.5]))


def _mean_on_a_line(chance: Callable[[float], Host]) -> Host:
    """By the trapezoidal rule, which is halved wherever the chance changes. Weak noise makes that nearly a step."""
    points = np.arange(-_REACH, _REACH + 1)
    table = np.array([*map(chance, points.tolist())])
    total = np.full(2, np.inf)
    while True:
        weights = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
        before = total
        total = weights @ table
        changes = np.abs(np.diff(table[:, 0]))
        unresolved = weights[1:] @ (changes * (changes > 0.5))  # Two rules could agree by chance on a step.
        error = abs(total[0] - before[0]) + unresolved
        if error < max(_AIM, total[1]) or points[1] - points[0] <= 1 / _FINEST:
            return np.asarray(total + np.array([0.0, error]))
        middles = (points[1:] + points[:-1]) / 2
        between = (table[1:] + table[:-1]) / 2
        for k in np.flatnonzero((changes + between[:, 1]) * weights[1:] > _AIM**2):
            between[k] = chance(middles[k])
        points, table = (
            np.insert(old, np.arange(1, len(old)), new, axis=0) for old, new in ((points, middles), (table, between))
        )
