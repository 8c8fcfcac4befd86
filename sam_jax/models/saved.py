"""A stand-in for a model whose functions were not saved."""

import math
from collections.abc import Mapping
from typing import Any

from sam_jax.models.base import Model
from sam_jax.models.parameters import Parameter, checked_interval
from sam_jax.models.tracing import checked_inputs


class SavedModel(Model):
    """What a file remembers of a model made of Python functions."""

    _has_functions = False

    def __init__(
        self,
        name: str,
        equation: str,
        params: Mapping[str, Any],
        dim: int | None,
        inputs: Any,
        arrays: Mapping[str, Any],
    ) -> None:
        """`arrays` holds shapes. A pytree stays in its elements, since only its model knows its classes."""
        self.inputs = checked_inputs(inputs)
        self.name = name
        self.equation = equation
        self.dim = dim
        self.param_bounds = {key: checked_interval(params[key], f"The interval of {key}") for key in params}
        if not params or any(math.prod(shape) > len(params) for shape in arrays.values()):
            raise ValueError("the model's parameters are not as they were written")
        self._declared = {key: Parameter(shape) for key, shape in arrays.items()}
        self._packed(dict.fromkeys(params, 0.0))  # It raises if an element is missing.
