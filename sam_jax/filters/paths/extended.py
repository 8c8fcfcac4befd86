"""The extended Kalman filter (Jazwinski, 1970). It is biased, so it only finds starts, and a first guess of the path.

The mean follows the scheme without noise, and the covariance follows the scheme's Jacobian. Each column then updates
both in turn, as if its law were normal. Several *variants* of the filter run side by side, on the last axis.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host, Mask, Theta
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.engine.evaluator import Sloped, along, part_of
from sam_jax.filters.paths.time_grid import TimeGrid
from sam_jax.filters.paths.windows import window_sums, windows_around
from sam_jax.models.systems.coordinates import on_line, states
from sam_jax.models.systems.sizes import Sizes
from sam_jax.numerics.tolerances import VAST
from sam_jax.runtime.derivatives import with_jacobian

_WIDE = 3.0  # A diffuse state starts with so many times its unit for a standard deviation.
_REACH = 3.0  # A mean is probed so many standard deviations to each side, which shows a turn within half as many.
_SHARES = 0.6 ** np.arange(8)  # Of an update, where the whole would make a count impossible.
_NEAREST = 0.05  # An update leaves a state at least this share of its distance from an end of its interval.


class Inflation(NamedTuple):
    """For each variant, factors on two standard deviations: of the diffuse first states, and of the system's noise."""

    first: Any
    noise: Any


_PLAIN = Inflation(1.0, 1.0)
_VARIED = Inflation(
    *np.array([[1, 1], [1 / 3, 1], [1 / 10, 1], [1, 3], [1 / 3, 3], [1 / 10, 6], [1 / 3, 12], [1 / 3, 30]]).T
)
"""A wide first law can throw the filter off, and with too little noise it loses the track of an unstable system."""

_NEARBY = 6  # The variants are compared on so many rows before and after each.
_SURPRISE = 4.5  # A miss of so many standard deviations has a chance of 7 in a million.


class Filtered(NamedTuple):
    """After each substep, with the variants last."""

    z: Float[Host, "substeps states variants"]
    miss: Float[Host, "substeps 1+params columns variants"]  # With its derivatives.
    variance: Float[Host, "substeps 1+params columns variants"]
    noise: Float[Host, "substeps columns variants"]  # The part of that variance that is the column's own.
    turning: Float[Host, "substeps columns variants"]  # It is negative if the column's mean turns back within reach.


def _observed(scheme: Scheme, theta: Array, substep: Substep, z: Array, P: Array) -> tuple[Array, Array, Array]:
    """Each column updates the law on the scale on which it is nearly linear: that of x, or else that of z."""
    parts = scheme.parts
    cells = []
    low, high = np.array(parts.intervals).T
    for j, law in enumerate(parts.observations):

        def law_at(z: Array, j: int = j) -> Any:
            return scheme.laws(theta, [*z], substep)[j]

        def as_normal(z: Array, j: int = j) -> Any:
            both = law_at(z, j).as_normal(substep.y[j])
            return -both[0], both

        def log_density(z: Array, j: int = j) -> Any:
            return law_at(z, j).log_density(substep.y[j])

        h, (miss, noise) = jax.jacfwd(as_normal, has_aux=True)(z)
        spread = (P * h).sum(axis=1)
        variance = (h * spread).sum() + noise
        after = z + spread * miss / variance
        left = P - spread[:, None] * spread / variance
        if law.is_additive and parts.bounded.any():
            x, slope = states(parts, z)
            limits = (end * (1 - _NEAREST) + _NEAREST * x for end in (low, high))
            after = on_line(parts, jnp.clip(x + slope * (after - z), *limits))
            ratio = slope / states(parts, after)[1]
            left *= ratio[:, None] * ratio
        if law.counts:  # The mean of a count must stay in its range, which a state need not.
            tried = z + (after - z) * _SHARES[:, None] / (1 - _NEAREST)
            logs = jax.vmap(log_density)(jax.lax.stop_gradient(tried))
            after = z + (after - z) * jnp.where(jnp.isfinite(logs), _SHARES, 0.0).max()
        probes = after + np.array([[-_REACH], [0.0], [_REACH]]) * spread / jnp.sqrt(variance)
        means = jax.vmap(law_at)(jax.lax.stop_gradient(probes)).signature()[0]
        z = jnp.where(substep.seen[j], after, z)
        P = jnp.where(substep.seen[j], left, P)
        cells.append(jnp.stack([miss, variance, noise, jnp.diff(means).prod()]))
    return z, P, jnp.stack(cells, axis=1)


def _advanced(
    scheme: Scheme, substep: Substep, first: Array, inflation: Inflation, theta: Array, z: Array, P: Array
) -> Any:
    """`first` holds the mean and the standard deviation of each diffuse state."""
    count = scheme.shocks
    flat = 1 - scheme.precision(substep)
    mean, sd = jnp.pad(first, ((0, 0), (0, count - len(z))))

    def moved(both: Array) -> Array:
        return jnp.stack(scheme.moved(theta, [*both[count:]], [*both[:count]], substep))

    z, slopes = with_jacobian(moved, jnp.append(flat * mean, jnp.where(substep.begins, 0.0, z)))
    A = slopes[:, count:]
    B = slopes[:, :count] * jnp.where(flat > 0, sd * inflation.first, jnp.where(substep.begins, 1.0, inflation.noise))
    carried = (A[:, None] * jnp.where(substep.begins, 0.0, P)).sum(axis=2)
    P = (carried[:, None] * A).sum(axis=2) + (B[:, None] * B).sum(axis=2)
    observed = functools.partial(_observed, scheme, theta, substep)
    return jax.lax.cond(substep.ends, observed, lambda z, P: (z, P, jnp.ones((4, len(substep.y)))), z, P)


def _extended(scheme: Scheme, law: Any, theta: Array, data: tuple[Substep, Array, Inflation]) -> Any:
    def substep(law: Carry, now: Any) -> tuple[Carry, Any]:
        theta, (substep, first, inflation) = now
        z, P, cells = jax.vmap(functools.partial(_advanced, scheme, substep, first), -1, -1)(inflation, theta, *law)
        return (z, P), (z, cells)

    return jax.lax.scan(substep, law, (theta, data))


def extended_filter(
    scheme: Scheme,
    time_grid: TimeGrid,
    theta: Float[Host, "problems params variants"],
    sizes: Sizes,
    inflation: Inflation = _PLAIN,
) -> Filtered:
    """`sizes` has a row for each problem."""
    parts = scheme.parts
    size = scheme.size
    scheme = dataclasses.replace(scheme, straight=True)
    variants = theta.shape[2]
    first = np.stack([on_line(parts, sizes.states.T, np).T, _WIDE * sizes.units], 1)
    law = np.zeros((size, variants)), np.zeros((size, size, variants))
    data = (
        time_grid.substeps,
        first[time_grid.owner],
        Inflation(*(np.broadcast_to(part, (len(time_grid.row), variants)) for part in inflation)),
    )
    found = along(_extended, scheme, law, Sloped.of(theta[time_grid.owner]), data)
    z = found.value[0]
    cells = part_of(lambda both: both[1], found).table()
    return Filtered(z, cells[:, :, 0], cells[:, :, 1], cells[:, 0, 2], cells[:, 0, 3])


class Guess(NamedTuple):
    """Of the hidden path."""

    z: Float[Host, "substeps states"]  # Each row has the states of the variant that best predicts the rows nearby.
    noisiest: Float[Host, "substeps states"]  # The path with the most noise, which keeps closest to the data.
    noise_shares: Float[Host, "rows columns"]  # Each cell's own noise, as a share of the variance of its prediction.
    folded: Mask  # For each row and column, whether a second state within reach may give the same mean.
    surprised: bool  # Whether some row is far from its prediction in every variant that has the system's own noise.


def first_guess(scheme: Scheme, time_grid: TimeGrid, theta: Theta, sizes: Sizes) -> Guess:
    """The filter runs with another inflation in each variant."""
    found = extended_filter(scheme, time_grid, theta[..., None] + 0 * _VARIED.noise, sizes, _VARIED)
    schedule = time_grid.schedule
    miss, variance, noise = (part[time_grid.ends] for part in (found.miss[:, 0], found.variance[:, 0], found.noise))
    used = (schedule.gaps.seen & schedule.counts[:, None])[..., None]
    squares, logs = (np.where(used, part, 0.0) for part in (miss**2 / variance, np.log(variance)))
    losses = np.where(
        np.isfinite(found.z[time_grid.ends]).all(axis=1), np.fmin((squares + logs).sum(axis=1), VAST), VAST
    )
    losses = window_sums(losses, *windows_around(schedule.gaps.begins, _NEARBY))
    honest = _VARIED.noise == 1
    best = losses.argmin(axis=1)
    plain = np.where(honest, losses, np.inf).argmin(axis=1)
    shares, turning = (
        part[np.arange(len(best)), :, plain] for part in (noise / variance, found.turning[time_grid.ends])
    )
    return Guess(
        found.z[np.arange(len(time_grid.row)), :, best[time_grid.row]],
        found.z[..., np.argmax(_VARIED.noise)],
        shares,
        used[..., 0] & (turning < 0),
        not (squares[..., honest] < _SURPRISE**2).any(axis=2).all(),
    )
