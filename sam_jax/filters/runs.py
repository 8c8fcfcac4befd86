"""A filter as a plan. Its terms are the densities of each observation given the earlier ones."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Params, Theta
from sam_jax.arguments import stream
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.engine.evaluator import Outcome, Program
from sam_jax.engine.plan import Plan, Terms
from sam_jax.engine.pure import Pure
from sam_jax.filters.base import LatentFilter, run_filter, run_smoother
from sam_jax.filters.initial import first_laws
from sam_jax.filters.laws import Path
from sam_jax.filters.predictive import predictive_tails
from sam_jax.filters.timeline import HiddenSeries, Timeline
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent
from sam_jax.numerics.indexing import scatter, take
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.blocks import SHORTEST_SCAN, few_sizes, on_a_cpu, padded
from sam_jax.runtime.compile import OPTIMISED, SMALL_MATRICES, Compiler, kernel

_LONG = 20.0  # From this cost on, a fit loses more to an unoptimised kernel than optimising it takes.
_LEAST_ROUNDING = 1e-10
_NO_EFFECT = 1e-6  # The score of a logarithm that is smaller than this is rounding, and does not matter.
ALWAYS = np.ones(1, bool)  # The mask of a plan's one problem.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A filter without its data. It is the pure function of a `Run`."""

    kind: type[LatentFilter]
    settings: Hashable = ()

    def __call__(self, model: Latent, p: Params, shared: tuple[Any, Any], line: Timeline) -> Outcome:
        grid, count = shared
        terms, errors = run_filter(self.kind(self.settings, model, p, grid, line), count)
        return Outcome(terms, errors, jnp.zeros_like(terms))


@kernel(static=2, options=SMALL_MATRICES)
def _smoothed(recipe: Recipe, model: Latent, theta: Array, grid: Any, line: Timeline) -> Path:
    return run_smoother(recipe.kind(recipe.settings, model, named_params(model, theta), grid, line))


@dataclasses.dataclass(frozen=True, eq=False)
class Run(Plan):
    """A filter with the series that it was laid out for, at the `pilot`.

    Attributes:
        next_level: from θ to the run that measures this one's error, if it has any.
        mesh: the mesh that it lies on, if any.
        cancels: whether its terms can lose most of their digits, as sums over modes do.
        is_cut: whether its steps are cut short. A run with shorter ones may then serve where this one fails.
        too_coarse_for_laws: whether it serves the likelihood, but not the shape of a law.
    """

    recipe: Recipe
    series: HiddenSeries
    pilot: Host
    line: Timeline
    grid: Any = ()
    cost: float = 1.0
    next_level: Callable[[Host], "Run | None"] | None = None
    mesh: Subdomain | None = None
    cancels: bool = False
    is_cut: bool = False
    too_coarse_for_laws: bool = False

    advice = "That value may be an outlier: check it, or use noise with heavier tails."

    def __post_init__(self) -> None:
        vars(self).update(name=self.recipe.kind.name, approximate=self.next_level is not None)

    @cached_property
    def program(self) -> Program:
        size = few_sizes(len(self.line.fresh), SHORTEST_SCAN, 4 if on_a_cpu() else 2)
        options = SMALL_MATRICES + OPTIMISED * (Compiler.is_lazy() and self.cost > _LONG)
        return Program(self.recipe, self.series.model, self.line, self.grid, size, sequential=True, options=options)

    @property
    def pure(self) -> Pure:
        return self.program.pure.onto(self.series.layout.term)

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        table = self.program.run(theta, active, scores)
        layout = self.series.layout
        return Terms(np.array([np.bincount(1 + layout.term, row, 1 + layout.terms)[1:] for row in table]))

    def finer(self, theta: Theta) -> "Run | None":
        return self.next_level(theta[0]) if self.next_level else None

    def staleness(self, theta: Theta, active: Mask) -> float:
        return self.mesh.staleness(theta[:, : len(self.mesh.model.param_names)], active) if self.mesh else 0.0

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)

    @cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """That of the score, in its standard deviations. A move of θ by a hair changes nothing else."""
        if not self.cancels:
            return _LEAST_ROUNDING
        here, there = (
            self.evaluate(self.pilot[None] * factor, ALWAYS, scores=True, keep=False).score for factor in (1, 1 + 1e-12)
        )
        spread = np.linalg.norm(here, axis=1)
        idle = (spread == 0) | ((self.pilot > 0) & (spread * self.pilot < _NO_EFFECT))  # As a τ that stands for 0 is.
        jitter = np.max(np.abs((there - here).sum(axis=1)) / np.where(idle, np.inf, spread))
        return _LEAST_ROUNDING + 3 * float(np.nan_to_num(jitter, nan=1.0))  # One reading can be a third of the usual.

    def padded_line(self) -> Timeline:
        """For a smoother, which cannot skip its padding. There a series begins at each time."""
        line = padded(self.line, 0, few_sizes(len(self.line.fresh), SHORTEST_SCAN // 4, 2))
        return line._replace(fresh=line.fresh | (np.arange(len(line.fresh)) >= len(self.line.fresh)))

    def path(self) -> Path:
        """The laws of the state at every time, at the pilot."""
        if self.too_coarse_for_laws and (finer := self.finer(self.pilot[None])):
            return finer.path()
        model = self.series.model
        line = self.padded_line()
        begins = np.flatnonzero(self.line.fresh)
        path = jax.device_get(_smoothed(self.recipe, model, self.pilot, self.grid, line))
        if not self.recipe.kind.knows_first_law:
            first = first_laws(model, self.pilot, line.take(begins))
            certain = np.full(len(begins), model.initial == "estimate")
            alone = (model.initial == "diffuse") & ~line.seen[1:, begins].any(axis=0)
            replaced = zip(path, (np.ones_like(certain), certain | alone, certain), strict=True)
            path = Path(*(scatter(laws, begins[which], take(first, which)) for laws, which in replaced))
        return take(path, slice(len(self.line.fresh)))

    def log_tails(self, theta: Theta, tolerance: float, key: Sequence[int]) -> Host:
        model = self.series.model
        seen = self.series.seen
        layout = self.series.layout
        rng = stream(key, seen.series[0])
        return predictive_tails(model, self.pilot, seen, take(self.path().predicted, layout.time), rng)
