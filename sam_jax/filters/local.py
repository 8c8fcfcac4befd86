"""The filter on nodes that follow the state. It serves weak noise, trends, far tails, inputs and `t`.

The log density of the filter's law, in the coordinate z of `to_line`, is a polynomial through Gauss-Hermite nodes.
For each node of the next time, the integral over the earlier state is a Gauss-Hermite rule around its likeliest
values, with transition densities from a rung of the ladder. A linearised filter places all those nodes. The result does
not depend on them but through its error, and is exact where everything is normal.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host, Params
from sam_jax.data.segments import Steps
from sam_jax.densities.closed_form import ClosedForm
from sam_jax.densities.moves import Moves, moment
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.densities.quadrature import Quadrature, moments
from sam_jax.densities.splitting import Splitting
from sam_jax.filters.initial import log_normaliser, log_prior
from sam_jax.filters.laws import Path, StateLaws, from_cumulants
from sam_jax.filters.timeline import Timeline
from sam_jax.filters.windows import DROP, FINER_DROP, window_of
from sam_jax.models.base import named_params
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.latent import V0, Latent
from sam_jax.models.noise import Noise
from sam_jax.models.solvable import is_solvable
from sam_jax.numerics.quadrature import Interval, from_line, hermite, to_line
from sam_jax.numerics.special import exprel
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_LEVELS = ((7, 5, 8), (11, 7, 16), (17, 11, 32), (25, 15, 64), (33, 21, 64))
"""The nodes of a time, those of each earlier state, and the pieces of a step for the linearised filter."""

TOP = len(_LEVELS) - 2

_NEWTON_STEPS = 6  # Newton's steps to the mode of the filtered law, where the nodes are centred.
_LONGEST_STEP = 4.0  # In standard deviations. A longer step can overshoot to where the density underflows.

_POINT = 1e-9
"""A state that is a parameter counts as a normal law of this relative width."""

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


def _weights(count: int) -> Host:
    return hermite(count).modes[0] ** 2


def _interpolation(u: Array, count: int) -> Float[Array, "*points nodes"]:
    """What turns values at the nodes into those at u. Past the last node, only their parabola goes on."""
    rule = hermite(count)
    inside = jnp.clip(u, rule.nodes[0], rule.nodes[-1])
    values = [jnp.ones_like(u), inside]
    for k in range(1, count - 1):
        values.append((inside * values[k] - k**0.5 * values[k - 1]) / (k + 1) ** 0.5)
    return jnp.stack([values[0], u, (u * u - 1) / 2**0.5, *values[3:]], axis=-1) @ (rule.modes * rule.modes[0])


def _space(model: Latent) -> Interval:
    return model.dynamics.unbounded.state_space


def _linearised(
    model: Latent, p: Params, steps: Steps, z: Array, pieces: int, panels: int
) -> tuple[Array, Array, Array]:
    """About the mean after a step from z, its slope in z, and the variance. Each piece is Ozaki's (1992) step."""
    if scale := gaussian_scale(model.dynamics):
        gain, shift, variance = (part[0] for part in moments(model.dynamics, scale, p, steps, panels))
        return gain * z + shift, gain, variance
    h, one = steps.length[0, 0] / pieces, Steps(*(part[..., 0, 0] for part in steps))

    def rates(z: Array, now: Params) -> Array:
        (v, slope), (_, bend) = jax.jvp(lambda z: from_line(z, _space(model)), (z,), (jnp.ones_like(z),))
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
    both = jax.vmap(lambda start: _settled(height, start))(jax.tree.map(lambda *own: jnp.stack(own), first, second))
    log_mass = jnp.nan_to_num(height(both.mean) + jnp.log(both.sd), nan=-np.inf)
    best = Frame(*(part[jnp.argmax(log_mass)] for part in both))
    apart = jnp.abs(both.mean[0] - both.mean[1]) > _LONGEST_STEP * best.sd
    return best, jnp.where(apart, jnp.exp(log_mass.min() - log_mass.max()), 0.0)


@dataclasses.dataclass(frozen=True)
class LocalFilter:
    level: int = 0
    name = "local_nodes"

    def formula(self, model: Latent) -> TransitionFormula:
        if is_solvable(model.dynamics) and not model._timed:
            return ClosedForm()
        return (
            Quadrature(max(self.level - 1, 0))
            if gaussian_scale(model.dynamics)
            else Splitting(max(self.level - 1, 0) + model._timed * (self.level == 1))
        )

    def points(self, model: Latent) -> int:
        return _LEVELS[self.level][0] * _LEVELS[self.level][1] * self.formula(model).points(1)

    def _step(self, model: Latent, p: Params, law: NodeLaw, now: Timeline, describe: bool = False) -> Any:
        """The next law, its term, that term's likely error, and with `describe` what `path` needs."""
        (count, earlier, pieces), space, frozen = _LEVELS[self.level], _space(model), jax.lax.stop_gradient(p)
        u, drop = hermite(count).nodes, FINER_DROP if self.level else DROP
        window, steps = window_of(model, p, now, drop), Steps(*(part[..., None] for part in now.steps))

        def in_line(centre: Array, width: Array) -> Frame:
            return Frame(mean := to_line(centre, space), width / from_line(mean, space)[1])

        def noise(z: Array, p: Params) -> Array:
            return now.log_likelihood(model, p, from_line(z, space)[0])

        def posterior(prior: Frame, height: Any) -> tuple[Frame, Array]:
            """The nodes' frame, and the share of the mass that lies at another peak."""
            own = in_line(window.centre, window.width)
            share = jnp.where(now.seen.any(), prior.sd**2 / (prior.sd**2 + own.sd**2), 0.0)
            sd = jnp.where(now.seen.any(), own.sd * jnp.sqrt(share), prior.sd)
            between = Frame(prior.mean + share * (own.mean - prior.mean), sd)
            if not isinstance(model.noise, Noise):
                return _settled(lambda z: height(z) + noise(z, frozen), between), jnp.zeros(())
            return _heavier(lambda z: height(z) + noise(z, frozen), between, prior)

        def initial() -> Any:
            blank = (jnp.zeros((count, count)), NodeLaw(law.frame, jnp.zeros(count))) if describe else ()
            if model.initial == "estimate":
                frame = Frame(z := to_line(p[V0], space), jax.lax.stop_gradient(_POINT * (1 + jnp.abs(z))))
                return frame, jnp.zeros(count) + now.log_likelihood(model, p, p[V0]), jnp.zeros(count), blank

            def prior(z: Array, p: Params) -> Array:
                (v, slope), (low, high) = from_line(z, space), model.dynamics.state_space
                return jnp.where((v > low) & (v < high), log_prior(model, p, now, v) + jnp.log(slope), np.nan)

            wide = (
                in_line(*now.initial[:2])
                if model.initial == "stationary" and now.initial
                else in_line(window.centre, 1e3 * window.width)
            )
            frame, missed = posterior(wide, lambda z: prior(z, frozen))
            z = frame.mean + frame.sd * u
            offset = log_normaliser(model, p, now, drop, 12 + 6 * self.level)
            return (
                frame,
                prior(z, p) + noise(z, p) - offset + _standardising(frame, u),
                jnp.zeros(count) + missed,
                blank,
            )

        def onward() -> Any:
            before, mass = (
                jax.lax.stop_gradient(law.frame),
                _weights(count) * jnp.exp(jax.lax.stop_gradient(law.excess)),
            )
            centre = mass @ u
            spread = before.sd * jnp.sqrt(mass @ (u - centre) ** 2)
            mean, gain, variance = _linearised(
                model,
                frozen,
                steps,
                before.mean + before.sd * centre,
                pieces,
                Quadrature(max(self.level - 1, 0)).panels,
            )
            ahead, inner = Frame(mean, jnp.sqrt(variance + (gain * spread) ** 2)), hermite(earlier).nodes[:, None]

            def predicted(frame: Frame) -> tuple[Array, Array, Array]:
                """The predictive law's excess in this frame, its error, and its slopes in the last law's."""
                w = frame.mean + frame.sd * u
                width = spread / before.sd * jnp.sqrt(variance) / ahead.sd
                x = centre + gain * spread**2 / before.sd * (w - mean) / ahead.sd**2 + width * inner
                start, (end, slope) = from_line(law.frame.mean + before.sd * x, space)[0], from_line(w + 0 * x, space)
                items = Steps(*(jnp.broadcast_to(part, (*part.shape[:-1], x.size)) for part in steps))
                found = self.formula(model)(model.dynamics, p, (), Moves(start.ravel(), end.ravel(), items))
                value, error = found.value.reshape(x.shape) + jnp.log(slope), found.error.reshape(x.shape)
                # A far node that the rung cannot serve takes the linearised density, and all its mass counts as error.
                linear = (
                    -((w - mean - gain * before.sd * (x - centre)) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2
                )
                value, error = (
                    jnp.where(jnp.isfinite(value), value, linear),
                    jnp.where(jnp.isfinite(value), jnp.fmin(error, 1.0), 1.0),
                )
                basis = _interpolation(x, count)
                logs = basis @ law.excess + (inner**2 - x * x) / 2 + jnp.log(width * _weights(earlier)[:, None]) + value
                total = jax.nn.logsumexp(logs, axis=0)
                shares = jax.lax.stop_gradient(jnp.exp(logs - total))
                return (
                    total + _standardising(frame, u),
                    (shares * error).sum(axis=0),
                    (shares[..., None] * basis).sum(axis=0),
                )

            frame, missed = posterior(ahead, lambda z: -(((z - mean) / ahead.sd) ** 2) / 2)
            excess, error, slopes = predicted(frame)
            shown = (slopes, NodeLaw(ahead, predicted(ahead)[0])) if describe else ()
            return frame, excess + noise(frame.mean + frame.sd * u, p), error + missed, shown

        frame, excess, errors, shown = jax.lax.cond(now.fresh, initial, onward)
        term = jax.nn.logsumexp(excess + np.log(_weights(count)))
        mass = jax.lax.stop_gradient(_weights(count) * jnp.exp(excess - term))
        error = jax.lax.stop_gradient(mass @ errors)
        unresolved = mass[0] + mass[-1]  # A law with much of itself on the last nodes has outrun them.
        return NodeLaw(frame, excess - term), jnp.where(error + unresolved < _MEANINGLESS, term, np.nan), error, shown

    def _nothing(self) -> NodeLaw:
        return NodeLaw(Frame(jnp.zeros(()), jnp.ones(())), jnp.zeros(_LEVELS[self.level][0]))

    def terms(self, model: Latent, p: Params, shared: Any, line: Timeline, count: Array | int) -> tuple[Array, Array]:
        step = jax.checkpoint(lambda law, now: self._step(model, p, law, now))

        def advance(k: Array, carry: Carry) -> Carry:
            law, term, error, _ = step(carry[0], line.at(k))
            return law, carry[1].at[k].set(term), carry[2].at[k].set(error)

        return jax.lax.fori_loop(0, count, advance, (self._nothing(), *jnp.zeros((2, len(line.fresh)))))[1:]

    def path(self, model: Latent, theta: Host, shared: Any, line: Timeline) -> Path:
        """The smoothing weights of a time are the derivatives of ℓ in the log density at its nodes."""
        filtered, slopes, predicted = jax.device_get(_passes(self, model, theta, line))
        weights = _weights(len(slopes[0]))
        mass = weights * np.exp(filtered.excess)
        smoothed = mass.copy()
        for k in np.flatnonzero(~line.fresh)[::-1].tolist():
            smoothed[k - 1] = smoothed[k] @ slopes[k]
        laws = (
            (predicted.frame, weights * np.exp(predicted.excess)),
            (filtered.frame, mass),
            (filtered.frame, smoothed),
        )
        return Path(*(_by_moments(frame, own, _space(model)) for frame, own in laws))


def _standardising(frame: Frame, u: Host) -> Array:
    """What turns a log density of z into a `NodeLaw.excess`."""
    return jnp.log(frame.sd * np.sqrt(2 * np.pi)) + u * u / 2


@kernel(static=2, options=SMALL_MATRICES)
def _passes(local: LocalFilter, model: Latent, theta: Array, line: Timeline) -> Any:
    def advance(law: NodeLaw, now: Timeline) -> tuple[NodeLaw, Any]:
        new, _, _, shown = local._step(model, named_params(model, theta), law, now, describe=True)
        return new, (new, *shown)

    return jax.lax.scan(advance, local._nothing(), jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), line))[1]


def _by_moments(frame: Any, mass: Host, space: Interval) -> StateLaws:
    u, mass = hermite(mass.shape[1]).nodes, mass / mass.sum(axis=1, keepdims=True)
    mean = mass @ u
    second, third, fourth = ((mass * (u - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    # Next to an outlier the law lies past the nodes, where only its parabola is known.
    inside = np.abs(mean) + 3 * np.sqrt(second) < u[-1]
    skew, kurtosis = (np.where(inside, own, 0.0) for own in (third / second**1.5, fourth / second**2 - 3))
    return from_cumulants(frame.mean + frame.sd * mean, frame.sd * np.sqrt(second), skew, kurtosis, space)
