"""The interface between the ways of computing a transition density and everything that uses one.

An `Engine` makes a `Plan` at a pilot θ. The plan is frozen: under it the log densities are smooth functions of θ, which
an optimiser can maximise. At the maximum the plan reviews itself, and may hand on a better plan for another round.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.quality import Quality
from sam_jax.densities.slots import BlockRows
from sam_jax.errors import ModelError, some
from sam_jax.models.base import Model
from sam_jax.optimize.evaluation import Evaluation, take
from sam_jax.optimize.newton import Optimum, Stopping
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty
from sam_jax.runtime.devices import ALONE, DeviceGroup

MC_TOL = 0.02
"""The default tolerance. An error of 2% of a standard error adds 0.04% to the variance of an estimate."""

LLF_PER_MC_TOL = 5
"""By default that makes 0.1 in the log-likelihood, which changes no comparison that the data decide."""


DISAGREEMENT = 0.1
"""Where two resolutions differ by more, a pure function is NaN. The finer one, which it uses, is ten times better."""


def agreeing(coarse: Callable[[Array], Array], fine: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The `fine` log-likelihood, where the `coarse` one bears it out."""

    def checked(theta: Array) -> Array:
        value = fine(theta)
        difference = jax.lax.stop_gradient(value) - coarse(jax.lax.stop_gradient(theta))
        return value * jnp.where(jnp.abs(difference) < DISAGREEMENT, 1.0, np.nan)

    return checked


class Task(NamedTuple):
    """What an engine is asked for.

    Attributes:
        key: the integers from which any random element is drawn.
        draws: N, for all transitions or for each. None leaves it to the engine.
        mc_tol: the largest error of an estimate, as a share of its standard error.
        llf_tol: an aim for the error of the log-likelihood. Missing it is no fault.
        stage: the number of the first round, which also keys its random element.
        reminds: whether to say that a boundary is in reach, even where it is treated rightly.
        autodiff: whether Bₙ is the autodiff Hessian, and not a difference of scores.
        cells: with `by=`, so many problems in a row are the groups of one fit. They share its tolerances and rounds.
    """

    model: Model
    batch: Batch
    key: tuple[int, ...]
    draws: Host | int | None = None
    mc_tol: float = MC_TOL
    llf_tol: float = LLF_PER_MC_TOL * MC_TOL
    devices: DeviceGroup = ALONE
    stage: int = 0
    reminds: bool = True
    autodiff: bool = False
    cells: int = 1

    def only(self, problems: Host) -> "Task":
        """The task of these problems."""
        return self._replace(batch=self.batch.only(problems))

    def together(self, flags: Mask) -> Mask:
        """Whether any problem of the same fit is flagged."""
        return flags if self.cells == 1 else flags.reshape(-1, self.cells).any(axis=1).repeat(self.cells)

    def total(self, per_transition: Host) -> Host:
        """The sum over each problem's transitions, whichever process owns them."""
        return self.devices.total(per_transition, self.batch.starts)

    def named(self, flags: Host) -> Iterator[tuple[int, str]]:
        """Each problem that has flagged transitions, and their name for a message."""
        counts = self.total(flags)
        for k in np.flatnonzero(counts).tolist():
            own = flags[self.batch.rows(k)]
            first = self.devices.gather(np.array(np.argmax(own) if own.any() else len(own))).min()
            yield k, some(int(counts[k]), self.batch.members[k].transition_name(int(first)))


class SamplingErrors(NamedTuple):
    """The Monte Carlo errors of some transitions."""

    quality: Float[Array, "3 items"]  # The fields of `Quality`.
    noise: Float[Array, "params params items"]  # Each one's term of Aₙ/N (Theorem 3).
    bias: Float[Array, "params items"]  # Each one's term of the score's bias ψ/N (Assumption 1).


class Densities(NamedTuple):
    """The log densities of a block of transitions at one θ, and their scores. They stay on their device."""

    slots: BlockRows
    value: Batched
    score: Float[Array, "params items"]
    errors: SamplingErrors | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Maximum:
    """Where a round ended, as its plan needs to know it."""

    optimum: Optimum
    space: Space
    gain: Host  # How far the log-likelihood rose in the round.
    quality: Quality
    influence: Float[Host, "params transitions"]  # Each transition's share of the gradient's variance.
    joint: Uncertainty | None = None  # For the groups of a fit, their view of its errors.

    @property
    def evaluation(self) -> Evaluation:
        return self.optimum.evaluation

    @cached_property
    def errors(self) -> Uncertainty:
        return self.joint or Uncertainty(self.optimum, self.space)

    def only(self, problems: Host, rows: Host) -> "Maximum":
        """As seen by a plan for some problems, and some of their transitions."""
        if len(rows) == self.influence.shape[1]:
            return self
        own = take((self.optimum, self.gain), problems)
        joint = self.joint and self.joint.of_cells(problems, np.arange(len(self.space.free))[None])
        return Maximum(
            own[0], self.space.only(problems), own[1], take(self.quality, rows), self.influence[:, rows], joint
        )


class Refinement(NamedTuple):
    """Another round for some problems: their indices, their starts and a plan for them alone."""

    problems: Host
    start: Theta
    plan: "Plan"


class Review(NamedTuple):
    """A plan's verdict on its own maximum."""

    caveats: Sequence[tuple[int, str]] = ()  # A problem, and a warning about it.
    unplaced: Host | bool = False  # Whether the engine's error is too large to tell a maximum.
    refinement: Refinement | None = None
    numerical_error: Host | float = 0.0  # Of the log-likelihood, as measured.
    failed: Host | bool = False  # Whether the engine cannot vouch for the log-likelihood at all.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(ABC):
    """All that an engine fixes for one round: a random element, a mesh, or nothing."""

    task: Task

    @abstractmethod
    def densities(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Densities]]:
        """Block by block, at each θ: those of the active problems' transitions that this process owns."""

    def hessians(self, theta: Theta, active: Mask) -> Iterator[tuple[BlockRows, Float[Array, "params params items"]]]:
        """Likewise, the second derivatives of the log densities, by autodiff."""
        raise ModelError('This method has no second derivatives by autodiff. Leave out hessian="autodiff".')

    def review(self, maximum: Maximum) -> Review:
        """Check the plan at the maximum that it led to."""
        return Review()

    def refusal(self, problem: int) -> ModelError | None:
        """Why this problem cannot be evaluated at the pilot, if it cannot."""
        return None

    def stopping(self, usual: Stopping) -> Stopping:
        """The optimiser's rule for stopping, adapted to the cost and the smoothness of this plan."""
        return usual

    def total_draws(self) -> Host:
        """The draws of each problem. A process knows only its own, so all of them must ask together."""
        return self.task.total(self.draws)

    @property
    def draws(self) -> Host:
        """The number of draws of each transition."""
        return np.zeros(len(self.task.batch.owner), int)

    def engines(self, problem: int) -> tuple[str, ...]:
        """The names of the engines that serve a problem, if the plan's own engine has passed it on."""
        return ()

    @property
    def rounding(self) -> Host | float:
        """The largest rounding error of a log density in each problem, if it is well above that of a float."""
        return 0.0

    @property
    def needs_errors(self) -> bool:
        """Whether `review` needs the curvature and the errors even where the optimiser has only `MOVED`."""
        return True

    @property
    def smooth(self) -> bool:
        """Whether second derivatives exist. If not, the engine's `pilot` supplies the curvature."""
        return True


class PointEstimates(NamedTuple):
    """Log densities at one θ, their errors, and warnings about them."""

    value: Host
    error: Host
    caveats: Sequence[str] = ()


class Engine(ABC):
    """A way to compute transition densities. A new one needs a `name`, a `description` and `plan`.

    Attributes:
        name: what `method=` calls it.
        description: what a summary says of it.
        exact: whether it has no discretisation error.
        uses: which of "fit" and "log_density" it serves.
        boundary_values: whether it takes values that lie on a boundary.
        timed: whether it takes `t`.
        pieced: whether it takes inputs that change within a transition.
        pilot: for an engine that works only inside a compact box of parameters, another that needs none. That one
            finds the box, and serves profiles and the bootstrap, which leave it.
    """

    name: str
    description: str
    exact: bool = True
    uses: tuple[str, ...] = ("fit", "log_density")
    boundary_values: bool = False
    timed: bool = False
    pieced: bool = False
    pilot: "Engine | None" = None

    @abstractmethod
    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        """A plan that suits each problem near its row of `theta`."""

    def suited(self, model: Model, draws: int | None) -> "Engine":
        """The engine that serves this model under this one's name: itself, as a rule. It may refuse the model."""
        return self

    def too_far(self, task: Task, theta: Theta) -> Host:
        """Whether each start is so poor that an approximate fit should improve it first."""
        return np.zeros(len(theta), bool)

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        """The log densities of one problem at one θ."""
        plan, value = self.plan(task, theta[None], Space.of(task.model, {}, {})), np.empty(len(task.batch.owner))
        for (part,) in plan.densities(theta[None, None], np.ones(1, bool)):
            value[part.slots.rows] = np.asarray(part.value)[: len(part.slots.rows)]
        return PointEstimates(value, np.zeros_like(value))

    def log_tails(self, task: Task, theta: Float[Host, " params"]) -> Float[Host, "2 transitions"]:
        """The logs of the chances to end below and above each observed value. Only the defaults need it."""
        raise NotImplementedError

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        """One problem's log-likelihood near `theta`, as a function that JAX can trace."""
        raise ModelError(f'method="{self.name}" gives no such function. Use the default, or sam.draw for Theorem 1.')
