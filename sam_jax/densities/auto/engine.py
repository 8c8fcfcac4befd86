"""`method="auto"` and `method="spectral"`: one mixed plan, under two policies."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Theta
from sam_jax.densities.auto.plan import MixedPlan
from sam_jax.densities.auto.rest import Effort, remainder, unresolved_on_boundary
from sam_jax.densities.auto.routing import Policy, cheapest, route, spectral_first
from sam_jax.densities.base import Engine, Plan, PointEstimates, Task, agreeing
from sam_jax.densities.guided.tails import completed_tails
from sam_jax.densities.numerical import DENSITY_TOLERANCE
from sam_jax.densities.spectral.tails import spectral_tails
from sam_jax.densities.varying.entering import entering_rows
from sam_jax.densities.varying.plan import LadderPlan
from sam_jax.models.base import Model
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.optimize.space import Space

_DENSITY_VISIBLE = 2e-3
"""Past the guided estimator's own aim, a log density from a mesh goes to that estimator instead."""

_FEW_GROUPS = 3
"""More groups than this cost less in items, which they share, than on a mesh each."""

_FAR_SHARE = 0.1
"""A start at which this share of the transitions suits neither engine is far from any maximum."""


class SpectralEngine(Engine):
    name, description, boundary_values = "spectral", "eigenfunctions, no discretisation error", True
    policy: Policy = staticmethod(spectral_first)

    def __init__(self, guided: Engine, varying: Engine) -> None:
        self._guided, self._varying = guided, varying

    def suited(self, model: Model, draws: int | None) -> Engine:
        require_scalar(model, f'method="{self.name}"')
        return self._varying if model.inputs else self

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        if entering_rows(task, theta).any():
            return self._varying.plan(task, theta, space)
        return MixedPlan.of(self.policy, task, theta, Effort.none(task.batch))

    def too_far(self, task: Task, theta: Theta) -> Host:
        if entering_rows(task, theta).any():
            return self._varying.too_far(task, theta)
        (covers, ease, _), batch = route(cheapest, task, theta, np.zeros(len(theta), int)), task.batch
        served = np.concatenate([own.served(size) for own, size in zip(covers, batch.sizes, strict=True)])
        return batch.total(~served & ~ease.fair) > _FAR_SHARE * batch.sizes

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        if entering_rows(task, theta[None]).any():
            return self._varying.estimates(task, theta)
        count = len(task.batch.owner)
        (found,), _, _ = route(self.policy, task, theta[None], np.zeros(1, int), DENSITY_TOLERANCE * count)
        value, error = np.full((2, count), np.inf)
        for subdomain in found.subdomains:
            value[subdomain.rows], error[subdomain.rows] = subdomain.measure(theta)
        served = error < _DENSITY_VISIBLE
        if served.all():
            return PointEstimates(value, error)
        rest, _, rows = remainder(task, served)
        if refusal := unresolved_on_boundary(task.model, rest.batch.members[0]):
            raise found.obstacle or refusal
        value[rows], error[rows], caveats = self._guided.estimates(rest, theta)
        return PointEstimates(value, error, caveats)

    def log_tails(self, task: Task, theta: Float[Host, " params"]) -> Host:
        if entering_rows(task, theta[None]).any():
            return self._varying.log_tails(task, theta)
        model, data = require_scalar(task.model, "A distribution function"), task.batch.data
        return completed_tails(task, theta, spectral_tails(model, theta, data, np.random.default_rng([*task.key])))

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        if entering_rows(task, theta[None]).any():
            return self._varying.pure(task, theta)
        (found,), _, _ = route(self.policy, task, theta[None], np.ones(1, int))
        served = found.served(len(task.batch.owner))
        parts = [agreeing(subdomain.traced, subdomain.finer(theta).traced) for subdomain in found.subdomains]
        if not served.all():
            rest = remainder(task, served)[0]
            if refusal := unresolved_on_boundary(task.model, rest.batch.members[0]):
                raise found.obstacle or refusal
            parts.append(self._guided.pure(rest, theta))
        return lambda theta: jnp.sum(jnp.stack([part(theta) for part in parts]))


class AutoEngine(SpectralEngine):
    """A closed form where there is one, the guided estimator in several dimensions, and otherwise the cheapest mix."""

    name, description, policy = "auto", "the cheapest exact engine", staticmethod(cheapest)

    def __init__(self, guided: Engine, varying: Engine, closed_form: Engine) -> None:
        self._guided, self._varying, self._closed_form = guided, varying, closed_form

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        def mixed(task: Task, theta: Theta) -> Plan:
            return MixedPlan.of(self.policy, task, theta, Effort.none(task.batch))

        if entering_rows(task, theta).any():
            return self._varying.plan(task, theta, space)
        return LadderPlan.of(task, theta, instead=mixed) if task.cells > _FEW_GROUPS else mixed(task, theta)

    def suited(self, model: Model, draws: int | None) -> Engine:
        if draws is not None or not isinstance(model, ScalarModel):
            return self._guided
        if model.inputs:
            return self._varying
        return self._closed_form if is_solvable(model) else self
