"""From checked observations to those that a fit uses, and its start."""

import contextlib
from collections.abc import Mapping

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.start import find_starts, guessed, improve_start
from sam_jax.likelihoods.markov import until_absorption
from sam_jax.likelihoods.method import Method
from sam_jax.models.base import Model, named_params, with_first_inputs
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.checks import check_functions, check_state_space
from sam_jax.models.groups import Grouped, base_of
from sam_jax.optimize.space import Space

_A_START = 3
"""A group gets a start of its own if it has this many transitions for each parameter that this fits."""

_OWN_STARTS = 40
"""Without a guess in closed form, each costs a small fit. More groups than this start from the pooled one."""


def prepare(
    model: Model, method: Method, seen: Observations, space: Space, given: Mapping[str, float]
) -> tuple[Observations, Host]:
    """The observations without those that follow absorption, and a row for each start. All keep the `given` values."""
    base = base_of(model)
    _require_enough(base, seen, int(space.free.sum()))
    starts = markov_starts(model, seen, space, given)
    own = starts[0, model.of_series(seen.series[seen.ends[0]])] if isinstance(model, Grouped) else starts[0]
    seen = until_absorption(base, own, seen, method)
    check_model(model, starts[0], seen)
    return seen, starts


def check_model(model: Model, theta: Host, seen: Observations) -> None:
    """Test a user's functions over the data, with the first step's inputs and group."""
    if isinstance(model, Grouped):
        series = seen.series[seen.ends[0]]
        theta, seen = theta[model.of_series(series)], seen.take(np.flatnonzero(seen.series == series))
        model = model.base
    check_functions(model, named_params(model, with_first_inputs(model, theta, seen)), seen.values)


def _require_enough(model: Model, seen: Observations, unknowns: int) -> None:
    data = seen.transitions
    if len(data.dt) < max(unknowns, 1):
        raise DataError(
            f"There are fewer transitions ({len(data.dt)}) than parameters to estimate ({unknowns}). "
            "Add data, or fix some parameters."
        )
    if unknowns and (data.v == data.w).all(axis=0).any():
        raise DataError("The series is constant, which no diffusion is. Check that it is the right column.")
    check_state_space(model, seen.values, seen.where, closed=True)
    inside = ~on_boundary(model, data.v)
    if inside.sum() < max(unknowns, 1):
        raise DataError(
            f"Only {inside.sum()} transitions start inside the state space of {model.name}, too few for "
            f"{unknowns} parameters. Add data, fix some parameters, or use a model that allows such values."
        )


def markov_starts(model: Model, seen: Observations, space: Space, given: Mapping[str, float]) -> Theta:
    """One row for each start, the best first. With groups, there is one for each start of the pooled series."""
    if not isinstance(model, Grouped):
        return find_starts(model, Evidence.of(model, seen), space, given)
    base, known = model.base, np.array([given.get(name, np.nan) for name in model.param_names])
    if np.isfinite(known).all():
        return known[None]
    index, whole = model.cells(seen)[0], Space.of(base, {}, {})
    shared = {name: given[name] for name in base.param_names if name in given}
    box = Space(whole.edges, whole.free, space.low[index].min(axis=0), space.high[index].max(axis=0))
    pooled = find_starts(base, Evidence.of(base, seen), box, shared)
    return np.array([_grouped_start(model, seen, space, known, own) for own in pooled])


def _grouped_start(model: Grouped, seen: Observations, space: Space, known: Host, pooled: Host) -> Host:
    """Each parameter is the median of its cells' own starts."""
    base, (index, rows), whole = model.base, model.cells(seen), Space.of(model.base, {}, {})
    differs = np.array([name in model.levels for name in base.param_names])
    starts = np.tile(pooled, (len(index), 1))
    for k, (own, cell) in enumerate(zip(index, rows, strict=True)):
        evidence = Evidence.of(base, seen.take(cell))
        count, box = (
            len(evidence.data.dt),
            Space(whole.edges, differs & np.isnan(known[own]), space.low[own], space.high[own]),
        )
        if (
            count >= _A_START * len(own)
            and (theta := guessed(base.guess, base, evidence.data, box, known[own])) is not None
        ):
            starts[k] = theta
        elif count >= _A_START * box.free.sum() > 0 and len(index) <= _OWN_STARTS:
            with contextlib.suppress(ModelError):
                starts[k] = improve_start(base, evidence, box, np.where(np.isnan(known[own]), pooled, known[own]))
    theta = np.concatenate(
        [np.full(len(model.family(name)), at) for name, at in zip(base.param_names, pooled, strict=True)]
    )
    order = np.argsort(index.ravel(), kind="stable")
    places, firsts = np.unique(index.ravel()[order], return_index=True)
    theta[places] = [np.median(own) for own in np.split(starts.ravel()[order], firsts[1:])]
    return np.where(np.isnan(known), np.clip(theta, space.low, space.high), known)
