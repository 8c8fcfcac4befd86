"""The delta method: a function g of the estimate has the covariance g′ Σ g′ᵀ, with g′ by autodiff."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.arguments import check_level
from sam_jax.errors import ModelError, unknown
from sam_jax.models.groups import Groups
from sam_jax.report.tables import Shown, Table, number
from sam_jax.runtime.derivatives import with_jacobian


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived(Shown):
    """A function of the parameters, from `FitResult.derived`. If that gives an array, so does each of these.

    Attributes:
        value: the function at the estimate.
        se: its standard error.
    """

    value: Any
    se: Any
    _reads: Host  # Whether each value depends on each parameter.
    _quantiles: Callable[[float], Host]  # For a level, how many standard errors each parameter's own interval reaches.

    def conf_int(self, level: float = 0.95) -> tuple[Any, Any]:
        """Wald's interval, which is symmetric. For a positive quantity, that of its logarithm is usually better.

        Args:
            level: the confidence level, between 0 and 1.

        Returns:
            The lower and the upper limit. They are infinite if the function reads a parameter that has no interval.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> low, high = result.derived(lambda p: p["sigma"] ** 2).conf_int()
        >>> bool(low < result.params["sigma"] ** 2 < high)
        True
        """
        reach = self.se * np.where(self._reads, self._quantiles(check_level(level)), 0.0).max(axis=-1)
        return self.value - reach, self.value + reach

    def _table(self) -> Table:
        columns = np.reshape([self.value, self.se, *self.conf_int()], (4, -1))
        rows = [[number(cell) for cell in row] for row in columns.T]
        return Table(
            "A function of the parameters, by the delta method", [], ["value", "std err", "2.5%", "97.5%"], rows
        )


def derived(
    function: Callable[..., Any], groups: Groups, theta: Host, covariance: Host, quantiles: Callable[[float], Host]
) -> Derived:
    def of_theta(theta: Array) -> Array:
        params = groups.parameters.packed(dict(zip(groups.param_names, theta, strict=True)))
        try:
            return jnp.asarray(function(params), float)
        except KeyError as error:
            raise ModelError(unknown("parameter", error.args[0], params)) from error
        except TypeError as error:
            raise ModelError(
                "derived takes a function from a dict of parameters to a number or an array. Write it with jax.numpy, "
                'as in lambda p: jnp.log(2) / p["kappa"].'
            ) from error

    value, slopes = map(np.asarray, with_jacobian(of_theta, jnp.asarray(theta)))
    variances = covariance.diagonal()
    slopes = np.where(variances == 0, 0.0, slopes)
    reads = slopes != 0
    lost = np.where(reads & ~np.isfinite(variances), variances, 0.0).sum(axis=-1)
    variance = (slopes @ np.nan_to_num(covariance, posinf=0.0) * slopes).sum(axis=-1) + lost
    return Derived(value[()], np.sqrt(variance), reads, quantiles)
