"""How large the numerical error of a deterministic density may be."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.densities.base import Task

_TOLERANCE_PER_MC_TOL = 0.05  # The errors of the log densities may add up to this share of `mc_tol`.

_LONG = 1000
"""In a longer series the errors partly cancel and the standard errors shrink more slowly, so the sum may grow as √n."""

DISAGREEMENT = 0.1
"""Where two resolutions differ by more, a pure function is NaN. The finer one, which it uses, is ten times better."""


def tolerances(task: Task) -> Host:
    """The numerical error that is accepted in each problem's log-likelihood. The groups of a fit share theirs."""
    growth = np.maximum(task.groups * task.batch.sizes / _LONG, 1.0) ** 0.5
    return _TOLERANCE_PER_MC_TOL * task.mc_tol * growth / task.groups


def agreeing(coarse: Callable[[Array], Array], fine: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The `fine` log-likelihood, where the `coarse` one bears it out."""

    def checked(theta: Array) -> Array:
        value = fine(theta)
        difference = jax.lax.stop_gradient(value) - coarse(jax.lax.stop_gradient(theta))
        return value * jnp.where(jnp.abs(difference) < DISAGREEMENT, 1.0, np.nan)

    return checked


def measured_error(value: Host, finer: Host, finer_error: Host | float) -> Host:
    """An error that covers a value and that of a finer resolution. It is infinite where either is not finite."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(2 * np.abs(finer - value) + finer_error, nan=np.inf, posinf=np.inf)
