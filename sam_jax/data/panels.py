"""The names of a panel's series, as spreadsheets write them: once for each group, with totals, or over columns."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.series import Series

_TOTAL = re.compile(r"(?:.*\W)?(?:(?:sub)?totals?|sum|mean|average|summe|gesamt|合计|合計)(?:\W.*)?", re.I)


def filled_down(labels: Sequence[str]) -> list[str]:
    """If each group is named on its first row only, its name on every row."""
    named = [label for label in labels if label]
    if len(named) == len(labels) or not labels[0] or any(a == b != "" for a, b in itertools.pairwise(labels)):
        return list(labels)
    return [named[k - 1] for k in itertools.accumulate(int(bool(label)) for label in labels)]


def is_total(columns: Sequence[Sequence[str]]) -> Host:
    """Whether each row sums others up: it is called so, and is the only one of its group."""
    labels = [", ".join(cells) for cells in zip(*columns, strict=True)]
    totals = {label for label, count in Counter(labels).items() if count == 1 and _TOTAL.fullmatch(label[:200])}
    return np.array([label in totals for label in labels], bool)


def group_names(columns: Sequence[Sequence[str]]) -> tuple[Host | None, list[str]]:
    """Each row's series, and a sentence if some have no name."""
    if not columns:
        return None, []
    rows = list(zip(*columns, strict=True))
    blank = sum(not any(cells) for cells in rows)
    doubt = f"{blank} rows name no group, and were taken as one series. Fill in their group, or remove them."
    return np.array([", ".join(cells) for cells in rows], object), [doubt] * (0 < blank < len(rows))


def stacked(series: Series, names: Sequence[str]) -> Series:
    """A panel with one series for each column of the values."""
    count, labels = len(names), np.repeat(np.array(names, object), len(series))
    return dataclasses.replace(
        series,
        values=series.values.T.ravel(),
        times=None if series.times is None else np.tile(series.times, count),
        groups=labels if series.groups is None else np.tile(series.groups, count) + ", " + labels,
        lines=None if series.lines is None else np.tile(series.lines, count),
        name=None,
        inputs=series.inputs and {name: np.tile(column, count) for name, column in series.inputs.items()},
    )
