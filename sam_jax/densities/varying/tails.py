"""Distribution functions of transitions with inputs or `t`.

Linear models have a normal law. Otherwise the densities by splitting are integrated outwards from w, in logs, and
what they do not integrate to 1 is left to a mesh.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, BatchedTheta, Host
from sam_jax.densities.base import Task
from sam_jax.densities.varying.gaussian import Closed, Quadrature, moments
from sam_jax.densities.varying.ladder import choose
from sam_jax.densities.varying.meshes import Stepped, stepped_cover
from sam_jax.densities.varying.moves import Moves, moment, sizes
from sam_jax.densities.varying.rungs import Rung
from sam_jax.densities.varying.stepping import masses
from sam_jax.models.base import named_params
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.numerics.elements import WEIGHTS, integration_weights
from sam_jax.numerics.quadrature import gauss_legendre
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_DENSITY_TOLERANCE = 1e-4  # The error of each transition's density, which chooses its method.
_MASS_ERROR = 1e-3  # If the two tails together miss 1 by more, a mesh takes over.

_NODES, _WEIGHTS = gauss_legendre(8)

_WIDTH = 3.0  # A panel spans at most this many standard deviations.
_MOST_PANELS = 40  # The panels on each side, at most.
_NEGLIGIBLE = np.log(1e-6)  # A side ends where what is left is this share of its mass, in logs.
_STEEPEST = 12.0  # A panel over which the log density falls further is cut.

_MESH_STEPS = 24
"""In time, which leaves about 10⁻⁶ of the mass."""

_TRIES = 5  # How often the mesh and the steps of a chance of absorption may grow.
_CHANCE_TOLERANCE = 3e-7  # They grow until two tries agree this well.

_masses = kernel(static=1, options=SMALL_MATRICES)(masses)


def varying_tails(task: Task, theta: Float[Host, " params"]) -> Float[Host, "2 transitions"]:
    """The logs of the chances to end below and above each w, or NaN."""
    count = len(task.batch.owner)
    tails = np.full((2, count), np.nan)
    for part in choose(task, theta[None], _DENSITY_TOLERANCE * task.batch.sizes, 0).parts:
        if isinstance(part, Rung) and not isinstance(part, Stepped):
            linear = gaussian_scale(task.model) and isinstance(part.formula, Quadrature | Closed)
            with np.errstate(invalid="ignore", divide="ignore"):
                tails[:, part.rows] = _normal(part, theta) if linear else _integrated(part, theta)
    with np.errstate(invalid="ignore"):
        doubtful, segments = ~(np.abs(np.logaddexp(*tails)) < _MASS_ERROR), sizes(task.batch)
    share = np.random.default_rng([*task.key]).random(count)
    for size in np.unique(segments[doubtful]):
        for rung in stepped_cover(task, theta[None], np.flatnonzero(doubtful & (segments == size)), 0)[0]:
            found = _meshed(rung.with_steps(_MESH_STEPS), theta, share[rung.rows])
            tails[:, rung.rows] = np.where(np.isfinite(found).all(axis=0), found, tails[:, rung.rows])
    return tails


@kernel(static=2)
def _scores(model: ScalarModel, panels: int, theta: Array, moves: Moves) -> Batched:
    scale = gaussian_scale(model)
    assert scale is not None
    found = moments(model, scale, named_params(model, theta), moves.steps, panels)
    return found.score(scale.forward(jnp, moves.v), scale.forward(jnp, moves.w))


def gaussian_scores(task: Task, theta: Float[Host, " params"]) -> Host:
    """The normal scores of a linear model, which need no SciPy."""
    scores = np.full(len(task.batch.owner), np.nan)
    for part in choose(task, theta[None], _DENSITY_TOLERANCE * task.batch.sizes, 0).parts:
        if isinstance(part, Rung) and isinstance(part.formula, Quadrature | Closed):
            scores[part.rows] = _normal_scores(part, theta)
    return scores


def _normal_scores(rung: Rung, theta: Host) -> Host:
    panels = rung.formula.panels if isinstance(rung.formula, Quadrature) else 1
    return in_blocks(functools.partial(_scores, rung.task.model, panels, theta), rung.items, size=rung.block_size)


def _normal(rung: Rung, theta: Host) -> Host:
    from scipy.special import log_ndtr

    return log_ndtr(np.array([[1.0], [-1.0]]) * _normal_scores(rung, theta))


@kernel(static=1)
def _located(model: ScalarModel, theta: BatchedTheta, moves: Moves, side: Batched, u: Batched) -> tuple[Array, ...]:
    """At the end of the step: the state at a distance u from w, log σ there, the room, and about the law's spread."""
    p, steps = named_params(model, theta), moves.steps
    end = {name: own[-1] if jnp.ndim(own) > 1 else own for name, own in moment(model, p, steps, steps.length).items()}
    state, during = (
        model.flow(moves.w, end)(side * u),
        moment(model, p, steps, np.linspace(0.1, 0.9, 3)[:, None, None] * steps.length),
    )
    sigma = model.diffusion(moves.w, end)
    rates = (model.diffusion(moves.w, during) / sigma) ** 2 * steps.length + jnp.zeros((3, 1, 1))
    pull = -jax.jvp(lambda v: model.alpha(v, end), (moves.w,), (sigma + 0 * moves.w,))[1]
    spread = jax.lax.rsqrt(1 / rates.mean(axis=0).sum(axis=0) + jnp.maximum(pull, 0.0))
    return (
        state,
        jnp.log(model.diffusion(state, end)) + 0 * u,
        model.distance_to_end(moves.w, side, end) + 0 * u,
        spread,
    )


def _integrated(rung: Rung, theta: Host) -> Host:
    model, count = require_scalar(rung.task.model, "A distribution function"), len(rung.rows)
    index, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)

    def moves_of(k: Host) -> Moves:
        return jax.tree.map(lambda part: part[..., index[k]], rung.items)

    def locate(k: Host, u: Host) -> tuple[Host, ...]:
        return in_blocks(functools.partial(_located, model, theta), moves_of(k), side[k], u)

    _, _, boundary, spread = locate(np.arange(2 * count), np.zeros(2 * count))
    at, width, mass, k = np.zeros(2 * count), _WIDTH * spread, np.full(2 * count, -np.inf), np.arange(2 * count)
    for _ in range(_MOST_PANELS):
        if not k.size:
            break
        step, each = np.minimum(width[k], 0.8 * (boundary[k] - at[k])), np.tile(k, len(_NODES))
        state, log_sigma, _, _ = locate(each, (at[k] + _NODES[:, None] * step).ravel())
        points = Rung(rung.task, rung.rows[index[each]], rung.formula, moves_of(each)._replace(w=state))
        logs = np.nan_to_num(points.outcome(theta[None]).value + log_sigma, nan=-np.inf).reshape(len(_NODES), -1)
        panel = np.logaddexp.reduce(logs + np.log(_WEIGHTS)[:, None], axis=0) + np.log(step)
        falling, matters = ~(logs[-1] > logs[0]), panel > mass[k] + _NEGLIGIBLE / 2
        retry = (
            matters
            & (np.abs(logs[0] - logs[-1]) > _STEEPEST)
            & (step > spread[k] / 100)
            & (falling | (panel > _NEGLIGIBLE))
        )
        mass[k], at[k] = np.where(retry, mass[k], np.logaddexp(mass[k], panel)), at[k] + step * ~retry
        width[k] = np.where(retry, step / 2, np.minimum(2 * step, _WIDTH * spread[k]))
        k = k[
            retry | ~falling | (logs[-1] + np.log(np.minimum(spread[k], boundary[k] - at[k])) > mass[k] + _NEGLIGIBLE)
        ]
    return mass.reshape(2, count)


def _meshed(rung: Stepped, theta: Host, share: Host) -> Host:
    """A value on an absorbing end gets a uniform `share` of that end's chance, so that its residual is still normal."""
    model, (cell, xi, *_, absorbed) = rung.task.model, rung.items.places
    compiled = functools.partial(_masses, model, named_params(model, theta), rung.shared)
    density, (lost, beyond) = in_blocks(compiled, rung.items, size=rung.block_size)
    whole, own, cells = (
        np.einsum("q,cqn->cn", WEIGHTS, density),
        density[cell[1], :, np.arange(len(share))],
        np.arange(len(density))[:, None],
    )
    below = (whole * (cells < cell[1])).sum(axis=0) + (integration_weights(xi[1]) * own).sum(axis=1)
    above = (whole * (cells > cell[1])).sum(axis=0) + (integration_weights(-xi[1])[:, ::-1] * own).sum(axis=1)
    moved = np.where(absorbed < 0, -share * lost[0], np.where(absorbed > 0, share * lost[1], 0.0))
    with np.errstate(all="ignore"):
        return np.log(lost + beyond + np.stack([below + moved, above - moved]))


def absorbed_chance(task: Task, theta: Float[Host, " params"], side: int) -> tuple[float, float]:
    """For a task of one transition to an absorbing end: the chance to be absorbed there, and its measured error."""
    value, error = np.nan, np.inf
    for level in range(_TRIES):
        for rung in stepped_cover(task, theta[None], np.zeros(1, int), level)[0]:
            shared = rung.with_steps(_MESH_STEPS * 3**level).shared
            compiled = functools.partial(_masses, task.model, named_params(task.model, theta), shared)
            better = float(in_blocks(compiled, rung.items, size=1)[1][0, int(side > 0), 0])
            value, error = better, abs(better - value)
        if error < _CHANCE_TOLERANCE:
            break
    return value, error
