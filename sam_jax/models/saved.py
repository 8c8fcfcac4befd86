"""A stand-in for a model whose functions were not saved."""

from collections.abc import Mapping
from typing import Any

from sam_jax.models.base import Model
from sam_jax.models.tracing import checked_inputs, checked_space


class SavedModel(Model):
    """What a file remembers of a model made of Python functions."""

    _has_functions = False

    def __init__(self, name: str, equation: str, params: Mapping[str, Any], dim: int | None, inputs: Any) -> None:
        self.inputs = checked_inputs(inputs)
        self._name, self.equation, self.param_bounds, self.dim = name, equation, checked_space(params), dim

    @property
    def name(self) -> str:
        return self._name
