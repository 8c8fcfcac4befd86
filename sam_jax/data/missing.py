"""Marks for missing values: those that the user names, and numbers such as −999 that look like one."""

import contextlib
import re
from typing import Any, NamedTuple, Self

import numpy as np

from sam_jax._types import Host
from sam_jax.data.arrays import listed
from sam_jax.data.numbers import is_number

_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|99\.9+|-9\.9+|-32768|-?1e\+(20|30|36|99)|9\.96921e\+36")

_APART = 3
"""Such a number is suspect if it lies this many times the range of the other values away from them."""

_FEWEST_OTHERS = 3
"""Fewer have no range to speak of."""


class Marks(NamedTuple):
    texts: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, given: Any) -> Self:
        """From one mark or several, as text or as numbers."""
        texts = frozenset(str(mark).strip().casefold() for mark in listed(given))
        numbers = []
        for text in texts:
            with contextlib.suppress(ValueError):
                numbers.append(float(text.replace(",", ".").replace("−", "-")))
        return cls(texts, tuple(numbers))

    def blanked(self, cells: Any) -> list[Any]:
        return ["nan" if isinstance(cell, str) and cell.strip().casefold() in self.texts else cell for cell in cells]

    def blanked_text(self, cells: Any) -> list[str]:
        """Marks that are numbers wait for `removed`, since the same number may be a time or a name."""
        return [
            cell if blank is cell or is_number(cell) else blank
            for cell, blank in zip(cells, self.blanked(cells), strict=True)
        ]

    def removed(self, values: Host) -> Host:
        """A mark may have been stored in single precision."""
        return np.where(np.isin(values, np.append(self.numbers, np.array(self.numbers, np.float32))), np.nan, values)


def suspect_mark(values: Host) -> int | None:
    """The first row whose value looks like a mark for a missing one."""
    for column in values.reshape(len(values), -1).T:
        seen = column[np.isfinite(column)]
        for extreme in {seen.min(), seen.max()} if seen.size else ():
            if (
                _NINES.fullmatch(f"{extreme:.7g}")
                and (others := seen[seen != extreme]).size >= _FEWEST_OTHERS
                and np.abs(others - extreme).min() > _APART * np.ptp(others)
            ):
                return int(np.argmax(column == extreme))
    return None
