"""Where the observations of each time allow the state to be, so that a filter can put its nodes there."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.filters.timeline import Timeline, Window
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent
from sam_jax.numerics.scales import LOG, REAL, Interval, from_line, to_line
from sam_jax.numerics.tolerances import FLAT
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

DROP = 40.0  # A window ends where the log-likelihood has fallen this far: nine standard deviations.


def drop_at(level: int) -> float:
    """A refined filter reaches to eleven standard deviations."""
    return DROP * (1.5 if level else 1.0)


_GRID = np.linspace(-1, 1, 65)  # The points of one zoom in the search for a peak.
_ZOOMS = 8  # Each zoom is 32 times finer, so the last resolves a float.

_OFFSETS = 2.0 ** np.arange(-42, 48, 1 / 3)
"""From the peak, where the fall is looked for."""


_BLOCK_SIZE = 24


def reach(space: Interval) -> tuple[float, float]:
    """How far floats tell states from each end of the space, in the coordinate of `to_line`.

    A second derivative may divide by the fourth power of a state, which must not overflow.
    """
    if space == REAL:
        return -1e13, 1e13
    low, high = (150.0 if end == 0 or math.isinf(end) else 33.0 - math.log(max(abs(end), 1.0)) for end in space)
    return -low, high


def within_reach(v: Array, space: Interval, xp: ModuleType = np) -> Any:
    """`to_line`, with the ends at those limits."""
    return xp.clip(to_line(v, space, xp), *reach(space))


def _with_censoring(model: Latent, line: Timeline, locate: Callable[[Timeline], Window], xp: ModuleType) -> Window:
    """A time that has only censored values gets the window of its limits, opened on their side."""
    if model.noise.censored is None:
        return locate(line)
    flags = line.flags(model)
    others = np.array(model.noise.inputs) != model.noise.censored
    measured = (line.seen & (flags == 0)).any(axis=0)
    seen = line.seen & ~(measured & (flags != 0))
    window = locate(line._replace(seen=seen, measured=line.measured * others.reshape(-1, *[1] * flags.ndim)))
    below, above = (~measured & (flags == side).any(axis=0) for side in (-1, 1))
    low, high = model.dynamics.state_space
    return window._replace(low=xp.where(below, low, window.low), high=xp.where(above, high, window.high))


def gaussian_window(model: Latent, p: Params, line: Timeline, drop: float, xp: ModuleType = jnp) -> Window:
    """In closed form, so that it follows τ."""
    return _with_censoring(model, line, functools.partial(_normal_window, model, p, drop, xp), xp)


def _normal_window(model: Latent, p: Params, drop: float, xp: ModuleType, line: Timeline) -> Window:
    noise = model.noise
    low, high = model.dynamics.state_space
    assert noise.scale is not None
    precision = (line.seen | ~line.seen.any(axis=0)) / noise.sd(line.noise_params(model, p)) ** 2
    sd = precision.sum(axis=0) ** -0.5
    scale = noise.scale
    least, most = scale.forward(np, np.array([low, high]))
    inset = xp.minimum(sd, (most - least) / 2) / 2
    mean = xp.clip((precision * scale.forward(xp, line.y)).sum(axis=0) * sd**2, least + inset, most - inset)
    centre, below, above = (scale.back(xp, mean + k * math.sqrt(2 * drop) * sd) for k in (0, -1, 1))
    return Window(centre, sd * centre if scale is LOG else sd, xp.maximum(below, low), xp.minimum(above, high))


@kernel(static=1)
def _searched(model: Latent, p: Params, drop: Array, line: Timeline) -> Window:
    space = model.dynamics.state_space
    limits = reach(space)
    line = line._replace(seen=line.seen | ~line.seen.any(axis=0))

    def heights(z: Array) -> tuple[Array, Array]:
        """The log-likelihood, and the log density of z under the diffuse law, whose peak is always inside."""
        v, slope = from_line(jnp.clip(z, *limits), space)
        plain = jnp.nan_to_num(line.log_likelihood(model, p, v), nan=-np.inf)
        return plain, plain + model.noise.log_diffuse(v, p) + jnp.log(slope)

    stretch: Any = jnp.sinh if space == REAL else lambda u: u

    def zoom(k: Array, u: Array) -> Array:
        tried = u + 32.0 ** (1 - k) * _GRID[:, None]
        return u + 32.0 ** (1 - k) * jnp.asarray(_GRID)[jnp.argmax(heights(stretch(tried))[1], axis=0)]

    centre = jnp.clip(stretch(jax.lax.fori_loop(0, _ZOOMS + 1, zoom, jnp.zeros(len(line.fresh)))), *limits)
    plain, tilted = heights(centre + np.stack([-_OFFSETS, _OFFSETS])[..., None])
    top, tilted_top = heights(centre)
    offsets = _OFFSETS[:, None]
    ends = jnp.where(plain > top - drop, offsets, 0.0).max(axis=1) * _OFFSETS[1] / _OFFSETS[0]
    # The fall at the last offset within half a unit gives the spread, as if it were a parabola.
    inside = jnp.where(tilted > tilted_top - 0.5, offsets, _OFFSETS[0]).max(axis=1)
    fall = tilted_top - heights(centre + np.array([[-1.0], [1.0]]) * inside)[1]
    spread = (inside / jnp.sqrt(2 * jnp.maximum(fall, 0.1))).mean(axis=0)
    v, slope = from_line(centre, space)
    low, high = from_line(jnp.clip(centre + np.array([[-1.0], [1.0]]) * ends, *limits), space)[0]
    return Window(v, spread * slope, low, high)


def windows(model: Latent, theta: Host, line: Timeline, drop: float = DROP) -> Window:
    """Of every time, on the host."""
    if model.noise.scale is not None:
        return gaussian_window(model, named_params(model, theta), line, drop, np)
    bare = Timeline(*line[:4], None)  # type: ignore[arg-type]
    p = named_params(model, theta)

    search = functools.partial(in_blocks, functools.partial(_searched, model, p, drop), size=_BLOCK_SIZE)
    return _with_censoring(model, bare, search, np)


def window_of(model: Latent, p: Params, now: Timeline, level: int) -> Window:
    """Of one time, in a kernel. Nodes need no derivative."""
    return now.window or gaussian_window(model, jax.lax.stop_gradient(p), now, drop_at(level))


def clustered(centre: Array, width: Array, low: Array, high: Array, at: Host, weights: Host) -> tuple[Array, Array]:
    """A rule on (0, 1), moved to (low, high) and drawn towards the centre by a sinh. That suits heavy tails too."""
    first, last = (jnp.arcsinh((end - centre) / width)[..., None] for end in (low, high))
    grown = jnp.exp(first + (last - first) * at)
    return centre + width * (grown - 1 / grown) / 2, width * (grown + 1 / grown) / 2 * (last - first) * weights


@kernel(static=1)
def _bends_up(model: Latent, theta: Array, window: Window, line: Timeline) -> Array:
    space = model.dynamics.state_space
    centre, low, high = within_reach(jnp.stack([window.centre, window.low, window.high]), space, jnp)
    width = window.width / from_line(centre, space)[1]
    z = centre + width * jnp.sinh(
        jnp.linspace(jnp.arcsinh((low - centre) / width), jnp.arcsinh((high - centre) / width), 257)
    )
    heights = line.log_likelihood(model, named_params(model, theta), from_line(z, space)[0])
    slopes = jnp.diff(heights, axis=0) / jnp.diff(z, axis=0)
    return (jnp.diff(slopes, axis=0) > FLAT * jnp.abs(slopes[1:])).any(axis=0)


def is_log_concave(model: Latent, theta: Host, line: Timeline) -> bool:
    """Whether each time's likelihood is, within its window. Under a normal prediction, a filter then has one peak."""
    bends_up = functools.partial(_bends_up, model, theta)
    return not in_blocks(bends_up, windows(model, theta, line), line, size=_BLOCK_SIZE).any()
