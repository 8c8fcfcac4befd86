"""Where the paths of some transitions go at the pilot, and how many elements each stretch of that needs.

Everything is read off a grid in a coordinate z, in which powers of the distance to a singular end are exponentials:

    x = ∫ dv/σ,      U = ∫ 2b/σ² dv,      speed density = e^U v′/σ²,      scale density = e^(−U) v′
"""

import enum
import math
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.spectral.coefficients import on_host
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import SIDES, End, ends
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.indexing import halfway, running_trapezoid, sums_outwards, sums_to_end
from sam_jax.numerics.scales import REAL, Interval, from_line, to_line

_INSIDE = 300  # Grid points across the data.
_OUTSIDE = 350  # Grid points on each side of them. All together fill one block.

_FIRST_OFFSET = 1e-8  # The first grid point past the data lies this far out, in z.
_FARTHEST = 230.0  # The last lies this far out where z is a logarithm, which keeps σ² inside the range of floats.
_FARTHEST_LINEAR = 40.0  # The same where z is an arcsinh.

_RESOLVED = 1e-13
"""A state nearer than this share to an end that is not 0 is lost to rounding."""

_LENGTH = 3.6
"""An element spans this many √t, which holds the shortest waves that outlive the step."""

_FALL = 14.0  # An element also spans at most this fall in the log of the speed or the scale density.
_WIDTH = 5.0  # It spans at most this many standard deviations of a well.

_SCALING = 2.2  # It spans at most this change in log dx/dz.
_SCALING_GROWTH = 0.4  # That limit grows at this rate as a singular end nears and the eigenfunctions flatten.

_GRADING = 1.2
"""The log of the largest ratio of two neighbours' sizes. The foot of a steep slope needs small elements too."""
_GRADED_PARTS = 24
"""Sizes are read over this many parts of the demand. On the grid itself they would hold its rounding."""

_STIFF = 0.1
"""Within this many √t of a singular end, rounding in the stiffness would outweigh the mass."""

_NEAR = 1.75
"""A bridge goes this many √t with a chance of e⁻⁶, so some draw of any estimator finds the model undefined there."""


_BY_Z = operator.attrgetter("z")


class Depth(NamedTuple):
    """How much is left out at the ends."""

    cost: float  # The domain is cut where paths go with a chance of exp(−cost).
    layer: float  # This many √t from a singular end, eigenfunctions are constant up to its square.
    penalty: float  # How much stiffer than its element an absorbing boundary is.


class Unmeshable(ModelError):
    """The model is not defined everywhere that the paths go. `near` says that they often go there."""

    near = False


class Coordinate(NamedTuple):
    """z: a logarithm or a logit between the singular ends of `space`, and an arcsinh if there are none."""

    space: Interval
    centre: Any
    scale: Any

    def z(self, v: Any, xp: ModuleType = np) -> Any:
        return xp.arcsinh((v - self.centre) / self.scale) if self.space == REAL else to_line(v, self.space, xp)

    def state(self, z: Any, xp: ModuleType = np) -> Any:
        low, high = self.space
        if self.space == REAL:
            return self.centre + self.scale * xp.sinh(z)
        if math.isinf(high - low):
            return from_line(z, self.space, xp)[0]
        gap = (high - low) / (1 + xp.exp(xp.abs(z)))
        return xp.where(z < 0, low + gap, high - gap)

    def slope(self, v: Any, xp: ModuleType = np) -> Any:
        """dv/dz, from the state as it was rounded, so that the rounding cancels against that of σ."""
        low, high = self.space
        if self.space == REAL:
            return xp.hypot(self.scale, v - self.centre)
        return xp.minimum(v - low, high - v) if math.isinf(high - low) else (v - low) * ((high - v) / (high - low))

    def limit(self, side: int, start: float) -> float:
        """The farthest z that is looked at from `start`."""
        end = self.space[side > 0]
        if math.isinf(end) or not end:
            return start + side * (
                _FARTHEST_LINEAR if self.space == REAL else min(_FARTHEST, max(700 - side * start, 1))
            )
        return side * max(side * float(self.z(np.array(end - side * _RESOLVED * abs(end)))), side * start + 0.5)


class Edge(enum.IntEnum):
    """How a domain ends."""

    CUT = 0  # Paths do not get there, or do not come back.
    REGULAR = 1  # At a regular boundary.
    LAYER = 2  # Just short of a singular boundary. The rest is a lump of mass, or of resistance.


class Side(NamedTuple):
    edge: Edge
    z: float
    stiff: float  # Past this z the elements are stiff.
    far: float  # The layer reaches this far.


class Domain(NamedTuple):
    """`demand` is the number of elements that is needed from the lower side up to each `z`."""

    coordinate: Coordinate
    sides: tuple[Side, Side]
    z: Host
    demand: Host
    penalty: float


class Scan(NamedTuple):
    """The model on a grid. `data` holds the first and the last index that lie within the data."""

    coordinate: Coordinate
    ends: tuple[End, End]
    z: Host
    rate: Host  # dx/dz
    alpha: Host
    log_speed: Host
    log_scale: Host
    data: tuple[int, ...]
    reached: tuple[bool, bool]  # Whether a value lies on each end.
    broken: tuple[float | None, ...]  # The first state on each side at which the model is undefined.

    def domain(self, shortest: float, longest: float, depth: Depth, others: Sequence["Scan"] = ()) -> Domain:
        """The domain for steps of these lengths. It serves the `others` too, which have the same coordinate."""
        scans = (self, *others)
        sides, densities = zip(*(one.needs(shortest, longest, depth) for one in scans), strict=True)
        lower = min((pair[0] for pair in sides), key=_BY_Z)
        upper = max((pair[1] for pair in sides), key=_BY_Z)
        z = np.concatenate([[lower.z], self.z[(self.z > lower.z) & (self.z < upper.z)], [upper.z]])
        density = np.fmax.reduce([np.interp(z, one.z, wanted) for one, wanted in zip(scans, densities, strict=True)])
        demand = running_trapezoid(np.fmax(density, _graded(running_trapezoid(density, z), z)), z)
        return Domain(self.coordinate, (lower, upper), z, demand, depth.penalty)

    def needs(self, shortest: float, longest: float, depth: Depth) -> tuple[tuple[Side, Side], Host]:
        """Where the domain may end, and the elements that each unit of z needs."""
        widths = np.diff(self.z) * halfway(self.rate)
        progress = [self._progress(side, widths, longest, depth.cost) for side in SIDES]
        done = np.maximum(*progress)
        length = min(math.sqrt(shortest), widths[(done[1:] < 1) | (done[:-1] < 1)].sum())
        lower, upper = (
            self._side(side, widths, done_there, length, depth)
            for side, done_there in zip(SIDES, progress, strict=True)
        )

        def slope(values: Host) -> Host:
            return np.gradient(values, self.z)

        speed = slope(self.log_speed)
        scaling = np.abs(slope(np.log(self.rate)))
        flatness = np.log1p(length * scaling / self.rate)
        density = np.sqrt(
            (self.rate / (_LENGTH * math.sqrt(shortest))) ** 2
            + (np.maximum(np.abs(speed), np.abs(slope(self.log_scale))) / _FALL) ** 2
            + np.abs(slope(speed)) / _WIDTH**2
            + (scaling / (_SCALING + _SCALING_GROWTH * flatness)) ** 2
        ) / (1 + np.minimum(done, 1))
        return (lower, upper), density

    def _progress(self, side: int, widths: Host, longest: float, cost: float) -> Host:
        """0 across the data, rising outwards on this side to 1 where the domain may be cut."""
        first = self.data[side > 0]
        progress = np.zeros(len(self.z))
        if self.reached[side > 0]:
            return progress
        out = np.arange(first, len(self.z)) if side > 0 else np.arange(first, -1, -1)
        distance = np.concatenate([[0.0], np.cumsum(widths[np.minimum(out[1:], out[:-1])])])
        speed = self.log_speed[out]
        scale = self.log_scale[out]
        # A bridge gains at most α²/2 in each unit of time by going out, and pays 2d²/t for it.
        travel = 2 * distance**2 / longest / (1 + longest * self.alpha[first] ** 2 / (2 * cost))
        barrier = np.minimum(_rise(-speed), _rise(scale))
        no_return = np.minimum(_rise(speed), _rise(-scale))
        progress[out] = np.fmax.accumulate(np.fmax(travel, np.fmax(barrier, no_return))) / cost
        return progress

    def _side(self, side: int, widths: Host, progress: Host, length: float, depth: Depth) -> Side:
        k = int(side > 0)
        z = self.z[::side]
        end = self.ends[k]
        last = float(z[-1])
        first = float(self.z[self.data[k]])
        cut = side * np.interp(1.0, progress[::side], side * z, right=np.inf)
        if end.regular or self.broken[k] is not None:
            if np.isfinite(cut):
                return Side(Edge.CUT, cut, cut, cut)
            if self.broken[k] is None:
                return Side(Edge.REGULAR, last, last, last)
            obstacle = Unmeshable(
                f"The diffusion vanishes, or the model is undefined, near v = {self.broken[k]:.2g}, which the process "
                "comes near. Make that an end of state_space. If it moves with the parameters, the likelihood has "
                "no regular maximum: fix them, or rescale the data so that the boundary is known."
            )
            beyond = widths[self.data[1] :] if side > 0 else widths[: self.data[0]]
            obstacle.near = bool(beyond.sum() < _NEAR * length)
            raise obstacle
        left = np.append(sums_to_end(widths[::side]), 0.0)
        layer, stiff = (
            side * np.interp(-np.log(share * length), -np.log(left[:-1] + 1e-300), side * z[:-1])
            for share in (depth.layer, _STIFF)
        )
        layer = side * min(side * layer, side * last - 0.25)
        if not end.reflects:  # Eigenfunctions are not constant next to an end that absorbs.
            layer = side * max(side * layer, side * first)
        return Side(Edge.CUT, cut, cut, cut) if side * cut < side * layer else Side(Edge.LAYER, layer, stiff, last)


def scan(model: ScalarModel, theta: Host, states: Host, longest: float, like: Coordinate | None = None) -> Scan:
    """Look at the model across these states, and past them; in the coordinate of another scan, if `like` is that."""
    both = ends(model, theta)
    whole = model.unbounded
    natural = both if whole is model else ends(whole, theta)
    low, high = (side * math.inf if end.regular else end.level for side, end in zip(SIDES, natural, strict=True))
    reached = (bool(states.min() <= both[0].level), bool(states.max() >= both[1].level))
    inner = states[(states > low) & (states < high)]
    span = np.array([inner.min(), inner.max()])
    # The arcsinh is nearly straight across the data and a step's reach.
    step = np.abs(on_host(model, theta, span)[1]).min() * math.sqrt(longest) if (low, high) == REAL else 0.0
    coordinate = like or Coordinate((low, high), span.mean(), 2 * np.ptp(span) + 8 * step)
    first, last = coordinate.z(span)
    parts = [first + (last - first) * _ACROSS if last - first > _FIRST_OFFSET else np.array([first])]
    for side, start, end in zip(SIDES, (first, last), both, strict=True):
        limit = coordinate.limit(side, start)
        if end.regular:
            limit = side * min(side * limit, side * float(coordinate.z(np.array(end.level))))
        room = abs(limit - start)
        parts.append(
            start + side * _FIRST_OFFSET * (room / _FIRST_OFFSET) ** _OUTWARDS
            if room > 2 * _FIRST_OFFSET
            else np.array([limit])[: int(room > 0)]
        )
    z = np.unique(np.concatenate(parts))
    data = np.searchsorted(z, parts[0][[0, -1]])
    v = np.clip(coordinate.state(z), *model.state_space)
    drift, sigma = on_host(model, theta, v)
    slope = coordinate.slope(v)
    rate = slope / sigma
    push = 2 * drift / sigma * (slope / sigma)
    bad = np.flatnonzero(~(np.isfinite(rate + push) & (rate > 0)))
    if (inside := bad[(bad >= data[0]) & (bad <= data[1])]).size:
        raise Unmeshable(
            f"The drift is not finite, or the diffusion is not positive, at v = {v[inside[0]]:.6g}. "
            "Check the functions, the parameters and the state space."
        )
    below = bad[bad < data[0]]
    above = bad[bad > data[1]]
    kept = slice(below.max(initial=-1) + 1, above.min(initial=len(z)))
    # A value that has left the range of floats is no fault of the model.
    broken = [
        float(v[k[0]]) if k.size and not (rate[k[0]] > 0 or np.isinf(drift[k[0]]) or np.isinf(sigma[k[0]])) else None
        for k in (below[::-1], above)
    ]
    z = z[kept]
    rate = rate[kept]
    push = push[kept]
    slope = slope[kept]
    data = data - kept.start
    U = sums_outwards(np.diff(z) * halfway(push), data[0])
    log_speed = U + 2 * np.log(rate) - np.log(slope)
    log_scale = np.log(slope) - U
    alpha = np.gradient(log_speed - np.log(rate), z) / (2 * rate)
    return Scan(coordinate, both, z, rate, alpha, log_speed, log_scale, tuple(data), reached, tuple(broken))


_ACROSS = (1 - np.cos(np.linspace(0, np.pi, _INSIDE))) / 2
_OUTWARDS = np.linspace(0, 1, _OUTSIDE)


def _graded(demand: Host, z: Host) -> Host:
    """The density of elements that grow no faster than `_GRADING` from those of this demand."""
    edges = np.interp(np.linspace(0, demand[-1], _GRADED_PARTS + 1), demand, z)
    sizes = np.diff(edges) * _GRADED_PARTS / demand[-1]
    return 1 / (sizes + _GRADING * np.abs(z[:, None] - halfway(edges))).min(axis=1)


def _rise(values: Host) -> Host:
    """How far each value lies above the least one before it."""
    return values - np.fmin.accumulate(values)
