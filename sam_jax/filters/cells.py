"""Where a birth-death chain has its nodes: across the data, and evenly on the scale on which the noise has unit size.

1. Lamperti's transform η is tabulated at the pilot.
2. The ends lie past the data, by what the noise, a bridge between two rows and the first law may add.
3. The nodes are even in η among the data, and thin out beyond. A share is spread by z, which is dense near a boundary.

The nodes depend on θ only through the shape of σ, so one grid serves a whole search.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.spectral.coefficients import on_host
from sam_jax.filters.initial import initial_windows
from sam_jax.filters.timeline import HiddenSeries, Window
from sam_jax.filters.windows import within_reach
from sam_jax.models.first_law import V0
from sam_jax.numerics.indexing import running_trapezoid
from sam_jax.numerics.scales import REAL, from_line, to_line

_BOTH_SIDES = np.array([[-1.0], [1.0]])
_TABLE = np.linspace(-1, 1, 1001)  # The points at which σ is read, before they are stretched.
_FARTHEST = 60.0  # The table ends this far from the data where z is a logarithm, and otherwise so many of their ranges.
_STEEPEST = 10.0  # Where σ has a zero, nodes are at most this many times closer than among the data.

_WIDTHS = 3.0  # The grid reaches so many widths of the noise past every observation, and half a width more each level.
_FIRST_WIDTHS = 4.5  # The same for a diffuse first state, which nothing else confines.
_FIRST_DROP = 40 / 3  # It reaches to where a first law with a long tail has fallen this far, and further at each level.
_LEAST_MARGIN = 0.4  # Between observations a path goes past the data, by at least this share of their range.
_BRIDGE = 2.0  # It goes as far as this many √t, four standard deviations of a bridge, but at most twice that share.
_PAST_A_LIMIT = 8 / 3  # It goes further past a limit: so many ranges, times the root of the share that is censored.
_CORE = 1.5  # Nodes are even within so many standard deviations of the state, and thin out beyond.
_OUTLYING = 0.7  # They are also even over this share of the way to the farthest state.
_BY_STATE = (0.25, 0.7)  # Such a share of the nodes is spread by z, for noise that is relative next to a boundary.
_ORDERS = (8.0, 20.0)  # It grows as the range of the data's logarithms goes from one of these to the other.
_BEYOND = 3.0  # Those nodes end so far past the data, in z. Nearer to a boundary, rounding would leak mass.
_LEAST_SHARE = 1 / 16  # The state's variance is taken to be at least this share of the data's.
_NUDGE = 1e-10  # A node on a boundary lies this share of its cell inside, where the model can be differentiated.


class _Scale(NamedTuple):
    """A table of z = `to_line`(v), with η = ∫ dv/σ and its slope dη/dz, and the drift b/σ."""

    z: Host
    eta: Host
    rate: Host
    alpha: Host


class Span:
    """The stretch that the nodes cover, and how they are spread over it. Each `level` reaches further.

    Everything is measured in η, where a step of the time t spreads the state by √t.
    """

    def __init__(self, series: HiddenSeries, theta: Host, around: Window, level: int) -> None:
        """`around` holds the windows of the observations."""
        dynamics = series.model.dynamics
        self._series = series
        self._growth = 1 + level / 4
        space = dynamics.unbounded.state_space
        limits = within_reach(np.array(dynamics.state_space), space)
        centres = np.clip(to_line(around.centre, space, np), *limits)
        widths = np.minimum(around.width / from_line(centres, space, np)[1], np.inf if space == REAL else 2.0)
        windows = to_line(np.stack([around.low, around.high]), space, np)
        # After a count of 0, say, the window has no end, and a diffuse first law has an exponential tail.
        drop = _FIRST_DROP * self._growth
        first = series.line.fresh & (series.model.initial == "diffuse")
        endless = first & (np.abs(windows - centres) > 2 * drop * widths)
        counts = np.where(endless, drop, np.where(first, _FIRST_WIDTHS, _WIDTHS) + level / 2)
        wanted = np.clip(centres + _BOTH_SIDES * counts * widths, *windows)
        wanted = np.clip(np.append(wanted, _first_states(series, theta, around, drop)), *limits)

        self._scale = z, eta, rate, _ = _scale(series, theta, centres, np.ptp(wanted) / 2, limits)
        self._data = np.interp(centres, z, eta)
        self._noise = widths * np.interp(centres, z, rate)
        self._middle = np.median(self._data)
        self._extent = np.ptp(self._data) + np.median(self._noise)
        ends, self.on_boundary = self._ends(wanted.min(), wanted.max())
        near = z if space == REAL else np.clip(z, wanted.min() - _BEYOND, wanted.max() + _BEYOND)
        by_state = np.tanh((2 * near - centres.min() - centres.max()) / (np.ptp(centres) + 2 * np.median(widths)))
        parts = (np.arcsinh((eta - self._middle) / self._core()), by_state)
        even = [(part - np.interp(ends[0], eta, part)) / np.ptp(np.interp(ends, eta, part)) for part in parts]
        share = np.interp(np.ptp(centres) * (space != REAL), _ORDERS, _BY_STATE)
        self.stiff = bool(share > _BY_STATE[0])  # Whether some rates are so high that their rounding shows.
        self._below = (1 - share) * even[0] + share * even[1]  # The share of the nodes below each z.

    def _ends(self, first: float, last: float) -> tuple[Host, Host]:
        """η at both ends, and whether each is a boundary. They take in at least these two values of z."""
        z, eta, *_ = self._scale
        series = self._series
        extent = self._extent
        bridge = _BRIDGE * np.sqrt(series.segments.length.max())
        margin = np.clip(bridge, _LEAST_MARGIN * extent, 2 * _LEAST_MARGIN * extent) * self._growth
        censored = [(series.line.flags(series.model) == side).any(axis=0).mean() for side in (-1, 1)]
        below, above = margin + extent * _PAST_A_LIMIT * np.sqrt(censored) * self._growth
        low = min(np.interp(first, z, eta), self._data.min() - below)
        high = max(np.interp(last, z, eta), self._data.max() + above)
        near = np.array([low - eta[0], eta[-1] - high]) < margin / 2
        on_boundary = near & np.isfinite(series.model.dynamics.state_space)
        # An infinite end of the state space may lie at a finite η.
        least, most = np.interp([first - 2 * (last - first), last + 2 * (last - first)], z, eta)
        return np.where(on_boundary, eta[[0, -1]], [max(low, least), min(high, most)]), on_boundary

    @cached_property
    def _offsets(self) -> Host:
        """How far from the middle each state must have been, whatever the noise did."""
        offsets = self._data - self._middle
        return np.sign(offsets) * np.maximum(np.abs(offsets) - _WIDTHS * self._noise, 0.0)

    def _core(self) -> float:
        """How far the nodes stay even. The state spreads less than the data do."""
        data = self._data.var()
        noise = np.median(self._noise) ** 2
        spread = np.sqrt(max(data - noise, _LEAST_SHARE * (data + noise)))
        return max(_CORE * spread, _OUTLYING * np.abs(self._offsets).max())

    @cached_property
    def coarseness(self) -> float:
        """How many cells a chain needs for those among the data to be as narrow as a step, or half the noise."""
        covered = self._data + _BOTH_SIDES * self._noise
        whole = np.ptp(covered) / np.ptp(np.interp(covered, self._scale.eta, self._below))
        return float(whole / max(np.sqrt(self._series.typical_step), np.median(self._noise) / 2))

    @property
    def fall(self) -> float:
        """How far the log of a stationary density falls over the first and the usual states. A transient's is large."""
        _, eta, _, alpha = self._scale
        logs = np.cumsum(2 * alpha * np.gradient(eta) * (np.abs(eta - self._middle) < self._extent))
        offsets = np.append(np.quantile(self._offsets, [0.05, 0.5, 0.95]), self._offsets[self._series.line.fresh])
        return float(np.ptp(np.interp(self._middle + offsets, eta, logs)))

    @cached_property
    def bending(self) -> float:
        """About the skewness that the drift gives to a step, at all but a tenth of the states."""
        _, eta, _, alpha = self._scale
        second = np.interp(self._data, eta, np.gradient(np.gradient(alpha, eta), eta))
        return float(np.quantile(np.abs(second), 0.9) * self._series.segments.length.mean() ** 1.5)

    def nodes(self, size: int) -> Host:
        """The states of a chain with so many cells, and one node more."""
        dynamics = self._series.model.dynamics
        z = np.interp(np.linspace(0, 1, size + 1), self._below, self._scale.z)
        v = from_line(z, dynamics.unbounded.state_space, np)[0]
        for end, inner, level, reached in zip((0, -1), (1, -2), dynamics.state_space, self.on_boundary, strict=True):
            if reached:
                gap = v[inner] - level
                v[end] = level + np.sign(gap) * max(_NUDGE * abs(gap), 2 * abs(np.spacing(level)))
        return v


def _first_states(series: HiddenSeries, theta: Host, around: Window, drop: float) -> Host:
    """Values of z between which the first state lies, if it is a parameter or has the stationary law."""
    model = series.model
    space = model.dynamics.unbounded.state_space
    states = theta[[model.param_names.index(V0)] if model.initial == "estimate" else []]
    if model.initial == "stationary" and (law := initial_windows(model, theta, series.line, around, drop / 1.5)):
        states = np.append(law.low, law.high)
    return to_line(states, space, np)


def _scale(series: HiddenSeries, theta: Host, centres: Host, half: float, limits: Host) -> _Scale:
    """Under the inputs in the middle of the series. The table is finest within `half` of the data's middle."""
    dynamics = series.model.dynamics
    segments = series.segments
    space = dynamics.unbounded.state_space
    far = _FARTHEST * (half if space == REAL else 1.0) + 2 * half
    z = np.unique(np.clip(np.median(centres) + half * np.sinh(_TABLE * np.arcsinh(far / half)), *limits))
    inputs = segments.at(dynamics.inputs, np.asarray(len(segments.end) // 2), 0.5)
    v, slope = from_line(z, space, np)
    drift, sigma = on_host(dynamics, np.append(theta[: len(dynamics.param_names)], inputs), v)
    rate = slope / np.abs(sigma)
    alpha = np.nan_to_num(drift / np.abs(sigma), posinf=0.0, neginf=0.0)
    usual = np.quantile(np.interp(centres, z, np.nan_to_num(rate, posinf=0.0)), 0.9)
    rate = np.fmin(rate, _STEEPEST * usual) if usual > 0 else np.ones(len(z))
    return _Scale(z, running_trapezoid(rate, z), rate, alpha)
