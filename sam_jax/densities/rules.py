"""The rules by which a scalar diffusion gets its plans, and their order.

A series has a closed form; else guided draws, if every step is easy for them; else a mesh; else splitting. Splitting
also takes the far tails that a mesh cannot resolve.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.core.guided.assessment import EASY, FAIR
from sam_jax.densities.closed_form import ClosedForm
from sam_jax.densities.entering import Entering, entering_rows
from sam_jax.densities.guided import assessed, guided
from sam_jax.densities.moves import segment_counts
from sam_jax.densities.pointwise import FormulaPlan, TransitionFormula
from sam_jax.densities.quadrature import Quadrature
from sam_jax.densities.spectral.cover import cover, resolved
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.densities.splitting import FINEST, Splitting
from sam_jax.densities.stepped import stepped_cover
from sam_jax.engine.choice import Choice, Rule
from sam_jax.engine.plan import measured_error
from sam_jax.models.boundaries import touches_boundary
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.numerics.indexing import all_rows

_QUADRATURE_TOLERANCE = 1e-9  # For each transition. Quadrature is so cheap that it may as well reach rounding.
_QUADRATURE_LEVELS = 6
_MOST_POINTS = 1_000_000  # The most nodes of a formula for one transition, which bounds the memory.
_FEW_MESHES = 3  # Each group and each value of the inputs needs a mesh. More cost less by a formula, in shared blocks.
_COMFORTABLE = 14  # Past so many elements, two meshes cost less than one.
_HARD_SHARE = 0.2  # A series with more hard steps gets as many meshes as it needs. Any other gets one, or none.
_LOOSE = (2e-3, 1e-5)  # The truncation and the rounding that a mesh may leave in one log density, if it must.
_STRICT = (1e-5, 1e-7)  # The same where splitting can take over.
_FOR_SAMPLING = (1e-5, 1e-11)  # A transition with more rounding at the pilot is lost at some θ that a sampler meets.
_CLEAR = 1e-8  # With a smaller chance to touch a boundary, a move stays clear of it at twice the noise too.
_FOR_TAILS = (0.05, 0.05)
_MOST_STEPS = 216  # The steps in time grow threefold up to this, until two numbers of them agree.


def _segments(choice: Choice) -> Host:
    """How many segments each transition is cut into."""
    return segment_counts(choice.task.batch) if choice.task.model.inputs else np.ones(len(choice.open), int)


def _open_rows(choice: Choice, wanted: Host | bool = True) -> list[Host]:
    """The open rows among those that are wanted, for each number of segments."""
    chosen = choice.open & wanted
    segments = _segments(choice)
    return [np.flatnonzero(chosen & (segments == size)) for size in np.unique(segments[chosen])]


def _feel_a_boundary(choice: Choice) -> Host:
    return choice.touching | touches_boundary(choice.task.model, choice.task.batch.data)


def _try(choice: Choice, formula: TransitionFormula, wanted: Host, each: float | None = None) -> None:
    """Take the wanted rows that the formula serves within the tolerance, or within `each` for every row."""
    for rows in _open_rows(choice, wanted):
        plan = FormulaPlan.of(choice.task, rows, formula)
        if formula.points(len(plan.moves.steps.length)) < _MOST_POINTS:
            terms = plan.compute(choice.theta, all_rows(choice.theta), False)
            choice.touching[rows] |= terms.touch > np.maximum(terms.error / 2, choice.share[plan.owner])
            choice.offer(plan.only, rows, terms.error, each=each)


def everywhere(formula: TransitionFormula) -> Rule:
    """The rule that gives every open transition to an explicit formula, untested."""

    def rule(choice: Choice) -> None:
        rows = np.flatnonzero(choice.open)
        choice.take(FormulaPlan.of(choice.task, rows, formula), rows)

    return rule


def cheapest_formula(model: ScalarModel, level: int) -> TransitionFormula:
    """What the rules below try first at this level, for a filter, whose transitions are not known beforehand."""
    if is_solvable(model) and not model.reads_time:
        return ClosedForm()
    return Quadrature(level) if gaussian_scale(model) else Splitting(level)


def closed_forms(choice: Choice) -> None:
    """With inputs a formula can take a parameter out of its interval, so then the closed form is tried first."""
    model = choice.task.model
    if is_solvable(model) and not model.inputs:
        everywhere(ClosedForm())(choice)
    elif is_solvable(model) and not model.reads_time:
        _try(choice, ClosedForm(), _segments(choice) == 1, np.inf)


def normal_laws(choice: Choice) -> None:
    """Probing a user's drift costs a kernel, so a plain model, which has other cheap densities, is spared it."""
    model = choice.task.model
    if model.inputs and gaussian_scale(model):
        for level in range(_QUADRATURE_LEVELS if model.reads_time else 1):
            _try(choice, Quadrature(level), ~_feel_a_boundary(choice), _QUADRATURE_TOLERANCE)


def from_an_end(choice: Choice) -> None:
    """There are few such steps, so together they may take a quarter of the tolerance."""
    batch = choice.task.batch
    entering = entering_rows(choice.task, choice.theta)
    for level in range(1, FINEST + 1):
        _try(choice, Entering(level), entering, (choice.share * batch.sizes / 4 / batch.total(entering).clip(1)).min())


def one_formula(choice: Choice) -> None:
    """For a pure function: one level of splitting for all rows, if no path of any comes near a boundary."""
    if not choice.effort.pure or _feel_a_boundary(choice).any() or len(each := _open_rows(choice)) > 1:
        return
    for level in range(2):
        plan = FormulaPlan.of(choice.task, each[0], Splitting(level))
        terms = plan.compute(choice.theta, all_rows(choice.theta), False)
        if (
            np.bincount(plan.owner, terms.error, plan.problems) < choice.tolerance
        ).all() and terms.touch.max() < _CLEAR:
            return choice.take(plan, each[0])


def draws_or_meshes(choice: Choice) -> None:
    """A mesh is cheap on long steps, if few are needed. Without inputs, draws serve short ones."""
    model = choice.task.model
    batch = choice.task.batch
    regimes = np.unique(batch.inputs(model.inputs), axis=1).shape[1] if model.inputs else 1
    if choice.task.groups * regimes > _FEW_MESHES:
        return
    first = assessed(choice.task, slice(None), choice.theta)
    not_easy, not_fair = (batch.total(choice.open & ~first.is_smoother_than(limit)) for limit in (EASY, FAIR))
    limits = _FOR_SAMPLING if choice.space is None else _STRICT
    hard = (not_fair > _HARD_SHARE * batch.sizes)[batch.owner]
    meshes(choice, hard, _LOOSE if choice.space else limits)
    if model.inputs:
        return
    meshes(choice, ~hard & (not_easy > 0)[batch.owner], limits, split=False)
    untouched = batch.total(choice.open) == batch.sizes
    if (drawn := untouched & (not_fair == 0)).any():
        guided(choice, drawn[batch.owner], first)


def meshes(
    choice: Choice,
    wanted: Host | bool = True,
    limits: tuple[float, float] = _LOOSE,
    split: bool = True,
    finer: float = 1.0,
) -> None:
    """Eigenfunctions, for each set of wanted rows that share a problem and their inputs."""
    model = choice.task.model
    batch = choice.task.batch
    if model.reads_time or not (rows := np.flatnonzero(choice.open & wanted & (_segments(choice) == 1))).size:
        return
    keys = np.vstack([batch.owner[rows], batch.inputs(model.inputs)[:, rows]])
    order = np.lexsort(keys[::-1])
    firsts = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(axis=0))
    for (owner, *inputs), alike in zip(keys.T[order[firsts]], np.split(rows[order], firsts[1:]), strict=True):
        k = int(owner)

        make = functools.partial(_subdomain, choice, k, inputs)
        with _noting_obstacles(choice, k):
            for draft in cover(make, alike, _COMFORTABLE, split):
                if (subdomain := resolved(draft, finer * choice.share[k] * len(draft.rows), *limits)).rows.size:
                    choice.take(subdomain, subdomain.rows, k)


def _subdomain(choice: Choice, problem: int, inputs: Sequence[float], rows: Host) -> Subdomain:
    model = require_scalar(choice.task.model, "A mesh")
    pilot = np.append(choice.theta[problem], inputs)
    return Subdomain.of(model, pilot[None], rows, choice.task.batch.data.take(rows), choice.effort.level[problem])


@contextlib.contextmanager
def _noting_obstacles(choice: Choice, problem: int) -> Iterator[None]:
    """If paths often go where the model is undefined, no other method could serve the problem either."""
    try:
        yield
    except Unmeshable as obstacle:
        choice.joined.obstacles[problem] = obstacle
        if obstacle.near:
            choice.refuse(problem, obstacle)


def steps_in_time(choice: Choice, wanted: Host | bool = True) -> None:
    """For coefficients that change within a step. Each number of steps is measured against the next."""
    task = choice.task
    owner = task.batch.owner
    for alike in _open_rows(choice, wanted):
        for rows in np.split(alike, np.flatnonzero(np.diff(owner[alike])) + 1):
            k = int(owner[rows[0]])
            at = choice.theta[k, None], np.ones(1, bool), False
            with _noting_obstacles(choice, k):
                for plan in stepped_cover(task, choice.theta[k], rows, choice.effort.level[k]):
                    value = plan.compute(*at).value
                    while plan.count < _MOST_STEPS and value.size:
                        finer = dataclasses.replace(plan, count=3 * plan.count)
                        better = finer.compute(*at).value
                        kept = choice.offer(plan.only, plan.subdomain.rows, measured_error(value, better, 0.0) / 2, k)
                        plan = finer.only(~kept)
                        value = better[~kept]


def splitting(choice: Choice) -> None:
    for level in range(FINEST + 1):
        _try(choice, Splitting(level), ~_feel_a_boundary(choice))


def on_meshes(choice: Choice) -> None:
    """Eigenfunctions where the inputs hold over a step, and steps in time elsewhere."""
    meshes(choice)
    steps_in_time(choice, choice.task.model.reads_time | (_segments(choice) > 1))


def meshes_for_tails(choice: Choice) -> None:
    """One eigenproblem gives the distribution functions of a whole series, where a formula would be integrated."""
    if not choice.task.model.inputs:
        meshes(choice, ~entering_rows(choice.task, choice.theta), _FOR_TAILS, finer=1e-3)


CHEAPEST: Sequence[Rule] = (
    closed_forms,
    normal_laws,
    from_an_end,
    one_formula,
    draws_or_meshes,
    splitting,
    on_meshes,
)
"""For `method="auto"`."""

DRAWS_FIRST: Sequence[Rule] = (guided, *CHEAPEST)
"""For `method="guided"`."""

MESHES_LAST: Sequence[Rule] = (guided, closed_forms, splitting, meshes)
"""For `sam.draw`. Draws and formulas serve other data too, as a simulation study needs, and a mesh does not."""

MESHES_FIRST: Sequence[Rule] = (on_meshes, from_an_end, splitting)
"""For `method="spectral"`."""

FOR_TAILS: Sequence[Sequence[Rule]] = (
    (closed_forms, normal_laws, meshes_for_tails),
    (from_an_end, splitting),
    (steps_in_time,),
)
"""For distribution functions, which draws give slowly and roughly. Each list gets what the one before has failed on."""
