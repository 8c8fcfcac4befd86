"""Where a birth-death chain has its nodes: across the data, and evenly on the scale on which the noise has unit size.

The nodes depend on θ only through the shape of σ, so one grid serves a whole search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from sam_jax._types import Array, Host
from sam_jax.densities.spectral.coefficients import on_host
from sam_jax.filters.initial import initial_windows
from sam_jax.filters.timeline import HiddenSeries, Window
from sam_jax.filters.windows import reach
from sam_jax.models.latent import V0
from sam_jax.numerics.quadrature import REAL, from_line, to_line

_TABLE = np.linspace(-1, 1, 1001)  # The points at which σ is read, before they are stretched.
_FARTHEST = 60.0  # The table ends this far from the data where z is a logarithm, and otherwise so many of their ranges.
_STEEPEST = 10.0  # Where σ has a zero, nodes are at most this many times closer than among the data.

_WIDTHS = 2.5  # The grid reaches so many widths of the noise past every observation, and half a width more each level.
_FIRST_WIDTHS = 4.0  # The same for a diffuse first state, which nothing else confines.
_FIRST_DROP = 10.0  # It reaches to where a first law with a long tail has fallen this far, and further at each level.
_LEAST_MARGIN = 0.3  # Between observations a path goes past the data, by at least this share of their range.
_BRIDGE = 1.5  # It goes as far as this many √t, three standard deviations of a bridge, but at most twice that share.
_CORE = 1.5  # Nodes are even within so many standard deviations of the state, and thin out beyond.
_LEAST_SHARE = 1 / 16  # The state's variance is taken to be at least this share of the data's.
_NUDGE = 1e-10  # A node on a boundary lies this share of its cell inside, where the model can be differentiated.


class Cells(NamedTuple):
    """The nodes of chains of several sizes, one chain after another. A pytree."""

    states: Float[Array, " nodes"]
    on_boundary: Bool[Array, " 2"]  # Whether each end is one of the state space. Any other reflects.
    step: Float[Array, ""]  # The commonest length of a step.


class Span(NamedTuple):
    """The stretch that the nodes cover, as a table of z = `to_line`(v) against the share x of the nodes below it.

    `coarseness` is the width of the whole, if it were all as coarse as among the data, in units of the finer of the
    details that it must show: a step's spread, or failing that the noise's.
    """

    x: Host
    z: Host
    on_boundary: Host
    coarseness: float
    noise_share: float  # The width of the noise, as a share of that same whole.


def span_of(series: HiddenSeries, theta: Host, around: Window, level: int) -> Span:
    """`around` holds the windows of the observations. Each level reaches further."""
    model = series.model
    space, ends = model.dynamics.unbounded.state_space, np.array(model.dynamics.state_space)
    with np.errstate(all="ignore"):
        limits = np.clip(to_line(ends, space, np), *reach(space))
        centres = np.clip(to_line(around.centre, space, np), *limits)
        widths = np.minimum(around.width / from_line(centres, space, np)[1], np.inf if space == REAL else 2.0)
        windows = to_line(np.stack([around.low, around.high]), space, np)
    # After a count of 0, say, the window has no end, and a diffuse first law has an exponential tail.
    drop, first = _FIRST_DROP * (1 + level / 3), series.line.fresh & (model.initial == "diffuse")
    endless = first & (np.abs(windows - centres) > 2 * drop * widths)
    counts = np.where(endless, drop, np.where(first, _FIRST_WIDTHS, _WIDTHS) + level / 2)
    wanted = np.clip(centres + np.array([[-1], [1]]) * counts * widths, *windows)
    wanted = np.clip(np.append(wanted, _first_states(series, theta, around, drop)), *limits)
    middle, half = np.median(centres), np.ptp(wanted) / 2
    far = _FARTHEST * (half if space == REAL else 1.0) + 2 * half
    z = np.unique(np.clip(middle + half * np.sinh(_TABLE * np.arcsinh(far / half)), *limits))
    rate = _unit_rate(series, theta, *from_line(z, space, np))
    rate = np.fmin(rate, _STEEPEST * np.quantile(np.interp(centres, z, np.nan_to_num(rate)), 0.9))
    eta = np.append(0.0, np.cumsum(np.diff(z) * (rate[1:] + rate[:-1]) / 2))

    data, noise = np.interp(centres, z, eta), widths * np.interp(centres, z, rate)
    extent, steps = np.ptp(data) + np.median(noise), series.segments.length
    margin = np.clip(_BRIDGE * np.sqrt(steps.max()), _LEAST_MARGIN * extent, 2 * _LEAST_MARGIN * extent) * (1 + level / 3)
    low, high = np.interp([wanted.min(), wanted.max()], z, eta)
    low, high = min(low, data.min() - margin), max(high, data.max() + margin)
    on_boundary = np.isfinite(ends) & np.array([low < eta[0] + margin / 2, high > eta[-1] - margin / 2])
    # An infinite end may lie at a finite distance on this scale.
    least, most = np.interp([wanted.min() - 3 * half, wanted.max() + 3 * half], z, eta)
    low, high = np.where(on_boundary, eta[[0, -1]], [max(low, least), min(high, most)])

    core = _CORE * np.sqrt(max(data.var() - np.median(noise) ** 2, _LEAST_SHARE * (data.var() + np.median(noise) ** 2)))
    x, first, last = (np.arcsinh((part - np.median(data)) / core) for part in (eta, low, high))
    whole = (last - first) * np.hypot(core, data.std())
    detail = max(np.sqrt(np.median(steps)), np.median(noise) / 2)
    return Span((x - first) / (last - first), z, on_boundary, float(whole / detail), float(np.median(noise) / whole))


def _first_states(series: HiddenSeries, theta: Host, around: Window, drop: float) -> Host:
    """Values of z between which the first state lies, if it is a parameter or has the stationary law."""
    model, space = series.model, series.model.dynamics.unbounded.state_space
    states = theta[[model.param_names.index(V0)] if model.initial == "estimate" else []]
    if model.initial == "stationary" and (law := initial_windows(model, theta, series.line, around, drop / 1.5)):
        states = np.append(law.low, law.high)
    with np.errstate(all="ignore"):
        return to_line(states, space, np)


def _unit_rate(series: HiddenSeries, theta: Host, states: Host, slope: Host) -> Host:
    """dη/dz, under the inputs in the middle of a typical step."""
    dynamics, segments = series.model.dynamics, series.segments
    inputs = segments.at(dynamics.inputs, np.asarray(len(segments.end) // 2), 0.5)
    sigma = on_host(dynamics, np.append(theta[: len(dynamics.param_names)], inputs), states)[1]
    with np.errstate(all="ignore"):
        rate = slope / np.abs(sigma)
    return np.where(rate > 0, rate, np.nan) if np.isfinite(rate).any() else np.ones(len(states))


def cells_of(series: HiddenSeries, span: Span, sizes: Sequence[int]) -> Cells:
    """Each chain has so many cells, and one node more."""
    dynamics, chains = series.model.dynamics, []
    for size in sizes:
        v = from_line(np.interp(np.linspace(0, 1, size + 1), span.x, span.z), dynamics.unbounded.state_space, np)[0]
        for end, inner, level, reached in zip((0, -1), (1, -2), dynamics.state_space, span.on_boundary, strict=True):
            if reached:
                v[end] = level + np.sign(v[inner] - level) * max(_NUDGE * abs(v[inner] - level), 2 * np.spacing(level))
        chains.append(v)
    return Cells(np.concatenate(chains), span.on_boundary, np.asarray(series.commonest_step))
