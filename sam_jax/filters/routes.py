"""One problem on one filter: its terms at any θ, their derivatives, and a finer filter to measure their error."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.filters.initial import first_laws
from sam_jax.filters.laws import Path
from sam_jax.filters.timeline import Layout, Timeline
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent
from sam_jax.optimize.evaluation import scatter
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES, Compiler, kernel
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.devices import DeviceGroup
from sam_jax.runtime.threads import overlapped

_LONG = 20.0
"""From these milliseconds an evaluation, a fit loses more to an unoptimised kernel than optimising it takes."""

_HAIR = 1e-12
"""A move of θ that changes nothing but the rounding."""


class Filter(Protocol):
    """It is hashable, and a kernel's static argument."""

    @property
    def name(self) -> str: ...

    def terms(
        self, model: Latent, p: Params, shared: Any, line: Timeline, count: Array | int, /
    ) -> tuple[Array, Array]:
        """For the first `count` times: the log of each one's predictive density, and what is known of its error."""

    def path(self, model: Latent, theta: Host, shared: Any, line: Timeline, /) -> Path:
        """The laws of the state. Where a series begins, the predicted one has no meaning."""


def _terms(method: Filter, model: Latent, theta: Array, shared: Any, line: Timeline, count: Array | int) -> Any:
    return method.terms(model, named_params(model, theta), shared, line, count)


def _with_scores(method: Filter, model: Latent, theta: Array, *data: Any) -> Array:
    """Rows: the terms, their errors, and their scores. Derivatives run forwards, so they need no memory."""
    found, (scores, _) = forward_scores(lambda theta: _terms(method, model, theta, *data), theta)
    return jnp.concatenate([jnp.stack(found), scores])


_values = kernel(static=2, options=SMALL_MATRICES)(_terms)
_first_order = kernel(static=2, options=SMALL_MATRICES)(_with_scores)
_long_first_order = kernel(static=2, options=(*SMALL_MATRICES, *OPTIMISED))(_with_scores)


@kernel(static=2, options=SMALL_MATRICES)
def _second_order(method: Filter, model: Latent, theta: Array, *data: Any) -> Array:
    return jax.jacfwd(lambda theta: _with_scores(method, model, theta, *data)[2:])(theta).transpose(0, 2, 1)


def _errors(value: Host, finer: Host | None) -> Host:
    fine, known = (value, 0.0) if finer is None else finer
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(2 * np.abs(fine - value) + known, nan=np.inf, posinf=np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Route:
    """A filter with its data.

    Attributes:
        cost: about the milliseconds of one evaluation with scores.
        finer: from θ to a route that measures this one's error, or to None if it has none.
        staleness: from θ to how far it is from what the route was made for.
        cancels: whether its terms are sums over modes, which can lose most of their digits.
    """

    method: Filter
    model: Latent
    line: Timeline
    layout: Layout
    devices: DeviceGroup
    cost: float
    finer: Callable[[Host], "Route | None"]
    shared: Any = ()
    staleness: Callable[[Host], float] = lambda theta: 0.0
    cancels: bool = False

    @cached_property
    def _parts(self) -> list[tuple[Any, Timeline, int]]:
        """Whole series, in about equal shares for each device."""
        count, begins = len(self.line.fresh), np.flatnonzero(self.line.fresh)
        shares = np.arange(self.devices.width) * count / self.devices.width
        firsts = np.unique(begins[np.abs(begins[:, None] - shares).argmin(axis=0)]).tolist()
        return [
            (*self.devices.place((self.shared, self.line.take(slice(first, last)).padded()), turn), last - first)
            for turn, (first, last) in enumerate(zip(firsts, [*firsts[1:], count], strict=True))
        ]

    def _run(self, function: Callable[..., Any], theta: Host) -> Host:
        """With the times summed into transitions, on the last axis."""
        running = [function(self.method, self.model, theta, *part) for part in self._parts]
        found = np.concatenate(
            [np.asarray(own)[..., : part[-1]] for own, part in zip(running, self._parts, strict=True)], axis=-1
        )
        term = self.layout.term
        total = np.zeros((*found.shape[:-1], self.layout.terms))
        firsts = np.flatnonzero(np.diff(term[term >= 0], prepend=-1))
        total[..., term[term >= 0][firsts]] = np.add.reduceat(found[..., term >= 0], firsts, axis=-1)
        return total

    @cached_property
    def _latest(self) -> dict[bytes, Host]:
        """A fit starts where the route was tried, and is measured where it ends."""
        return {}

    def scored(self, theta: Host, keep: bool = True) -> Host:
        """Rows: each transition's term, its known error, and its scores."""
        if (found := self._latest.get(theta.tobytes())) is None:
            found = self._run(_long_first_order if Compiler.lazy and self.cost > _LONG else _first_order, theta)
        if keep:
            self._latest.clear()
            self._latest[theta.tobytes()] = found
        return found

    def values(self, theta: Host) -> Host:
        """The first two of those rows."""
        known = self._latest.get(theta.tobytes())
        return self._run(_values, theta) if known is None else known[:2]

    def hessians(self, theta: Host) -> Host:
        return self._run(_second_order, theta)

    def errors(self, theta: Host, value: Host) -> Host:
        """The error of each of these terms, measured on the finer route."""
        finer = self.finer(theta)
        return _errors(value, None if finer is None else finer.values(theta))

    def trial(self, theta: Host, scores: bool) -> float | None:
        """The error of ℓ, or None if ℓ is not finite. With `scores`, this route and its check compile side by side."""
        if scores and (finer := self.finer(theta)) is not None:
            (value, *_), fine = overlapped(lambda job: job(theta), [self.scored, finer.values])
            return float(_errors(value, fine).sum()) if np.isfinite(value).all() else None
        value = (self.scored(theta) if scores else self.values(theta))[0]
        return float(self.errors(theta, value).sum()) if np.isfinite(value).all() else None

    def jitter(self, theta: Host) -> float:
        """The rounding error of the score, in its standard deviations."""
        if not self.cancels:
            return 0.0
        if (found := self._jitters.get(theta.tobytes())) is None:
            here, there = self.scored(theta)[2:], self.scored(theta * (1 + _HAIR), keep=False)[2:]
            spread = np.linalg.norm(here, axis=1)
            found = np.max(np.abs((there - here).sum(axis=1)) / np.where(spread > 0, spread, 1.0))
            self._jitters[theta.tobytes()] = found = float(np.nan_to_num(found, nan=np.inf))
        return found

    @cached_property
    def _jitters(self) -> dict[bytes, float]:
        return {}

    def path(self, theta: Host) -> Path:
        """The laws of the state at the time of each observation."""
        found, begins = self.method.path(self.model, theta, self.shared, self.line), np.flatnonzero(self.line.fresh)
        if self.method.name != "kalman":
            # A mesh holds only those first states from which the later observations can be reached.
            first = first_laws(self.model, theta, self.line.take(begins))
            known = (self.model.initial == "estimate") | (
                (self.model.initial == "diffuse") & ~self.line.seen[1:, begins].any(axis=0)
            )
            certain = np.full(len(begins), self.model.initial == "estimate")
            found = Path(
                *(
                    scatter(laws, begins[own], first.take(own))
                    for laws, own in zip(found, (slice(None), known, certain), strict=True)
                )
            )
        return Path(*(laws.take(self.layout.time) for laws in found))

    def traced(self, theta: Array) -> Array:
        """The log-likelihood, for use inside a trace."""
        line = jax.tree.map(jnp.asarray, self.line)
        terms = _terms(self.method, self.model, theta, self.shared, line, len(self.line.fresh))[0]
        return terms[self.layout.term >= 0].sum()
