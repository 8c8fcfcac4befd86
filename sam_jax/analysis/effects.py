"""After a fit with random effects: those of each series, and means over them."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import stream
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.quadrature import normal_points, normal_reach
from sam_jax.numerics.tolerances import NORMAL_REACH
from sam_jax.report import plots
from sam_jax.report.tables import frame

_COPIES = 4  # A mean over several effects takes so many scrambled Sobol sets, whose spread shows its error.
_POINTS = 32  # In each set.
_AIM = 1e-3  # The error at which a mean over one effect is done.


def table(fitted: Fitted) -> Any:
    model = require_mixed(fitted.model)
    seen = fitted.observations

    law = fitted.effects("moments")
    value, sd = law.moments(law.values)
    columns = dict[str, Host]()
    for j, name in enumerate(model.effects):
        columns |= {name: value[:, j], f"se({name})": sd[:, j]}
    return frame("series", seen.names, columns).iloc[[*seen.appearance]]


def caterpillar(fitted: Fitted, level: float, ax: Any) -> Any:
    """The intervals are symmetric on the free scale."""
    model = require_mixed(fitted.model)
    seen = fitted.observations
    law = fitted.effects("moments")
    mean, sd = law.moments(law.effects)
    value = law.moments(law.values)[0]
    theta = fitted.of_series(np.arange(len(seen.names)))
    reach = normal_reach(level) * sd
    low, high = (model.with_effects(theta, mean + side * reach)[:, model.positions] for side in (-1, 1))
    return plots.caterpillar_figure(model.effects, seen.names, value, low, high, theta[:, model.positions], level, ax)


def at_a_draw(fitted: Fitted) -> Fitted:
    """With one draw of each series' effects from their conditional law.

    Under the model, the data and that draw have the joint law of the data and the true effects. So residuals at it are
    independent standard normals (Waagepetersen, 2006), at the cost of a fit without effects.
    """
    if not fitted.model.effects or np.isnan(fitted.llf):
        return fitted
    law = fitted.effects("laws")
    rng = stream(fitted.key, 7)
    return fitted.given_effects(np.array([own[law.drawn(k, 1, rng)[0]] for k, own in enumerate(law.theta)]))


def normal_mean(chance: Callable[[Host], Host], mean: Host, factor: Host) -> Host:
    """The mean over the normal law of the effects of a function that gives a chance and its error, and that mean's."""
    from scipy.integrate import quad_vec

    def weighted(x: float) -> Host:
        return chance(mean + factor[0] * x) * NormalDist().pdf(x)

    if len(mean) == 1:  # Weak noise makes the chance nearly a step, so the rule adapts.
        total, error = quad_vec(weighted, -NORMAL_REACH, NORMAL_REACH, epsabs=_AIM, limit=16, quadrature="gk15")
    else:
        sets = (normal_points(np.random.default_rng(copy), _POINTS, len(mean)) for copy in range(_COPIES))
        means = np.array([np.mean([chance(mean + factor @ x) for x in points], axis=0) for points in sets])
        total = means.mean(axis=0)
        error = 3 * means[:, 0].std(ddof=1) / _COPIES**0.5
    return np.array([total[0], total[1] + error])
