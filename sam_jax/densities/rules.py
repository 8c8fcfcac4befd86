"""The rules by which the library's methods select their densities. Each takes what it serves well, and no more."""

import functools
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.core.guided.assessment import Assessment, assess, first_look
from sam_jax.core.guided.sampler import GuidedSampler
from sam_jax.data.observations import Observations
from sam_jax.densities.base import Task
from sam_jax.densities.closed_form import ClosedForm
from sam_jax.densities.embedded import Embedded, part_of
from sam_jax.densities.entering import Entering
from sam_jax.densities.montecarlo.guided import GuidedDensity
from sam_jax.densities.montecarlo.theorem1 import Theorem1Density
from sam_jax.densities.moves import Outcome
from sam_jax.densities.pointwise import PointwiseDensity, TransitionFormula
from sam_jax.densities.quadrature import Quadrature
from sam_jax.densities.selection import Effort, Rule, Selection
from sam_jax.densities.spectral.cover import Cover, Limits, Request, cover
from sam_jax.densities.spectral.density import SpectralDensity
from sam_jax.densities.spectral.policy import HARD_LIMITS, Ease, cheapest_covers
from sam_jax.densities.splitting import FINEST, Splitting
from sam_jax.densities.stepped import stepped_cover
from sam_jax.densities.tolerance import measured_error, tolerances
from sam_jax.errors import ModelError
from sam_jax.models.boundaries import touches_boundary
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.optimize.space import Space

_QUADRATURE_TOLERANCE = 1e-9  # For each transition. Quadrature is so cheap that it may as well reach rounding.
_QUADRATURE_LEVELS = 6  # The most levels of quadrature that are tried.
_COARSE_LEVELS = 2  # So many levels of splitting cost less than a mesh.
_ENTERING_SHARE = 0.25  # Of the tolerance, for the steps that start on an end of the state space.

_FEW_GROUPS = 3  # More groups than this cost less by a formula, whose blocks they share, than on a mesh each.
_FEWEST_ON_A_MESH = 16  # A mesh pays only for at least so many transitions that share their inputs.
_HARD_SHARE = 0.2  # It pays only if this share of them is hard for splitting.
_HARD = 10  # A transition is hard if its error is this many times its part of the tolerance.

_GUIDED_AIM = 2e-3  # A single log density that a mesh gives less accurately than this goes to the guided estimator.
_TAIL_LIMIT = 0.05  # A mesh may try the tails of any transition whose density it gives this well.
_TAIL_SHARE = 1e-3  # Tails need a mesh whose densities meet this share of the tolerance.

_MORE_STEPS = 3  # The steps in time grow by this factor, until two numbers of them agree.
_MOST_STEPS = 216  # They grow no further than this, which bounds the work.

_FAR_SHARE = 0.1  # A start at which this share of the transitions suits neither a mesh nor draws is far off.
_FAR_ERROR = 1e-3  # So is one at which the coarsest splitting has this error for each transition.


def everywhere(formula: TransitionFormula) -> Rule:
    """The rule that gives every open transition to this formula, untested."""

    def rule(selection: Selection) -> None:
        for rows in [np.flatnonzero(selection.open)] if formula.explicit else selection.open_rows():
            selection.take(PointwiseDensity.of(selection.task, rows, formula))

    return rule


def cheapest_formula(model: ScalarModel, level: int) -> TransitionFormula:
    """What the rules below try first at this level, for a filter, whose transitions are not known beforehand."""
    if is_solvable(model) and not model._timed:
        return ClosedForm()
    return Quadrature(level) if gaussian_scale(model) else Splitting(level)


def theorem1(selection: Selection, pointwise: bool = False) -> None:
    task, effort = selection.task, selection.effort
    stage = task.stage + effort.redraws
    selection.take(Theorem1Density.of(task, selection.theta, selection.space, effort.draws, stage, pointwise))


def guided(selection: Selection, first: Assessment | None = None) -> None:
    """Draws for all open transitions. `first` is a first look at every transition, if meshes have had one."""
    rows, effort = np.flatnonzero(selection.open), selection.effort
    task, problems = part_of(selection.task._replace(reminds=first is None), selection.open)
    pilot = selection.theta[problems]
    each = task.batch.each_with_inputs(pilot, task.model.inputs)
    assessment = assess(task.model, task.batch.data, each, first=first if selection.open.all() else None)
    draws, boost = (asked[rows] if asked.any() else 0 for asked in (effort.draws, effort.boost))
    density = GuidedDensity.of(
        task, pilot, GuidedSampler.of(assessment, boost), draws, boost, task.stage + effort.redraws
    )
    on_boundary = touches_boundary(task.model, task.batch.data)
    for index, problem in enumerate(problems.tolist()):
        obstacle, own_rows = selection.obstacles.get(problem), task.batch.rows(index)
        refusal = _on_a_boundary(task.batch.members[index], on_boundary[own_rows]) or density.refusal(index)
        if obstacle and (refusal or obstacle.near or assessment.difficulty.multimodal[own_rows].any()):
            refusal = obstacle
        if refusal:
            selection.refusals[problem] = refusal
    selection.take(Embedded.of(selection.task, rows, density))


def _on_a_boundary(seen: Observations, touching: Host) -> ModelError | None:
    if not touching.any():
        return None
    return ModelError(
        f"At these parameters {seen.transition_name(int(np.argmax(touching)))}, which touches a boundary, is too "
        "unlikely to be computed. Check that value and the unit of time, or pass a start with more noise."
    )


def closed_forms(selection: Selection) -> None:
    """With inputs a formula can take a parameter out of its interval, so then the closed form is tried first."""
    model = selection.task.model
    if is_solvable(model) and not model.inputs:
        everywhere(ClosedForm())(selection)
    elif is_solvable(model) and not model._timed:
        selection.try_formula(ClosedForm(), selection.segments == 1, np.inf)


def normal_laws(selection: Selection) -> None:
    """Probing a user's drift costs a kernel, so a plain model, which has other cheap densities, is spared it."""
    model = selection.task.model
    if model.inputs and gaussian_scale(model):
        for level in range(_QUADRATURE_LEVELS if model._timed else 1):
            selection.try_formula(Quadrature(level), ~selection.near_boundary, _QUADRATURE_TOLERANCE)


def from_an_end(selection: Selection) -> None:
    """There are few such steps, so each may take a fixed share of the tolerance."""
    each = _ENTERING_SHARE * selection.left.min() / max(selection.task.batch.total(selection.entering).max(), 1)
    for level in range(1, FINEST + 1):
        selection.try_formula(Entering(level), selection.entering, each)


def _is_plain(selection: Selection) -> bool:
    """Whether each problem has one law for all its transitions, and they all start inside the state space."""
    return not selection.task.model.inputs and not selection.entering.any()


def _requests(selection: Selection, tolerance: Host, wanted: Host | bool = True) -> list[Request]:
    """One for each set of wanted open transitions that share a problem and their inputs."""
    (model, batch, *_), rows = selection.task, np.flatnonzero(selection.open & wanted)
    if model._timed or not (rows := rows[selection.segments[rows] == 1]).size:
        return []
    keys = np.vstack([batch.owner[rows], batch.inputs(model.inputs)[:, rows]])
    order = np.lexsort(keys[::-1])
    firsts = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(axis=0))
    share = tolerance / np.maximum(batch.total(selection.open), 1)
    return [
        Request(
            np.append(selection.theta[k], key[1:]),
            alike,
            share[k] * len(alike),
            int(selection.effort.level[k]),
        )
        for key, alike in zip(keys.T[order[firsts]], np.split(rows[order], firsts[1:]), strict=True)
        for k in [int(key[0])]
    ]


def _take_covers(selection: Selection, requests: Sequence[Request], covers: Sequence[Cover]) -> None:
    for request, (_, obstacle) in zip(requests, covers, strict=True):
        if obstacle is not None:
            selection.obstacles[int(selection.task.batch.owner[request.rows[0]])] = obstacle
    if subdomains := [subdomain for one in covers for subdomain in one.subdomains if subdomain.rows.size]:
        selection.take(SpectralDensity.of(selection.task, subdomains))


def _take_meshes(selection: Selection, requests: Sequence[Request], limits: Sequence[float]) -> None:
    model, batch = require_scalar(selection.task.model, "A mesh"), selection.task.batch
    each = Limits(*(np.broadcast_to(limit, len(batch.owner)) for limit in limits))
    _take_covers(selection, requests, [cover(model, batch.data, request, each) for request in requests])


def _meshes_of_a_plain_model(selection: Selection, cheapest: bool) -> tuple[Assessment, Ease]:
    model, batch = require_scalar(selection.task.model, "A mesh"), selection.task.batch
    first = first_look(model, batch.data, batch.each(selection.theta))
    ease = Ease.of(first.difficulty)
    if cheapest and ease.easy.all():
        return first, ease
    requests = _requests(selection, selection.tolerance)
    if cheapest:
        covers = cheapest_covers(model, batch.data, requests, ease)
    else:
        covers = [cover(model, batch.data, request, ease.limits()) for request in requests]
    if selection.space is None:  # No later round could mend an error, so it is measured now.
        covers = [
            one._replace(
                subdomains=tuple(part.only(part.measure(part.pilot)[1] < _GUIDED_AIM) for part in one.subdomains)
            )
            for one in covers
        ]
    _take_covers(selection, requests, covers)
    return first, ease


def meshes_and_draws(selection: Selection, cheapest: bool = True) -> None:
    """For a plain model: meshes where they are `cheapest`, or else wherever they serve, and draws for the rest."""
    if _is_plain(selection) and not (cheapest and selection.task.groups > _FEW_GROUPS):
        first, _ = _meshes_of_a_plain_model(selection, cheapest)
        if selection.open.any():
            guided(selection, first)


def meshes_for_tails(selection: Selection) -> None:
    """One eigenproblem gives the distribution functions of a whole series, where a formula would be integrated."""
    if not selection.task.model.inputs:
        requests = _requests(selection, _TAIL_SHARE * selection.tolerance, ~selection.entering)
        _take_meshes(selection, requests, (_TAIL_LIMIT, _TAIL_LIMIT))


def coarsest_splitting(selection: Selection) -> None:
    selection.try_formula(Splitting(), ~selection.near_boundary)


def coarse_splitting(selection: Selection) -> None:
    """The cheap levels of splitting. Where they often fail on transitions that share inputs, one mesh takes those."""
    whole = (selection.segments == 1) & (not selection.task.model._timed)
    if (rows := np.flatnonzero(selection.open & ~selection.near_boundary & whole)).size:
        density = PointwiseDensity.of(selection.task, rows, Splitting())
        outcome, hard = density.outcome(selection.theta), selection.near_boundary.copy()
        hard[rows] = outcome.error > _HARD * (selection.left / selection.task.batch.sizes)[density.problems]
        requests = [one for one in _requests(selection, selection.left) if len(one.rows) >= _FEWEST_ON_A_MESH]
        _take_meshes(selection, [one for one in requests if hard[one.rows].mean() > _HARD_SHARE], HARD_LIMITS)
        if (left := selection.open[rows]).any():
            selection.offer(density.only(left), Outcome(*(part[left] for part in outcome)))
    for level in range(_COARSE_LEVELS):
        selection.try_formula(Splitting(level), ~selection.near_boundary & (~whole | bool(level)))


def splitting(selection: Selection, first: int = 0) -> None:
    """Ever finer levels of splitting, from the `first`."""
    for level in range(first, FINEST + 1):
        selection.try_formula(Splitting(level), ~selection.near_boundary)


def steps_in_time(selection: Selection, wanted: Host | bool = True) -> None:
    task, theta, owner = selection.task, selection.theta, selection.task.batch.owner
    for alike in selection.open_rows(wanted):
        for rows in np.split(alike, np.flatnonzero(np.diff(owner[alike])) + 1):
            densities, obstacle = stepped_cover(task, theta, rows, int(selection.effort.level[owner[rows[0]]]))
            if obstacle is not None:
                selection.obstacles[int(owner[rows[0]])] = obstacle
            for density in densities:
                value = density.outcome(theta).value
                while density.count < _MOST_STEPS and density.rows.size:
                    finer = density.with_steps(_MORE_STEPS * density.count)
                    better = finer.outcome(theta).value
                    error = measured_error(value, better, 0.0) / 2
                    kept = selection.offer(density, Outcome(value, error, np.zeros(len(value))))
                    density, value = finer.only(~kept), better[~kept]


def meshes(selection: Selection) -> None:
    """Eigenfunctions where the inputs hold over a step, and steps in time elsewhere."""
    _take_meshes(selection, _requests(selection, selection.left), HARD_LIMITS)
    steps_in_time(selection, selection.task.model._timed | (selection.segments > 1))


def fine_splitting_and_meshes(selection: Selection) -> None:
    """Where a boundary calls for meshes anyway they come first, which spares the compiling of the finer levels."""
    rules: list[Rule] = [functools.partial(splitting, first=_COARSE_LEVELS), meshes]
    for rule in rules[:: -1 if (selection.open & selection.near_boundary).any() else 1]:
        rule(selection)


CHEAPEST: Sequence[Rule] = (
    closed_forms,
    normal_laws,
    meshes_and_draws,
    from_an_end,
    coarse_splitting,
    fine_splitting_and_meshes,
)
"""For `method="auto"`."""

MESHES_FIRST: Sequence[Rule] = (functools.partial(meshes_and_draws, cheapest=False), meshes, from_an_end, splitting)
"""For `method="spectral"`."""

FOR_TAILS: Sequence[Sequence[Rule]] = (
    (closed_forms, normal_laws, meshes_for_tails),
    (from_an_end, splitting),
    (steps_in_time,),
)
"""For distribution functions, which draws give slowly and roughly. Each list gets what the one before has failed on."""


def too_hard(task: Task, theta: Theta) -> Mask:
    """Whether each start is so poor that no cheap density serves it. An approximate fit should improve it first."""
    if task.model.dim is not None:
        return np.ones(len(theta), bool)
    batch, hard = task.batch, np.ones(len(task.batch.owner), bool)
    selection = Selection(task, theta, tolerances(task), Effort.first(batch), Space.of(task.model, {}, {}), hard)
    if _is_plain(selection) and not is_solvable(task.model):
        _, ease = _meshes_of_a_plain_model(selection, cheapest=True)
        return batch.total(selection.open & ~ease.fair) > _FAR_SHARE * batch.sizes
    selection.left = _FAR_ERROR * batch.sizes
    with np.errstate(invalid="ignore"):
        for rule in (closed_forms, normal_laws, from_an_end, coarsest_splitting):
            rule(selection)
    return batch.total(selection.open) > 0
