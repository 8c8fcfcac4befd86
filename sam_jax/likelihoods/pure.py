"""Any method's log-likelihood as a pure function of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.arguments import check_count, key_words
from sam_jax.core.likelihood import traced_params
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.densities.base import Task
from sam_jax.errors import DataError
from sam_jax.likelihoods.markov import until_absorption
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import Model, named_params, with_first_inputs
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.models.groups import Grouped, base_of
from sam_jax.models.latent import Latent
from sam_jax.runtime.precision import in_float64, with_usual_promotion


@in_float64
def pure_log_likelihood(
    model: Model, observations: Observations, around: Params, method: str, draws: int | None, seed: int
) -> Callable[[Params], jax.Array]:
    draws = None if draws is None else check_count(draws, "draws")
    base = base_of(model)
    chosen, around = (
        find_method(method, base, "fit", draws),
        model.spread(around) if isinstance(model, Grouped) else around,
    )
    theta, key = np.array([*model.check_params(around, "around").values()]), tuple(key_words(seed))
    if isinstance(model, Grouped):
        index, rows = model.cells(observations)
        parts = [
            _of_cell(chosen, base, observations.take(own), theta[at], (*key, k), draws)
            for k, (at, own) in enumerate(zip(index, rows, strict=True))
        ]
        compiled = jax.jit(
            lambda theta: jnp.stack([part(theta[at]) for part, at in zip(parts, index, strict=True)]).sum()
        )
    else:
        compiled = jax.jit(_of_cell(chosen, model, observations, theta, key, draws))

    @with_usual_promotion
    def log_likelihood(params: Params) -> jax.Array:
        return compiled(jnp.stack([*traced_params(model, params).values()]))

    return log_likelihood


def _of_cell(
    method: Method, model: Model, seen: Observations, theta: Host, key: tuple[int, ...], draws: int | None
) -> Callable[[Array], Array]:
    if isinstance(model, Latent):
        traced = method.traced(Task(model, Batch([seen]), key), theta[None])
        return lambda theta: traced(theta[None])
    pilot = named_params(model, with_first_inputs(model, theta, seen))
    check_state_space(model, seen.values, seen.where, closed=True)
    check_coefficients(model, pilot, seen.values)
    check_functions(model, pilot, seen.values)
    seen = until_absorption(model, theta, seen, method)
    if not len(seen.ends):
        raise DataError("The series starts on an absorbing boundary, so it has no transition to learn from.")
    traced = method.traced(Task(model, Batch([seen]), key, draws), theta[None])
    return lambda theta: traced(theta[None])
