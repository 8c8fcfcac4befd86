"""The cheap likelihood of a scalar model's search for a start: Euler's, with the damping of Ozaki's (1992) step.

    w ~ N(v + b t · d(κt), σ² t · d(2κt)),      d(x) = (1 − e⁻ˣ)/x,      κ = max(−b′(v), 0)

It is nearly exact for a linear drift, so unlike Euler's own it does not overshoot on long steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.core.euler import euler_moments
from sam_jax.data.observations import Observations, Transitions
from sam_jax.data.segments import TIME
from sam_jax.fitting.search import Scoring
from sam_jax.models.base import Model, named_params, with_inputs
from sam_jax.models.boundaries import on_boundary
from sam_jax.numerics.indexing import all_rows, evenly
from sam_jax.numerics.tolerances import WITHIN_A_STEP
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel

_MERGED = 0.2
"""Merged steps last at most this many relaxation times, where Euler's likelihood is still fair."""


class Evidence(NamedTuple):
    """The transitions that start inside the state space. `inputs` has a row for each, and one for the span of `t`."""

    data: Transitions
    inputs: Host

    @classmethod
    def of(cls, model: Model, seen: Observations) -> "Evidence":
        data = seen.transitions
        inputs = np.zeros((0, len(seen.ends)))
        if model.inputs and seen.segments is not None:
            segments = seen.segments.take(seen.ends)
            halfway = np.concatenate(
                [segments.at(model.inputs, np.arange(len(segments.end)), 0.5), [segments.pace * data.dt[segments.end]]]
            )
            inputs = np.array([np.bincount(segments.end, row * segments.length) for row in halfway]) / data.dt
        inside = ~on_boundary(model, data.v)
        return cls(data, inputs) if inside.all() else cls(data, inputs).take(inside)

    def take(self, rows: Host) -> "Evidence":
        return Evidence(self.data.take(rows), self.inputs[:, rows])


def thinned(evidence: Evidence, size: int, rate: float) -> Evidence:
    """At most `size` transitions. Short steps are merged first, which keeps what they say of the drift."""
    data = evidence.data
    count = len(evidence.data.dt)
    stride = int(min(-(-count // size), _MERGED / (rate * data.dt.mean())))
    if stride > 1 and not len(evidence.inputs):
        broken = (data.v[1:] != data.w[:-1]).reshape(count - 1, -1).any(axis=1)
        starts = np.flatnonzero(np.concatenate([[True], broken]) | (np.arange(count) % stride == 0))
        ends = np.append(starts[1:], count) - 1
        data = Transitions(data.v[starts], data.w[ends], np.add.reduceat(data.dt, starts))
        count = len(starts)
        evidence = Evidence(data, np.zeros((0, count)))
    return evidence if count <= size else evidence.take(evenly(count, size))


class EulerSample:
    """The approximate likelihood on a fixed number of transitions, with the drift scaled by `drift`."""

    def __init__(self, model: Model, evidence: Evidence, size: int) -> None:
        rows = np.arange(size)
        real = rows < len(evidence.data.dt)
        (v, w, dt), inputs = evidence.take(rows * real)
        self._data = v.T, w.T, dt, inputs, real
        self._model = model
        self.drift = 1.0

    def values(self, thetas: Host, drift: float) -> Host:
        return in_blocks(lambda thetas: _values(self._model, thetas.T, drift, self._data), thetas.T)

    def evaluate(self, theta: Host, *_: object) -> Evaluation:
        scoring = Scoring(lambda theta: np.asarray(_with_slopes(self._model, theta, self.drift, self._data)))
        return scoring.evaluate(theta, all_rows(theta))


def _damping(x: Array) -> Array:
    """A rational form of (1 − e^(−x))/x for x ≥ 0, which is cheaper and good to 2%."""
    growth = 1 + x * (0.5 + x / 6)
    return growth / (1 + x * growth)


def _cells(model: Model, theta: Array, drift: Array, data: tuple[Array, ...]) -> Array:
    """The misses and their variances. The moments are damped by the drift's slope, so no step overshoots its mean."""
    v, w, t, inputs, real = data
    p = with_inputs(model, named_params(model, theta), inputs[:-1])

    def pull(p: Params) -> Array:
        return jnp.maximum(-jax.jvp(lambda z: model.drift(z, p), (v,), (t,))[1], 0.0) * drift

    if model.reads_time:
        # The coefficients are averaged over the part of the step that it remembers, which may be its last.
        memory = jax.lax.stop_gradient(_damping(pull(p) / 2))
        moments = [{**p, TIME: p[TIME] + inputs[-1] * (0.5 - share * memory)} for share in WITHIN_A_STEP]
        means, sds = zip(*(euler_moments(model, moment, v, t) for moment in moments), strict=True)
        mean = jnp.stack(means).mean(axis=0)
        sd = jnp.sqrt((jnp.stack(sds) ** 2).mean(axis=0)) * jnp.sign(sds[0])
        decay = jnp.stack([pull(moment) for moment in moments]).mean(axis=0)
    else:
        mean, sd = map(jnp.asarray, euler_moments(model, p, v, t))
        decay = jnp.asarray(pull(p) if model.dim is None else 0.0)
    miss = w - v - jnp.where(drift > 0, mean * _damping(decay), 0.0)
    variance = sd * jnp.abs(sd) * _damping(2 * decay)  # A negative σ has no likelihood.
    return jnp.stack([(miss * real).ravel(), jnp.where(real, variance + 0 * miss, 1.0).ravel()])


@kernel(static=1)
def _values(model: Model, thetas: Array, drift: Array, data: tuple[Array, ...]) -> Array:
    miss, variance = jax.vmap(lambda theta: _cells(model, theta, drift, data), out_axes=1)(thetas)
    return -(miss * miss / variance + jnp.log(variance)).sum(axis=1) / 2


@kernel(static=1)
def _with_slopes(model: Model, thetas: Array, drift: Array, data: tuple[Array, ...]) -> Array:
    def one(theta: Array) -> Array:
        cells, push = jax.linearize(lambda theta: _cells(model, theta, drift, data), theta)
        return jnp.hstack([cells[:, None], jax.vmap(push, out_axes=1)(jnp.eye(len(theta)))])

    return jax.vmap(one, out_axes=2)(thetas)


@kernel(static=1)
def sigma_at(model: Model, theta: Array, v: Array) -> Array:
    """σ at one state. `theta` has the inputs too."""
    return model.diffusion(v, named_params(model, theta))
