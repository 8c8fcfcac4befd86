"""Adding the terms of transitions on their device, so that an optimiser's step brings back only sums."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host
from sam_jax.densities.base import SamplingErrors, Terms
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.devices import DeviceGroup

_GROWTH = 16
"""The number of problems is rounded up to a power of this, so that few shapes compile."""


class Sums(NamedTuple):
    """For each problem, on the first axis."""

    value: Host
    gradient: Host
    outer: Host
    variance: Host
    noise: Host
    bias: Host


@kernel(static=0, in_place=True)
def _add_densities(totals: Array, owner: Array, value: Array, score: Array, errors: SamplingErrors | None) -> Array:
    terms = [value, score, score * score[:, None], *(() if errors is None else (errors.quality[0], *errors[1:]))]
    rows = jnp.concatenate([term.reshape(-1, len(owner)) for term in terms])
    rows = jnp.where(owner >= 0, jnp.pad(rows, ((0, totals.shape[1] - len(rows)), (0, 0))), 0.0)
    return totals + rows.sum(axis=1) if len(totals) == 1 else jnp.asarray(totals).at[owner].add(rows.T, mode="drop")


class Totals:
    """Running sums of `width` terms for each problem, on each device."""

    def __init__(self, problems: int, width: int, devices: DeviceGroup) -> None:
        rounded = 1
        while rounded < problems:
            rounded *= _GROWTH
        self._problems, self._devices, self._zero = problems, devices, np.zeros((rounded, width))
        self._totals: dict[int, Array] = {}

    def add_densities(self, part: Terms) -> None:
        self._totals[part.block.turn] = _add_densities(self._on(part.block.turn), part.block.owner, *part[1:])

    def _on(self, turn: int) -> Array:
        return self._totals[turn] if turn in self._totals else self._devices.place(self._zero.copy(), turn)

    def fetched(self) -> Float[Host, "problems width"]:
        """The sums over this process's devices."""
        return sum(map(np.asarray, self._totals.values()), self._zero)[: self._problems]


def density_shapes(params: int) -> list[tuple[int, ...]]:
    """Those of the fields of `Sums`, for one problem."""
    return [(), (params,), (params, params), (), (params, params), (params,)]


def unpacked(totals: Host, params: int) -> Sums:
    shapes = density_shapes(params)
    parts = np.split(totals, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
    return Sums(*(part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True)))
