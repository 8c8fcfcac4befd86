"""Weighted draws of a nonlinear system's states on each row, at one θ. Nothing here need be smooth in θ.

The filter is the auxiliary particle filter of Pitt and Shephard (1999), with systematic resampling. The smoother does
not resample. It weighs each draw of a whole path over a window of rows on both sides, since a path forgets.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host, Mask
from sam_jax.arguments import stream
from sam_jax.core.systems.policy import Lookahead
from sam_jax.core.systems.scheme import Scheme
from sam_jax.core.systems.weights import Ensemble, walked
from sam_jax.engine.evaluator import STILL, Sloped, along
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.windows import at_entry, usable, window_logs, windows_around
from sam_jax.numerics.indexing import by_shares
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES

PARTICLES = 1024


def _particles(scheme: Scheme, ensemble: Ensemble, _: Any, data: Any) -> Any:
    """The weights start afresh after a substep that `closes`. Unless its offset is NaN, the draws are resampled."""

    def resampled(ensemble: Ensemble, offset: Array) -> Ensemble:
        shares = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isnan(ensemble.log_weight), -np.inf, ensemble.log_weight)))
        chosen = jnp.searchsorted(shares, (offset + np.arange(PARTICLES)) / PARTICLES)
        return Ensemble(*(jnp.take(part, chosen, axis=-1, mode="clip") for part in ensemble))

    def substep(ensemble: Ensemble, now: Any) -> tuple[Carry, Any]:
        one, half, close, offset = now
        after = walked(scheme, ensemble, one, jnp.hstack([half, -half]).astype(float), order=1)
        onward = jax.lax.cond(close & ~jnp.isnan(offset), resampled, lambda same, _: same, after, offset)
        return onward._replace(log_weight=jnp.where(close, 0.0, onward.log_weight)), after

    return jax.lax.scan(substep, ensemble, data)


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
    mode: Mode, lookahead: Lookahead | None, closes: Host, offsets: Host, key: Sequence[int], active: Mask | bool = True
) -> Ensemble:
    """On each row of the `active` problems."""
    proposal = mode.proposal
    theta = mode.pilot
    time_grid = mode.time_grid
    scheme = proposal.scheme
    active = np.broadcast_to(active, len(theta))
    run = (
        theta[time_grid.owner],
        time_grid.substeps,
        proposal.frozen,
        proposal.policies(Sloped.of(theta), active, lookahead).value[0],
    )
    data = run, time_grid.noise(scheme, PARTICLES // 2, key), closes, offsets
    ensemble = Ensemble.blank(scheme.size, PARTICLES)
    options = SMALL_MATRICES + OPTIMISED * bool(scheme.pinned or not scheme.traits.additive)
    places = {"wanted": active[time_grid.owner], "kept": time_grid.substeps.ends}
    return along(_particles, scheme, ensemble, STILL, data, options=options, **places).value


def smoothed(mode: Mode, key: Sequence[int]) -> Particles:
    """Given all rows."""
    ends = mode.time_grid.substeps.ends
    z, _, logs = _run(mode, None, ends, np.full(len(ends), np.nan), key)
    begins = mode.time_grid.schedule.gaps.begins
    starts, stops = windows_around(begins, mode.memory + 1)
    entry = at_entry(logs - mode.heights[:, None], starts, begins)
    return Particles(z, window_logs(logs, usable(logs), starts, stops) + entry)


def filtered(mode: Mode, key: Sequence[int], blind: bool = False, active: Mask | bool = True) -> Particles:
    """Given the rows so far. The draws look ahead to the next row, or if they are `blind` only to its pinned columns.

    Both look through the rows that determine a diffuse state, and know nothing until the last of those.
    """
    time_grid = mode.time_grid
    schedule = time_grid.schedule
    waiting = schedule.given & np.roll(schedule.given & ~schedule.gaps.begins, -1)
    closes = time_grid.substeps.ends & ~waiting[time_grid.row]
    offsets = stream(key, 1).random(len(closes))
    z, _, logs = _run(
        mode, Lookahead(~closes, schedule.given[time_grid.row] | (not blind)), closes, offsets, key, active
    )
    return Particles(z, np.where(waiting[:, None], np.nan, np.where(np.isnan(logs), -np.inf, logs)))
