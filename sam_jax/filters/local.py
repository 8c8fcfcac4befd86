"""The filter on nodes that follow the state. It serves weak noise, trends, far tails, inputs and `t`.

This is adaptive Gauss-Hermite quadrature (Naylor and Smith, 1982) at each time, in the coordinate z of `to_line`.

1. A linearised filter places the nodes of the next time, and for each the nodes of the earlier states that lead there.
2. The log density of the earlier law is read at those, from the polynomial through its own nodes.
3. Gauss and Hermite's rule adds up its products with the transition densities, which come from a formula.

The result depends on the places of the nodes only through its error, and is exact where everything is normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.moves import Moves, moment
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.densities.quadrature import Quadrature, moments
from sam_jax.densities.rules import cheapest_formula
from sam_jax.filters.base import LatentFilter, Update
from sam_jax.filters.initial import log_normaliser, log_prior
from sam_jax.filters.laws import StateLaws, from_cumulants
from sam_jax.filters.timeline import Timeline
from sam_jax.filters.windows import window_of
from sam_jax.models.first_law import V0
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.latent import Latent
from sam_jax.numerics.quadrature import hermite
from sam_jax.numerics.scales import Interval, from_line, to_line
from sam_jax.numerics.special import exprel, log_normal
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.derivatives import with_slope

_LEVELS = ((7, 5, 8), (11, 7, 16), (17, 11, 32), (25, 15, 64), (33, 21, 64))
"""The nodes of a time, those of each earlier state, and the pieces of a step for the linearised filter."""

FINEST = len(_LEVELS) - 2

_NEWTON_STEPS = 6  # Newton's steps to the mode of the filtered law, where the nodes are centred.
_LONGEST_STEP = 4.0  # In standard deviations. A longer step can overshoot to where the density underflows.


_FLAT = 1e3  # A diffuse law counts as a normal one that is this many times wider than the first observation.

_MEANINGLESS = 0.05
"""A term with a larger estimate of its error is NaN."""


class Frame(NamedTuple):
    """A normal law of z."""

    mean: Array
    sd: Array


class NodeLaw(NamedTuple):
    """The log density of u = (z − mean)/sd, less the standard normal one, at the nodes."""

    frame: Frame
    excess: Float[Array, " nodes"]
    nodes: Float[Array, " nodes"]  # Those of Gauss and Hermite's rule, unless a drift has moved them.


def _interpolation(u: Array, count: int) -> Float[Array, "*points nodes"]:
    """What turns values at the nodes into those at u. Past the last node, only their parabola goes on."""
    rule = hermite(count)
    inside = jnp.clip(u, rule.nodes[0], rule.nodes[-1])
    values = [jnp.ones_like(u), inside]
    for k in range(1, count - 1):
        values.append((inside * values[k] - k**0.5 * values[k - 1]) / (k + 1) ** 0.5)
    return jnp.stack([values[0], u, (u * u - 1) / 2**0.5, *values[3:]], axis=-1) @ (rule.modes * rule.modes[0])


def _linearised(
    model: Latent, p: Params, steps: Steps, z: Array, pieces: int, panels: int
) -> tuple[Array, Array, Array]:
    """About the mean after a step from z, its slope in z, and the variance. Each piece is Ozaki's (1992) step."""
    if scale := gaussian_scale(model.dynamics):
        gain, shift, variance = (part[0] for part in moments(model.dynamics, scale, p, steps, panels))
        return gain * z + shift, gain, variance
    h = steps.length[0, 0] / pieces
    one = Steps(*(part[..., 0, 0] for part in steps))

    def rates(z: Array, now: Params) -> Array:
        (v, slope), (_, bend) = with_slope(lambda z: from_line(z, model.dynamics.unbounded.state_space), z)
        variance = (model.diffusion(v, now) / slope) ** 2
        return jnp.stack([(model.drift(v, now) - variance * bend / 2) / slope, variance])

    def piece(k: Array, carry: Carry) -> Carry:
        mean, gain, variance = carry
        (drift, noise), (pull, _) = jax.jvp(
            lambda z: rates(z, moment(model, p, one, (k + 0.5) * h)), (mean,), (jnp.ones(()),)
        )
        pull = jnp.minimum(pull * h, 1.0)
        return (
            mean + drift * h * exprel(pull),
            gain * jnp.exp(pull),
            variance * jnp.exp(2 * pull) + noise * h * exprel(2 * pull),
        )

    return jax.lax.fori_loop(0, pieces, piece, (z, jnp.ones(()), jnp.zeros(())))


def _settled(height: Any, frame: Frame) -> Frame:
    """The normal law that fits a log density best, by Newton's method on the parabola through three nodes."""

    def improve(_: Array, old: Frame) -> Frame:
        below, at, above = height(old.mean + hermite(3).nodes * old.sd)
        precision = jnp.clip((2 * at - below - above) / 3, 0.25, 100.0)
        move = jnp.clip((above - below) / (12**0.5 * precision), -_LONGEST_STEP, _LONGEST_STEP)
        return Frame(old.mean + old.sd * move, old.sd * jax.lax.rsqrt(precision))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, frame)


def _heavier(height: Any, first: Frame, second: Frame) -> tuple[Frame, Array]:
    """Noise with heavy tails may give a peak at the prediction and one at the observation. Each is sought."""
    both = jax.vmap(lambda start: _settled(height, start))(jax.tree.map(lambda *parts: jnp.stack(parts), first, second))
    log_mass = jnp.nan_to_num(height(both.mean) + jnp.log(both.sd), nan=-np.inf)
    best = Frame(*(part[jnp.argmax(log_mass)] for part in both))
    apart = jnp.abs(both.mean[0] - both.mean[1]) > _LONGEST_STEP * best.sd
    return best, jnp.where(apart, jnp.exp(log_mass.min() - log_mass.max()), 0.0)


def transition_formula(model: Latent, level: int) -> TransitionFormula:
    """The density of a step, for the filter at this level."""
    dynamics = model.dynamics
    coarser = max(level - 1, 0)
    return cheapest_formula(dynamics, coarser + (model.reads_time and level == 1 and not gaussian_scale(dynamics)))


def points(model: Latent, level: int) -> int:
    """About the nodes of one time, as a measure of the work."""
    return _LEVELS[level][0] * _LEVELS[level][1] * transition_formula(model, level).points(1)


class Predicted(NamedTuple):
    """The predicted law, at nodes that are placed for the filtered one."""

    law: NodeLaw
    states: Float[Array, " nodes"]
    errors: Float[Array, " nodes"]


class LocalFilter(LatentFilter):
    """Its setting is its level. The statistics are the masses of its nodes."""

    name = "local_nodes"

    @property
    def space(self) -> Interval:
        """The states that z covers. A boundary may lie within them."""
        return self.model.dynamics.unbounded.state_space

    @property
    def statistics(self) -> int:
        return _LEVELS[self.settings][0]

    def _in_line(self, centre: Array, width: Array) -> Frame:
        return Frame(mean := to_line(centre, self.space), width / from_line(mean, self.space)[1])

    def _posterior(self, prior: Frame, height: Callable[[Array], Array], now: Timeline) -> tuple[Frame, Array]:
        """The frame of the nodes, given the log density of z, and the share of the mass that lies at another peak."""
        model = self.model
        frozen = jax.lax.stop_gradient(self.p)

        def with_noise(z: Array) -> Array:
            return height(z) + now.log_likelihood(model, frozen, from_line(z, self.space)[0])

        seen = self._in_line(*window_of(model, self.p, now, self.settings)[:2])
        share = jnp.where(now.seen.any(), prior.sd**2 / (prior.sd**2 + seen.sd**2), 0.0)
        sd = jnp.where(now.seen.any(), seen.sd * jnp.sqrt(share), prior.sd)
        between = Frame(prior.mean + share * (seen.mean - prior.mean), sd)
        if model.noise.one_peak:
            return _settled(with_noise, between), jnp.zeros(())
        return _heavier(with_noise, between, prior)

    def _at_nodes(self, frame: Frame, log_density: Array, errors: Array) -> Predicted:
        """From the log density of z at the nodes of this frame."""
        u = hermite(self.statistics).nodes
        excess = log_density + jnp.log(frame.sd * np.sqrt(2 * np.pi)) + u * u / 2
        return Predicted(NodeLaw(frame, excess, u), from_line(frame.mean + frame.sd * u, self.space)[0], errors)

    def init(self, now: Timeline) -> Predicted:
        model = self.model
        p = self.p
        space = self.space
        zeros = jnp.zeros(self.statistics)
        if model.initial == "estimate":
            frame = Frame(z := to_line(p[V0], space), jax.lax.stop_gradient(ROUNDING * (1 + jnp.abs(z))))
            return Predicted(NodeLaw(frame, zeros, hermite(self.statistics).nodes), p[V0] + zeros, zeros)

        def prior(z: Array, p: Params) -> Array:
            v, slope = from_line(z, space)
            low, high = model.dynamics.state_space
            return jnp.where((v > low) & (v < high), log_prior(model, p, now, v) + jnp.log(slope), np.nan)

        if model.initial == "stationary" and now.initial:
            wide = self._in_line(*now.initial[:2])
        else:
            window = window_of(model, p, now, self.settings)
            wide = self._in_line(window.centre, _FLAT * window.width)
        frame, missed = self._posterior(wide, lambda z: prior(z, jax.lax.stop_gradient(p)), now)
        offset = log_normaliser(model, p, now, self.settings)
        log_density = prior(frame.mean + frame.sd * hermite(self.statistics).nodes, p) - offset
        return self._at_nodes(frame, log_density, zeros + missed)

    def predict(self, law: NodeLaw, now: Timeline) -> Predicted:
        model = self.model
        space = self.space
        count, earlier, pieces = _LEVELS[self.settings]
        u = hermite(count).nodes
        inner = hermite(earlier).nodes[:, None]
        steps = Steps(*(a[..., None] for a in now.steps))

        # The linearised filter places the new nodes w, and for each the earlier states x that lead there.
        before, mass = jax.lax.stop_gradient((law.frame, hermite(count).weights * jnp.exp(law.excess)))
        centre = mass @ u
        spread = before.sd * jnp.sqrt(mass @ (u - centre) ** 2)
        panels = Quadrature(max(self.settings - 1, 0)).panels
        frozen = jax.lax.stop_gradient(self.p)
        mean, gain, variance = _linearised(model, frozen, steps, before.mean + before.sd * centre, pieces, panels)
        ahead = Frame(mean, jnp.sqrt(variance + (gain * spread) ** 2))
        frame, missed = self._posterior(ahead, lambda z: -(((z - mean) / ahead.sd) ** 2) / 2, now)
        w = frame.mean + frame.sd * u
        width = spread / before.sd * jnp.sqrt(variance) / ahead.sd
        x = centre + gain * spread**2 / before.sd * (w - mean) / ahead.sd**2 + width * inner

        start = from_line(law.frame.mean + before.sd * x, space)[0]
        end, slope = from_line(w + 0 * x, space)
        each = Steps(*(jnp.broadcast_to(part, (*part.shape[:-1], x.size)) for part in steps))
        formula = transition_formula(model, self.settings)
        outcome = formula(model.dynamics, self.p, (), Moves(start.ravel(), end.ravel(), each))
        value = outcome.value.reshape(x.shape) + jnp.log(slope)
        error = outcome.error.reshape(x.shape)
        # A far node that the formula cannot serve takes the linearised density, and all its mass counts as error.
        rough = log_normal(w - mean - gain * before.sd * (x - centre), variance)
        error = jnp.where(jnp.isfinite(value), jnp.fmin(error, 1.0), 1.0)
        logs = _interpolation(x, count) @ law.excess + (inner**2 - x * x) / 2
        logs += jnp.log(width * hermite(earlier).weights[:, None]) + jnp.where(jnp.isfinite(value), value, rough)
        total = jax.nn.logsumexp(logs, axis=0)
        return self._at_nodes(frame, total, (jax.lax.stop_gradient(jnp.exp(logs - total)) * error).sum(axis=0) + missed)

    def update(self, predicted: Predicted, now: Timeline, tilt: Array) -> Update:
        excess = predicted.law.excess + now.log_likelihood(self.model, self.p, predicted.states) + tilt
        term = jax.nn.logsumexp(excess + np.log(hermite(self.statistics).weights))
        mass = jax.lax.stop_gradient(hermite(self.statistics).weights * jnp.exp(excess - term))
        error = jax.lax.stop_gradient(mass @ predicted.errors)
        # A law with much of itself on the last nodes has outrun them.
        lost = jnp.where(error + mass[0] + mass[-1] < _MEANINGLESS, 0.0, np.nan)
        return Update(predicted.law._replace(excess=excess - term), term + lost, error)

    def describe(self, predicted: Predicted, now: Timeline, means: Array) -> StateLaws:
        u = predicted.law.nodes
        mass = means / means.sum()
        frame = predicted.law.frame
        mean = mass @ u
        second, third, fourth = (mass @ (u - mean) ** k for k in (2, 3, 4))
        # Next to an outlier the law lies past the nodes, where only its parabola is known.
        inside = jnp.abs(mean) + 3 * jnp.sqrt(second) < u[-1]
        skew, excess = (jnp.where(inside, shape, 0.0) for shape in (third / second**1.5, fourth / second**2 - 3))
        return from_cumulants(frame.mean + frame.sd * mean, frame.sd * jnp.sqrt(second), skew, excess, self.space)
