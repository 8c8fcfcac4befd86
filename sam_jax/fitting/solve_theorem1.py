"""Maximising Theorem 1's likelihood over a box, from a guided pilot fit."""

import dataclasses

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.theorem1.sampler import PoissonSampler
from sam_jax.errors import ModelError, TransitionError
from sam_jax.fitting.solve import Round, Settings, Solution
from sam_jax.fitting.solve_guided import solve_guided
from sam_jax.models.base import ScalarModel, lane_params
from sam_jax.optimize.newton import Stopping, newton
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty

_REACH = 4.0
"""A box that is not given reaches this many standard errors from the pilot, and a factor of 2 at most."""

_ROUNDS = 3
_CHOSEN_POINTS, _GIVEN_POINTS = 3e7, 1e9
"""The most Poisson points in one evaluation, with N chosen here and with N given."""


def solve_theorem1(
    model: ScalarModel, batch: Batch, theta: Host, space: Space, settings: Settings
) -> tuple[Solution, Space]:
    """The solution, and the space with the box that was used."""
    if np.isfinite(np.array(space.limits)[:, space.free]).all():
        _sampler(model, batch, theta, space)  # A box that is too large is refused before any other work.
    quick = settings._replace(draws=None, optimiser=lambda sizes: newton, mc_tol=max(settings.mc_tol, 0.02))
    best = solve_guided(model, batch, theta, space, quick)
    pilot = Uncertainty(best.optimum, space)
    space = _with_box(space, pilot)
    for k in np.flatnonzero(~np.isfinite(space.low + space.high).all(axis=1)):
        best.error[k] = best.error[k] or ModelError(
            'The pilot fit found no maximum, so there is no box to build around it for method="sam". Pass bounds.'
        )
    pending = np.flatnonzero(best.error == None)  # noqa: E711
    if pending.size:
        theta, evaluation = pilot.theta[pending], best.optimum.evaluation
        guided = (np.concatenate(best.draws[pending]), evaluation.curvature[pending])
        found = _rounds(model, batch.only(pending), theta, space.only(pending), settings, *guided)
        best.put(pending, found, slice(None))
    return best, space


def _rounds(
    model: ScalarModel,
    batch: Batch,
    theta: Host,
    space: Space,
    settings: Settings,
    guided_draws: Host,
    B: Host,
) -> Solution:
    sampler = _sampler(model, batch, theta, space)
    per_draw = batch.total(sampler.points)
    # Theorem 4 needs √n/N to be small, whatever the estimated errors say.
    counts = np.broadcast_to(settings.draws or np.maximum(10 * np.sqrt(batch.sizes), 100), len(batch)).astype(int)
    if (counts * per_draw).max() > (_GIVEN_POINTS if settings.draws else 10 * _CHOSEN_POINTS):
        raise TransitionError(
            int(np.argmax(sampler.points)),
            f"Ξ would not fit in memory or time: it needs {(counts * per_draw).max():.2g} Poisson points, the most "
            'for {transition}. Narrow the bounds, use fewer draws, or use the default, method="guided".',
        )
    rough = _noise_depends_on(model, theta[0], space.free, batch.data.v[0])
    best, active = Solution.blank(theta), np.ones(len(batch), bool)
    for stage in range(_ROUNDS):
        draws = (counts * active)[batch.owner]
        here = Round(model, batch, space, sampler, draws, settings, 100 + stage, B if rough else None)
        # With θ in σ the surface has cusps, on a scale well inside the Monte Carlo error.
        stop = Stopping(0.01 / np.sqrt(counts), 0.5 / np.sqrt(counts), rough=True) if rough else None
        best.put(active, here.climb(theta, active, stop))
        errors = Uncertainty(best.optimum, space)
        if settings.draws is not None:
            break
        wanted = np.minimum(1.5 * counts * errors.shortfall(settings.mc_tol), _CHOSEN_POINTS / per_draw)
        active = (errors.shortfall(settings.mc_tol) > 1) & (wanted > 1.1 * counts)
        if not active.any():
            break
        counts, theta = np.where(active, wanted, counts).astype(int), errors.theta
    if rough:
        # Second derivatives of L(Ξ, θ) have no mean then, so Bₙ comes from the guided estimator at θ̂.
        evaluation = best.optimum.evaluation
        guide = GuidedSampler(model, batch.data, batch.each(evaluation.theta))
        objective = Round(model, batch, space, guide, guided_draws, settings, 200).objective
        evaluation.curvature = objective.evaluate(
            evaluation.theta, evaluation.finite, evaluation.finite, evaluation
        ).curvature
    return best


def _sampler(model: ScalarModel, batch: Batch, theta: Host, space: Space) -> PoissonSampler:
    low, high = (np.where(space.free, limit, theta) for limit in (space.low, space.high))
    return PoissonSampler(model, batch.data, batch.each(low), batch.each(high))


def _with_box(space: Space, pilot: Uncertainty) -> Space:
    z = space.to_z(pilot.theta)
    with np.errstate(all="ignore"):
        reach = np.where(pilot.loose, np.nan, _REACH * pilot.bse / space.from_z(z)[1])
    reach = np.where(space.logarithmic, np.minimum(reach, np.log(2)), reach)
    low, high = (
        np.where(np.isfinite(limit), own, space.from_z(z + sign * reach)[0])
        for limit, own, sign in zip(space.limits, (space.low, space.high), (-1, 1), strict=True)
    )
    return dataclasses.replace(space, low=low, high=high)


def _noise_depends_on(model: ScalarModel, theta: Host, free: Host, v: float) -> bool:
    states = np.array([v, v * (1 + 1e-3)])
    slopes = jax.jacfwd(lambda q: model.diffusion(states, lane_params(model, q)))(theta)
    return bool(np.any(np.asarray(slopes)[..., free] != 0))
