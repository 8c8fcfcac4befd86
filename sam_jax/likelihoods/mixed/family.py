"""The likelihoods of a model with random effects, made from those of its individual.

Any method for one series with known effects becomes a method for the population, by integrating over those effects.
"""

import dataclasses
import functools

from sam_jax.data.observations import Observations
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.plan import over_effects
from sam_jax.models.base import Model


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
