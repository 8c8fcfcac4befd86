"""Putting rows in order of time, and saying so when that does more than reverse them."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.clock import time_text
from sam_jax.data.steps import TIMEZONE
from sam_jax.errors import DataError

_GROUP = "name the columns that tell the series apart with group= (--group)"

_INTERLEAVED = 0.9
"""If this share of the times stands equally often, the rows may be several series in turn."""


def by_time(times: Host, rows: Host, codes: Host | None = None) -> Host:
    """The order by series and then by time. Rows at one time keep the direction of those around them."""
    moves = np.diff(times[np.argsort(rows, kind="stable")])
    newest_first = np.sum(moves < 0 * moves) > np.sum(moves > 0 * moves)
    return np.lexsort((-rows if newest_first else rows, times, *(() if codes is None else (codes,))))


def in_order(
    times: Host | None, codes: Host, seen: Host, rows: Host, place: str, *, stepped: bool, replicates: bool
) -> tuple[Host, list[str]]:
    """The rows that have a time, sorted, and any doubt about that. With `stepped`, the times only give the order."""
    if times is None:
        return np.argsort(codes, kind="stable"), []
    timed = np.isfinite(times)
    if (seen & ~timed).any():
        raise DataError(
            f"The time in {place} {rows[seen & ~timed][0]} is missing or infinite. Mend it or remove the row."
        )
    order = np.flatnonzero(timed)
    order = order[by_time(times[order], rows[order], codes[order])]
    kept = order[seen[order]]
    when = times[kept]
    joined = np.diff(codes[kept]) == 0
    moves = np.diff(rows[kept])
    series = codes[kept][1:]
    newest_first = np.bincount(series, joined * np.sign(moves))[series] < 0
    against = joined & np.where(newest_first, moves > 0, moves < 0)  # Rows that run against most of their series.
    twice = np.flatnonzero((when[1:] == when[:-1]) & joined & (stepped or not replicates))

    def pair(k: int) -> str:
        return f"{place} {rows[kept[k]]} and {place} {rows[kept[k + 1]]}"

    if twice.size and (not stepped or against.any()):
        k = twice[0]
        raise DataError(
            f"The same time, {time_text(when[k])}, stands twice: in {pair(k)}. Remove one, or {_GROUP}. Replicates "
            f"need a model with noise, sam.Latent (--noise). If clocks went back that night, name their zone with "
            f"{TIMEZONE}. If the times are rounded and the true steps even, pass dt (--dt)."
        )
    if against.any():
        return order, [
            f"The rows were not in order of time, and were sorted: {pair(int(np.argmax(against)))} became neighbours. "
            "If that is not meant, the times were misread: check date_format=, timezone= and group=. Otherwise sort "
            "the rows first."
        ]
    if twice.size and _stand_equally_often(when):
        return order, [f"Every time stands on several rows, which were taken as one series. If they are not, {_GROUP}."]
    return order, []


def _stand_equally_often(times: Host) -> bool:
    repeats = np.bincount(np.unique(times, return_counts=True)[1])
    return bool(repeats[2:].max(initial=0) >= _INTERLEAVED * repeats.sum())
