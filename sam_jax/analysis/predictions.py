"""`fitted`: each observation beside what the model expected of it, given the values before it."""

from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import lines_of
from sam_jax.analysis.predictive.table import predictive
from sam_jax.analysis.residuals import normal_scores
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.effects import require_mixed


def _for_both(fitted: Fitted) -> tuple[Host, Host]:
    """At the population's medians, and at the conditional means of each series' own parameters."""
    if not fitted.model.effects:
        return (same := predictive(fitted).predictions()), same
    medians = fitted.of_series(np.arange(len(fitted.observations.names)))[:, : len(fitted.model.individual.param_names)]
    law = fitted.effects("moments")
    own = medians.copy()
    own[:, require_mixed(fitted.model).positions] = law.moments(law.values)[0]
    population, individual = (predictive(fitted.given_effects(each)).predictions() for each in (medians, own))
    return population, individual


def predictions(fitted: Fitted) -> Any:
    """With the series in the order of the data."""
    import pandas as pd

    seen = fitted.observations
    values = np.column_stack([seen.values])
    residuals = np.column_stack([normal_scores(fitted)])
    table = np.full((3, *values.shape), np.nan)
    table[:, seen.ends] = *_for_both(fitted), residuals
    order = np.argsort(np.argsort(seen.appearance)[seen.series], kind="stable")
    place, column = np.nonzero(~np.isnan(values[order]))
    row = order[place]
    columns = {"series": np.array(seen.names, object)[seen.series[row]], "time": lines_of(seen).times[row]}
    if values.shape[1] > 1:
        columns["column"] = np.array(fitted.model.noise.columns, object)[column]
    columns["observed"] = values[row, column]
    columns |= zip(("population", "individual", "residual"), table[:, row, column], strict=True)
    if any(flags := fitted.model.wanted.censored):
        sides = np.array([seen.columns[name] if name else 0 * seen.times for name in flags], int)
        columns["censored"] = sides[column, row]
    return pd.DataFrame(columns)
