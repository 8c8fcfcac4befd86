"""The law of each substep's shocks: normal, with a mean that feeds back on the state.

The system is made linear around a frozen path, and the log densities of the observations quadratic. Riccati's recursion
then runs backwards, and gives the chance of all later rows as exp(−ψ), where

    ψ(δ) = δᵀVδ/2 − vᵀδ,      δ = z − the frozen state.

The path need not solve the equations at θ, since its gaps are kept. For a linear system the law is the exact one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Carry
from sam_jax.core.systems.offsets import jacobian_score, noise_slopes
from sam_jax.core.systems.scheme import Scheme, Substep
from sam_jax.numerics.linear_flow import image
from sam_jax.numerics.small import eliminated
from sam_jax.runtime.derivatives import with_jacobian


class Frozen(NamedTuple):
    """The path around which one substep, or each, is made linear."""

    start: Any
    end: Any
    shocks: Any


class CostToGo(NamedTuple):
    """ψ: minus the log of the chance of all later rows, as a function of the state."""

    V: Any
    v: Any

    def at(self, delta: Array) -> Array:
        """`delta` has a column for each draw."""
        return ((image(self.V[..., None], delta) / 2 - self.v[:, None]) * delta).sum(axis=0)


class Lookahead(NamedTuple):
    """Whether each substep's law heeds the later rows, and the loose columns of its own row."""

    later: Any
    own: Any


class Policy(NamedTuple):
    """The shocks are `mean` + `feedback` · δ + `root` · η. The part of η along `pins` meets the pinned columns."""

    mean: Any
    feedback: Any
    root: Any
    pins: Any  # Orthonormal rows, or zeros.
    whitening: Any  # It turns the pinned columns' misses into moves along those.
    constant: Any  # Of the log weight.
    cost_to_go: CostToGo  # At the substep's end.
    noise_slopes: Any  # They define δ, as in `offsets`.


class Linear(NamedTuple):
    """Under a policy, δ becomes `gain` · δ + `shift` + `spread` · η."""

    gain: Any
    shift: Any
    spread: Any
    height: Any  # These add up to the ℓ of the linear system, which at the mode is Laplace's approximation.


class _Tangent(NamedTuple):
    """Of one substep. Slopes are in its shocks and then its start, and those of the observations in its end."""

    gap: Any
    slopes: Any
    log_density: Any
    score: Any
    information: Any
    misses: Any
    miss_slopes: Any
    noise_slopes: Any


def _inverse_root(matrix: Array) -> Array:
    """The lower triangle L with Lᵀ · matrix · L = I."""
    places = np.arange(len(matrix))

    def sweep(L: Carry, j: Array) -> tuple[Carry, None]:
        products = (L * (matrix * L[:, j]).sum(axis=1)[:, None]).sum(axis=0)
        shares = jnp.where(places == j, 1 - products[j] ** -0.5, (places < j) * products / products[j])
        return L - L[:, j, None] * shares, None

    return jax.lax.scan(sweep, jnp.eye(len(matrix)), places[::-1])[0] if len(matrix) else matrix


def _tangent(scheme: Scheme, theta: Array, substep: Substep, frozen: Frozen) -> _Tangent:

    count = scheme.shocks
    end, slopes = with_jacobian(
        lambda both: jnp.stack(scheme.moved(theta, [*both[count:]], [*both[:count]], substep)),
        jnp.append(frozen.shocks, frozen.start),
    )

    def observed(both: Array) -> Any:
        laws = scheme.laws(theta, [*both[count:]], substep)
        return laws, scheme.log_density(laws, substep), jnp.array(scheme.misses(laws, [*both[:count]], substep))

    (laws, log_density, misses), (links, score, of_misses) = with_jacobian(
        observed, jnp.append(frozen.shocks, frozen.end)
    )
    on_arguments = scheme.information(laws, substep)[:, None]
    links = jnp.where(on_arguments > 0, jnp.stack(jax.tree.leaves(links))[:, count:], 0.0)
    information = links.T @ (on_arguments * links)
    gap = end - frozen.end
    through = of_misses[:, count:]
    miss_slopes = through @ slopes + of_misses * (np.arange(of_misses.shape[1]) < count)
    of_noise = noise_slopes(scheme, theta, substep, frozen.start)
    score = score[count:] + jacobian_score(scheme, substep, of_noise)
    return _Tangent(gap, slopes, log_density, score, information, misses + through @ gap, miss_slopes, of_noise)


def _backward(
    scheme: Scheme, cost_to_go: CostToGo, now: tuple[Substep, Frozen, Lookahead, _Tangent]
) -> tuple[CostToGo, Any]:
    substep, frozen, lookahead, tangent = now
    count = scheme.shocks
    cost_to_go = jax.tree.map(lambda part: jnp.where(lookahead.later, part, 0.0), cost_to_go)
    precision = scheme.precision(substep)
    J = tangent.slopes
    R = tangent.miss_slopes
    W = cost_to_go.V + lookahead.own * tangent.information
    seen = substep.seen[np.array(scheme.pinned, int)]
    # The square of a miss that must be 0 changes no law, and gives a flat shock a curvature.
    stiffness = seen / jnp.where(seen, (R[:, :count] ** 2).sum(axis=1), 1.0)
    penalty = R.T * stiffness
    H = J.T @ W @ J + jnp.diag(jnp.pad(precision, (0, scheme.size))) + penalty @ R
    w = cost_to_go.v + lookahead.own * tangent.score
    g = J.T @ (w - W @ tangent.gap) - penalty @ tangent.misses
    L = _inverse_root(H[:count, :count])
    t = L.T @ (g[:count] - precision * frozen.shocks)
    T = L.T @ H[:count, count:]

    reach = R[:, :count] @ L
    whitening = _inverse_root(reach @ reach.T + jnp.diag(1.0 - seen)).T
    pins = whitening @ reach
    f = whitening @ (tangent.misses + reach @ t)
    F = whitening @ (R[:, count:] - reach @ T)
    before = CostToGo(H[count:, count:] - T.T @ T + F.T @ F, g[count:] - T.T @ t - F.T @ f)
    change = L @ (t - pins.T @ f)
    feedback = -L @ (T + pins.T @ F)
    constant = jnp.log(L.diagonal()).sum() + jnp.log(whitening.diagonal()).sum()
    constant += (count - precision.sum() - seen.sum()) * np.log(2 * np.pi) / 2
    B = J[:, :count]
    spent = precision @ frozen.shocks**2 + tangent.gap @ W @ tangent.gap + stiffness @ tangent.misses**2
    linear = Linear(
        J[:, count:] + B @ feedback,
        tangent.gap + B @ change,
        B @ (L - L @ pins.T @ pins),
        constant + tangent.log_density + w @ tangent.gap - (spent - t @ t + f @ f) / 2,
    )
    before = jax.tree.map(lambda part: jnp.where(substep.begins, 0.0, (part + part.T) / 2), before)
    policy = Policy(frozen.shocks + change, feedback, L, pins, whitening, constant, cost_to_go, tangent.noise_slopes)
    return before, (policy, linear)


def policies(
    scheme: Scheme, theta: Array, cost_to_go: CostToGo, substeps: Substep, frozen: Frozen, lookahead: Lookahead
) -> tuple[CostToGo, tuple[Policy, Linear]]:
    """For a run of substeps, each with a row of `theta`. It takes ψ at their end, and gives ψ at their start too."""
    tangents = jax.vmap(functools.partial(_tangent, scheme))(theta, substeps, frozen)
    return jax.lax.scan(
        functools.partial(_backward, scheme), cost_to_go, (substeps, frozen, lookahead, tangents), reverse=True
    )


class Smoothed(NamedTuple):
    """The normal law of δ under the policies, if the system were linear."""

    mean: Any
    covariance: Any
    link: Any  # Its slope in the δ of the row before.

    @classmethod
    def blank(cls, size: int) -> "Smoothed":
        return cls(np.zeros(size), *np.zeros((2, size, size)))


def smoothed(law: Smoothed, substeps: Substep, policy: Policy, linear: Linear) -> tuple[Smoothed, Any]:
    """After each substep: that law, the mean shocks, and log E exp ψ.

    The last turns the log weight so far, which looks ahead, into the log-likelihood of the rows so far.
    """

    def forward(law: Smoothed, now: tuple[Substep, Policy, Linear]) -> tuple[Smoothed, Any]:
        substep, policy, (gain, shift, spread, _) = now
        m, P, link = (jnp.where(substep.begins, 0.0, part) for part in law)
        shocks = policy.mean + policy.feedback @ m
        unit = jnp.eye(len(m))
        law = Smoothed(gain @ m + shift, gain @ P @ gain.T + spread @ spread.T, gain @ link)
        return law._replace(link=jnp.where(substep.ends, unit, law.link)), (law, shocks)

    def unseen(m: Array, P: Array, cost_to_go: CostToGo) -> Array:
        slope = cost_to_go.V @ m - cost_to_go.v
        solution, log_determinant = eliminated([*map(list, jnp.eye(len(m)) - P @ cost_to_go.V)], [*P @ slope], jnp)
        return cost_to_go.at(m[:, None])[0] + (slope @ jnp.stack(solution) - log_determinant) / 2

    last, (laws, shocks) = jax.lax.scan(forward, law, (substeps, policy, linear))
    return last, (laws, shocks, jax.vmap(unseen)(laws.mean, laws.covariance, policy.cost_to_go))
