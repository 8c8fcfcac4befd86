"""A start for the exact fit: the Euler fit, in closed form or by a search over the data's own scales."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Observations, Transitions
from sam_jax.data.segments import TIME
from sam_jax.engines.euler import euler_moments
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, lane_params, with_inputs
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.checks import check_coefficients
from sam_jax.models.scalar import ScalarModel, Substituted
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


_MOMENTS = (0.15, 0.5, 0.85)
"""Where a model with `t` is read, as shares of the time before the end of a step."""

_CHAINS, _CANDIDATES = 8, 1000
_SCREENED, _REFINED = 120, 1000
"""How many transitions judge the candidates, and how many refine the best."""


class Evidence(NamedTuple):
    """The transitions that start inside the state space. `inputs` has a row for each, and one for the span of `t`."""

    data: Transitions
    inputs: Host

    @classmethod
    def of(cls, model: Model, seen: Observations) -> "Evidence":
        data, inputs = seen.transitions, np.zeros((0, len(seen.ends)))
        if model.inputs and seen.segments is not None:
            own = seen.segments.take(seen.ends)
            halfway = np.concatenate(
                [own.at(model.inputs, np.arange(len(own.end)), 0.5), [own.pace * data.dt[own.end]]]
            )
            inputs = np.array([np.bincount(own.end, row * own.length) for row in halfway]) / data.dt
        inside = ~on_boundary(model, data.v)
        return cls(data, inputs) if inside.all() else cls(data, inputs).take(inside)

    def take(self, rows: Host) -> "Evidence":
        return Evidence(self.data.take(rows), self.inputs[:, rows])


def find_start(model: Model, evidence: Evidence, space: Space, given: Mapping[str, float]) -> Host:
    """A θ inside the box that keeps the `given` values."""
    known = np.array([given.get(name, np.nan) for name in model.param_names])
    if np.isfinite(known).all():
        return known
    theta = guessed(model, evidence.data, space, known)
    return (
        _search(model, evidence, Space(space.edges, np.isnan(known), space.low, space.high), known)
        if theta is None
        else theta
    )


def guessed(model: Model, data: Transitions, space: Space, known: Host) -> Host | None:
    """The model's own start, if it has one inside the parameter space. `known` is NaN where it is wanted."""
    with np.errstate(all="ignore"):
        guess = model.guess(data)
    if guess is not None:
        theta = np.where(np.isnan(known), [guess[name] for name in model.param_names], known)
        low, high = np.array(space.edges).T
        if np.all((low < theta) & (theta < high)):
            return np.clip(theta, space.low, space.high)
    return None


def improve_start(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host:
    """The approximate fit that is reached from `theta`, for a start too far off for the exact likelihood."""
    sample = _Sample(model, _thinned(evidence, _REFINED, _scales(evidence.data)[1]), _REFINED)
    return _maximise(sample, np.tile(theta, (_CHAINS, 1)), space, model, evidence)


def _search(model: Model, evidence: Evidence, space: Space, known: Host) -> Host:
    """Fit the diffusion with no drift, then the drift under that diffusion, then both together."""
    rng = np.random.default_rng(0)
    scales, rate = _scales(evidence.data)
    scales = _with_inputs(model, evidence, scales)
    few, many = (_Sample(model, _thinned(evidence, size, rate), size) for size in (_SCREENED, _REFINED))

    def best(base: Host, vary: Host, drift: float, rounds: int) -> Host:
        pool = np.where(vary, _candidates(rng, scales, space, rounds * _CANDIDATES), base)
        values = np.concatenate([few.values(part, drift) for part in np.split(pool, rounds)])
        values = np.where(np.isfinite(values), values, -np.inf)
        _, distinct = np.unique(-np.maximum(values, -1e100).round(6), return_index=True)
        chains = pool[np.resize(distinct, _CHAINS)]
        chains[-1] = pool[0] if drift else chains[0]
        return chains

    many.drift = 0.0
    noise = _maximise(many, best(known, space.free, 0.0, 1), space, model, evidence)
    in_noise = np.diagonal(many.evaluate(np.tile(noise, (_CHAINS, 1))).outer[0]) > 0
    vary = space.free & ~in_noise
    many.drift = 1.0
    return _maximise(many, best(noise, vary, 1.0, 1 if vary.sum() < 3 else 4), space, model, evidence)


def _maximise(sample: "_Sample", chains: Host, space: Space, model: Model, evidence: Evidence) -> Host:
    stop = _STOPPING._replace(settled=_most_chains_agree)
    found = newton(sample, chains, np.ones(_CHAINS, bool), space, stop, lambda _: None).evaluation
    if not found.finite.any():
        params = lane_params(model, np.append(chains[-1], evidence.inputs[:-1, 0]))
        check_coefficients(model, params, np.concatenate(evidence.data[:2]))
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


def _with_inputs(model: Model, evidence: Evidence, scales: Host) -> Host:
    """Further sizes: those of a substituted model's own guess, and those of coefficients on inputs of any unit."""
    inner = model.unbounded if isinstance(model, ScalarModel) else model
    with np.errstate(all="ignore"):
        hints = np.array([*inner.hints(evidence.data).values()] if isinstance(inner, Substituted) else [])
        hints = np.concatenate([hints, hints, hints / 4, np.log(np.abs(hints))])
    scales = np.concatenate([scales, hints[np.isfinite(hints)]])
    sizes = [np.abs(row).mean() for row in evidence.inputs[:-1] if row.any()]
    return np.concatenate([*[scales] * (1 + len(sizes)), *(scales / (4 * size) for size in sizes)])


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


def _thinned(evidence: Evidence, size: int, rate: float) -> Evidence:
    """At most `size` transitions. Short steps are merged first, which keeps what they say of the drift."""
    data, count = evidence.data, len(evidence.data.dt)
    stride = int(min(-(-count // size), _MERGED / (rate * data.dt.mean())))
    if stride > 1 and not len(evidence.inputs):
        broken = (data.v[1:] != data.w[:-1]).reshape(count - 1, -1).any(axis=1)
        starts = np.flatnonzero(np.concatenate([[True], broken]) | (np.arange(count) % stride == 0))
        ends = np.append(starts[1:], count) - 1
        data, count = Transitions(data.v[starts], data.w[ends], np.add.reduceat(data.dt, starts)), len(starts)
        evidence = Evidence(data, np.zeros((0, count)))
    return evidence if count <= size else evidence.take(np.linspace(0, count - 1, size).astype(int))


class _Sample:
    """The approximate likelihood on a fixed number of transitions, with the drift scaled by `drift`."""

    def __init__(self, model: Model, evidence: Evidence, size: int) -> None:
        real = np.arange(size) < len(evidence.data.dt)
        self._model, self.drift = model, 1.0
        self._data = jax.device_put(
            (*(padded(part.T, 0, size) for part in (*evidence.data, evidence.inputs.T)), real.astype(float))
        )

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


def _standardised(
    model: Model, theta: Array, drift: Array, v: Array, w: Array, t: Array, inputs: Array
) -> tuple[Array, ...]:
    """Euler's moments, damped by the slope of the drift so that a long step cannot overshoot its mean."""
    p = with_inputs(model, lane_params(model, theta), inputs[:-1])

    def pull(p: Params) -> Array:
        return jnp.maximum(-jax.jvp(lambda z: model.drift(z, p) + 0 * z, (v,), (t,))[1], 0.0) * drift

    if model._timed:
        # The coefficients are averaged over the part of the step that it remembers, which may be its last.
        memory = jax.lax.stop_gradient(_damping(pull(p) / 2))
        moments = [{**p, TIME: p[TIME] + inputs[-1] * (0.5 - share * memory)} for share in _MOMENTS]
        means, sds = zip(*(euler_moments(model, own, v, t) for own in moments), strict=True)
        mean, sd = jnp.stack(means).mean(axis=0), jnp.sqrt((jnp.stack(sds) ** 2).mean(axis=0)) * jnp.sign(sds[0])
        decay = jnp.stack([pull(own) for own in moments]).mean(axis=0)
    else:
        mean, sd = map(jnp.asarray, euler_moments(model, p, v, t))
        decay = jnp.asarray(pull(p) if model.dim is None else 0.0)
    mean, sd = mean * _damping(decay), sd * jnp.sqrt(_damping(2 * decay))
    mean = jnp.where(drift > 0, mean, 0.0)
    return mean, sd, (w - v - mean) / sd


@kernel(static=1)
def _values(
    model: Model, thetas: Array, drift: Array, v: Array, w: Array, t: Array, inputs: Array, real: Array
) -> Array:
    def value(theta: Array) -> Array:
        _, sd, error = _standardised(model, theta, drift, v, w, t, inputs)
        return -jnp.sum(real * (error * error / 2 + jnp.log(sd)))

    return jax.vmap(value)(thetas)


@kernel(static=1)
def _scoring(
    model: Model, thetas: Array, drift: Array, v: Array, w: Array, t: Array, inputs: Array, real: Array
) -> tuple[Array, Array, Array]:
    """The value, the gradient and Fisher's information."""

    def score(theta: Array) -> tuple[Array, Array, Array]:
        (_, sd, error), push = jax.linearize(lambda q: _standardised(model, q, drift, v, w, t, inputs), theta)
        shift, widen, _ = jax.vmap(push)(jnp.eye(len(theta)))
        shift, widen = ((part * real / sd).reshape(len(theta), -1) for part in (shift, widen))
        flat = error.ravel()
        value = -jnp.sum(real * (error * error / 2 + jnp.log(sd)))
        return value, shift @ flat + widen @ (flat * flat - 1), shift @ shift.T + 2 * widen @ widen.T

    return jax.vmap(score)(thetas)
