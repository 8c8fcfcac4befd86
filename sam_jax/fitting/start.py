"""A start for the exact fit: the Euler fit, in closed form or by a search over the data's own scales."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.data.observations import Transitions
from sam_jax.engines.euler import euler_moments
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, lane_params
from sam_jax.models.checks import check_coefficients
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.newton import Stopping, newton
from sam_jax.optimize.space import Space
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.lanes import padded

_STOPPING = Stopping(0.1, slack=1.0, max_steps=40, rough=True)
"""Euler's own bias is larger than a tenth of a standard error, so a finer start would be no better."""

_TIE, _FAIR_STEPS = 0.05, 10
"""Chains this close in log-likelihood have found one optimum. The others get this many steps to beat it."""

_MERGED = 0.2
"""Merged steps last at most this many relaxation times, where Euler's likelihood is still fair."""


_CHAINS, _CANDIDATES = 8, 1000
_SCREENED, _REFINED = 120, 1000
"""How many transitions judge the candidates, and how many refine the best."""


def find_start(model: Model, data: Transitions, space: Space, given: Mapping[str, float]) -> Host:
    """A θ inside the box that keeps the `given` values."""
    known = np.array([given.get(name, np.nan) for name in model.param_names])
    if np.isfinite(known).all():
        return known
    with np.errstate(all="ignore"):
        guess = model.guess(data)
    if guess is not None:
        theta = np.where(np.isnan(known), [guess[name] for name in model.param_names], known)
        low, high = np.array(space.edges).T
        if np.all((low < theta) & (theta < high)):
            return np.clip(theta, space.low, space.high)
    return _search(model, data, Space(space.edges, np.isnan(known), space.low, space.high), known)


def improve_start(model: Model, data: Transitions, space: Space, theta: Host) -> Host:
    """The approximate fit that is reached from `theta`, for a start too far off for the exact likelihood."""
    sample = _Sample(model, _thinned(data, _REFINED, _scales(data)[1]), _REFINED)
    return _maximise(sample, np.tile(theta, (_CHAINS, 1)), space, model, data)


def _search(model: Model, data: Transitions, space: Space, known: Host) -> Host:
    """Fit the diffusion with no drift, then the drift under that diffusion, then both together."""
    rng = np.random.default_rng(0)
    scales, rate = _scales(data)
    few, many = (_Sample(model, _thinned(data, size, rate), size) for size in (_SCREENED, _REFINED))

    def best(base: Host, vary: Host, drift: float, rounds: int) -> Host:
        pool = np.where(vary, _candidates(rng, scales, space, rounds * _CANDIDATES), base)
        values = np.concatenate([few.values(part, drift) for part in np.split(pool, rounds)])
        values = np.where(np.isfinite(values), values, -np.inf)
        _, distinct = np.unique(-np.maximum(values, -1e100).round(6), return_index=True)
        chains = pool[np.resize(distinct, _CHAINS)]
        chains[-1] = pool[0] if drift else chains[0]
        return chains

    many.drift = 0.0
    noise = _maximise(many, best(known, space.free, 0.0, 1), space, model, data)
    in_noise = np.diagonal(many.evaluate(np.tile(noise, (_CHAINS, 1))).outer[0]) > 0
    vary = space.free & ~in_noise
    many.drift = 1.0
    return _maximise(many, best(noise, vary, 1.0, 1 if vary.sum() < 3 else 4), space, model, data)


def _maximise(sample: "_Sample", chains: Host, space: Space, model: Model, data: Transitions) -> Host:
    stop = _STOPPING._replace(settled=_most_chains_agree)
    found = newton(sample, chains, np.ones(_CHAINS, bool), space, stop, lambda _: None).evaluation
    if not found.finite.any():
        params = dict(zip(model.param_names, chains[-1], strict=True))
        check_coefficients(model, params, np.concatenate([data.v, data.w]))
        raise ModelError("No parameters were found at which the model is finite on the data. Pass a start.")
    # Among equally good optima, take the one with positive and small parameters.
    value = np.where(found.finite, found.value, -np.inf)
    size = np.abs(np.log(np.abs(found.theta) + 1e-300)).sum(axis=1)
    return found.theta[np.lexsort((size, (found.theta < 0).sum(axis=1), value < value.max() - _TIE))[0]]


def _most_chains_agree(steps: int, values: Host, converged: Host) -> bool:
    """Whether most chains agree on the highest value, and the others have had a fair time to beat it."""
    values = np.where(np.isfinite(values), values, -np.inf)
    return steps >= _FAIR_STEPS and np.mean(converged & (values > values.max() - _TIE)) > 0.5


def _scales(data: Transitions) -> tuple[Host, float]:
    """The sizes that a parameter may have, from the level, speed and noise of the data, and that speed."""
    v, w = (part.reshape(len(data.dt), -1) for part in data[:2])
    dt = data.dt[:, None]
    mean, level = v.mean(), np.abs(v).mean() or 1.0
    spread = np.sqrt(np.concatenate([v, w]).var(axis=0).mean())
    noise = np.sqrt(np.mean((w - v) ** 2 / dt)) or 1.0
    with np.errstate(all="ignore"):
        pull = -np.sum((w - v) * (v - v.mean(axis=0))) / np.sum((v - v.mean(axis=0)) ** 2 * dt)
    rate = float(np.fmax(pull, 1 / dt.sum()))
    sizes = [1.0, 1.0, 0.5, mean, mean, spread, 1 / level, rate, rate, rate * mean, rate / level]
    sizes += [
        rate / spread**2,
        rate * spread,
        noise**2,
        *(noise / level**power for power in (0, 0.5, 1, 1.5)),
    ]
    return np.array(sizes), rate


def _candidates(rng: np.random.Generator, scales: Host, space: Space, count: int) -> Host:
    """Random combinations of the scales, inside the box. The first is all ones, as nearly as the box allows."""
    shape = (count, len(space.free))
    sizes = rng.choice(scales, shape) * np.where(rng.random(shape) < 0.3, np.exp(rng.normal(size=shape)), 1.0)
    sizes *= np.where(rng.random(shape) < 0.2, -1.0, 1.0)
    sizes[0] = 1.0
    low, high = space.low, space.high
    share = rng.uniform(0.05, 0.95, shape)
    share[0] = 0.5
    with np.errstate(invalid="ignore"):
        beside = np.where(np.isfinite(low), low + np.abs(sizes), high - np.abs(sizes))
        inside = np.where(np.isfinite(high - low), low + share * (high - low), beside)
    return np.where((low < sizes) & (sizes < high), sizes, inside)


def _thinned(data: Transitions, size: int, rate: float) -> Transitions:
    """At most `size` transitions. Short steps are merged first, which keeps what they say of the drift."""
    count = len(data.dt)
    stride = int(min(-(-count // size), _MERGED / (rate * data.dt.mean())))
    if stride > 1:
        broken = (data.v[1:] != data.w[:-1]).reshape(count - 1, -1).any(axis=1)
        starts = np.flatnonzero(np.concatenate([[True], broken]) | (np.arange(count) % stride == 0))
        ends = np.append(starts[1:], count) - 1
        data, count = Transitions(data.v[starts], data.w[ends], np.add.reduceat(data.dt, starts)), len(starts)
    return data if count <= size else data.take(np.linspace(0, count - 1, size).astype(int))


class _Sample:
    """The approximate likelihood on a fixed number of transitions, with the drift scaled by `drift`."""

    def __init__(self, model: Model, data: Transitions, size: int) -> None:
        real = np.arange(size) < len(data.dt)
        self._model, self.drift = model, 1.0
        self._data = jax.device_put((*(padded(part.T, 0, size) for part in data), real.astype(float)))

    def values(self, thetas: Host, drift: float) -> Host:
        return np.asarray(_values(self._model, thetas, drift, *self._data))

    def evaluate(self, theta: Host, *_: object) -> Evaluation:
        scored = _scoring(self._model, theta, self.drift, *self._data)
        value, gradient, outer = map(np.array, scored)
        full = np.ones(len(theta), bool)
        return Evaluation.blank(theta)._replace(full=full, value=value, gradient=gradient, outer=outer, curvature=outer)


def _damping(x: Array) -> Array:
    """A rational form of (1 − e^(−x))/x for x ≥ 0, which is cheaper and good to 2%."""
    growth = 1 + x * (0.5 + x / 6)
    return growth / (1 + x * growth)


def _standardised(model: Model, theta: Array, drift: Array, v: Array, w: Array, t: Array) -> tuple[Array, ...]:
    """Euler's moments, damped by the slope of the drift so that a long step cannot overshoot its mean."""
    p = lane_params(model, theta)
    mean, sd = euler_moments(model, p, v, t)
    if model.dim is None:
        decay = jnp.maximum(-jax.jvp(lambda z: model.drift(z, p), (v,), (t,))[1], 0.0) * drift
        mean, sd = mean * _damping(decay), sd * jnp.sqrt(_damping(2 * decay))
    mean = jnp.where(drift > 0, mean, 0.0)
    return mean, sd, (w - v - mean) / sd


@kernel(static=1)
def _values(model: Model, thetas: Array, drift: Array, v: Array, w: Array, t: Array, real: Array) -> Array:
    def value(theta: Array) -> Array:
        _, sd, error = _standardised(model, theta, drift, v, w, t)
        return -jnp.sum(real * (error * error / 2 + jnp.log(sd)))

    return jax.vmap(value)(thetas)


@kernel(static=1)
def _scoring(
    model: Model, thetas: Array, drift: Array, v: Array, w: Array, t: Array, real: Array
) -> tuple[Array, Array, Array]:
    """The value, the gradient and Fisher's information."""

    def score(theta: Array) -> tuple[Array, Array, Array]:
        (_, sd, error), push = jax.linearize(lambda q: _standardised(model, q, drift, v, w, t), theta)
        shift, widen, _ = jax.vmap(push)(jnp.eye(len(theta)))
        shift, widen = ((part * real / sd).reshape(len(theta), -1) for part in (shift, widen))
        flat = error.ravel()
        value = -jnp.sum(real * (error * error / 2 + jnp.log(sd)))
        return value, shift @ flat + widen @ (flat * flat - 1), shift @ shift.T + 2 * widen @ widen.T

    return jax.vmap(score)(thetas)
