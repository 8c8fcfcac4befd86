"""`devices=`, by JAX's own sharding. The items of a block are split between the devices, which may span processes."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sam_jax._types import Host
from sam_jax.errors import ModelError
from sam_jax.runtime.blocks import on_a_cpu

_MESH: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def sharded_over(devices: Sequence[Any] | None) -> Iterator[None]:
    """Work that cannot be split runs on the first of these devices in each process."""
    if devices is None:
        yield
        return
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
        raise ModelError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local or len({device.process_index for device in devices}) not in (1, jax.process_count()):
        raise ModelError("devices must belong to this process alone or to every process. Pass jax.devices().")
    token = _MESH.set(Mesh(np.array([*dict.fromkeys(devices)]), ("items",)))
    try:
        with jax.default_device(local[0]):
            yield
    finally:
        _MESH.reset(token)


def device_count() -> int:
    """Between how many devices a block is split."""
    return mesh.size if (mesh := _MESH.get()) else 1


def placed(tree: Any, split: bool) -> Any:
    """Arrays on the device. With `split`, each of several devices gets a part of their last axis."""
    if not split or device_count() == 1:
        return tree if on_a_cpu() else jax.device_put(tree)  # A CPU reads NumPy's memory in place.

    def shards(array: Any) -> jax.Array:
        sharding = NamedSharding(_MESH.get(), PartitionSpec(*[None] * (array.ndim - 1), "items"))  # type: ignore[arg-type]
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    return jax.tree.map(shards, tree)


def fetched(array: jax.Array) -> Host:
    """The whole array, in every process."""
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array, tiled=True))
