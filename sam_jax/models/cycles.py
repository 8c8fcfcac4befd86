"""Sines and cosines of `t` that hardly turn over the data, as when t is in years and the cycle was meant in hours."""

from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.data.segments import TIME
from sam_jax.errors import ModelError
from sam_jax.models.timing import STATE, sides_on_host, uses_of

LEAST_TURN = 0.125  # Over less than this share of its cycle, a wave cannot be told from a straight line.
_SEVERAL_YEARS = 2.0  # A longer period is no season.
_MOMENTS = 9  # Where the angle of a wave is read.


def least_turn(model: Any, theta: Host, seen: Observations) -> float:
    """How many cycles the slowest wave runs through."""
    waves = [k for k, use in uses_of(model).items() if use.kind == "wave" and STATE not in use.reads]
    if not waves:
        return np.inf
    moments = np.linspace(np.min(seen.columns[TIME]), np.max(seen.columns[TIME]), _MOMENTS)
    inputs = [moments if name == TIME else np.nanmedian(seen.columns[name]) + 0 * moments for name in model.inputs]
    turns = np.ptp(sides_on_host(model, waves, theta, np.array(inputs)), axis=1) / (2 * np.pi)
    return float(turns[turns > 0].min(initial=np.inf))


def slow_turn(turn: float, seen: Observations) -> str:
    times = seen.columns[TIME]
    return (
        f"A sine or cosine of t turns through only {turn:.2g} of a cycle over the data, where t runs from "
        f"{times.min():.6g} to {times.max():.6g}{' in calendar years' * _in_years(seen)}. If its period is in another "
        'unit, pass origin= (--origin), a date or "first". Then t is the time since that origin, in the unit of the '
        "steps, which time_unit= sets."
    )


def require_origin(model: Any, seen: Observations) -> None:
    """Refuse a cycle on dates that can hardly have been meant in calendar years. A phase does not change its turn."""
    if TIME not in model.inputs or not _in_years(seen):
        return
    ones = np.ones(len(model.param_names))
    turn, other = (least_turn(model, size * ones, seen) for size in (1.0, 2.0))
    # Steps in another unit suggest that a cycle which lasts years was meant in that unit.
    mistaken = seen.unit != "years" and turn < min(1.0, np.ptp(seen.columns[TIME]) / _SEVERAL_YEARS)
    if np.isclose(turn, other) and (mistaken or turn < LEAST_TURN):
        raise ModelError(slow_turn(turn, seen))


def _in_years(seen: Observations) -> bool:
    return seen.origin is None and seen.stamps is not None and seen.stamps.dtype.kind == "M"


def phases(model: Any) -> set[str]:
    """The parameters in the angle of a sine or a cosine, if the model reads `t`."""
    uses = uses_of(model._coefficients, model.param_names).values() if model.reads_time else ()
    return {name for use in uses if use.kind == "wave" for name in use.reads}
