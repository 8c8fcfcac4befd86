"""`smooth` and `filter`, for every kind of model with hidden states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.between import checked_times
from sam_jax.analysis.laws import Laws
from sam_jax.analysis.lines import chosen_series
from sam_jax.analysis.mixtures import mixed_laws
from sam_jax.analysis.states import States
from sam_jax.analysis.table import analyses_of
from sam_jax.arguments import check_levels
from sam_jax.fitting.estimate import Fitted
from sam_jax.numerics.indexing import concatenated, run_begins, take
from sam_jax.numerics.small import deviations
from sam_jax.report.figures import Lines


def hidden_states(fitted: Fitted, smoothed: bool, quantiles: Any, times: Any, series: Any) -> States:
    """With `times` and `series` as a user gives them."""
    seen = fitted.observations
    chosen = sorted(chosen_series(seen, series))
    if times is not None:
        return states_on(fitted, smoothed, quantiles, dict.fromkeys(chosen, checked_times(seen, times)))
    return states_on(fitted if series is None else fitted.only(np.isin(seen.series, chosen)), smoothed, quantiles, {})


def states_on(fitted: Fitted, smoothed: bool, quantiles: Any, grids: Mapping[int, Host]) -> States:
    """For some series, by number, at the times of their `grids`. Without any, at all observed times."""
    analyses = analyses_of(fitted.model)
    seen = fitted.observations
    data, same_scale = analyses.shown_data(fitted)
    names = getattr(fitted.model._individual, "states", ())
    rows = seen.fresh | (seen.steps > 0) | bool(names)  # A system may jump between two rows of one time.
    shown = data.only(rows)
    if grids:
        series = np.repeat([*grids], [*map(len, grids.values())])
        fresh = run_begins(series)
        shown = Lines(np.concatenate([*grids.values()]), series, fresh, ~fresh, series, *data[5:8])

    def laws_of(given: Fitted, levels: Host) -> Laws:
        if not grids:
            return take(analyses.laws_on_rows(given, smoothed, levels), rows)
        return concatenated([analyses.laws_at(given, smoothed, levels, *grid) for grid in grids.items()])

    levels = check_levels(quantiles)
    laws = mixed_laws(fitted, smoothed, levels, shown, laws_of) if fitted.model._spreads else laws_of(fitted, levels)
    own = slice(None) if names else 0
    return States(
        shown.times,
        laws.mean[:, own],
        deviations(laws.covariance)[:, own],
        levels,
        np.moveaxis(laws.quantiles[:, own], -1, 0),
        laws.absorbed,
        np.array(seen.names, object)[shown.series],
        f"The hidden state{'s' * bool(names)}, given {'all observations' if smoothed else 'the observations so far'}",
        shown,
        data,
        same_scale,
        seen,
        laws.covariance,
        names,
    )
