"""Array types."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = Any
"""A JAX array, a tracer, a NumPy array or a float: whatever `jax.numpy` takes."""

Host: TypeAlias = npt.NDArray[Any]
"""A NumPy array."""

Params: TypeAlias = Mapping[str, Array]
