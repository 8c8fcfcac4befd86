"""Transitions in items, and the parameters at any moment within them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Host, Numeric, Params
from sam_jax.data.batch import Batch
from sam_jax.data.segments import TIME, Steps
from sam_jax.errors import DataError
from sam_jax.models.base import Model

GROWTH = 4  # Segments and panels come in powers of this, so that few shapes compile.
MOST_SEGMENTS = 4096  # More segments in one step are refused.


class Moves(NamedTuple):
    """Transitions from `v` to `w` over these `steps`. A pytree with the transitions on the last axis."""

    v: Batched
    w: Batched
    steps: Steps

    @classmethod
    def of(cls, model: Model, batch: Batch, rows: Host, whole: bool = False) -> "Moves":
        """With `whole`, each step is one segment, over which its first inputs hold."""
        v, w, dt = batch.data.take(rows)
        if whole or not model.inputs:
            return cls(v.T, w.T, Steps(dt[None], batch.inputs(model.inputs)[:, None, rows], np.zeros((1, len(dt)))))
        return cls(v, w, batch.segments.steps(model.inputs, rows, int(segment_counts(batch)[rows].max())))


def segment_counts(batch: Batch) -> Host:
    """How many segments each transition gets in an item."""
    counts = np.bincount(batch.segments.end, minlength=len(batch.owner))
    if counts.max() > MOST_SEGMENTS:
        row = int(np.argmax(counts))
        raise DataError(
            f"The inputs change {counts[row]} times within {batch.row_name(row)}, "
            f"and at most {MOST_SEGMENTS} are served. Average them over longer stretches."
        )
    return GROWTH ** np.searchsorted(GROWTH ** np.arange(7), counts)


def moment(model: Model, p: Params, steps: Steps, elapsed: Float[Array, "*points segments items"] | Numeric) -> Params:
    """The parameters and inputs at this time after the start of each segment."""
    now = {**p, **dict(zip(model.inputs, jnp.asarray(steps.inputs), strict=True))}
    return now | {TIME: now[TIME] + steps.pace * elapsed} if model.reads_time else now


def last_moment(model: Model, p: Params, steps: Steps) -> Params:
    """The same at the end of each whole step."""
    ends = moment(model, p, steps, steps.length)
    return {**ends, **{name: ends[name][-1] for name in model.inputs}}


def in_order_of_time(parts: Float[Array, "times segments items"]) -> Float[Array, "segments*times items"]:
    return parts.swapaxes(0, 1).reshape(-1, parts.shape[-1])
