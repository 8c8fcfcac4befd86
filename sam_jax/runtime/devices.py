"""Splitting transitions between devices and processes. Only sums cross between processes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.errors import ModelError

SEGMENT = 1000
"""Transitions are dealt to processes, and keyed for their random numbers, in runs of this length."""


class DeviceGroup:
    """The devices that share a fit. Every process among them must make the same calls."""

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        self._processes, self._rank, self.width = [0], 0, 1
        self._local: list[Any] = []
        if devices is None:
            return
        if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
            raise ModelError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
        self._processes = sorted({device.process_index for device in devices})
        local = [device for device in dict.fromkeys(devices) if device.process_index == jax.process_index()]
        if not local or len(self._processes) not in (1, jax.process_count()):
            raise ModelError("devices must belong to this process alone or to every process. Pass jax.devices().")
        self._rank = self._processes.index(jax.process_index())
        self._local, self.width = local, len(local)

    @property
    def alone(self) -> bool:
        return len(self._processes) == 1

    def owns(self, rows: Host) -> Host:
        """Whether this process works on each of these transitions."""
        return rows // SEGMENT % len(self._processes) == self._rank

    def place(self, tree: Any, turn: int = 0) -> Any:
        """Arrays on the device of this process whose turn it is. Work is dealt out in whole blocks."""
        if self._local:
            return jax.device_put(tree, self._local[turn % self.width])
        # A CPU reads NumPy's memory where it lies.
        return tree if jax.default_backend() == "cpu" else jax.device_put(tree)

    def gather(self, array: Host) -> Host:
        """Each process's `array`, stacked."""
        if self.alone:
            return array[None]
        from jax.experimental.multihost_utils import process_allgather

        return np.asarray(process_allgather(array))

    def total(self, per_transition: Host, starts: Host) -> Host:
        """The sum over each run of transitions, every entry taken from the process that owns it."""
        if not self.alone:
            per_transition = np.where(self.owns(np.arange(len(per_transition))), per_transition, 0)
        return self.add(np.add.reduceat(np.asarray(per_transition, float), starts))[0]

    def add(self, *arrays: Host) -> list[Host]:
        """The sum of each array over the processes, in one exchange."""
        if self.alone:
            return list(arrays)
        total = self.gather(np.concatenate([array.ravel() for array in arrays]).astype(float)).sum(axis=0)
        parts = np.split(total, np.cumsum([array.size for array in arrays])[:-1])
        return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


ALONE = DeviceGroup()
"""The default device of this process."""
