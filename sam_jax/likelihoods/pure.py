"""Any engine's log-likelihood as a pure function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Params
from sam_jax.arguments import check_count, key_words
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engines.base import Task
from sam_jax.engines.table import find_engine
from sam_jax.errors import DataError
from sam_jax.likelihoods.absorption import until_absorption
from sam_jax.likelihoods.core import traced_params
from sam_jax.models.base import Model
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.runtime.precision import in_float64, with_usual_promotion


@in_float64
def pure_log_likelihood(
    model: Model, observations: Observations, around: Params, method: str, draws: int | None, seed: int
) -> Callable[[Params], jax.Array]:
    draws = None if draws is None else check_count(draws, "draws")
    engine, pilot = find_engine(method, model, "fit", draws), model.check_params(around, "around")
    theta = np.array([*pilot.values()])
    check_state_space(model, observations.values, observations.where, closed=True)
    check_coefficients(model, pilot, observations.values)
    check_functions(model, pilot, observations.values)
    observations = until_absorption(model, theta, observations, engine)
    if not len(observations.ends):
        raise DataError("The series starts on an absorbing boundary, so it has no transition to learn from.")
    compiled = jax.jit(engine.pure(Task(model, Batch([observations]), tuple(key_words(seed)), draws), theta))

    @with_usual_promotion
    def log_likelihood(params: Params) -> jax.Array:
        return compiled(jnp.stack([*traced_params(model, params).values()]))

    return log_likelihood
