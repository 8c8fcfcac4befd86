"""Array types. Shapes are written with jaxtyping, for the reader: nothing checks them at run time."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

Host: TypeAlias = np.ndarray
"""A NumPy array. jaxtyping needs the class itself, which `numpy.typing.NDArray` is not from NumPy 2.5 on."""

Array: TypeAlias = jax.Array | Host
"""What a kernel works on: a JAX array, a tracer, or a NumPy array on its way in."""

Numeric: TypeAlias = Array | float
"""An array or one number, which broadcast together."""

Batched: TypeAlias = Float[Array, "*batch items"]
"""One value an item. Any axes in front hold coordinates, points or paths."""

BatchedTheta: TypeAlias = Float[Array, "params items"]
"""Each item's own copy of θ."""

Theta: TypeAlias = Float[Host, "problems params"]
"""One θ for each problem of a batch."""

Mask: TypeAlias = Bool[Host, " problems"]

Params: TypeAlias = Mapping[str, Any]
"""Parameters by name. Each is a number, or an array that broadcasts against the states."""

AnyArray = TypeVar("AnyArray", bound=Array)
"""For a function that takes NumPy's arrays or JAX's, and returns the same kind."""

Carry: TypeAlias = Any
"""The state of a JAX loop: a pytree of arrays, which may start as plain numbers."""
