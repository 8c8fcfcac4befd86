"""The likelihoods of a model with random effects, made from those of its individual.

Any method for one series with known effects becomes a method for the population, by integrating over those effects.
"""

import dataclasses
import functools

import numpy as np

from sam_jax.data.observations import Observations
from sam_jax.engine.choice import Choice
from sam_jax.engine.task import Effort
from sam_jax.filters.paths.windows import BLOCK
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.linear import LinearEffectsPlan
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.nodes import FINEST, MOST_BY_QUADRATURE
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.likelihoods.mixed.quadrature import EffectsPlan
from sam_jax.models.base import Model
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.indexing import all_rows, no_rows

_PAIRS = (16, 64, 512)  # The mirrored pairs of draws for each series: in a search, as a rule, and at most.


def over_effects(method: Method, choice: Choice) -> None:
    """The rule for a model with random effects. `method` is the individual's.

    An error is mostly that of the nodes, so the individual's plans are refined one round after those.
    """
    task = choice.task
    effort = choice.effort
    model = require_mixed(task.model)
    level = int(effort.level.max())
    is_drawn = len(model.effects) > MOST_BY_QUADRATURE
    free = no_rows(model.param_bounds) if choice.space is None else choice.space.free
    draws = max(0 if is_drawn else task.draws or effort.draws.max(), BLOCK * method.on_paths)
    inner = Effort(level if method.on_paths else max(level - 1, 0), draws, effort.stage, effort.searching)
    panels = Panels(method, task, free[: len(model.individual.param_bounds)] | model.is_random, inner, choice.tolerance)
    modes, refusals, is_parabola = find_modes(panels, panels.populations(choice.theta), not effort.searching)
    choice.joined.refusals.update(refusals)
    if is_parabola and not (refusals or task.draws or method.on_paths):
        exact = LinearEffectsPlan(panels, modes, choice.theta).with_facts()
        errors = task.batch.total(exact.measure(choice.theta, all_rows(choice.theta))[1])
        if exact.draws is None and (errors < choice.tolerance).all():
            choice.take(exact)
            return

    pairs = task.draws or np.clip(effort.draws.max(), _PAIRS[not effort.searching], _PAIRS[2])
    level = 0 if effort.searching else min(1 + level, FINEST)
    choice.take(EffectsPlan(panels, modes, choice.theta, level, int(pairs) * is_drawn).with_facts())


def _marginal(method: Method) -> Method:
    """It serves the same models as the individual's method, under the same name."""
    facts = {name: getattr(method, name) for name in ("name", "exact", "uses", "general")}
    return Method(rules=[functools.partial(over_effects, method)], **facts)


@dataclasses.dataclass(frozen=True)
class Population(Family):
    """`individual` is the family of one series with known effects."""

    individual: Family = dataclasses.field(kw_only=True)

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        self.individual.check_series(model.individual, seen, unknowns)


def population(family: Family) -> Population:
    """`draws` counts the draws of the effects, so it changes no method. Paths serve all nodes of the effects alike."""
    own = {name: family.with_draws[name] if method.on_paths else method for name, method in family.methods.items()}
    methods = {name: _marginal(method) for name, method in own.items() if method.pilot is None}
    refusal = 'random= takes no method="{method}" for {model}. Use the default method.'
    return Population(methods, methods, refusal, individual=family)
