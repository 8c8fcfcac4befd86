"""The interface between the ways of computing a transition density and everything that uses one.

A `LogDensity` serves some transitions of a `Task`. It is made at a pilot θ, and freezes all that must not move with θ,
such as the random element Ξ or a mesh. Its log densities are then smooth functions of θ, which an optimiser can
maximise. At the maximum, it measures its own error.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Batched, Host, Mask, Theta
from sam_jax.data.batch import Batch
from sam_jax.densities.montecarlo.quality import Quality
from sam_jax.densities.rows import BlockRows
from sam_jax.errors import some
from sam_jax.models.base import Model
from sam_jax.optimize.evaluation import Evaluation, take
from sam_jax.optimize.newton import Optimum, Stopping
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import Uncertainty
from sam_jax.runtime.blocks import BLOCK_SIZE, padded
from sam_jax.runtime.derivatives import forward_scores
from sam_jax.runtime.devices import ALONE, DeviceGroup

MC_TOL = 0.02
"""The default tolerance. An error of 2% of a standard error adds 0.04% to the variance of an estimate."""

LLF_PER_MC_TOL = 5
"""By default that makes 0.1 in the log-likelihood, which changes no comparison that the data decide."""

_VISIBLE_ERROR = 2e-3  # From this numerical error in one log density, the caller of `log_density` is warned.
PATIENCE = 30_000.0  # The estimated milliseconds that all the steps of a fit may spend on a density, as a rule.


class Task(NamedTuple):
    """The transitions whose densities are wanted, and how accurately.

    Attributes:
        key: the integers from which any random element is drawn.
        draws: N, for all transitions or for each. None leaves it to the estimator.
        mc_tol: the largest error of an estimate, as a share of its standard error.
        llf_tol: an aim for the error of the log-likelihood. Missing it is no fault.
        stage: the number of the first round, which also keys its random element.
        reminds: whether to say that a boundary is in reach, even where it is treated rightly.
        autodiff: whether Bₙ is the autodiff Hessian, and not a difference of scores.
        groups: with `by=`, so many problems in a row are the groups of one fit. They share its tolerances and rounds.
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
    groups: int = 1

    def only(self, problems: Host) -> "Task":
        """The task of these problems."""
        return self._replace(batch=self.batch.only(problems))

    def together(self, flags: Mask) -> Mask:
        """Whether any problem of the same fit is flagged."""
        return flags if self.groups == 1 else flags.reshape(-1, self.groups).any(axis=1).repeat(self.groups)

    def per_fit(self, amounts: Host) -> Host:
        """For each problem, the sum over all problems of its fit."""
        return amounts.reshape(-1, self.groups).sum(axis=1).repeat(self.groups)

    def total(self, per_transition: Host) -> Host:
        """The sum over each problem's transitions, whichever process owns them."""
        return self.devices.total(per_transition, self.batch.starts)

    def named(self, flags: Host) -> Iterator[tuple[int, str]]:
        """Each problem that has flagged transitions, and their name for a message."""
        counts = self.total(flags)
        for k in np.flatnonzero(counts).tolist():
            flagged = flags[self.batch.rows(k)]
            first = self.devices.gather(np.array(np.argmax(flagged) if flagged.any() else len(flagged))).min()
            yield k, some(int(counts[k]), self.batch.members[k].transition_name(int(first)))


class SamplingErrors(NamedTuple):
    """The Monte Carlo errors of some transitions."""

    quality: Float[Array, "3 items"]  # The fields of `Quality`.
    noise: Float[Array, "params params items"]  # Each one's term of Aₙ/N (Theorem 3).
    bias: Float[Array, "params items"]  # Each one's term of the score's bias ψ/N (Assumption 1).


class Terms(NamedTuple):
    """The log densities of a block of transitions at one θ, and their scores. They stay on their device."""

    block: BlockRows
    value: Batched
    score: Float[Array, "params items"]
    errors: SamplingErrors | None = None

    @classmethod
    def of_table(cls, block: BlockRows, table: Host, size: int) -> Self:
        """Its rows: the value and `size` scores, and for an estimate the variance, the rows of Aₙ/N and the bias."""
        value, score, variance, noise, bias = np.split(table, np.cumsum([1, size, 1, size * size]))
        if not len(variance):
            return cls(block, value[0], score)
        errors = SamplingErrors(np.outer([1.0, 0.0, 0.0], variance), noise.reshape(size, size, -1), bias)
        return cls(block, value[0], score, errors)


class PointEstimates(NamedTuple):
    """Log densities at one θ, their errors, and warnings about them."""

    value: Host
    error: Host
    caveats: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class RoundEnd:
    """Where a round ended, as a density needs to know it for its review."""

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

    def only(self, problems: Host, rows: Host) -> "RoundEnd":
        """As seen by a density for some problems, and some of their transitions."""
        if len(rows) == self.influence.shape[1]:
            return self
        ended = take((self.optimum, self.gain), problems)
        joint = self.joint and self.joint.of_parts(problems, np.arange(len(self.space.free))[None])
        return RoundEnd(
            ended[0], self.space.only(problems), ended[1], take(self.quality, rows), self.influence[:, rows], joint
        )


class Redraw(NamedTuple):
    """A Monte Carlo density's request for another round."""

    problems: Mask
    start: Theta
    draws: Host  # For each of the density's rows.
    boost: Host  # For each of them: by how many sizes its draws should grow.


class Review(NamedTuple):
    """A density's verdict on the maximum that it led to. The flags are for each problem."""

    caveats: Sequence[tuple[int, str]] = ()  # A problem, and a warning about it.
    unplaced: Host | bool = False  # Whether the Monte Carlo error is too large to tell a maximum.
    failed: Host | bool = False  # Whether the log-likelihood cannot be vouched for at all.
    unsmooth: Host | bool = False  # Whether rounding spoils the curvature, so that a finer density is needed.
    finest: Host | bool = False  # Whether no finer density was to be had at the pilot.
    redraw: Redraw | None = None
    unseen: Host | float = 0.0  # What ℓ may lack that no finer density would show. It adds to the numerical error.


@dataclasses.dataclass(frozen=True, eq=False)
class LogDensity(ABC):
    """log p(w | v) for some `rows` of a task's transitions, each at the θ of its own problem.

    A `theta` has a row for every problem of the task. The mask beside it says which of them are wanted.
    """

    task: Task
    rows: Host

    @property
    @abstractmethod
    def name(self) -> str:
        """What `result.method` calls it."""

    @abstractmethod
    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        """Block by block, at each θ: the terms that this process owns. One that is no longer resolved is NaN."""

    def hessians(self, theta: Theta, active: Mask) -> Float[Host, "problems params params"]:
        """The second derivatives of each problem's sum, by autodiff."""
        total = self.traced(theta)
        score = jax.grad(lambda theta: total(theta.T).sum())
        return np.asarray(jax.jit(lambda theta: forward_scores(score, theta)[1])(theta.T)).T

    @abstractmethod
    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        """Each problem's sum, as a function of `theta` that JAX can trace. It is NaN where a density fails."""

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """Each log density at a finer resolution, and an error that covers both resolutions. It needs `costs`."""
        raise NotImplementedError

    def estimates(self, theta: Theta) -> PointEstimates:
        """The best log densities at one θ, for a task of one problem."""
        value, error = self.measure(theta, np.ones(len(theta), bool))
        return PointEstimates(value, error, [self.caveat(error.sum(), error)] * int(error.max() > _VISIBLE_ERROR))

    def log_tails(self, theta: Theta, tolerance: float) -> Float[Host, "2 rows"]:
        """The logs of the chances to lie below and above each observed value. They are NaN where they are unknown."""
        return np.full((2, len(self.rows)), np.nan)

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        """Any check at the maximum besides that of the numerical error, which has been measured."""
        return Review()

    def faults(self, theta: Theta, wanted: Mask) -> Review:
        """The part of a review that needs no maximum. It serves a density whose values are integrated over effects."""
        return Review()

    def hints(self, nearby: Mask) -> Sequence[Any]:
        """If it serves all problems: something of each for the next density, whose pilot may be `nearby`."""
        return ()

    def stopping(self, usual: Stopping) -> Stopping:
        """The optimiser's rule for stopping, adapted to the cost and the smoothness of this density."""
        return usual

    def staleness(self, theta: Theta, active: Mask) -> Host:
        """How far θ has taken each problem from what the density was made for. Past 1 it needs a new one."""
        return np.zeros(len(theta))

    def caveat(self, total: float, errors: Host) -> str:
        """The warning about this `total` numerical error, given that of each of its rows."""
        return (
            f"The {self.name} method leaves a numerical error of {total:.1g} in the log-likelihood, most of it in "
            f"{self.row_name(int(np.argmax(errors)))}. Check that value, and smooth any kink or narrow peak in the "
            "drift and the diffusion."
        )

    def terms_of(self, tables: Sequence[Host], active: Mask, params: int) -> Iterator[Sequence[Terms]]:
        """For `evaluate`: from a table of the active rows at each θ, as `Terms.of_table` reads it."""
        rows, task = self.rows[active[self.problems]], self.task
        for k in range(0, len(rows), BLOCK_SIZE):
            block = BlockRows.of(rows[k : k + BLOCK_SIZE], task.batch.owner, BLOCK_SIZE, task.devices)
            yield [Terms.of_table(block, padded(table, k, BLOCK_SIZE), params) for table in tables]

    def by_problem(self, of_rows: Array) -> Array:
        """For `traced`: the sum over each problem's rows."""
        return jax.ops.segment_sum(of_rows, self.problems, len(self.task.batch))

    def row_name(self, index: int) -> str:
        batch, problem = self.task.batch, self.problems[index]
        return batch.members[problem].transition_name(self.rows[index] - batch.starts[problem])

    @cached_property
    def problems(self) -> Host:
        """The problem of each row."""
        return self.task.batch.owner[self.rows]

    @property
    def costs(self) -> Host | float:
        """About the milliseconds of one evaluation of each problem. It is 0 where there is no numerical error."""
        return 0.0

    @property
    def evaluations_a_step(self) -> float:
        """Of the optimiser, on average. Some steps also read the curvature."""
        return 2.0

    @property
    def patience(self) -> float:
        return PATIENCE

    @property
    def lenience(self) -> float:
        """The factor on the numerical error that a fit accepts. It is above 1 if that error is measured with draws."""
        return 1.0

    @property
    def rounding(self) -> Host | float:
        """The largest rounding error of a log density in each problem, if it is well above that of a float."""
        return 0.0

    @property
    def draws(self) -> Host | None:
        """The number of draws of each row, if there is a random element."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether second derivatives exist. If not, the method's pilot supplies the curvature."""
        return True
