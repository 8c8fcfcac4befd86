"""The score of each term of a fit, and the covariance that allows for their correlation along a series.

    cov = Bₙ⁻¹ (Γ₀ + Σₖ (1 − k/(L + 1)) (Γₖ + Γₖᵀ)) Bₙ⁻¹,      Γₖ = Σᵢ sᵢ sᵢ₋ₖᵀ

See Newey and West (1987), and for the default L, Newey and West (1994).
"""

from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.optimize.covariance import Covariance, without_errors


def scores(fitted: Fitted) -> Float[Host, "terms params"]:
    """With `by=`, a term has no score in the parameters of other groups."""
    problems = fitted.problems(5)
    seen = fitted.observations
    each = problems.for_each_transition(problems.method.scores, fitted.theta)
    table = np.zeros((len(seen.ends), len(fitted.theta)))
    np.put_along_axis(table, fitted.groups.of_series(seen.series_of_terms), each.T, axis=1)
    return table


def checked_lags(seen: Observations, maxlags: Any) -> int:
    if maxlags is None:
        return int(4 * (len(seen.ends) / max(len(seen.series_with_terms), 1) / 100) ** (2 / 9))
    if not isinstance(maxlags, Integral) or isinstance(maxlags, bool) or maxlags < 0:
        raise ModelError(f"maxlags must be a whole number of at least 0, or None, not {maxlags!r}.")
    return int(maxlags)


def hac(observed: Covariance, scores: Host, seen: Observations, maxlags: Any) -> Covariance:
    """`observed` is Bₙ⁻¹. A parameter that has no standard error there has none here."""
    bread = np.array(observed)
    series = seen.series_of_terms
    lags = checked_lags(seen, maxlags)
    variances = bread.diagonal().copy()
    used = np.isfinite(variances) & (variances > 0)
    influence = scores[:, used] @ bread[np.ix_(used, used)]
    total = influence.T @ influence
    for lag in range(1, min(lags + 1, np.bincount(series).max())):
        same = series[lag:] == series[:-lag]
        product = influence[lag:][same].T @ influence[:-lag][same]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    covariance = np.zeros_like(bread)
    covariance[np.ix_(used, used)] = total
    return without_errors(covariance, variances)
