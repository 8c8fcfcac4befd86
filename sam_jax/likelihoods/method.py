"""What a value of `method=` stands for: rules that select densities, and all that can then be asked of a model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import PointEstimates, Task
from sam_jax.densities.selection import Effort, Rule, select_densities
from sam_jax.densities.tolerance import tolerances
from sam_jax.likelihoods.plan import Plan
from sam_jax.likelihoods.summed import SummedLikelihood
from sam_jax.optimize.space import Space

_DENSITY_TOLERANCE = 1e-6  # The error of one of `log_density`'s values, before the refinement that follows.

_TAIL_TOLERANCE = (
    1e-5  # Two meshes must agree to this in the log of both tails, which gives a normal score five digits.
)
_DENSITY_PER_TAIL = (
    10  # A density that is integrated to a tail may have this many times that error, which averages out.
)
_MASS_ERROR = 1e-3  # If the two tails together miss 1 by more, another density takes over.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """A way to compute a likelihood. A new one needs only a `name`, its `rules` and a row in `table.METHODS`.

    Attributes:
        description: what a summary says of a density of this name.
        tail_rules: the rules for distribution functions, if they differ. Each list mends what those before it miss.
        exact: whether it has no discretisation error.
        uses: which of "fit" and "log_density" it serves.
        general: whether it takes values on a boundary, and inputs that change within a transition.
        timed: whether it takes `t`.
        on_paths: whether it is a mean over whole paths, whose numerical error is measured with draws.
        check: raises if it cannot serve a model for another reason.
        too_far: whether each start is so poor that an approximate fit should improve it first.
        pilot: for a method that works only inside a compact box of parameters, another that needs none. That one
            finds the box, and serves profiles and the bootstrap, which leave it.
        hessian: how it finds Bₙ, unless the user chooses.
        scout: from a model to a rough but sturdy method on which its starts compete first, if that pays.
    """

    name: str
    rules: Sequence[Rule]
    description: str = ""
    tail_rules: Sequence[Sequence[Rule]] = ()
    exact: bool = True
    uses: tuple[str, ...] = ("fit", "log_density")
    general: bool = False
    timed: bool = False
    on_paths: bool = False
    check: Callable[[Any], Any] = lambda model: None
    too_far: Callable[[Task, Theta], Mask] = lambda task, theta: np.zeros(len(theta), bool)
    pilot: "Method | None" = None
    hessian: str = "differences"
    scout: Callable[[Any], "Method | None"] = lambda model: None

    def likelihood(self, task: Task, theta: Theta, space: Space, curvature: Host | None = None) -> SummedLikelihood:
        """ℓ of each problem, near its row of `theta`."""
        return SummedLikelihood(Plan(self.rules, task, theta, space), space, curvature)

    def estimates(self, task: Task, theta: Theta) -> PointEstimates:
        """The log densities of one problem at one θ."""
        tolerance, effort = _DENSITY_TOLERANCE * task.batch.sizes, Effort.first(task.batch, level=1)
        (value, error), caveats = np.empty((2, len(task.batch.owner))), list[str]()
        for density in select_densities(self.rules, task, theta, tolerance, effort).served():
            value[density.rows], error[density.rows], sentences = density.estimates(theta)
            caveats += sentences
        return PointEstimates(value, error, caveats)

    def scores(self, task: Task, theta: Theta) -> Float[Host, "params transitions"]:
        """The gradient of each log density, at the θ of its problem."""
        table, effort = (
            np.zeros((theta.shape[1], len(task.batch.owner))),
            Effort.first(task.batch, level=1)._replace(rounds=1),
        )
        space = Space.of(task.model, {}, {})
        for density in select_densities(self.rules, task, theta, tolerances(task), effort, space).served():
            for (terms,) in density.evaluate(theta[None], np.ones(len(theta), bool)):
                table[:, terms.block.rows] = np.asarray(terms.score)[:, : len(terms.block.rows)]
        return table

    def traced(self, task: Task, theta: Theta) -> Callable[[Array], Array]:
        """Each problem's ℓ near `theta`, as a function of a θ for each that JAX can trace."""
        # It runs on finer densities than these. So groups need not share a tolerance, which would add kernels.
        each, effort = tolerances(task._replace(groups=1)), Effort.first(task.batch, level=1)
        selection = select_densities(self.rules, task, theta, each, effort)
        parts = [density.traced(theta) for density in selection.served()]
        return lambda theta: jnp.stack([part(theta) for part in parts]).sum(axis=0)

    def log_tails(
        self, task: Task, theta: Theta, tolerance: float = _TAIL_TOLERANCE, stages: int | None = None
    ) -> Float[Host, "2 transitions"]:
        """The logs of the chances to lie below and above each observed value, by the first `stages` lists of rules."""
        tails, aim = np.full((2, len(task.batch.owner)), np.nan), _DENSITY_PER_TAIL * tolerance * task.batch.sizes
        for rules in (self.tail_rules or [self.rules])[:stages]:
            with np.errstate(invalid="ignore"):
                doubtful = ~(np.abs(np.logaddexp(*tails)) < _MASS_ERROR) | ~np.isfinite(tails).all(axis=0)
            for density in select_densities(
                rules, task, theta, aim, Effort.first(task.batch), wanted=doubtful
            ).densities:
                better, before = density.log_tails(theta, tolerance), tails[:, density.rows]
                tails[:, density.rows] = np.where(np.isfinite(better).all(axis=0) | np.isnan(before), better, before)
        return tails
