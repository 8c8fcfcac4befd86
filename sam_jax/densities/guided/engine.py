"""The guided estimator as an engine."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Theta
from sam_jax.core.guided.assessment import assess
from sam_jax.core.guided.caveats import tuning_caveats
from sam_jax.core.samplers import guided_sampler
from sam_jax.core.xi import assemble, gather, log_means
from sam_jax.densities.base import Engine, Plan, PointEstimates, Task
from sam_jax.densities.guided.allocation import work_limit
from sam_jax.densities.guided.plan import GuidedPlan, tuned_sampler
from sam_jax.densities.montecarlo.plan import estimate_densities, point_estimates
from sam_jax.errors import warn
from sam_jax.models.base import named_params, with_first_inputs
from sam_jax.models.checks import check_coefficients
from sam_jax.optimize.space import Space

_PILOT_DRAWS = 32  # These estimate the variance from which a pure function's draws are chosen.
_FEWEST_DRAWS = 4  # A pure function gets at least so many.
_PURE_ERROR = 0.003  # It gets draws for this error at its pilot, so that it stays small some standard errors away.


_ROUGH = 2.0  # At this roughness a transition needs far more draws than it would at the maximum.
_ROUGH_SHARE = 0.1  # A start is too far off if this share of the transitions is so rough.


class GuidedEngine(Engine):
    name, description = "guided", "guided Monte Carlo, no discretisation error"

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        return GuidedPlan.of(task, theta, tuned_sampler(task, theta), stage=task.stage)

    def too_far(self, task: Task, theta: Theta) -> Host:
        batch = task.batch
        hard = assess(task.model, batch.data, batch.each_with_inputs(theta, task.model.inputs), chains=False).difficulty
        far = (batch.total(hard.roughness > _ROUGH) > _ROUGH_SHARE * batch.sizes) | (batch.total(hard.infeasible) > 0)
        return far & (batch.total(~hard.defined) == 0)

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        sampler, (observations,) = tuned_sampler(task, theta[None]), task.batch.members
        if not sampler.difficulty.defined.all():
            check_coefficients(
                task.model,
                named_params(task.model, with_first_inputs(task.model, theta, observations)),
                observations.values,
            )
        if error := sampler.difficulty.refusal():
            raise error
        found = point_estimates(task, theta, sampler)
        tuning = tuning_caveats(sampler.difficulty, slice(None), observations.transition_name, task.reminds)
        return found._replace(caveats=[*found.caveats, *tuning])

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        model, data, p = task.model, task.batch.data, named_params(task.model, theta)
        inputs = task.batch.inputs(model.inputs)
        sampler, draws = guided_sampler(model, task.batch.members[0], p), task.draws
        if draws is None:
            variance = estimate_densities(model, data, theta, sampler, [*task.key], _PILOT_DRAWS, inputs)[
                1
            ].variance.sum()
            wanted = np.nan_to_num(_PILOT_DRAWS * variance / _PURE_ERROR**2, nan=np.inf)
            draws = max(int(min(wanted, work_limit(task)[0] / sampler.points.sum())), _FEWEST_DRAWS)
            if not (error := np.sqrt(variance * _PILOT_DRAWS / draws)) <= task.llf_tol:
                warn(f"The log-likelihood has a Monte Carlo error of {error:.1g} with {draws} draws. Pass more draws.")
        xi = assemble(np.random.default_rng([*task.key, 1]), sampler, int(draws))
        v, w, t = (jnp.asarray(part.T) for part in data)
        return lambda theta: log_means(gather(model, xi, named_params(model, theta), v, w, t, inputs)).sum()
