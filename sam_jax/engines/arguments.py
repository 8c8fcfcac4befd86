"""Checks on the arguments that choose and tune an estimator."""

from collections.abc import Mapping

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model, require_scalar
from sam_jax.models.quadrature import Interval


def check_method(model: Model, method: str, valid: tuple[str, ...]) -> None:
    """Refuse an unknown method, or one whose conditions the model fails."""
    if method not in valid:
        raise ModelError(unknown("method", method, valid))
    if method in ("sam", "am"):
        require_scalar(model, f'method="{method}"').require_phi_bounds(method)


def compact_box(model: Model, box: Mapping[str, Interval]) -> tuple[Host, Host]:
    """The corners of Θ for Theorem 1, which must be compact."""
    for name, edge in model.param_bounds.items():
        if name not in box or not edge[0] < box[name][0] <= box[name][1] < edge[1]:
            raise ModelError(
                f'method="sam" needs finite bounds for {name}, strictly inside the parameter space: '
                f"{model.space_text()}."
            )
    low, high = np.array([box[name] for name in model.param_names]).T
    return low, high
