"""The Brownian bridge weighted by exp(−∫Q), for a parabola Q: its mass and its paths in closed form.

    K_Q = S/√(4πT) · exp{−d²/4T + k²(h − T)/ω² − c t},      Q(u) = c + k u + ω²u²/2

This is Mehler's kernel of the harmonic oscillator, for a move of length d.

With h = t/2, T = tanh(ωh)/ω and S = sech ωh, the changed time z = tanh(ω(s − h))/tanh(ωh) runs from −1 to 1
and turns the weighted bridge into a plain one, stretched by C = (1 − z² + S²z²)^(−1/2). Time passes
at the rate ds/dz = T C². Ξ fixes z and the plain bridge, so a point costs one square root at any θ.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Batched, Numeric
from sam_jax.numerics.special import polynomial

_FLOOR = 1.2
"""ω²h² stays above −1.2, about half of the −π²/4 at which the mass is infinite."""

_COSH = tuple(1 / math.factorial(2 * i) for i in range(10))
_LAG = tuple((2 * i + 2) / math.factorial(2 * i + 3) for i in range(10))


class Hyperbolics(NamedTuple):
    """Functions of ω and h that are smooth in ω², through zero and below it."""

    T: Array  # tanh(ωh)/ω
    S: Array  # sech ωh
    log_S: Array
    lag: Array  # (h − T)/ω²


def hyperbolics(omega2: Array, h: Array) -> Hyperbolics:
    """Series where the formulas cancel, and decaying exponentials where they overflow."""
    q = omega2 * h * h
    small = q < _FLOOR
    near = jnp.where(small, q, 0.0)
    far = jnp.where(small, 1.0, q)
    x = jnp.sqrt(far)
    decay = jnp.exp(-x)
    base = 1 / jnp.where(small, polynomial(_COSH, near), (1 + decay * decay) / 2)
    ratio = (1 - decay * decay) * base / (2 * x)
    lag = jnp.where(small, polynomial(_LAG, near) * base, (1 - ratio) / far)
    return Hyperbolics(
        h * jnp.where(small, 1 - near * lag, ratio),
        base * jnp.where(small, 1.0, decay),
        jnp.log(base) - jnp.where(small, 0.0, x),
        lag * h**3,
    )


def tamed(omega2: Array, t: Batched) -> Array:
    """ω² where it is positive, bent smoothly to stay above the floor where it is not."""
    excess = jnp.minimum(omega2, 0.0) * (t * t / (4 * _FLOOR))
    return omega2 * jax.lax.rsqrt(jnp.sqrt(1 + excess**4))


class ChangedTime(NamedTuple):
    """A point in the changed time."""

    z: Array
    gap: Array  # 1 − z²

    @classmethod
    def at(cls, odds: Array) -> "ChangedTime":
        """From (1 + z)/(1 − z), which keeps its precision at both ends."""
        share = 1 / (1 + odds)
        return cls((odds - 1) * share, 4 * (odds * share) * share)

    def stretch(self, S: Array) -> Array:
        """C."""
        return jax.lax.rsqrt(self.gap + self.z * self.z * (S * S))


class GaussianProposal(NamedTuple):
    """Q(u) = c + k u + ω² u²/2, for a bridge from −d/2 to d/2 over a time t."""

    c: Array
    k: Array
    omega2: Array
    d: Batched
    t: Batched
    hyp: Hyperbolics

    @classmethod
    def through(cls, phi: Array, centre: Array, spread: Array, d: Batched, t: Batched) -> "GaussianProposal":
        """The parabola through Φ at centre − spread, centre and centre + spread."""
        omega2 = tamed((phi[0] + phi[2] - 2 * phi[1]) / spread**2, t)
        k = (phi[2] - phi[0]) / (2 * spread) - omega2 * centre
        mean = (phi[0] + 4 * phi[1] + phi[2] - omega2 * spread**2) / 6
        return cls(mean - centre * (k + omega2 * centre / 2), k, omega2, d, t, hyperbolics(omega2, t / 2))

    def __call__(self, u: Array) -> Array:
        return self.c + u * (self.k + self.omega2 / 2 * u)

    def log_mass(self) -> Array:
        """log K_Q = log [N_t(d) · E exp(−∫Q)]."""
        T, _, log_S, lag = self.hyp
        return log_S - jnp.log(4 * jnp.pi * T) / 2 - self.d**2 / (4 * T) + self.k**2 * lag - self.c * self.t

    def path(self, time: ChangedTime, bridge: Numeric) -> tuple[Array, Array, Array]:
        """The path where a standard bridge on [−1, 1] has the value `bridge`.

        Returns its even part, its odd part and ds/dz. Even ± odd are equally likely: the
        second is the path reflected in time and in its noise.
        """
        T = self.hyp.T
        S = self.hyp.S
        C = time.stretch(S)
        pace = T * C * C
        even = -(self.k * T) * pace * time.gap / (1 + C * S)
        return even, C * ((self.d * S / 2) * time.z + jnp.sqrt(T) * bridge), pace


def natural_spread(d: Batched, t: Batched) -> Array:
    """The half-width over which a parabola is fitted when Φ is flat."""
    return jnp.sqrt(0.15 * d * d + t / 2)
