"""Series of noisy observations as a filter reads them: one entry for each time."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Observations
from sam_jax.data.segments import Segments, Steps
from sam_jax.models.latent import Latent
from sam_jax.numerics.indexing import mask_of
from sam_jax.runtime.blocks import items_of


class Window(NamedTuple):
    """Where a law or a likelihood lies, in the state: a typical value and its spread, and the ends of its mass."""

    centre: Any
    width: Any
    low: Any
    high: Any


class Timeline(NamedTuple):
    """A pytree with times last. A first row with no value, or a change of an input in a gap, has no observation."""

    y: Float[Array, "replicates times"]  # A slot that is not `seen` repeats one that is.
    seen: Bool[Array, "replicates times"]
    measured: Float[Array, "inputs replicates times"]
    fresh: Bool[Array, " times"]  # Whether a series begins.
    steps: Steps  # To each time, in one segment. Where a series begins, its first inputs.
    window: Window | None = None  # Of each time's observations, unless their law has it in closed form.
    initial: Window | None = None  # Where a series begins: of the first law.
    table: Any = None  # What a filter has worked out from one time, and keeps with it.

    def at(self, k: Any) -> "Timeline":
        return jax.tree.map(lambda part: jnp.asarray(part)[..., k], self)

    def take(self, times: Host | slice) -> "Timeline":
        return items_of(self, times)

    def first_only(self) -> "Timeline":
        """With each time's first observation alone."""
        return self._replace(y=self.y[:1], seen=self.seen[:1], measured=self.measured[:, :1])

    def noise_params(self, model: Latent, p: Params) -> Params:
        return {**p, **dict(zip(model.noise.inputs, self.measured, strict=True))}

    def flags(self, model: Latent) -> Any:
        """−1 or +1 for each observation that is censored below or above, and 0 for the rest."""
        return model.noise.flags(self.y, self.noise_params(model, {})) * self.seen

    def log_likelihood(self, model: Latent, p: Params, v: Array) -> Array:
        """Σ log g over the replicates. `v` has the shape of the times, after any further axes."""
        v = jnp.expand_dims(v, -self.y.ndim)
        return jnp.where(self.seen, model.noise.log_prob(self.y, v, self.noise_params(model, p)), 0.0).sum(-self.y.ndim)


class TimelineIndex(NamedTuple):
    """How a timeline stands to its observations."""

    time: Host  # Of each observation.
    row: Host  # For each time: its first observation, or the next one.
    term: Host  # For each time: the transition that its term is added to, or −1 if it has none.
    terms: int  # The number of transitions.
    asked: Host | None = None  # Where each of the times that were asked for stands.


def lay_out(model: Latent, seen: Observations) -> tuple[Timeline, TimelineIndex]:
    firsts = np.flatnonzero(seen.fresh | (seen.steps > 0))
    fresh = seen.fresh[firsts]
    onward = firsts[~seen.fresh[firsts]]
    segments = seen.segments_to(onward)
    segments = segments._replace(end=onward[segments.end])
    segments = segments if seen.lead is None else segments.with_more(seen.lead)
    counts = np.bincount(segments.end, minlength=len(seen.values))[firsts] + fresh
    owner = np.searchsorted(firsts, np.arange(len(seen.values)), "right") - 1
    time = (np.cumsum(counts) - 1)[owner]
    row = np.repeat(firsts, counts)
    slot = np.arange(len(owner)) - firsts[owner]
    source = np.tile(row, (slot.max() + 1, 1))
    observed = np.zeros((slot.max() + 1, len(row)), bool)
    source[slot, time] = np.arange(len(owner))
    observed[slot, time] = True
    begins = mask_of((np.cumsum(counts) - counts)[fresh], len(row))
    length, pace = np.full((2, 1, len(row)), np.median(segments.length) if len(segments.end) else 1.0)
    inputs = np.nan_to_num([seen.columns[name][row] for name in model.inputs]).reshape(len(model.inputs), 1, len(row))
    length[0, ~begins] = segments.length
    pace[0, ~begins] = segments.pace
    inputs[:, 0, ~begins] = segments.table(model.inputs, np.arange(len(segments.end)))
    led = np.flatnonzero(begins & ~observed[0])
    inputs[:, 0, led] = inputs[:, 0, led + 1]
    measured = np.reshape([seen.columns[name][source] for name in model.noise.inputs], (-1, *source.shape))
    term = np.minimum(np.searchsorted(seen.ends, row), len(seen.ends) - 1)
    line = Timeline(seen.values[source], observed, measured, begins, Steps(length, inputs, pace))
    return line, TimelineIndex(
        time, row, np.where(seen.series[seen.ends[term]] == seen.series[row], term, -1), len(seen.ends)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class HiddenSeries:
    """One problem's observations, laid out for the filters of a model."""

    model: Latent
    line: Timeline
    layout: TimelineIndex
    typical_step: float  # Before any further times were put in.
    seen: Observations

    @classmethod
    def of(cls, model: Latent, seen: Observations) -> Self:
        line, layout = lay_out(model, seen)
        return cls(model, line, layout, float(np.median(line.steps.length)), seen)

    @cached_property
    def windows(self) -> dict[Any, tuple[Timeline, Window]]:
        """Those that have been found, by what they depend on."""
        return {}

    @cached_property
    def segments(self) -> Segments:
        """The steps. A problem without one gets those that its series would begin with."""
        moving = ~self.line.fresh if not self.line.fresh.all() else self.line.fresh
        length, inputs, pace = (np.asarray(part)[..., 0, moving] for part in self.line.steps)
        return Segments(np.arange(len(length)), length, pace, dict(zip(self.model.inputs, inputs, strict=True)))

    @cached_property
    def varies(self) -> bool:
        """Whether the coefficients change along the series."""
        return self.model.reads_time or any(np.ptp(column) > 0 for column in self.segments.values.values())
