"""The interface of a filter, the one scan that runs any filter, and the one smoother that follows it.

    predict:  p(vₖ | y₁…yₖ₋₁) = ∫ p(vₖ | vₖ₋₁) p(vₖ₋₁ | y₁…yₖ₋₁) dvₖ₋₁
    update:   p(vₖ | y₁…yₖ) ∝ g(yₖ | vₖ) p(vₖ | y₁…yₖ₋₁),      whose normaliser is the term p(yₖ | y₁…yₖ₋₁)

No filter needs a backward pass of its own. The smoothed mean of a statistic is the derivative of ℓ in a tilt of that
time's likelihood, so autodiff of the filter is the forward-backward algorithm (Eisner, 2016).
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Params
from sam_jax.filters.laws import Path, StateLaws
from sam_jax.filters.timeline import Timeline
from sam_jax.models.latent import Latent
from sam_jax.numerics.indexing import take
from sam_jax.runtime.blocks import SHORTEST_SCAN, trip_count


class Update(NamedTuple):
    """What one time's observations lead to."""

    law: Any  # The filtered law.
    term: Array  # The log of their predictive density. It is NaN where the filter has lost the state.
    error: Array  # What the filter itself knows of that term's error.
    innovations: Any = ()  # How far each observation lies from its prediction, if the filter knows that.


class Filter(ABC):
    """One representation of the state's law. An instance lives inside a kernel, with its parameters and its data.

    Predicted and filtered laws are pytrees of the filter's own choosing. `init` and `predict` return the same kind.

    Attributes:
        name: what `result.method` calls it.
        reads_ahead: whether `read` and `init` are cheap enough to run on all times at once, and `predict` is finite
            on `no_law`. A scan of a fixed length then does that first, and holds no branch.
        fresh: for each time, whether a series begins.
    """

    name: ClassVar[str]
    reads_ahead: ClassVar[bool] = False
    fresh: Array

    @abstractmethod
    def read(self, k: Array, observed: Array | bool = True) -> Any:
        """What the other methods get as `now` for the time k. Unless it is `observed`, its values are left out."""

    @abstractmethod
    def init(self, now: Any) -> Any:
        """The law of a series' first state. A diffuse one is scaled so that its first observation has the density 1."""

    @abstractmethod
    def predict(self, law: Any, now: Any) -> Any:
        """The law after the step to `now`."""

    @abstractmethod
    def update(self, predicted: Any, now: Any, tilt: Float[Array, " statistics"]) -> Update:
        """Condition on the observations, with tilt · s(state) added to their log-likelihood.

        The `tilt` is always 0, but derivatives in it give the means of the statistics s. For a filter on nodes, s says
        which node the state is at, so those means are the masses of the nodes.
        """

    @property
    @abstractmethod
    def statistics(self) -> int:
        """How many there are."""

    def prior(self, law: Any, k: Array, now: Any) -> Any:
        """The law before the observations of the time k, whether or not a series begins there."""
        return jax.lax.cond(jnp.asarray(self.fresh)[k], lambda: self.init(now), lambda: self.predict(law, now))

    def no_law(self) -> Any:
        """Zeros in the shape of a filtered law, which the first time ignores."""

        def first() -> Any:
            now = self.read(jnp.array(0))
            return self.update(self.init(now), now, jnp.zeros(self.statistics)).law

        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(first))


class LatentFilter(Filter):
    """A filter for the one state of a `Latent` model, at the parameters `p`.

    Attributes:
        knows_first_law: whether `describe` holds where a series begins. If not, that law is integrated apart.
        lanes: how many series a CPU takes side by side.
        shortest: the times to which it pads those. A filter that compiles slowly skips them, and so keeps one shape.
        settings: what fixes the shapes of its arrays. Each value compiles once.
        grid: arrays that were laid out at the pilot, and do not move with θ.
        line: the observations.
    """

    knows_first_law: ClassVar[bool] = False
    lanes: ClassVar[int] = 16
    shortest: ClassVar[int] = SHORTEST_SCAN

    def __init__(self, settings: Any, model: Latent, p: Params, grid: Any, line: Timeline) -> None:
        self.settings = settings
        self.model = model
        self.p = p
        self.grid = grid
        self.line = line
        self.fresh = line.fresh

    def read(self, k: Array, observed: Array | bool = True) -> Any:
        now = self.line.at(k)
        return now._replace(seen=now.seen & observed)

    @abstractmethod
    def describe(self, predicted: Any, now: Any, means: Float[Array, " statistics"]) -> StateLaws:
        """The law of the state under which the statistics have these means."""


def scan_filter(
    method: Filter, count: Array | int, keep: Callable[[Any, Update], Any], law: Any = None, tilts: Array | None = None
) -> tuple[Any, Any]:
    """Over the first `count` times, from any `law`: the last law, and what `keep` takes of each prior and its update.

    What is kept has the times first, and those past `count` mean nothing.
    """
    size = len(method.fresh)
    turns = trip_count(count, size)
    law = law or method.no_law()
    untilted = jnp.zeros(method.statistics)

    ahead = None
    if method.reads_ahead and isinstance(turns, int):
        ahead = jax.vmap(lambda k: (now := method.read(k), method.init(now)))(jnp.arange(size))

    @jax.checkpoint
    def step(law: Any, k: Array, tilt: Array) -> tuple[Any, Any]:
        if ahead is None:
            prior = method.prior(law, k, now := method.read(k))
        else:
            now, first = take(ahead, k)
            prior = jnp.where(jnp.asarray(method.fresh)[k], first, method.predict(law, now))
        update = method.update(prior, now, tilt)
        return update.law, keep(prior, update)

    def advance(k: Array, carry: Carry) -> Carry:
        law, kept = step(carry[0], k, untilted if tilts is None else tilts[k])
        law = law if turns is count else jax.tree.map(functools.partial(jnp.where, k < count), law, carry[0])
        return law, jax.tree.map(
            lambda table, row: jax.lax.dynamic_update_index_in_dim(table, row, k, 0), carry[1], kept
        )

    blank = jax.tree.map(lambda one: jnp.zeros((size, *one.shape)), jax.eval_shape(step, law, 0, untilted)[1])
    return jax.lax.fori_loop(0, turns, advance, (law, blank))


def run_filter(method: Filter, count: Array | int, tilts: Array | None = None) -> tuple[Array, Array]:
    """The terms of the first `count` times, and their errors."""
    return scan_filter(method, count, lambda _, update: (update.term, update.error), tilts=tilts)[1]


def run_smoother(method: LatentFilter) -> Path:
    """The laws of the state at every time. The derivative of ℓ in a time's tilt gives its smoothed law."""
    count = len(method.fresh)
    untilted = jnp.zeros(method.statistics)
    smoothed = jax.grad(lambda tilts: run_filter(method, count, tilts)[0].sum())(jnp.zeros((count, len(untilted))))

    def advance(law: Any, k: Array) -> tuple[Any, Path]:
        def given(observed: Array) -> tuple[Any, StateLaws, StateLaws]:
            now = method.read(k, observed)
            predicted = method.prior(law, k, now)

            def term(tilt: Array) -> tuple[Array, Any]:
                update = method.update(predicted, now, tilt)
                return update.term, update.law

            means, filtered = jax.grad(term, has_aux=True)(untilted)
            return filtered, method.describe(predicted, now, means), method.describe(predicted, now, smoothed[k])

        both = jax.vmap(given)(np.array([False, True]))
        onward, *after = take(both, 1)
        return onward, Path(take(both[1], 0), *after)

    return jax.lax.scan(advance, method.no_law(), jnp.arange(count))[1]
