"""Weighted draws of a nonlinear system's states on each row, at one θ. Nothing here need be smooth in θ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host, Mask
from sam_jax.arguments import stream
from sam_jax.core.systems.policy import Sight
from sam_jax.core.systems.scheme import Scheme
from sam_jax.core.systems.weights import Walkers, walked
from sam_jax.engine.evaluator import STILL, Sloped, along
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.windows import at_entry, usable, window_logs, windows_around
from sam_jax.numerics.indexing import by_shares
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES

PARTICLES = 1024


def _particles(scheme: Scheme, walkers: Walkers, _: Any, data: Any) -> Any:
    """The weights start afresh after a stride that `closes`. Unless its offset is NaN, the draws are resampled."""

    def resampled(walkers: Walkers, offset: Array) -> Walkers:
        shares = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isnan(walkers.log_weight), -np.inf, walkers.log_weight)))
        chosen = jnp.searchsorted(shares, (offset + np.arange(PARTICLES)) / PARTICLES)
        return Walkers(*(jnp.take(part, chosen, axis=-1, mode="clip") for part in walkers))

    def stride(walkers: Walkers, now: Any) -> tuple[Carry, Any]:
        one, half, close, offset = now
        after = walked(scheme, walkers, one, jnp.hstack([half, -half]).astype(float), order=1)
        onward = jax.lax.cond(close & ~jnp.isnan(offset), resampled, lambda same, _: same, after, offset)
        return onward._replace(log_weight=jnp.where(close, 0.0, onward.log_weight)), after

    return jax.lax.scan(stride, walkers, data)


class Particles(NamedTuple):
    z: Float[Host, "rows states draws"]
    log_weights: Float[Host, "rows draws"]

    @property
    def shares(self) -> Host:
        weights = np.exp(self.log_weights - self.log_weights.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    @property
    def effective(self) -> Host:
        return np.nan_to_num(1 / (self.shares**2).sum(axis=1))

    @property
    def bimodal(self) -> Mask:
        """Whether some state on each row has a larger coefficient of Sarle's than an even law, and enough draws."""
        shares = self.shares[:, None]
        z = np.where(shares > 0, self.z, 0.0)
        offsets = z - (shares * z).sum(axis=2, keepdims=True)
        offsets[np.abs(offsets) < 1e-6 * np.abs(z).max(axis=(0, 2), keepdims=True)] = 0.0  # A state that is known.
        second, third, fourth = ((shares * offsets**k).sum(axis=2) for k in (2, 3, 4))
        return ((third**2 / second + second**2) / fourth > 5 / 9).any(axis=1) & (self.effective > PARTICLES / 16)

    def resampled(self, rng: np.random.Generator, count: int) -> Float[Host, "rows states count"]:
        places = (rng.random() + rng.permutation(count)) / count
        chosen = by_shares(self.shares, places)
        return np.take_along_axis(self.z, chosen[:, None], axis=2)


def _run(
    mode: Mode, sight: Sight | None, closes: Host, offsets: Host, key: Sequence[int], active: Mask | bool = True
) -> Walkers:
    """On each row of the `active` problems."""
    proposal = mode.proposal
    theta = mode.pilot
    tape = mode.tape
    scheme = proposal.scheme
    active = np.broadcast_to(active, len(theta))
    run = (
        theta[tape.owner],
        tape.strides,
        proposal.frozen,
        proposal.policies(Sloped.of(theta), active, sight).value[0],
    )
    data = run, tape.noise(scheme, PARTICLES // 2, key), closes, offsets
    walkers = Walkers.blank(scheme.size, PARTICLES)
    options = SMALL_MATRICES + OPTIMISED * bool(scheme.pinned or not scheme.traits.additive)
    places = {"wanted": active[tape.owner], "kept": tape.strides.ends}
    return along(_particles, scheme, walkers, STILL, data, options=options, **places).value


def smoothed(mode: Mode, key: Sequence[int]) -> Particles:
    """Given all rows."""
    ends = mode.tape.strides.ends
    z, _, logs = _run(mode, None, ends, np.full(len(ends), np.nan), key)
    begins = mode.tape.course.gaps.begins
    starts, stops = windows_around(begins, mode.memory + 1)
    entry = at_entry(logs - mode.heights[:, None], starts, begins)
    return Particles(z, window_logs(logs, usable(logs), starts, stops) + entry)


def filtered(mode: Mode, key: Sequence[int], blind: bool = False, active: Mask | bool = True) -> Particles:
    """Given the rows so far. The draws look ahead to the next row, or if they are `blind` only to its pinned columns.

    Both look through the rows that determine a diffuse state, and know nothing until the last of those.
    """
    tape = mode.tape
    course = mode.tape.course
    waiting = course.given & np.roll(course.given & ~course.gaps.begins, -1)
    closes = tape.strides.ends & ~waiting[tape.row]
    offsets = stream(key, 1).random(len(closes))
    z, _, logs = _run(mode, Sight(~closes, course.given[tape.row] | (not blind)), closes, offsets, key, active)
    return Particles(z, np.where(waiting[:, None], np.nan, np.where(np.isnan(logs), -np.inf, logs)))
