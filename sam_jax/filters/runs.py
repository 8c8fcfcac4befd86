"""Running filters: the terms of a batch of (series, θ) pairs, their derivatives and their errors."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host
from sam_jax.densities.tolerance import measured_error
from sam_jax.filters.base import LatentFilter, run_filter, run_smoother
from sam_jax.filters.initial import first_laws
from sam_jax.filters.laws import Path
from sam_jax.filters.timeline import HiddenSeries, Timeline
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent
from sam_jax.optimize.evaluation import scatter
from sam_jax.runtime.blocks import on_a_cpu
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES, Compiler, kernel
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.stacks import alike, shapes_of, stack
from sam_jax.runtime.threads import overlapped, serial_blas

_LONG = 20.0
"""From these milliseconds an evaluation, a fit loses more to an unoptimised kernel than optimising it takes."""

UNSEEN = 9.0  # An error of fewer tolerances raises no warning, and is not worth a slow run or another filter.
_PLAIN = 100.0  # An error of more tolerances is worth any run.
_SLOW = 0.7  # A run is slow if an evaluation takes more milliseconds for each time.
_USUAL_TIMES = 150  # A shorter series may take as long as one of so many times.

_WORTH_A_THREAD = 2.0  # The milliseconds of an evaluation from which two run at once.
_NO_EFFECT = 1e-6  # The score of a logarithm that is smaller than this is rounding, and does not matter.
_HAIR = 1e-12  # A move of θ by this share changes nothing but the rounding.
_SHORTEST_PATH = 64  # The smoother pads the times to a power of 2 from this on. It cannot skip that padding.


class Recipe(NamedTuple):
    """A filter without its data. It is a kernel's static argument."""

    kind: type[LatentFilter]
    settings: Hashable = ()

    def at(self, model: Latent, theta: Array, grid: Any, line: Timeline) -> LatentFilter:
        return self.kind(self.settings, model, named_params(model, theta), grid, line)


def _terms(recipe: Recipe, model: Latent, theta: Array, grid: Any, line: Timeline, count: Array | int) -> Array:
    return run_filter(recipe.at(model, theta, grid, line), count)


def _with_scores(recipe: Recipe, model: Latent, theta: Array, *data: Any) -> Array:
    """Rows: the terms, their errors, and their scores."""
    table, slopes = forward_scores(lambda theta: _terms(recipe, model, theta, *data), theta)
    return jnp.concatenate([table, slopes[:, 0]])


_values = kernel(static=2, options=SMALL_MATRICES)(_terms)
_first_order = kernel(static=2, options=SMALL_MATRICES)(_with_scores)
_long_first_order = kernel(static=2, options=(*SMALL_MATRICES, *OPTIMISED))(_with_scores)


@kernel(static=2, options=SMALL_MATRICES)
def _smoothed(recipe: Recipe, model: Latent, theta: Array, grid: Any, line: Timeline) -> Path:
    return run_smoother(recipe.at(model, theta, grid, line))


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A filter with the series that it was laid out for.

    Attributes:
        cost: about the milliseconds of one evaluation with scores.
        finer: from θ to a run that measures this one's error, or to None if it has no error.
        staleness: from θ to how far it is from what the run was made for. Past 1 it needs a new one.
        cancels: whether its terms can lose most of their digits, as sums over modes do.
        too_coarse_for_laws: whether it serves the likelihood, but not the shape of a law.
        last_resort: whether it missed the tolerance, but no other run that is worth its time does better.
    """

    recipe: Recipe
    series: HiddenSeries
    line: Timeline
    grid: Any = ()
    cost: float = 1.0
    finer: Callable[[Host], "Run | None"] = lambda theta: None
    staleness: Callable[[Host], float] = lambda theta: 0.0
    cancels: bool = False
    too_coarse_for_laws: bool = False
    last_resort: bool = False
    latest: dict[bytes, Host] = dataclasses.field(default_factory=dict)  # The table with scores at the last θ.
    jitters: dict[bytes, float] = dataclasses.field(default_factory=dict)

    @cached_property
    def parts(self) -> list[tuple[Any, Timeline, int]]:
        """The grid, the times and their number: whole series, in about equal shares for each device."""
        devices, count, begins = self.series.devices, len(self.line.fresh), np.flatnonzero(self.line.fresh)
        shares = np.arange(devices.width) * count / devices.width
        firsts = np.unique(begins[np.abs(begins[:, None] - shares).argmin(axis=0)]).tolist()
        padding = () if on_a_cpu() else (_SHORTEST_PATH, 2)  # Only a CPU skips it.
        return [
            (*devices.place((self.grid, self.line.take(slice(first, last)).padded(*padding)), turn), last - first)
            for turn, (first, last) in enumerate(zip(firsts, [*firsts[1:], count], strict=True))
        ]

    def summed(self, tables: Sequence[Array]) -> Host:
        """From a table for each part, with times last, to one with the times summed into transitions."""
        whole = np.concatenate(
            [np.asarray(one)[..., : part[-1]] for one, part in zip(tables, self.parts, strict=True)], -1
        )
        term = self.series.layout.term
        total = np.zeros((*whole.shape[:-1], self.series.layout.terms))
        firsts = np.flatnonzero(np.diff(term[term >= 0], prepend=-1))
        total[..., term[term >= 0][firsts]] = np.add.reduceat(whole[..., term >= 0], firsts, axis=-1)
        return total

    def table(self, theta: Host, scores: bool) -> Host:
        first_order = _long_first_order if Compiler.is_lazy() and self.cost > _LONG else _first_order
        function = first_order if scores else _values
        return self.summed([function(self.recipe, self.series.model, theta, *part) for part in self.parts])

    @property
    def slowness(self) -> float:
        return self.cost / (_SLOW * max(len(self.line.fresh), _USUAL_TIMES))

    def repays(self, error: float, tolerance: float) -> bool:
        """Whether it is worth its time where a quicker run has this error. The slower it is, the more it must gain."""
        return self.slowness <= 1 or not error < min(UNSEEN * self.slowness, _PLAIN) * tolerance

    def jitter(self, theta: Host) -> float:
        """The rounding error of the score, in its standard deviations."""
        if self.cancels and theta.tobytes() not in self.jitters:
            here, there = tables([Call(self, theta), Call(self, theta * (1 + _HAIR), keep=False)])
            spread = np.linalg.norm(here[2:], axis=1)
            idle = (spread == 0) | ((theta > 0) & (spread * theta < _NO_EFFECT))  # As a τ that stands for 0 is.
            worst = np.max(np.abs((there - here)[2:].sum(axis=1)) / np.where(idle, np.inf, spread))
            self.jitters[theta.tobytes()] = float(np.nan_to_num(worst, nan=np.inf))
        return self.jitters.get(theta.tobytes(), 0.0)

    def for_laws(self, theta: Host) -> "Run":
        """The run whose laws are shown."""
        return (self.finer(theta) or self) if self.too_coarse_for_laws else self

    def path(self, theta: Host) -> Path:
        """The laws of the state at every time."""
        model, line, begins = self.series.model, self.line.padded(_SHORTEST_PATH, 2), np.flatnonzero(self.line.fresh)
        line = line._replace(fresh=line.fresh | (np.arange(len(line.fresh)) >= len(self.line.fresh)))
        path = jax.device_get(_smoothed(self.recipe, model, theta, self.grid, line))
        if not self.recipe.kind.knows_first_law:
            first, certain = (
                first_laws(model, theta, line.take(begins)),
                np.full(len(begins), model.initial == "estimate"),
            )
            alone = (model.initial == "diffuse") & ~line.seen[1:, begins].any(axis=0)
            replaced = zip(path, (np.ones_like(certain), certain | alone, certain), strict=True)
            path = Path(*(scatter(laws, begins[which], first.take(which)) for laws, which in replaced))
        return Path(*(laws.take(slice(len(self.line.fresh))) for laws in path))


class Call(NamedTuple):
    """A run at one θ."""

    run: Run
    theta: Host
    scores: bool = True
    keep: bool = True  # A fit starts where a run was tried, and is measured where it ends, so those tables are kept.


def tables(calls: Sequence[Call]) -> list[Host]:
    """For each call, rows: each transition's term, its known error, and any scores."""

    def table(call: Call) -> Host:
        (run, theta, scores, keep), key = call, call.theta.tobytes()
        if (found := run.latest.get(key)) is None:
            found = run.table(theta, scores)
        if scores and keep:
            run.latest.clear()
            run.latest[key] = found
        return found

    apply = overlapped if any(call.run.cost > _WORTH_A_THREAD for call in calls) else map
    with serial_blas() if any(call.run.cancels for call in calls) else contextlib.nullcontext():
        return list(apply(table, calls))


def measured_errors(call: Call, finer: Run | None) -> Host | None:
    """The error of each transition's term, measured on the `finer` run. It is None if the terms are not finite."""
    table, *fine = tables([call, Call(finer, call.theta, False)] if finer else [call])
    if not np.isfinite(table[0]).all():
        return None
    return measured_error(table[0], *fine[0][:2]) if fine else 0 * table[0]


def traced_sum(runs: Mapping[int, Run]) -> Callable[[Array], Array]:
    """Each problem's log-likelihood, as a function of a θ for each. Runs of one shape share one call."""
    problems, every = np.array([*runs]), [*runs.values()]

    def of_alike(positions: list[int]) -> Callable[[Array], Array]:
        same = [every[k] for k in positions]
        recipe, model, size = same[0].recipe, same[0].series.model, max(len(run.line.fresh) for run in same)
        counted = np.array([np.pad(run.series.layout.term >= 0, (0, size - len(run.line.fresh))) for run in same])
        data = stack([(run.grid, run.line.padded(size)) for run in same])

        # Reverse mode through a loop over the runs would drop the rule that differentiates eigenpairs a second time.
        terms = jax.vmap(lambda *one: run_filter(recipe.at(model, *one), size)[0])
        owners = np.broadcast_to(problems[positions, None], counted.shape)[counted]
        return lambda theta: jax.ops.segment_sum(terms(theta[problems[positions]], *data)[counted], owners, len(theta))

    parts = [*map(of_alike, alike([(run.recipe, shapes_of((run.grid, run.line.take(slice(1))))) for run in every]))]
    return lambda theta: jnp.stack([part(theta) for part in parts]).sum(axis=0)
