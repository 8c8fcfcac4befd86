"""`by=`: parameters that differ between groups of series, while the rest are shared."""

import dataclasses
from collections.abc import Hashable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Int

from sam_jax._types import Host
from sam_jax.data.alignment import label_of
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model


def checked_by(model: Model, by: Any) -> dict[str, str | None]:
    """For each parameter that differs, the column of its groups, or None for one group a series."""
    given = {} if by is None else {by: None} if isinstance(by, str) else by
    if isinstance(given, list | tuple | set) and all(isinstance(name, str) for name in given):
        given = dict.fromkeys(given)
    if not isinstance(given, Mapping) or not all(isinstance(column, str | None) for column in given.values()):
        raise ModelError(
            f'by must list parameters, as in ["c"], or name their columns, as in {{"c": "strain"}}, not {by!r}.'
        )
    model.check_names(given, "by", complete=False)
    return dict(given)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grouped(Model):
    """The parameters of a fit with `by=`. A *cell* holds the series that share all of theirs.

    Attributes:
        base: the model of every cell.
        levels: for each parameter that differs, the name of each series' group.
    """

    base: Model
    levels: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, model: Model, by: Mapping[str, str | None], seen: Observations) -> "Grouped":
        if len(seen.names) == 1:
            raise DataError(
                "by= needs a panel, but the data are one series. Pass a list of series, or name the columns that tell "
                "them apart with group= (--group)."
            )
        return cls(
            model, {name: seen.names if column is None else _levels(seen, column) for name, column in by.items()}
        )

    def __post_init__(self) -> None:
        bounds = {own: edge for name, edge in self.base.param_bounds.items() for own in self.family(name)}
        exponents = [own for j in self.base._exponents for own in self.family(self.base.param_names[j])]
        vars(self).update(
            param_bounds=MappingProxyType(bounds),
            dim=self.base.dim,
            equation=self.base.equation,
            _exponents=tuple(list(bounds).index(own) for own in exponents),
        )

    @property
    def name(self) -> str:
        return self.base.name

    def family(self, name: str) -> list[str]:
        """The parameters that stand for one of the base model. Groups that are numbers are in their order."""
        if name not in self.levels:
            return [name]
        return [f"{name}[{level}]" for level in sorted(set(self.levels[name]) - {""}, key=_natural)]

    def spread(self, given: Any) -> Any:
        """A user's start, bounds or fixed values, where a plain name stands for all its groups."""
        if not isinstance(given, Mapping):
            return given
        shared = {own: value for name, value in given.items() if name in self.levels for own in self.family(name)}
        return shared | {name: value for name, value in given.items() if name not in self.levels}

    @cached_property
    def _positions(self) -> Int[Host, "series params"]:
        """−1 for a series without values, which is in no group."""
        place, count = {name: j for j, name in enumerate(self.param_bounds)}, len(next(iter(self.levels.values())))
        return np.array(
            [
                [place.get(f"{name}[{level}]", -1) for level in self.levels[name]]
                if name in self.levels
                else [place[name]] * count
                for name in self.base.param_names
            ]
        ).T

    def of_series(self, series: Host | int) -> Host:
        """Where the base model's parameters of these series stand among all."""
        return self._positions[series]

    def cells(self, seen: Observations) -> tuple[Int[Host, "cells params"], list[Host]]:
        """For each cell that has a transition: where its parameters stand among all, and its rows."""
        used = np.unique(seen.series[seen.ends])
        index, cell = np.unique(self._positions[used], axis=0, return_inverse=True)
        of_row = np.full(len(self._positions), len(index))
        of_row[used] = cell.ravel()
        of_row = of_row[seen.series]
        return index, np.split(np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row, minlength=len(index))))[
            : len(index)
        ]

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        """Each is checked as the base model's parameter that it stands for."""
        self.check_names(given, what, complete=complete)
        plain = {own: name for name in self.base.param_names for own in self.family(name) if own in given}
        return {
            own: self.base.check_params({name: given[own]}, what, complete=False)[name] for own, name in plain.items()
        }

    def _identity(self) -> Hashable:
        return self.base, tuple(self.levels.items())


def _natural(level: str) -> list[tuple[float, str]]:
    def part(text: str) -> tuple[float, str]:
        try:
            return float(np.nan_to_num(float(text), nan=np.inf)), text
        except ValueError:
            return np.inf, text

    return [part(text) for text in level.split(", ")]


def _levels(seen: Observations, column: str) -> tuple[str, ...]:
    """Each series' label. A table may give it on one row only."""
    labels, found = seen.columns[label_of(column)], np.full(len(seen.names), "", object)
    named = np.flatnonzero(labels != "")
    found[seen.series[named[::-1]]] = labels[named[::-1]]
    if (other := named[labels[named] != found[seen.series[named]]]).size:
        raise DataError(
            f"The column {column!r} changes within a series: it is {labels[other[0]]!r} in {seen.where(other[0])}, "
            f"after {found[seen.series[other[0]]]!r}. Add it to group= (--group) if a new series begins there. For a "
            "change along a series, use an input and model.substitute."
        )
    if (blank := np.flatnonzero(found[seen.series] == "")).size:
        raise DataError(f"The column {column!r} is empty in {seen.where(blank[0])}. Give that series its group.")
    return tuple(found.tolist())


def base_of(model: Model) -> Model:
    """The model that each series follows."""
    return model.base if isinstance(model, Grouped) else model
