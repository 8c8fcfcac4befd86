"""Whether a system can be fitted, and whether the data suit it."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.inputs import require_finite
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError, refuse_rows
from sam_jax.models.systems.coordinates import traits
from sam_jax.models.systems.linear import doses, inputs_of_law, is_linear, reads
from sam_jax.models.systems.parts import Parts
from sam_jax.numerics.indexing import run_begins
from sam_jax.numerics.scales import REAL


def check_system(parts: Parts) -> None:
    """Refuse an interval or a stationary law that the equations do not allow."""
    if is_linear(parts):
        for name in (name for name, interval in zip(parts.states, parts.intervals, strict=True) if interval != REAL):
            raise ModelError(
                f"A linear state can take any value, so {name} cannot have an interval. Leave it out of params."
            )
    elif parts.initial == "stationary" and parts.without_law.any() and not traits(parts).normal:
        raise ModelError(
            "The stationary law of this system is not known, since its states do not move linearly, even in their "
            'logarithms. Give them first laws, such as X(0) ~ Normal(m, s), or leave out initial="stationary".'
        )


def check_read_columns(parts: Parts) -> None:
    """A column may be read only by the laws of the columns to its right."""
    for name, j in parts.read_columns.items():
        k = parts.inputs.index(name)
        used = reads(parts)
        if used.step[k] or used.first[k] or any(inputs_of_law(parts, earlier)[k] for earlier in range(j + 1)):
            raise ModelError(
                f"{name} is an observed column, so only the law of a later column may read it. Use the state behind "
                "it, or give the parameter another name."
            )


def check_data(parts: Parts, seen: Observations) -> None:
    """Refuse a missing input where it is read, and values that their law cannot give."""
    used = reads(parts)
    fresh = run_begins(seen.series)
    present = ~np.isnan(seen.values)
    for j, law in enumerate(parts.observations):
        if not present[:, j].any():
            raise DataError(f"The column {law.name!r} has no value. Fill it in, or remove its line from the system.")
        column = seen.values[:, j]
        if law.kind == "LogNormal":
            fault = f"Log-normal noise gives no zero or negative value of {law.name}"
            refuse_rows(column <= 0, column, seen.where, fault, "Mend it, or use Normal.")
        if law.counts:
            fault = f"The law {law.kind} gives whole numbers from 0 on for {law.name}"
            remedy = "Pass the counts themselves, or use LogNormal or Normal."
            refuse_rows((column < 0) | (column % 1 > 0), column, seen.where, fault, remedy)
        if law.kind == "Bernoulli":
            refuse_rows(column > 1, column, seen.where, f"Bernoulli gives 0 or 1 for {law.name}", "Use Binomial.")
    by_laws = present @ np.array([inputs_of_law(parts, j) for j in range(len(parts.observations))])
    for k, name in enumerate(parts.inputs):
        moving = (
            used.step[k]
            & ~(doses(parts)[k] & np.isnan(seen.columns[name]))
            & (~np.append(fresh[1:], True) | (name in parts.varying))
        )
        require_finite(
            seen.columns[name], name, np.flatnonzero(moving | (used.first[k] & fresh) | by_laws[:, k]), seen.where
        )


def unused_series(parts: Parts, seen: Observations, counted: Host) -> list[str]:
    """A doubt about series that have rows enough, but never determine the diffuse states."""
    rows, terms = (np.bincount(seen.series, flags) for flags in (~np.isnan(seen.values).all(axis=1), counted))
    lost = np.flatnonzero((rows > parts.diffuse.sum()) & (terms == 0))
    return [
        f"{len(lost)} series never determine their first states, and were left out. The first is "
        f"{seen.names[k]}. Give those states a first law to use them."
        for k in lost[:1]
    ]
