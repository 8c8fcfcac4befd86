"""The bridge's expectation as a deterministic integral, for a path that stays clear of every boundary.

    p = |∂x/∂w| · K_ω · exp{−∫(m′ − α(m))²/2} · E exp{−∫W(u, Y_u) du}
    W(u, y) = (α(m + y)² − α(m)²)/2 + α′(m + y)/2 + ∫₀ʸ ∂ᵤα − m″y − ω²y²/2

This is the paper's density, with ∂ₜA added to Φ, after a shift by the mean path m. Time runs on the clock u = ∫σ² at
the starting state, on which a changed clock is no change at all. Y is the harmonic bridge from 0 to 0, of mass K_ω.

A function of Y is held at Gauss-Hermite nodes, where the bridge's moves are diagonal in Hermite's polynomials (Mehler's
formula). W acts at equally spaced times, as in Strang's splitting, whose error is a series in the square of their
distance. Romberg's extrapolation over four spacings takes out three terms. The result does not depend on m and ω but
through its error, so they need no derivative.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Batched, Carry, Host, Params
from sam_jax.densities.moves import Moves, in_order_of_time, last_moment, moment
from sam_jax.densities.pointwise import TransitionFormula
from sam_jax.engine.evaluator import Outcome
from sam_jax.models.lamperti import Shape
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.indexing import halfway
from sam_jax.numerics.quadrature import Hermite, gauss_legendre, hermite
from sam_jax.numerics.tridiagonal import solved_symmetric
from sam_jax.runtime.derivatives import with_slope

LEVELS = ((8, 7, 2), (24, 11, 4), (64, 17, 8), (192, 25, 16), (512, 33, 24))
"""For each level: the times, the nodes, and Newton's steps for the mean path. The last only measures an error."""

FINEST = len(LEVELS) - 2

_STRIDES = (1, 2, 4, 8)
_ROMBERG = np.array([[4096.0, -1344, 84, -1], [4032, -1260, 63, 0]]) / 2835
"""The weights of the four spacings in the extrapolation, and in the one before it."""

_TRUNCATION = 10
"""The nodes leave an error of about this many times the share of the two highest polynomials."""

_WARP = 0.3
"""Above the first level the times are this uneven, so that no season falls on all of them alike."""

_INSIDE = 0.95
"""A node beyond a boundary is read at this share of the way there. `touch` bounds what that changes."""

MEANINGLESS = 0.5
"""A value with a larger estimate of its error is NaN, so that no optimiser is drawn to it."""


def _joined(parts: Array) -> Array:
    """From (…, times, segments, items) to one chain of times. Where two segments meet, their terms add."""
    ends = jnp.concatenate([0 * parts[..., -1:, :1, :], parts[..., -1:, :-1, :]], axis=-2)
    body = jnp.concatenate([parts[..., :1, :, :] + ends, parts[..., 1:-1, :, :]], axis=-3).swapaxes(-3, -2)
    return jnp.concatenate([body.reshape(*body.shape[:-3], -1, body.shape[-1]), parts[..., -1, -1:, :]], axis=-2)


def _parted(chain: Array, segments: int) -> Array:
    """The reverse, for values: where two segments meet, both get one."""
    times = (len(chain) - 1) // segments
    return jnp.concatenate([chain[:-1].reshape(segments, times, -1).swapaxes(0, 1), chain[None, times::times]])


def _shares(widths: Array) -> Array:
    """The trapezoidal rule's weights."""
    zero = 0 * widths[:1]
    return halfway(jnp.concatenate([zero, widths, zero]))


def _settled(omega: Batched, u: Array) -> Array:
    """∫₀ᵘ e^(−2ωs) ds."""
    return -jnp.expm1(-2 * omega * u) / (2 * omega)


class _Frame:
    """The model in x = σ(v)(η − η(v)) and on the clock u. Arrays are (times, segments, items), or a chain of times."""

    def __init__(self, model: ScalarModel, p: Params, moves: Moves, shares: Host) -> None:
        self._model = model
        self._p = p
        self._v, self._w, self._steps = moves
        self._elapsed = shares[:, None, None] * self._steps.length
        self.segments = len(self._steps.length)
        spans = jnp.diff(self._elapsed, axis=0)
        at, weights = gauss_legendre(4 if model.reads_time else 1)
        rates = self._unit(self._elapsed[:-1] + at[:, None, None, None] * spans) ** 2
        widths = in_order_of_time(spans * jnp.tensordot(weights, rates, 1))
        self.u = jnp.concatenate([0 * widths[:1], jnp.cumsum(widths, axis=0)])
        last = last_moment(model, p, self._steps)
        unit = model.diffusion(self._v, last)
        self.d = unit * model.distance(self._v, self._w, last)
        self.log_slope = jnp.log(unit / model.diffusion(self._w, last))
        frozen = jax.lax.stop_gradient(self._at(self._elapsed))
        sides = np.array([-1.0, 1.0])[:, None, None, None]
        room = model.distance_to_end(self._v + 0 * self._steps.length, sides, frozen)
        self.low, self.high = sides * room * model.diffusion(self._v, frozen) + 0 * self._elapsed

    def _at(self, elapsed: Array) -> Params:
        return moment(self._model, self._p, self._steps, elapsed)

    def _unit(self, elapsed: Array) -> Array:
        return self._model.diffusion(self._v, self._at(elapsed)) + 0 * elapsed

    def state(self, elapsed: Array, x: Array) -> Array:
        if isinstance(shape := self._model.transform, Shape):
            return shape.move(jnp, self._v, x / shape.g(jnp, self._v))
        return self._model.flow(self._v + 0 * elapsed, self._at(elapsed))(x / self._unit(elapsed))

    def _alpha(self, elapsed: Array, x: Array) -> Array:
        model = self._model
        p = self._at(elapsed)
        unit = self._unit(elapsed)
        if isinstance(model.transform, Shape) or not model.reads_time:
            return model.alpha(self.state(elapsed, x), p) / unit
        state, carried = with_slope(lambda s: self.state(s, x), elapsed)
        return (model.alpha(state, p) - carried / model.diffusion(state, p)) / unit

    def potentials(self, mean: Array, spread: Array, rule: Hermite) -> tuple[Array, Array, Array]:
        """At the nodes around the chain `mean`: W without m″ and ω, the jumps of A between segments, and α(m)."""
        mean = _parted(mean, self.segments)
        spread = _parted(spread, self.segments)
        x = mean + rule.nodes[:, None, None, None] * spread
        x = jnp.clip(
            x, *jax.lax.stop_gradient([mean + _INSIDE * (boundary - mean) for boundary in (self.low, self.high)])
        )

        def at_node(x: Array) -> tuple[Array, ...]:
            alpha, slope = with_slope(lambda x: self._alpha(self._elapsed, x), x)
            if not self._model.reads_time:
                return alpha, slope
            return alpha, slope, jax.jvp(lambda s: self._alpha(s, x), (self._elapsed,), (jnp.ones_like(x),))[1]

        # A loop, because on a CPU the gradient of a broadcast over the nodes is several times slower.
        alpha, slope, *change = jax.lax.map(at_node, x)
        middle = alpha[len(alpha) // 2]
        W = ((alpha - middle) * (alpha + middle) + slope) / 2
        if change:
            W += jnp.tensordot(rule.integral, change[0], 1) * (spread / self._unit(self._elapsed) ** 2)
        if self.segments == 1:
            return W, jnp.zeros(()), middle
        sign = np.concatenate([[1.0], np.zeros(len(mean) - 2), [-1.0]])[:, None, None]
        return W, _joined(sign * jnp.tensordot(rule.integral, alpha, 1) * spread), middle

    def spread(self, omega: Batched) -> Array:
        u = self.u[1:-1]
        total = self.u[-1]
        inner = jnp.sqrt(_settled(omega, u) * _settled(omega, total - u) / _settled(omega, total))
        return jnp.concatenate([0 * inner[:1], inner, 0 * inner[:1]])

    def line(self) -> Array:
        return self.d * self.u / self.u[-1]

    def even(self) -> Array:
        """The chain of a path whose state changes evenly in time. From an end, it is far nearer than the line."""
        length = self._steps.length
        p = self._at(self._elapsed)
        share = (jnp.cumsum(length, axis=0) - length + self._elapsed) / length.sum(axis=0)
        x = self._unit(self._elapsed) * self._model.distance(
            self._v + 0 * share, self._v + (self._w - self._v) * share, p
        )
        return jnp.concatenate([in_order_of_time(x[:-1]), x[-1, -1:]])

    def room(self, mean: Array) -> tuple[Array, Array]:
        """From the inner times of a chain to each boundary."""
        low, high = (in_order_of_time(boundary[:-1])[1:] for boundary in (self.low, self.high))
        return mean[1:-1] - low, high - mean[1:-1]

    def mismatch(self, mean: Array, spread: Array) -> Batched:
        """Where σ changes its shape between segments, x jumps, which this method does not follow."""
        if self.segments == 1 or isinstance(self._model.transform, Shape):
            return jnp.zeros_like(self.d)
        x = _parted(mean, self.segments)
        width = _parted(spread, self.segments)
        near, far = (self.state(self._elapsed, x + k * width) for k in (0, 1))
        return jnp.abs((far[-1, :-1] - far[0, 1:]) / (far - near)[0, 1:]).sum(axis=0)


def _mean_path(frame: _Frame, steps: int, leaving: bool) -> tuple[Array, Batched]:
    """How far m is from the straight line, and ω, by Newton's method on the parabolas through three nodes."""
    widths = jnp.diff(frame.u, axis=0)
    total = frame.u[-1]
    rule = hermite(3)
    shares = _shares(jnp.diff(_parted(frame.u, frame.segments), axis=0))
    longest = jnp.abs(frame.d) / 3 + 2 * total**0.5

    def improve(_: Array, old: Carry) -> Carry:
        mean = frame.line() + old[0]
        spread = frame.spread(old[1])
        W, jumps, _ = frame.potentials(mean, spread, rule)
        below, at, above = (_joined(shares * W) + jumps)[:, 1:-1]
        reach = rule.nodes[2] * spread[1:-1]
        force = jnp.diff(jnp.diff(mean, axis=0) / widths, axis=0) - (above - below) / (2 * reach)
        bend = (above + below - 2 * at) / reach**2
        move = solved_symmetric(1 / widths[1:] + 1 / widths[:-1] + jnp.maximum(bend, 0.0), 1 / widths, force)

        under, over = frame.room(mean)
        move = jnp.clip(move / jnp.maximum(jnp.abs(move).max(axis=0) / longest, 1.0), -under / 2, over / 2)
        omega2 = (bend * reach**2).sum(axis=0) / (_shares(widths)[1:-1] * reach**2).sum(axis=0)
        return old[0] + jnp.pad(move, ((1, 1), (0, 0))), jnp.sqrt(jnp.maximum(omega2, 1e-4 / total**2))

    return jax.lax.fori_loop(0, steps, improve, (frame.even() - frame.line() if leaving else 0 * frame.u, 1 / total))


def _log_expectations(frame: _Frame, omega: Batched, U: Array, rule: Hermite) -> tuple[Array, Batched]:
    """log E exp(−ΣU) for each spacing, and the largest share of the two highest polynomials. U is at inner times."""
    u = frame.u[1:-1]
    total = frame.u[-1]
    log_odds = jnp.log(_settled(omega, u) / _settled(omega, total - u)) / 2 + omega * u
    log_carry = jnp.concatenate([0 * u[:1], -jnp.diff(log_odds, axis=0)])
    degree = np.arange(float(len(rule.nodes)))[:, None, None]

    def advance(carry: Carry, row: tuple[Array, Array]) -> tuple[Carry, None]:
        modes, log_size, top = carry
        at_nodes = jnp.tensordot(rule.modes.T, modes * jnp.exp(degree * row[0]), 1)
        middle = row[1][len(degree) // 2]
        modes = jnp.tensordot(rule.modes, at_nodes * jnp.exp(middle - row[1]), 1)
        size = modes[0]
        modes = modes / modes[0]
        return (modes, log_size + jnp.log(size) - middle, jnp.maximum(top, (modes[-2:, 0] ** 2).sum(axis=0))), None

    zero = jnp.zeros(U.shape[2:])
    (_, log_size, top), _ = jax.lax.scan(advance, ((degree == 0) + zero, zero, zero[0]), (log_carry, U))
    return log_size, top


@dataclasses.dataclass(frozen=True)
class Splitting(TransitionFormula):
    """For any scalar model. Over the first `leaving` segments, the drift carries paths away from a boundary."""

    level: int = 0
    leaving: int = 0
    name = "splitting"

    @property
    def finer(self) -> "Splitting":
        return Splitting(self.level + 1)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return LEVELS[self.level]

    def _times(self, segments: int) -> int:
        """In each segment. Many short ones need fewer each."""
        return 8 * max(self._sizes[0] // 8 // max(segments // 4, 1), self.level + 1)

    def points(self, segments: int) -> int:
        return segments * self._times(segments) * self._sizes[1]

    def __call__(self, model: Any, p: Params, shared: Any, moves: Moves) -> Outcome:
        outcome = self.at_any_error(model, p, moves)
        return outcome._replace(value=jnp.where(outcome.error < MEANINGLESS, outcome.value, np.nan))

    def at_any_error(self, model: Any, p: Params, moves: Moves) -> Outcome:
        segments = len(moves.steps.length)
        _, nodes, steps = self._sizes
        even = np.linspace(0, 1, self._times(segments) + 1)
        rule = hermite(nodes)
        shares = even - _WARP * bool(self.level) * np.sin(2 * np.pi * even) / (2 * np.pi)
        bulge, omega = _mean_path(_Frame(model, *jax.lax.stop_gradient((p, moves)), shares), steps, self.leaving > 0)
        frame = _Frame(model, p, moves, shares)
        mean = frame.line() + bulge
        spread = frame.spread(omega)
        W, jumps, alpha = frame.potentials(mean, spread, rule)
        u = _parted(frame.u, segments)
        m = _parted(mean, segments)
        y = rule.nodes[:, None, None] * spread

        def spaced(stride: int) -> tuple[Array, Array, Batched]:
            """The weights of W and of −y at every time, and the action of the mean path."""
            widths = jnp.diff(u[::stride], axis=0)
            drift = alpha[::stride]
            speed = jnp.diff(m[::stride], axis=0) / widths
            action = (widths * (speed - halfway(drift)) ** 2).sum(axis=(0, 1)) / 2
            gaps = ((0, 0, stride - 1), (0, 0, 0), (0, 0, 0))
            turn = jnp.diff(speed, axis=0, prepend=0.0, append=0.0)
            return jax.lax.pad(_shares(widths), 0.0, gaps), jax.lax.pad(turn, 0.0, gaps), action

        weights, turn, action = map(jnp.stack, zip(*map(spaced, _STRIDES), strict=True))
        harmonic = (omega * y) ** 2 / 2
        U = _joined(weights[:, None] * W) + jumps - (_joined(weights)[:, None] * harmonic + _joined(turn)[:, None] * y)
        log_size, top = _log_expectations(frame, omega, U[:, :, 1:-1].transpose(2, 1, 0, 3), rule)
        best, before = jnp.tensordot(_ROMBERG, log_size - action - U[:, 0, 0] - U[:, 0, -1], 1)
        total = frame.u[-1]
        value = best + frame.log_slope - (jnp.log(2 * np.pi * _settled(omega, total)) + omega * total) / 2

        clearance = (jnp.minimum(*frame.room(mean)) / spread[1:-1]).min(axis=0)
        ends = jnp.stack([m[0, self.leaving], mean[-1]])
        boundaries = [jnp.stack([boundary[0, self.leaving], boundary[-1, -1]]) for boundary in (frame.low, frame.high)]
        # Between the times, a path can touch a boundary next to one of its ends.
        crossing = sum(
            jnp.exp(-2 * (boundary - ends).prod(axis=0) / jnp.minimum(total, 1 / omega)) for boundary in boundaries
        )
        touch = jnp.exp(-(jnp.maximum(clearance, 0.0) ** 2) / 2) + crossing + frame.mismatch(mean, spread)
        error, touch = jax.lax.stop_gradient((jnp.abs(best - before) + _TRUNCATION * top + touch, touch))
        return Outcome(value, error, touch)
