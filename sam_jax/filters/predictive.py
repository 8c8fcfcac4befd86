"""The distribution function of a noisy observation under its one-step predictive law.

    P(Y < y | the past) = ∫ P(Y < y | v) π(v) dv

A count gets a uniform share of its own probability, so that its residual is still normal (Dunn and Smyth, 1996). A
censored value likewise gets a uniform share of the probability of its range.
"""

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Observations
from sam_jax.filters.laws import SCORES, StateLaws
from sam_jax.filters.timeline import Timeline, lay_out
from sam_jax.filters.windows import windows
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent
from sam_jax.numerics.indexing import by_shares, halfway, take
from sam_jax.numerics.quadrature import midpoints
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_FARTHEST = 37.0
"""The largest normal score whose tail is a float. A table goes on to it along a straight line."""

_GRID = np.union1d(np.linspace(-8, 8, 401), np.linspace(-_FARTHEST, _FARTHEST, 297))
_IN_A_WINDOW = np.linspace(0, 1, 201)
"""The scores at which the integral is cut, and further cuts where the noise makes its integrand steep."""

_DRAWS = 4096
"""A user's noise has no distribution function, so an observation is ranked among so many draws."""


def _nodes(model: Latent, law: StateLaws, low: float, high: float) -> tuple[Host, Host]:
    """States and their masses, for one time's law. The last two are the ends."""
    from scipy.special import ndtr

    table = np.asarray(law.table)
    least, most = model.dynamics.state_space
    beyond = table[[0, -1]] + (table[[0, -1]] - table[[1, -2]]) * (_FARTHEST - SCORES[-1]) / (SCORES[1] - SCORES[0])
    scores = np.concatenate([[-_FARTHEST], SCORES, [_FARTHEST]])
    table = np.concatenate([beyond[:1], table, beyond[1:]])
    low, high = np.clip([low, high], table[0], table[-1])
    cuts = np.union1d(_GRID, np.interp(low + _IN_A_WINDOW * (high - low), table, scores))
    middles = halfway(cuts)
    mass = np.where(middles < 0, np.diff(ndtr(cuts)), -np.diff(ndtr(-cuts))) * (1 - law.absorbed.sum())
    states = np.concatenate([np.interp(middles, scores, table), np.where(law.absorbed > 0, [least, most], law.mean)])
    return np.clip(states, max(np.nextafter(least, most), least + 1e-150), np.nextafter(most, least)), np.concatenate(
        [mass, law.absorbed]
    )


@kernel(static=1)
def _log_prob(model: Latent, y: Array, v: Array, p: Params) -> Array:
    return model.noise.log_prob(y, v, p)


def _log_probs(model: Latent, y: float, v: Host, p: Params) -> Host:
    return in_blocks(lambda v: _log_prob(model, y, v, p), v)


def predictive_tails(
    model: Latent, theta: Host, seen: Observations, predicted: StateLaws, rng: np.random.Generator
) -> Float[Host, "2 observations"]:
    """The logs of the chances to lie below and above each observation that counts. `predicted` has a law for each."""
    line, layout = lay_out(model, seen)
    count = len(seen.values)
    tails = []
    flags = model.noise.flags(seen.values, seen.columns)
    drawn = model.noise.drawn_inputs
    measured = np.reshape([seen.columns[name] * (name in drawn) for name in model.noise.inputs], (-1, 1, count))
    alone = Timeline(seen.values[None], np.ones((1, count), bool), measured, seen.fresh, line.take(layout.time).steps)
    window = windows(model, theta, alone)
    shared = named_params(model, theta)

    def params_at(row: int) -> Params:
        return {**shared, **{name: seen.columns[name][row] for name in model.noise.inputs}}

    for k in seen.ends.tolist():
        first = int(layout.row[layout.time[k]])
        v, mass = _nodes(model, take(predicted, k), min(window.low[first : k + 1]), max(window.high[first : k + 1]))
        # Earlier replicates are given too. A diffuse law is already given its first observation.
        if earlier := range(first + (model.initial == "diffuse" and bool(seen.fresh[first])), k):
            logs = np.log(mass) + sum(_log_probs(model, seen.values[j], v, params_at(j)) for j in earlier)
            mass = np.exp(logs - logs.max())
        below, tie, above = _tails(model, rng, seen.values[k], v, mass / mass.sum(), params_at(k))
        if flags[k]:
            below, tie, above = (0.0, below + tie, above) if flags[k] < 0 else (below, tie + above, 0.0)
        share = rng.random()
        tails.append((below + share * tie, above + (1 - share) * tie))
    return np.log(tails).T


def _tails(model: Latent, rng: np.random.Generator, y: float, v: Host, mass: Host, p: Params) -> Host:
    """P(Y < y), P(Y = y) and P(Y > y)."""
    closed = model.noise.log_masses(np.array(y), v, p)
    if closed is None:
        states = v[by_shares(mass, midpoints(_DRAWS))]
        draws = model.noise.draw(rng, states, p)
        return np.array([np.sum(draws < y), 1 + np.sum(draws == y), np.sum(draws > y)]) / (_DRAWS + 1)
    return np.exp(closed) @ mass
