"""The order in which the filters are worth trying for a series. `selection` takes the first that is accurate."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.splitting import Splitting
from sam_jax.filters import flow, local, moving
from sam_jax.filters.candidates import (
    CHAINS,
    chain_run,
    flow_run,
    kalman_run,
    local_run,
    mesh_run,
    moving_run,
    with_windows,
)
from sam_jax.filters.cells import Span
from sam_jax.filters.linear import is_linear_normal
from sam_jax.filters.runs import Run
from sam_jax.filters.timeline import HiddenSeries, Window
from sam_jax.filters.windows import is_log_concave, windows
from sam_jax.models.base import named_params, with_inputs
from sam_jax.models.gaussian import gaussian_scale

_KALMAN_LEVELS = 6  # The levels of quadrature in time that Kalman's filter may try.
_MESH_LEVELS = 3  # The levels of refinement that a mesh may try.
_CHEAP_LEVEL = 2  # Where densities have a closed form, fewer local nodes than this level has save too little.
_COARSE = 64.0  # Past this coarseness, as in a long trend, the cheap chains seldom reach the tolerance.
_MOST_FOR_CHAINS = 600  # Over more times their errors add up, and a mesh reaches the tolerance at less cost.
_CHEAP_CHAINS = 1  # The last level of chains that costs less than a mesh or local nodes.
_MILD = 0.3  # Where the drift bends more over a step, moving nodes seldom reach the tolerance.
_TRANSIENT = 8.0  # Where the stationary density falls further, a sum over modes loses too many digits.
_NO_WANDERING = 1e-3  # A state that wanders less changes no log-likelihood by more than 10⁻⁶.


def wandering(series: HiddenSeries, theta: Host, around: Window | None = None) -> float:
    """How far its own noise could take the state over a whole series, in widths of an observation's noise."""
    model = series.model
    line = series.line
    around = around or windows(model, theta, line)
    p = with_inputs(model, named_params(model, theta), line.steps.inputs[:, 0])
    duration = np.bincount(np.cumsum(line.fresh), line.steps.length[0]).max()
    return float(np.nanmax(np.abs(np.asarray(model.diffusion(around.centre, p))) / around.width) * np.sqrt(duration))


def _kalman_runs(series: HiddenSeries, theta: Host) -> Iterator[Run]:
    return (kalman_run(series, theta, level) for level in range(_KALMAN_LEVELS if series.model.reads_time else 1))


def _has_one_peak(series: HiddenSeries, theta: Host) -> bool:
    """Local nodes could miss a second peak that a user's noise makes."""
    return series.model.noise.one_peak or is_log_concave(series.model, theta, series.line)


def _moving_runs(series: HiddenSeries, theta: Host, span: Span) -> Iterator[Run]:
    """Those whose steps are cut short enough to be mild."""
    return (moving_run(series, theta, longest) for longest in moving.LONGEST if span.bending * longest**1.5 < _MILD)


def _suits_moving_nodes(series: HiddenSeries, theta: Host, span: Span) -> bool:
    """Whether the steps are mild, and a chain would be slow: with rates that change, or with many cells."""
    is_slow = series.varies or span.fall > _TRANSIENT or span.coarseness > _COARSE
    dynamics = series.model.dynamics
    return is_slow and span.bending < _MILD and dynamics.unbounded is dynamics and _has_one_peak(series, theta)


def runs_for_lanes(series: HiddenSeries, theta: Host, pooled: bool) -> Iterator[Run]:
    """Those of a filter that needs no grid, and so can take many series at once. There may be none.

    A `pooled` panel would need only one grid, so it keeps to the filter that one series gets.
    """
    dynamics = series.model.dynamics
    if is_linear_normal(series.model):
        return _kalman_runs(series, theta)
    if dynamics.unbounded is not dynamics or not _has_one_peak(series, theta):
        return iter(())
    if gaussian_scale(dynamics):
        return (local_run(series, theta, level) for level in range(1, local.FINEST + 1))
    span = Span(series, theta, with_windows(series, theta, 0)[1], 0)
    return _moving_runs(series, theta, span) if not pooled or _suits_moving_nodes(series, theta, span) else iter(())


def candidates_for(series: HiddenSeries, theta: Host, meshes_first: bool = False) -> list[Iterable[Run | None]]:
    """Each filter's runs, from the coarsest. As a rule the sturdy chains come first."""
    model = series.model
    if is_linear_normal(model) and not meshes_first:
        return [_kalman_runs(series, theta)]
    around = with_windows(series, theta, 0)[1]
    span = Span(series, theta, around, 0)
    transient = span.fall > _TRANSIENT
    levels = [level for level in range(transient, len(CHAINS) - 1) if span.coarseness <= CHAINS[level][0][1]]
    chains = (chain_run(series, theta, level) for level in levels)
    if model.parameters.edges and wandering(series, theta, around) < _NO_WANDERING:
        flows = (flow_run(series, theta, level) for level in range(len(flow.LEVELS) - 1))
        return [chains] if model.initial == "stationary" else [flows, chains]

    closed_form = local.transition_formula(model, 0).name != Splitting.name
    nodes = (local_run(series, theta, level) for level in range(_CHEAP_LEVEL * closed_form, local.FINEST + 1))
    has_a_mesh = not (series.varies or model.first_law.parameter)
    meshes = (mesh_run(series, theta, level) for level in range(_MESH_LEVELS) if has_a_mesh)
    if meshes_first:
        return [meshes, chains, nodes]
    suited = (series.varies or closed_form or transient) and _has_one_peak(series, theta)
    if suited and gaussian_scale(model.dynamics) and model.noise.censored is None:  # They are then nearly exact.
        return [nodes, chains, meshes]
    mild = _moving_runs(series, theta, span) if not closed_form and _suits_moving_nodes(series, theta, span) else ()
    few = span.coarseness <= _COARSE and (series.varies or len(series.line.fresh) <= _MOST_FOR_CHAINS)
    quick_chains = itertools.islice(chains, few * sum(level <= _CHEAP_CHAINS for level in levels))
    return [mild, quick_chains, *([nodes, meshes] if suited else [meshes, nodes]), chains]
