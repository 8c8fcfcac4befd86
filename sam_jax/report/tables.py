"""One description of a table, shown as text or as HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from sam_jax.errors import printable

_WIDTH = 88


class Table(NamedTuple):
    """A title, some labelled facts, rows of cells and sentences. Everything is plain text."""

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        label = max((len(name) for name, _ in self.facts), default=0)
        grid = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        head, *body = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in grid
        )
        blocks = [
            [
                printable(self.title),
                *(f"  {name.ljust(label)}  {printable(fact)}" for name, fact in self.facts),
            ],
            [head, "-" * len(head), *body],
            [textwrap.fill(printable(note), _WIDTH, subsequent_indent="  ") for note in self.notes],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str, align: str) -> str:
            sides = ["left;white-space:nowrap"] + [align] * (len(cells) - 1)
            parts = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        facts = "".join(row(fact, "td", "left") for fact in self.facts)
        body = "".join(row(cells, "td", "right") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        table = '<table style="color:inherit">'
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        head = f"<thead>{row(self.header, 'th', 'right')}</thead>"
        # The classes keep MathJax from reading a user's dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{facts}</table>'
            f"{table}{head}<tbody>{body}</tbody></table>{notes}</div>"
        )


class Shown:
    """An object that prints as its table, and shows as one in a notebook."""

    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> str:
        """The result as a table for people to read.

        Returns:
            The text that `print` shows.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> "kappa" in result.summary()
        True
        """
        return self._table().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()


def number(value: float, error: float = math.nan) -> str:
    """Five significant digits, or more if a smaller `error` needs them."""
    digits = 5
    if math.isfinite(value) and value and 0 < error < math.inf:
        digits = min(max(digits, math.ceil(math.log10(abs(value)) - math.log10(error)) + 2), 15)
    return f"{value:.{digits}g}"


def frame(index_name: str, index: Any, columns: Mapping[Any, Any]) -> Any:
    """A pandas table."""
    import pandas as pd

    return pd.DataFrame(dict(columns), pd.Index(index, name=index_name))


def percents(levels: Iterable[float]) -> list[str]:
    return [f"{100 * level:g}%" for level in levels]
