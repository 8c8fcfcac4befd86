"""The likelihoods of a model with random effects, made from those of its individual."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.densities.selection import Effort, select_densities
from sam_jax.densities.tolerance import tolerances
from sam_jax.errors import ModelError
from sam_jax.filters.laws import Path
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.density import MixedDensity
from sam_jax.likelihoods.mixed.over_paths import MixedPaths
from sam_jax.likelihoods.mixed.terms import MixedTerms
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.quadrature import from_line, hermite

_PRIOR_NODES = 15  # For the mean and the spread of a parameter in a series that has no term.


def _marginal(method: Method) -> Method:
    facts = {name: getattr(method, name) for name in ("name", "description", "exact", "uses", "general", "timed")}
    density = MixedPaths if method.on_paths else MixedDensity
    return Method(rules=[lambda selection: selection.take(density.of(method, selection))], **facts)


@dataclasses.dataclass(frozen=True)
class Population(Family):
    """`individual` is the family of one series with known effects."""

    individual: Family = dataclasses.field(kw_only=True)

    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        self.individual.check_series(model._individual, seen, unknowns)

    def likely_paths(self, model: Model, seen: Observations, given: Mapping[str, float]) -> Iterator[Observations]:
        return self.individual.likely_paths(model._individual, seen, given)

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        raise ModelError("The states of a series depend on its random effects. Ask the result for smooth().")


def population(family: Family) -> Population:
    """`draws` counts the draws of the effects, so it changes no method."""
    methods = {name: _marginal(method) for name, method in family.methods.items() if method.pilot is None}
    refusal = 'random= takes no method="{method}" for {model}. Use the default method.'
    return Population(methods, methods, refusal, individual=family)


class Effects(NamedTuple):
    """The conditional law of each series' effects, by its number. One that has no term has the population's."""

    mean: Float[Host, "series effects"]  # On the free scales.
    covariance: Float[Host, "series effects effects"]
    value: Float[Host, "series effects"]  # The mean of the parameter itself.
    sd: Float[Host, "series effects"]


def conditional_effects(problems: Problems, theta: Host) -> Effects:
    """For one problem."""
    model, (seen,), (task, split) = require_mixed(problems.groups.model), problems.members, problems.pairs()
    mean, factor = model.prior(theta[problems.groups.of_series(np.arange(len(seen.names)))])
    covariance, line = factor @ factor.mT, hermite(_PRIOR_NODES)
    natural = functools.partial(_natural, model)
    points = mean.T[..., None] + np.sqrt(covariance.diagonal(axis1=1, axis2=2)).T[..., None] * line.nodes
    value, spread = _moments(natural(points), line.modes[0] ** 2)

    effort = Effort.first(task.batch)._replace(rounds=1)
    (density,) = select_densities(
        problems.method.rules, task, theta[split.positions], tolerances(task), effort
    ).served()
    assert isinstance(density, MixedTerms)
    _, shares, nodes, _ = density.integrals(density.pilot, np.ones(len(task.batch), bool))
    numbers, effects = [one.series[0] for one in density.panels.series], np.array(nodes.effects)
    mean[numbers], covariance[numbers] = _moments(effects, shares)
    value[numbers], spread[numbers] = _moments(natural(effects), shares)
    return Effects(mean, covariance, value, np.sqrt(spread.diagonal(axis1=1, axis2=2)))


def _natural(model: Model, effects: Host) -> Host:
    names = require_mixed(model).effects
    return np.array([from_line(z, model.param_bounds[name], np)[0] for z, name in zip(effects, names, strict=True)])


def _moments(points: Float[Host, "effects series nodes"], shares: Host) -> tuple[Host, Host]:
    mean = (points * shares).sum(axis=-1)
    offsets = points - mean[..., None]
    return mean.T, np.einsum("isk,jsk->sij", offsets * shares, offsets)
