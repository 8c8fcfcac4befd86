"""The library's filters, each laid out for a series at a pilot θ and at some level of refinement."""

import dataclasses
import functools

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.domain import Edge
from sam_jax.densities.spectral.mesh import PANELS
from sam_jax.densities.spectral.subdomain import LARGEST, Subdomain
from sam_jax.densities.stepped import extremes
from sam_jax.filters import flow, local, moving
from sam_jax.filters.cells import Span
from sam_jax.filters.chain import ChainFilter, ChainNodes, ChainSettings
from sam_jax.filters.initial import initial_windows, no_stationary_law
from sam_jax.filters.linear import LinearForm
from sam_jax.filters.mesh import FilterGrid, MeshFilter, MeshSettings
from sam_jax.filters.proxy import smoothed_walk
from sam_jax.filters.refinement import with_short_steps
from sam_jax.filters.runs import Recipe, Run
from sam_jax.filters.timeline import HiddenSeries, Timeline, Window
from sam_jax.filters.windows import drop_at, reach, windows, within_reach
from sam_jax.models.base import named_params, with_inputs
from sam_jax.models.gaussian import gaussian_scale, linear
from sam_jax.numerics.scales import from_line
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import few_sizes

_FEWEST_ELEMENTS = 9  # Each size of mesh must compile, so a series uses none smaller than this.

CHAINS = (
    ((28, 56, 112), 4),
    ((48, 96, 192), 8),
    ((88, 176, 352), 16),
    ((192, 384, 768), 32),
    ((384, 768, 1536), 64),
)
"""At each level: the cells of each chain, and the pieces of a step in the coarsest."""


_LARGEST_MATRIX = 400  # With more cells, squaring a transition matrix costs more than stepping through a series.

_SPARE = 0.55
"""The demand for elements is made for a point mass. The filter's laws are smoother, and this share of it serves."""

_ONE_SIDED = 4.0  # A path that is held at one end only goes as far as a bridge over this many times its step.
_FIRST_WIDTHS = 3.0  # A diffuse first state may lie this many widths from its observation, and more at each level.


def with_windows(series: HiddenSeries, theta: Host, level: int) -> tuple[Timeline, Window]:
    """The times with the windows that a filter cannot work out for itself, and the windows of the observations.

    As a rule they depend on the noise alone, so the nodes of a random effect share them.
    """
    model = series.model
    line = series.line
    drop = drop_at(level)
    key = drop, *theta[len(model.dynamics.param_names) * (model.initial != "stationary") :]
    if key not in series.windows:
        around = windows(model, theta, line, drop)
        initial = initial_windows(model, theta, line, around, drop)
        series.windows[key] = line._replace(window=None if model.noise.scale else around, initial=initial), around
    return series.windows[key]


def kalman_run(series: HiddenSeries, theta: Host, level: int) -> Run:
    model = series.model
    line = series.line
    if model.initial == "stationary" and (scale := gaussian_scale(model.dynamics)):
        p = with_inputs(model, named_params(model, theta), line.steps.inputs[:, 0, line.fresh])
        if not np.all(np.asarray(linear(model.dynamics, scale, p).kappa) > 0):
            raise no_stationary_law(model, "it does not revert to a mean")
    return Run(
        Recipe(LinearForm, level),
        series,
        theta,
        line,
        cost=0.2 + len(line.fresh) * 4**level / 2000,
        next_level=functools.partial(kalman_run, series, level=level + 1) if model.reads_time else None,
    )


def local_run(series: HiddenSeries, theta: Host, level: int) -> Run:
    return Run(
        Recipe(local.LocalFilter, level),
        series,
        theta,
        with_windows(series, theta, level)[0],
        cost=len(series.line.fresh) * (0.05 + local.points(series.model, level) / 2000),
        next_level=lambda theta: local_run(series, theta, level + 1),
        too_coarse_for_laws=level == 0,
    )


def moving_run(series: HiddenSeries, theta: Host, longest: float, size: int = 0) -> Run:
    line = with_windows(series, theta, size)[0]
    cut = with_short_steps(dataclasses.replace(series, line=line), longest * series.segments.length.mean())
    return Run(
        Recipe(moving.MovingFilter, size),
        cut,
        theta,
        cut.line,
        cost=len(cut.line.fresh) * (1 + size) / 10,
        next_level=lambda theta: moving_run(series, theta, longest / 2, 1),
        is_cut=True,
    )


def flow_run(series: HiddenSeries, theta: Host, level: int) -> Run:
    panels, pieces = flow.LEVELS[level]
    return Run(
        Recipe(flow.FlowFilter, level),
        series,
        theta,
        with_windows(series, theta, 0)[0],
        cost=len(series.line.fresh) * panels * pieces / 600,
        next_level=lambda theta: flow_run(series, theta, level + 1),
    )


def chain_settings(sizes: tuple[int, ...], pieces: int, varies: bool, steps: Host) -> tuple[ChainSettings, Host, float]:
    """With the median of these steps, and the cost."""
    median = np.asarray(np.quantile(steps, 0.5, method="lower"))
    matrix = not varies and sizes[-1] <= _LARGEST_MATRIX
    others = np.count_nonzero(np.abs(steps / median - 1) >= ROUNDING)
    doublings = few_sizes(np.log2(steps.max() / median) + 0.01, 2, 2) if matrix and others else 0
    solves = (others if matrix else 2 * len(steps)) * pieces * sizes[-1] / sizes[0]
    cost = matrix * (sizes[-1] / 60) ** 3 + sizes[-1] * (len(steps) + solves) / 4000
    return ChainSettings(sizes, pieces, False, matrix, doublings), median, float(cost)


def chain_run(series: HiddenSeries, theta: Host, level: int) -> Run:
    sizes, pieces = CHAINS[level]
    line, around = with_windows(series, theta, 0)
    span = Span(series, theta, around, level)
    settings, step, cost = chain_settings(sizes, pieces, series.varies, series.segments.length)
    return Run(
        Recipe(ChainFilter, settings),
        series,
        theta,
        line._replace(window=around),
        ChainNodes(np.concatenate([*map(span.nodes, sizes)]), span.on_boundary, step),
        cost=cost,
        next_level=lambda theta: chain_run(series, theta, level + 1),
        cancels=span.stiff,
    )


def _range(series: HiddenSeries, theta: Host, around: Window, level: int) -> tuple[Host, float]:
    """The states that the filter's means span, and the variance of its laws as a time of the diffusion."""
    model = series.model
    space = model.dynamics.state_space
    line = series.line
    z = within_reach(around.centre, space)
    slope = from_line(z, space, np)[1]
    p = with_inputs(model, named_params(model, theta), line.steps.inputs[:, 0])
    rate = np.nan_to_num((np.asarray(model.diffusion(around.centre, p)) / slope) ** 2, nan=1.0)
    noise = (around.width / slope) ** 2
    walk = rate * line.steps.length[0]
    means = [smoothed_walk(z, noise, np.where(line.fresh, np.inf, walk + ROUNDING * noise))]
    if model.initial == "diffuse":
        means += [(z + side * (_FIRST_WIDTHS + level) * np.sqrt(noise))[line.fresh] for side in (-1, 1)]
    means += [z[line.flags(model).any(axis=0)]]
    states = from_line(np.clip(np.concatenate(means), *reach(space)), space, np)[0]

    return np.array([states.min(), states.max()]), float(np.quantile(noise / np.sqrt(1 + noise / walk) / rate, 0.9))


def mesh_run(series: HiddenSeries, theta: Host, level: int, beyond: int = 0) -> Run | None:
    """None if no mesh serves. One with more elements than `beyond`, if that is given, serves as a check."""
    dynamics = series.model.dynamics
    segments = series.segments
    times = len(series.line.fresh)
    line, around = with_windows(series, theta, beyond)
    states, memory = _range(series, theta, around, level)
    count = len(dynamics.param_names)
    spans = np.array([segments.length.min(), _ONE_SIDED * (segments.length.max() + memory)])
    moments = extremes(dynamics, theta[:count], segments, states)
    subdomain = Subdomain.of(dynamics, moments, np.arange(2), Transitions(states, states, spans), level)
    if not (beyond or _SPARE * subdomain.demand <= LARGEST):
        return None
    subdomain = subdomain.sized(max(_SPARE * subdomain.demand, beyond + 1, _FEWEST_ELEMENTS))
    cells = subdomain.cells
    for side, end in zip(cells.domain.sides, subdomain.scan.ends, strict=True):
        if side.edge == Edge.LAYER or (side.edge == Edge.REGULAR and end.absorbs):
            return None
    coordinate = cells.domain.coordinate
    return Run(
        Recipe(MeshFilter, MeshSettings(coordinate.space, min(beyond, 1))),
        series,
        theta,
        line,
        FilterGrid(
            cells.mesh([False] * 2, segments.length.max()),
            cells.edges[PANELS:-PANELS],
            np.array(coordinate[1:], float),
            moments[0, count:],
        ),
        cost=(cells.elements / 4) ** 2.2 + times * cells.elements * 0.01,
        next_level=lambda theta: mesh_run(series, theta, level + 1, cells.elements),
        mesh=subdomain,
        cancels=True,
    )
