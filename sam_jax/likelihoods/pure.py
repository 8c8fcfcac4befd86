"""Any method's log-likelihood as a pure function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sam_jax._types import Params
from sam_jax.arguments import check_count, key_words
from sam_jax.core.likelihood import traced_params
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import DataError
from sam_jax.likelihoods.markov import until_absorption
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import params_on, vector
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.models.groups import Groups
from sam_jax.runtime.precision import in_float64, with_usual_promotion


@in_float64
def pure_log_likelihood(
    groups: Groups, seen: Observations, around: Params, method: str, draws: int | None, seed: int
) -> Callable[[Params], jax.Array]:
    draws = None if draws is None else check_count(draws, "draws")
    model = groups.model.individual
    chosen = find_method(method, groups.model, "fit", draws)
    theta = vector(groups.check_params(groups.spread(around), "around"))
    check_state_space(model, seen.values, seen.where, closed=True)
    split = groups.individual.split(seen)
    for positions, member in zip(split.positions, split.members, strict=True):
        pilot = params_on(model, theta[positions], member)
        check_coefficients(model, pilot, member.values)
        check_functions(model, pilot, member.values)
    seen = until_absorption(model, groups.individual.first_series(theta, seen), seen, chosen)
    if not len(seen.ends):
        raise DataError("The series starts on an absorbing boundary, so it has no transition to learn from.")
    compiled = jax.jit(
        Problems(chosen, groups, Task(groups.model, Batch([seen]), tuple(key_words(seed)), draws)).traced(theta)
    )

    @with_usual_promotion
    def log_likelihood(params: Params) -> jax.Array:
        return compiled(jnp.stack([*traced_params(groups, params).values()]))

    return log_likelihood
