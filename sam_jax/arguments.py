"""Checks on the counts, levels and seeds that many functions take."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.errors import ModelError

MOST_SIMULATED = 500_000_000  # These take 4 GB, and their quantiles as much again.


def check_count(value: Any, name: str) -> int:
    """`value` as a whole number of at least 1."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
        raise ModelError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def check_paths(paths: Any, values_a_path: int, name: str = "paths") -> int:
    """A number of paths whose values fit in memory."""
    if (count := check_count(paths, name)) * values_a_path > MOST_SIMULATED:
        raise ModelError(
            f"{name}={count:,} needs {count * values_a_path:,} numbers, and at most {MOST_SIMULATED:,} are held at "
            f"once. Ask for {MOST_SIMULATED // values_a_path:,} or fewer, or for fewer times."
        )
    return count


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


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"A level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_levels(levels: Any) -> Host:
    """In rising order."""
    return np.sort([*map(check_level, np.ravel(levels))])


def stream(key: Sequence[int], *purpose: Any) -> np.random.Generator:
    """Each purpose has random numbers of its own."""
    return np.random.default_rng([*key, *purpose])


def are_names(given: Any) -> bool:
    """Whether it is a list or a tuple of texts."""
    return isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
