"""Runs, masks and samples of rows."""

from collections.abc import Sequence, Sized
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from sam_jax._types import Host, Mask

_Record = TypeVar("_Record")


def run_begins(labels: Host) -> Mask:
    """Whether each row begins a run of equal labels. No label is negative."""
    return np.diff(labels, prepend=-1) != 0


def run_rows(begins: Mask) -> list[Host]:
    """The rows of each run."""
    return np.split(np.arange(len(begins)), np.flatnonzero(begins)[1:])


def owners(counts: Any) -> Host:
    """For runs of these lengths, the number of the run that each row belongs to."""
    return np.repeat(np.arange(len(counts)), counts)


def mask_of(rows: Any, count: int) -> Mask:
    return np.isin(np.arange(count), rows)


def evenly(size: int, count: int) -> Host:
    """So many rows, evenly from the first to the last."""
    return np.linspace(0, size - 1, count).astype(int)


def halfway(values: Any) -> Any:
    """Between each and the next."""
    return (values[1:] + values[:-1]) / 2


def sums_to_end(values: Host) -> Host:
    return values[::-1].cumsum()[::-1]


def all_rows(like: Sized) -> Mask:
    return np.ones(len(like), bool)


def no_rows(like: Sized) -> Mask:
    return np.zeros(len(like), bool)


def flagged(mask: Any) -> list[int]:
    """The rows at which it holds."""
    return np.flatnonzero(mask).tolist()


def take(record: _Record, rows: Any) -> _Record:
    """These rows of each array in a pytree."""
    return jax.tree.map(lambda array: array[rows], record)


def scatter(record: _Record, rows: Any, new: _Record) -> _Record:
    """A copy of `record` with `new` ones in these rows."""

    def replaced(array: Host, part: Host) -> Host:
        array = array.copy()
        array[rows] = part
        return array

    return jax.tree.map(replaced, record, new)


def concatenated(records: Sequence[_Record]) -> _Record:
    """Their rows, one record after another."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *records)


def by_shares(shares: Host, levels: Host) -> Host:
    """The entry at each of these levels of the cumulated shares, which are on the last axis."""
    return np.apply_along_axis(np.searchsorted, -1, np.cumsum(shares[..., :-1], axis=-1), levels)


def sums_outwards(steps: Any, origin: int, xp: ModuleType = np) -> Any:
    """The places that these steps lead through, counted from one of them, so that huge far steps round nothing near."""
    return xp.concatenate([-sums_to_end(steps[:origin]), np.zeros(1), steps[origin:].cumsum()])


def running_trapezoid(values: Host, places: Host) -> Host:
    """The integral from the first place to each."""
    return np.append(0.0, np.cumsum(np.diff(places) * halfway(values)))


def namespace(array: Any) -> Any:
    """NumPy, or JAX's."""
    return array.__array_namespace__()
