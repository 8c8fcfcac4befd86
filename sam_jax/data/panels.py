"""The names of a panel's series, as spreadsheets write them: once for each group, with totals, or over columns."""

import dataclasses
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from sam_jax._types import Host
from sam_jax.data.series import Series
from sam_jax.errors import DataError

_TOTAL = re.compile(r"(?:.*\W)?(?:(?:sub)?totals?|sum|mean|average|summe|gesamt|合计|合計)(?:\W.*)?", re.I)


def evened(label: str) -> str:
    """A label without the differences that no reader sees: of spaces, and of how an accent is encoded."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\u2060\ufeff]", "", label)).split())


def case_doubts(labels: Iterable[str]) -> list[str]:
    """A sentence if two labels differ only in their capitals."""
    first: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        if (other := first.setdefault(label.casefold(), label)) != label:
            return [
                f"The labels {other!r} and {label!r} differ only in case, and were taken as two groups. If they are "
                "one, spell them alike."
            ]
    return []


def group_labels(cells: Sequence[str], column: str) -> list[str]:
    """The labels in a column that tells the series of a panel apart."""
    if not any(labels := filled_down(cells)) and labels:
        raise DataError(f"The group column {column} is empty. Fill it in, or name another with group= (--group).")
    return labels


def filled_down(cells: Sequence[str]) -> list[str]:
    """The labels, evened. If each group is named on its first row only, its name on every row."""
    even = {cell: evened(cell) for cell in set(cells)}
    labels = [even[cell] for cell in cells]
    named = [label for label in labels if label]
    if len(named) == len(labels) or not labels[0] or any(a == b != "" for a, b in itertools.pairwise(labels)):
        return labels
    return [named[k - 1] for k in itertools.accumulate(int(bool(label)) for label in labels)]


def names_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label[:200]))


def is_total(columns: Sequence[Sequence[str]]) -> Host:
    """Whether each row sums others up: it is called so, and is the only one of its group."""
    labels = [", ".join(cells) for cells in zip(*columns, strict=True)]
    totals = {label for label, count in Counter(labels).items() if count == 1 and names_a_total(label)}
    return np.array([label in totals for label in labels], bool)


def group_names(columns: Sequence[Sequence[str]]) -> tuple[Host | None, list[str]]:
    """Each row's series, and sentences if some have no name or nearly the same."""
    if not columns:
        return None, []
    rows = list(zip(*columns, strict=True))
    blank = sum(not any(cells) for cells in rows)
    doubt = f"{blank} rows name no group, and were taken as one series. Fill in their group, or remove them."
    names = [", ".join(cells) for cells in rows]
    return np.array(names, object), ([doubt] if 0 < blank < len(rows) else []) + case_doubts(names)


def stacked(series: Series, names: Sequence[str]) -> Series:
    """A panel with one series for each column of the values."""

    def tiled(columns: Any) -> Any:
        return jax.tree.map(lambda column: np.tile(column, len(names)), columns)

    labels = np.repeat(np.array(names, object), len(series))
    return dataclasses.replace(
        series,
        values=series.values.T.ravel(),
        signs=None if series.signs is None else series.signs.T.ravel(),
        groups=labels if series.groups is None else tiled(series.groups) + ", " + labels,
        times=tiled(series.times),
        lines=tiled(series.lines),
        inputs=tiled(series.inputs),
        name=None,
    )
