"""Checks on the arguments that choose and tune an estimator."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np

from sam_jax._arrays import Host
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model, require_scalar
from sam_jax.models.quadrature import Interval
from sam_jax.models.tracing import checked_interval


def check_method(model: Model, method: str, valid: tuple[str, ...]) -> None:
    """Refuse an unknown method, or one whose conditions the model fails."""
    if method not in valid:
        raise ModelError(unknown("method", method, valid))
    if method in ("sam", "am"):
        require_scalar(model, f'method="{method}"').require_phi_bounds(method)


def check_count(value: Any, name: str) -> int:
    """`value` as a whole number of at least 1."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
        raise ModelError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def key_words(seed: Any) -> list[int]:
    """A seed or a JAX key, as integers for NumPy's generators."""
    if isinstance(seed, Integral) and int(seed) >= 0:
        return [int(seed)]
    if isinstance(seed, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        words = np.asarray(jax.random.key_data(seed) if typed else seed)
        if words.ndim <= 1 and words.dtype.kind in "iu" and (words >= 0).all():
            return [int(word) for word in words.ravel()]
    raise ModelError(f"The seed must be a whole number of at least 0, or one JAX key, not {seed!r}.")


def check_bounds(model: Model, bounds: Any, *, points: bool = False) -> dict[str, Interval]:
    """A user's box. None as a limit stands for the edge of the parameter space.

    With `points`, both ends of a side may be the same.
    """
    if bounds is None:
        return {}
    model.check_names(bounds, "bounds", complete=False)
    checked = {}
    for name, given in bounds.items():
        if points and np.shape(given) == (2,) and given[0] == given[1]:
            checked[name] = (model.check_params({name: given[0]}, "bounds", complete=False)[name],) * 2
            continue
        low, high = checked_interval(given, f"The bounds of {name}")
        edge = model.param_bounds[name]
        low, high = edge[0] if given[0] is None else low, edge[1] if given[1] is None else high
        if not edge[0] <= low < high <= edge[1]:
            raise ModelError(
                f"The bounds ({low:g}, {high:g}) of {name} reach outside the parameter space. "
                f"Keep them inside it: {model.space_text()}."
            )
        checked[name] = (low, high)
    return checked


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
