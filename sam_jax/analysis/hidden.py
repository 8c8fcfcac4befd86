"""`smooth`, `filter` and `draw_states`, for every kind of model with hidden states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.lines import chosen_series
from sam_jax.analysis.mixtures import mixed_laws
from sam_jax.analysis.predictive.base import Laws
from sam_jax.analysis.predictive.table import predictive
from sam_jax.analysis.states import States
from sam_jax.arguments import check_levels, check_paths, key_words
from sam_jax.data.calendar import checked_times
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

    seen = fitted.observations
    data, same_scale = predictive(fitted).shown_data()
    names = getattr(fitted.model.individual, "states", ())
    rows = seen.fresh | (seen.steps > 0) | bool(names)  # A system may jump between two rows of one time.
    shown = data.only(rows)
    if grids:
        series = np.repeat([*grids], [*map(len, grids.values())])
        fresh = run_begins(series)
        shown = Lines(np.concatenate([*grids.values()]), series, fresh, ~fresh, series, *data[5:8])

    def laws_of(given: Fitted, levels: Host) -> Laws:
        if not grids:
            return take(predictive(given).laws(smoothed, levels), rows)
        return concatenated([predictive(given).laws_at(smoothed, levels, *grid) for grid in grids.items()])

    levels = check_levels(quantiles)
    laws = mixed_laws(fitted, smoothed, levels, shown, laws_of) if fitted.model.effects else laws_of(fitted, levels)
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


def drawn_paths(fitted: Fitted, series: int, times: Host, paths: int, seed: int) -> Host:
    """With paths first, and for a system the states last. With random effects, each path has a draw of those."""
    key = key_words(seed)
    count = check_paths(paths, len(times))
    if fitted.model.effects:
        fitted = fitted.only(fitted.observations.series == series)
        law = fitted.effects("laws")
        rng = np.random.default_rng(key)
        nodes = np.unique(law.drawn(series, count, rng), return_counts=True)
        at_nodes = [
            predictive(fitted.given_effects(law.theta[:, node])).paths(series, times, share, [*key, node])
            for node, share in zip(*nodes, strict=True)
        ]
        drawn = rng.permutation(np.hstack(at_nodes), axis=1)
    else:
        drawn = predictive(fitted).paths(series, times, count, key)
    return drawn.swapaxes(0, 1) if fitted.model.dim else drawn[..., 0].T
