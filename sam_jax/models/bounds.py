"""Checks on a user's box of parameters."""

from typing import Any

import numpy as np

from sam_jax.errors import ModelError
from sam_jax.models.base import ParameterSet
from sam_jax.models.parameters import checked_interval
from sam_jax.numerics.scales import Interval


def check_bounds(model: ParameterSet, bounds: Any, *, points: bool = False) -> dict[str, Interval]:
    """A user's box. None as a limit stands for the edge of the parameter space.

    With `points`, both ends of a side may be the same.
    """
    if bounds is None:
        return {}
    model.check_names(bounds, "bounds", complete=False)
    checked = {}
    for name, given in model.parameters.for_each_element(bounds).items():
        if points and np.shape(given) == (2,) and given[0] == given[1]:
            checked[name] = (model.check_params({name: given[0]}, "bounds", complete=False)[name],) * 2
            continue
        low, high = checked_interval(given, f"The bounds of {name}")
        edge = model.param_bounds[name]
        low = edge[0] if given[0] is None else low
        high = edge[1] if given[1] is None else high
        if not edge[0] <= low < high <= edge[1]:
            raise ModelError(
                f"The bounds ({low:g}, {high:g}) of {name} reach outside the parameter space. "
                f"Keep them inside it: {model.space_text()}."
            )
        checked[name] = (low, high)
    return checked
