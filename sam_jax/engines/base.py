"""The interface between the ways of computing a transition density and everything that uses one.

An `Engine` makes a `Plan` at a pilot θ. The plan is frozen: under it the log densities are smooth functions of θ, which
an optimiser can maximise. At the maximum the plan reviews itself, and may hand on a better plan for another round.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engines.montecarlo.draws import Sampler
from sam_jax.engines.quality import Quality
from sam_jax.errors import ModelError, some
from sam_jax.models.base import Model
from sam_jax.optimize.evaluation import Evaluation
from sam_jax.optimize.newton import Stopping
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty
from sam_jax.runtime.devices import DeviceGroup

MC_TOL = 0.02
"""The default tolerance. An error of 2% of a standard error adds 0.04% to the variance of an estimate."""

LLF_PER_MC_TOL = 5
"""By default that makes 0.1 in the log-likelihood, which changes no comparison that the data decide."""


class Task(NamedTuple):
    """What an engine is asked for.

    Attributes:
        key: the integers from which any random element is drawn.
        draws: N, for all transitions or for each. None leaves it to the engine.
        mc_tol: the largest error of an estimate, as a share of its standard error.
        llf_tol: an aim for the error of the log-likelihood. Missing it is no fault.
        stage: the number of the first round, which also keys its random element.
    """

    model: Model
    batch: Batch
    key: tuple[int, ...]
    draws: Host | int | None = None
    mc_tol: float = MC_TOL
    llf_tol: float = LLF_PER_MC_TOL * MC_TOL
    devices: DeviceGroup = DeviceGroup()
    stage: int = 0

    def only(self, problems: Host) -> "Task":
        """The task of these problems."""
        return self._replace(batch=self.batch.only(problems))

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
    """The Monte Carlo errors of some transitions, which are on the last axis."""

    quality: Quality
    noise: Float[Host, "params params transitions"]  # Each one's term of Aₙ/N (Theorem 3).
    bias: Float[Host, "params transitions"]  # Each one's term of the score's bias ψ/N (Assumption 1).


class Densities(NamedTuple):
    """The log densities of some transitions, given in order, at the first of several θ, and their scores at each."""

    rows: Int[Host, " transitions"]
    value: Float[Host, " transitions"]
    score: Float[Host, "thetas params transitions"]
    errors: SamplingErrors | None = None


class Maximum(NamedTuple):
    """Where a round ended, as its plan needs to know it."""

    evaluation: Evaluation
    errors: Uncertainty
    gain: Host  # How far the log-likelihood rose in the round.
    quality: Quality
    influence: Float[Host, "params transitions"]  # Each transition's share of the gradient's variance.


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


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(ABC):
    """All that an engine fixes for one round: a random element, a mesh, or nothing."""

    task: Task

    @abstractmethod
    def densities(
        self, thetas: Float[Host, "thetas problems params"], active: Mask, errors: bool
    ) -> Iterator[Densities]:
        """Those of the active problems' transitions that this process owns, in parts of bounded size."""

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
        uses: which of "fit", "log_density" and "draw" it serves.
        pilot: for an engine that works only inside a compact box of parameters, another that needs none. That one
            finds the box, and serves profiles and the bootstrap, which leave it.
    """

    name: str
    description: str
    exact: bool = True
    uses: tuple[str, ...] = ("fit", "log_density")
    pilot: "Engine | None" = None

    @abstractmethod
    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        """A plan that suits each problem near its row of `theta`."""

    def check(self, model: Model) -> None:  # noqa: B027
        """Refuse a model that fails the engine's conditions."""

    def too_far(self, task: Task, theta: Theta) -> Host:
        """Whether each start is so poor that an approximate fit should improve it first."""
        return np.zeros(len(theta), bool)

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        """The log densities of one problem at one θ."""
        plan, value = self.plan(task, theta[None], Space.of(task.model, {}, {})), np.empty(len(task.batch.owner))
        for part in plan.densities(theta[None, None], np.ones(1, bool), False):
            value[part.rows] = part.value
        return PointEstimates(value, np.zeros_like(value))

    def log_tails(self, task: Task, theta: Float[Host, " params"]) -> Float[Host, "2 transitions"]:
        """The logs of the chances to end below and above each observed value. Only the default engine needs it."""
        raise NotImplementedError

    def sampler(self, model: Model, observations: Observations, around: Any, bounds: Any) -> Sampler:
        """What draws Ξ for the pure core. Only an engine whose `uses` hold "draw" needs it."""
        raise NotImplementedError
