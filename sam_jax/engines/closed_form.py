"""The transition laws of the models in `models.solvable`: normal, or noncentral chi-squared.

With s = ∫₀ᵗ e^(−κu) du, the square-root process is a Bessel process of index 2·pull/σ² − 1 in √Y, which starts
from √(y e^(−κt)) and runs for a time σ²s/4. See Cox, Ingersoll and Ross (1985).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Lanes, Params, Theta
from sam_jax.engines.base import Engine, Plan, Task
from sam_jax.engines.explicit import ExplicitPlan, pure_sum
from sam_jax.engines.guided.bessel import log_scaled_bessel
from sam_jax.engines.guided.tails import completed_tails
from sam_jax.models.base import Model, lane_params
from sam_jax.models.solvable import solvable
from sam_jax.models.special import exprel
from sam_jax.optimize.space import Space


def closed_log_density(model: Model, p: Params, v: Lanes, w: Lanes, t: Lanes) -> Lanes:
    square_root, scale, pull, kappa, sigma = solvable(model, p, jnp)
    x, y, s = scale.forward(jnp, v), scale.forward(jnp, w), t * exprel(-kappa * t)
    if not square_root:
        variance = sigma**2 * t * exprel(-2 * kappa * t)
        miss = (y - x) - (pull - kappa * x) * s
        return -(miss * miss / variance + jnp.log(2 * np.pi * variance)) / 2 + scale.log_slope(jnp, w)
    nu, time = 2 * pull / sigma**2 - 1, sigma**2 * s / 4
    log_a, log_b = (jnp.log(x) - kappa * t) / 2, jnp.log(y) / 2
    bessel = nu * (log_b - log_a) + log_scaled_bessel(nu, log_a + log_b - jnp.log(time))
    return bessel - (jnp.exp(log_a) - jnp.exp(log_b)) ** 2 / (2 * time) - jnp.log(2 * time) + scale.log_slope(jnp, w)


class ClosedFormEngine(Engine):
    name, description, uses = "closed_form", "closed form, no discretisation error", ()

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        return ExplicitPlan(task, closed_log_density)

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        return pure_sum(closed_log_density, task)

    def log_tails(self, task: Task, theta: Float[Host, " params"]) -> Host:
        return completed_tails(task, theta, self._log_tails(task, theta))  # Far ones may underflow.

    def _log_tails(self, task: Task, theta: Float[Host, " params"]) -> Host:
        from scipy import special, stats

        square_root, scale, pull, kappa, sigma = solvable(task.model, lane_params(task.model, theta))
        (v, w, t), order = task.batch.data, 1 if scale.increasing else -1
        x, y, s = scale.forward(np, v), scale.forward(np, w), t * special.exprel(-kappa * t)
        if not square_root:
            z = ((y - x) - (pull - kappa * x) * s) / (sigma * np.sqrt(t * special.exprel(-2 * kappa * t)))
            return special.log_ndtr(np.stack([z, -z]))[::order]
        unit = sigma**2 * s / 4
        law = stats.ncx2(4 * pull / sigma**2, x * np.exp(-kappa * t) / unit, scale=unit)
        with np.errstate(all="ignore"):
            return np.log(np.stack([law.cdf(y), law.sf(y)]))[::order]
