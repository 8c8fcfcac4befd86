"""`by=`: parameters that differ between groups of series, while the rest are shared."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from sam_jax._types import Host
from sam_jax.data.alignment import label_of
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, ParameterSet
from sam_jax.models.parameters import ParameterMap
from sam_jax.numerics.indexing import scatter

_MOST_IN_ONE_MATRIX = 64
"""Past so many parameters, the algebra of a square curvature costs more than the quasi-Newton steps that it allows."""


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
    return model.parameters.for_each_element(given)


class Split(NamedTuple):
    """Observations, split into the groups of series that share all their parameters. Each group has a transition."""

    positions: Int[Host, "groups params"]  # Where each group's parameters stand among those of the fit.
    rows: list[Host]
    members: list[Observations]

    @property
    def ends(self) -> Host:
        """The row of the whole at which each transition ends, group after group."""
        return np.concatenate([rows[member.ends] for rows, member in zip(self.rows, self.members, strict=True)])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Groups(ParameterSet):
    """The parameters of a fit: those of its model, with a copy for each group of the ones that `by=` names.

    Attributes:
        model: the model that every series follows.
        levels: for each parameter that differs, the name of each series' group. Without `by=` there is none.
    """

    model: Model
    levels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, by: Mapping[str, str | None], seen: Observations) -> "Groups":
        if by and len(seen.names) == 1:
            raise DataError(
                "by= needs a panel, but the data are one series. Pass a list of series, or name the columns that tell "
                "them apart with group= (--group)."
            )
        return cls(
            model, {name: seen.names if column is None else _levels(seen, column) for name, column in by.items()}
        )

    def __post_init__(self) -> None:
        copies = {name: self._copies(name) for name in self.model.param_names}
        bounds = {copy: self.model.param_bounds[name] for name, names in copies.items() for copy in names}
        originals = np.repeat(np.arange(len(copies)), [*map(len, copies.values())])

        entries = self.model.parameters.declared.items()
        shared = {name: entry for name, entry in entries if self.levels.keys().isdisjoint(entry._elements(name))}
        vars(self).update(_declared=shared, param_bounds=bounds, _copy_names=copies, _originals=originals)

    def _copies(self, name: str) -> list[str]:
        """Groups that are numbers are in their order."""
        if name not in self.levels:
            return [name]
        return [f"{name}[{level}]" for level in sorted(set(self.levels[name]) - {""}, key=_natural)]

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def pooled(self) -> bool:
        """Whether all series share all parameters, which are then the model's own."""
        return not self.levels

    @property
    def originals(self) -> Int[Host, " params"]:
        """For each parameter, the position in the model of the one that it stands for."""
        return vars(self)["_originals"]

    @cached_property
    def parameters(self) -> ParameterMap:
        edges = {copy: edge for name, edge in self.model.parameters.edges.items() for copy in self.copies_of(name)}
        return ParameterMap(self._declared, edges, blocks=self._blocks())

    def copies_of(self, name: str) -> list[str]:
        """The parameters that stand for one of the model's."""
        return vars(self)["_copy_names"][name]

    def stand_for(self, names: Collection[str | None]) -> Host:
        """Whether each parameter stands for one of these of the model's."""
        return np.array([name in names for name in self.model.param_names])[self.originals]

    def of_part(self, part: Model) -> "Groups":
        """For a model that has the first of this one's parameters."""
        levels = {name: labels for name, labels in self.levels.items() if name in part.param_bounds}
        return self if part is self.model else Groups(part, levels)

    @cached_property
    def individual(self) -> "Groups":
        """Without the parameters of any random effects, which come last."""
        return self.of_part(self.model.individual)

    def spread(self, given: Any, *, pairs: bool = False) -> Any:
        """A user's start or fixed values, or `pairs` of bounds, where a plain name stands for all its groups."""
        if not isinstance(given, Mapping):
            return given
        given = self.model.parameters.for_each_element(given) if pairs else self.model.parameters.flat(given)
        shared = {copy: value for name, value in given.items() if name in self.levels for copy in self.copies_of(name)}
        return shared | {name: value for name, value in given.items() if name not in self.levels}

    @cached_property
    def _positions(self) -> Int[Host, "series params"]:
        """−1 for a series without values, which is in no group. Without `by=`, one row stands for all series."""
        place = {name: j for j, name in enumerate(self.param_bounds)}
        columns = (
            [place.get(f"{name}[{level}]", -1) for level in self.levels[name]] if name in self.levels else [place[name]]
            for name in self.model.param_names
        )
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    def _blocks(self) -> Host | None:
        """The copies of the parameter that has the most, with those of any others whose groups are the same."""
        if len(self.param_bounds) <= _MOST_IN_ONE_MATRIX or self.pooled:
            return None
        positions = self._positions[(self._positions >= 0).all(axis=1)]
        counts = np.array([len(np.unique(column)) for column in positions.T])
        finest = int(np.argmax(counts))
        joint = np.array([len(np.unique(positions[:, [finest, j]], axis=0)) for j in range(len(counts))])
        return np.unique(positions[:, (counts == counts[finest]) & (joint == counts)], axis=0)

    def of_series(self, series: Host | int) -> Host:
        """Where the model's parameters of these series stand among all."""
        return self._positions.take(series, axis=0, mode="clip")

    def first_series(self, theta: Host, seen: Observations) -> Host:
        """The model's parameters of the first series that has a transition."""
        return theta[self.of_series(seen.series_of_terms[0])]

    def split(self, seen: Observations) -> Split:
        if self.pooled:
            return Split(self._positions, [np.arange(len(seen.values))], [seen])
        used = seen.series_with_terms
        positions, group = np.unique(self._positions[used], axis=0, return_inverse=True)
        of_row = scatter(np.full(len(self._positions), len(positions)), used, group.ravel())[seen.series]
        stops = np.cumsum(np.bincount(of_row, minlength=len(positions)))
        rows = np.split(np.argsort(of_row, kind="stable"), stops)[: len(positions)]
        return Split(positions, rows, [*map(seen.take, rows)])

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        """Each is checked as the model's parameter that it stands for."""
        self.check_names(given, what, complete=complete)
        given = self.parameters.flat(given)
        return {
            copy: self.model.check_params({name: given[copy]}, what, complete=False)[name]
            for name in self.model.param_names
            for copy in self.copies_of(name)
            if copy in given
        }


def _natural(level: str) -> list[tuple[float, str]]:
    return [
        (float(text) if re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", text) else np.inf, text) for text in level.split(", ")
    ]


def _levels(seen: Observations, column: str) -> tuple[str, ...]:
    """Each series' label. A table may give it on one row only."""
    labels = seen.columns[label_of(column)]
    of_series = np.full(len(seen.names), "", object)
    named = np.flatnonzero(labels != "")
    of_series[seen.series[named[::-1]]] = labels[named[::-1]]
    if (other := named[labels[named] != of_series[seen.series[named]]]).size:
        raise DataError(
            f"The column {column!r} changes within a series: it is {labels[other[0]]!r} in {seen.where(other[0])}, "
            f"after {of_series[seen.series[other[0]]]!r}. Add it to group= (--group) if a new series begins there. "
            "For a change along a series, use an input and model.substitute."
        )
    if (blank := np.flatnonzero(of_series[seen.series] == "")).size:
        raise DataError(f"The column {column!r} is empty in {seen.where(blank[0])}. Give that series its group.")
    return tuple(of_series.tolist())
