"""Transitions in the items of a block on a device, and each item's θ there."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from sam_jax._types import Array, BatchedTheta, Host, Mask, Theta
from sam_jax.runtime.blocks import padded
from sam_jax.runtime.devices import DeviceGroup


class BlockRows(NamedTuple):
    """The first items of a block hold these `rows`, in order. The rest are padding."""

    rows: Int[Host, " transitions"]
    problems: Int[Host, " transitions"]
    owner: Int[Array, " items"]  # On the device: each item's problem, or −1 if it does not count here.
    turn: int  # Which of the devices.

    @classmethod
    def of(cls, rows: Host, owner: Host, size: int, devices: DeviceGroup, turn: int = 0) -> Self:
        """`owner` is the problem of every transition of the batch."""
        items, problems = np.full(size, -1, np.int32), owner[rows]
        items[: len(rows)] = problems if devices.alone else np.where(devices.owns(rows), problems, -1)
        return cls(rows, problems, devices.place(items, turn), turn % devices.width)


def any_active(problems: Host, active: Mask) -> bool:
    """Whether a block is needed. Its `problems` are in order."""
    return bool(active[problems[0] : problems[-1] + 1].any())


class ThetaSpreader:
    """One θ a problem, spread over items. The blocks of a long problem share one copy, so a step sends little."""

    def __init__(self, theta: Theta, devices: DeviceGroup) -> None:
        self._columns, self._devices = np.ascontiguousarray(theta.T), devices
        self._shared: dict[tuple[int, int, int], Array] = {}

    def on(self, problems: Host, size: int, turn: int) -> BatchedTheta:
        key = (int(problems[0]), size, turn)
        if problems[-1] != key[0]:
            return self._devices.place(self._columns.take(padded(problems, 0, size), axis=1), turn)
        if key not in self._shared:
            self._shared[key] = self._devices.place(self._columns[:, key[0], None].repeat(size, axis=1), turn)
        return self._shared[key]
