"""The coefficients of a linear system, read off its traced functions, and the test of whether it is one.

    dX = (AX + b) dt + G dB,      y ~ N(HX + d, sd²)

A first state is normal around an affine function of the others, and a jump is affine too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.models.systems.parts import Parts, inputs_read
from sam_jax.models.tracing import Traced, operands_read
from sam_jax.numerics.scales import REAL, Interval, point_inside, to_line
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import UNOPTIMISED, kernel, remembered

_BLOCK = 64  # The points of one probe.
_SIZES = 6.0  # States are probed from 10 to the minus this to 10 to this, so that a far kink shows too.


class Affine(NamedTuple):
    """The function slope · x + level, and the size of the noise around it. Any items are on the last axis."""

    slope: Any
    level: Any
    noise: Any

    def at(self, x: Host) -> Any:
        return (self.slope * x).sum(axis=1) + self.level


class Coefficients(NamedTuple):
    dynamics: Affine  # A, b and G.
    observed: Affine  # H, d and sd.
    first: Affine
    jumps: Affine


def _affine(function: Any, x: Array) -> Affine:
    """`function` gives a mean and a noise."""
    (mean, noise), push = jax.linearize(function, x)
    slope = jax.vmap(lambda direction: push(direction)[0], out_axes=1)(jnp.eye(len(x)))
    return Affine(slope, mean - (slope * x).sum(axis=1), noise)


def dynamics(parts: Parts, x: Array, p: Params) -> Affine:
    return _affine(lambda x: (parts.drift.at(x, p), parts.diffusion.at(x, p)), x)


def observed(parts: Parts, x: Array, p: Params) -> Affine:
    return _affine(lambda x: tuple(jnp.array([law.at(x, p).signature() for law in parts.observations]).T), x)


def first(parts: Parts, x: Array, p: Params) -> Affine:
    """The rows of a state that has no first law are 0. A log-normal one has its median for a mean."""
    laws = {law.name: law._replace(kind=law.kind.removeprefix("Log")) for law in parts.first}

    def each(x: Array) -> tuple[Array, ...]:
        pairs = [laws[name].at(x, p).signature() if name in laws else (0.0, 0.0) for name in parts.states]
        return tuple(jnp.array(pairs).T)

    return _affine(each, x)


def jumps(parts: Parts, x: Array, p: Params) -> Affine:
    return _affine(lambda x: (parts.jumps.at(x, p), jnp.zeros(len(x))), x)


def of_items(function: Any, parts: Parts, theta: Array, inputs: Array) -> Affine:
    """One of the four functions above, for items on the last axis."""
    zero = jnp.zeros(len(parts.states))
    return jax.vmap(lambda theta, inputs: function(parts, zero, parts.named(theta, inputs)), -1, -1)(theta, inputs)


@kernel(static=1, options=UNOPTIMISED)
def _probed(parts: Parts, theta: Array, inputs: Array, x: Array) -> Coefficients:
    def one(theta: Array, inputs: Array, x: Array) -> Coefficients:
        return Coefficients(
            *(part(parts, x, parts.named(theta, inputs)) for part in (dynamics, observed, first, jumps))
        )

    return jax.vmap(one, -1, -1)(theta, inputs, x)


def coefficients(parts: Parts, theta: Host, inputs: Array, x: Host | None = None) -> Coefficients:
    """On the host, for items on the last axis, which broadcast."""
    arrays = (theta, inputs, np.zeros((len(parts.states), 1)) if x is None else x)
    count = max(part.shape[1] for part in arrays)
    whole = (np.broadcast_to(part, (len(part), count)) for part in arrays)
    return in_blocks(functools.partial(_probed, parts), *whole, size=_BLOCK)


def generic_sizes(count: int, seed: int = 1) -> Host:
    return np.random.default_rng(seed).uniform(0.6, 0.95, count)


def from_sizes(edges: tuple[Interval, ...], sizes: Host) -> Host:
    """Parameters or states on the first axis, each as `point_inside` has it."""
    return np.array([point_inside(edge, size) for edge, size in zip(edges, sizes, strict=True)])


def to_sizes(edges: tuple[Interval, ...], values: Host) -> Host:
    """The inverse. What has no interval keeps its sign."""
    pairs = zip(edges, values, strict=True)
    return np.array([value if edge == REAL else np.exp(to_line(value, edge, np)) for edge, value in pairs])


def generic_theta(parts: Parts) -> Host:
    """Parameters of no special value."""
    return from_sizes(parts.edges, generic_sizes(len(parts.edges)))


def generic_state(parts: Parts) -> Host:
    """Where the coefficients show a system's structure, in a column. A nonlinear one is read at no special place."""
    size = len(parts.states)
    return (np.zeros(size) if is_linear(parts) else from_sizes(parts.intervals, generic_sizes(size, 2)))[:, None]


def is_linear(parts: Parts) -> bool:
    """Whether all laws are normal, and no slope, level or noise changes with the state."""
    is_normal = all(law.is_normal for law in parts.observations)
    return is_normal and all(law.kind != "LogNormal" for law in parts.first) and all(_linear_parts(parts))


def moves_linearly(parts: Parts) -> bool:
    """The same for all but the observed columns."""
    dynamics, _, first, jumps = _linear_parts(parts)
    return dynamics and first and jumps


@remembered
def _linear_parts(parts: Parts) -> list[bool]:
    """For each field of `Coefficients`, whether it is the same at every state."""
    rng = np.random.default_rng(0)
    theta = generic_theta(parts)
    inputs = np.tile(rng.uniform(0.5, 1.5, (len(parts.inputs), _BLOCK // 2)), 2)
    x = rng.normal(size=(len(parts.states), _BLOCK)) * np.repeat([0, 1], _BLOCK // 2)
    x[:, -_BLOCK // 4 :] *= 10 ** rng.uniform(-_SIZES, _SIZES, _BLOCK // 4)
    x[:, -1] = 10**_SIZES
    x[:, -2] = -(10**_SIZES)
    every = coefficients(parts, theta[:, None], inputs, x)

    def changes(values: Host, size: Any = 0.0, overflows: Any = False) -> bool:
        at_zero, elsewhere = np.split(values, 2, axis=-1)
        same = np.abs(elsewhere - at_zero) <= ROUNDING * (np.abs(at_zero) + size)
        same[..., _BLOCK // 4 :] |= overflows  # log(exp(x)) is linear, but only near 0 in floats.
        return not same.all()

    logged = parts.logged.any()
    sizes = (np.abs(part.slope * x).sum(axis=1)[:, _BLOCK // 2 :] for part in every)
    return [
        not (changes(part.slope, 0.0, wide) or changes(part.level, size, wide) or changes(part.noise))
        for part, size, wide in zip(every, sizes, (False, logged, False, False), strict=True)
    ]


@remembered
def is_noiseless(parts: Parts) -> bool:
    """Whether a nonlinear system's path is known at each θ, so that only its observations are random."""
    size = len(parts.states)
    first_is_known = not parts.without_law.any() and all(law.kind == "Exact" for law in parts.first)
    if is_linear(parts) or not first_is_known or any(law.kind == "Exact" for law in parts.observations):
        return False

    def noise(x: Array, *values: Array) -> Array:
        return parts.diffusion.at(jnp.full(size, x), parts.named(values, ()))  # type: ignore[arg-type]

    is_constant = not operands_read(noise, 1 + len(parts.params + parts.inputs)).any()
    at = coefficients(parts, generic_theta(parts)[:, None], np.ones((len(parts.inputs), 1)), generic_state(parts))
    return is_constant and not at.dynamics.noise.any()


class Reads(NamedTuple):
    """Whether each input is read by the dynamics or a jump, by a first law, by an observation, and by a jump."""

    step: Host
    first: Host
    observed: Host
    jumps: Host
    varies: bool  # Whether the dynamics change within a step.
    steady: bool  # Whether then only b does.


@remembered
def reads(parts: Parts) -> Reads:
    def by(*functions: Traced) -> Host:
        return inputs_read(parts, lambda x, p: [function.at(x, p) for function in functions])

    moving = by(parts.drift, parts.diffusion)
    varying = np.isin(parts.inputs, parts.varying)
    matrices = inputs_read(parts, lambda x, p: dynamics(parts, x, p)[::2]) if (moving & varying).any() else moving
    first = by(*(law.arguments for law in parts.first)) | (moving & (parts.initial == "stationary"))
    observed = by(*(law.arguments for law in parts.observations))
    return Reads(
        moving | (jumping := by(parts.jumps)),
        first,
        observed,
        jumping,
        (moving & varying).any(),
        not (matrices & varying).any(),
    )


@remembered
def doses(parts: Parts) -> Host:
    """Whether each input is an amount that only jumps read. With all of those at 0, the states that they move stay."""
    others = (parts.drift, parts.diffusion, *(law.arguments for law in parts.observations + parts.first))
    alone = reads(parts).jumps & ~inputs_read(parts, lambda x, p: [function.at(x, p) for function in others])
    alone &= ~np.isin(parts.inputs, parts.varying)
    if not alone.any():
        return alone
    inputs = generic_sizes(len(alone))[:, None] * np.column_stack([np.ones(len(alone)), ~alone])
    x = generic_sizes(len(parts.states), 2)[:, None]
    some, none = coefficients(parts, generic_sizes(len(parts.params))[:, None], inputs, x).jumps.at(x).T
    return alone & np.allclose(none[some != none], 0.0)


@remembered
def inputs_of_law(parts: Parts, column: int) -> Host:
    return inputs_read(parts, parts.observations[column].arguments.at)
