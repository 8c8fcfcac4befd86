"""The interface of a method.

A *plan* is made at a pilot θ, and freezes all that must not move with θ, such as the random element Ξ or a mesh. Its
log densities are then a pure function of θ. Most plans only give that function as a `Program`, and say which plan is
the next finer one. Scores, the measure of the error and the traced likelihood follow from those.
"""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.evaluator import Program
from sam_jax.engine.pure import Pure, Purpose, compared
from sam_jax.errors import ModelError
from sam_jax.optimize.step import Stopping

DISAGREEMENT = 0.1
"""Where two resolutions differ by more, a pure function is NaN. The finer one, which it uses, is ten times better."""

STALE_MOVE = 0.7  # What is frozen at a mode is stale once the logarithm of a parameter has moved this far.

LAST_STEPS = 1.2
"""The staleness of a plan that no longer suits at all. The optimiser takes two more steps, and the round ends."""


class Terms(NamedTuple):
    """The log density of each row. Only the rows of the problems that were asked for have a meaning."""

    table: Float[Host, "3+params rows"]  # The fields of `Outcome`, and then any scores.
    covariance: Any = 0.0  # With draws, for each problem: that of its ℓ and its score. The score's part is Aₙ/N.
    bias: Any = 0.0  # With draws, for each problem: that of its score, Σψ/N.
    detail: Any = None  # Whatever the plan's own checks need.

    @property
    def value(self) -> Host:
        return self.table[0]

    @property
    def error(self) -> Host:
        """It is infinite where it is not known."""
        return np.where(np.isfinite(self.table[0] + self.table[1]), self.table[1], np.inf)

    @property
    def touch(self) -> Host:
        return self.table[2]

    @property
    def score(self) -> Float[Host, "params rows"]:
        return self.table[3:]


class Findings(NamedTuple):
    """What a plan says of a maximum, beyond its measured error. The last five are for each problem, or for all."""

    caveats: Sequence[tuple[int, str]] = ()  # A problem, and a warning about it.
    failed: Any = False  # Whether its log-likelihood cannot be vouched for at all.
    outdated: Any = False  # Whether the plan must be made again there.
    coarse: Any = False  # Whether it needs the next level.
    shortfall: Any = 0.0  # A factor by which its draws must grow. One that has failed gets no more otherwise.
    unseen: Any = 0.0  # What ℓ may lack that no finer plan would show. It adds to the numerical error.


class Plan:
    """The log densities of some rows. A `theta` has a row for each problem, and a mask says which are wanted.

    Attributes:
        name: what `result.method` calls it.
        cost: the work of one evaluation of each problem, in about milliseconds. It bounds the work of a fit.
        approximate: whether it has a numerical error to measure.
        finest: whether no next level would be worth its work.
        draws: the number of draws of each row, if there is a random element.
        rounding: about the rounding error of a log density, if that is well above a float's.
        tolerance_factor: on the numerical error that a fit accepts. It is above 1 if draws measure that error.
        most_shortfall: it gets no more draws if the tolerance needs this many times those that a fit can afford.
        refined_from: the first purpose for which its pure function is that of the finer plan.
        advice: the remedy for a large numerical error.
    """

    name: str
    cost: Any = 0.0
    approximate: bool = True
    finest: bool = False
    draws: Host | None = None
    rounding: float = 0.0
    tolerance_factor: float = 1.0
    most_shortfall: float = 100.0
    refined_from: Purpose = Purpose.SAMPLE
    advice: str = "Check that value, and smooth any kink or narrow peak in the drift and the diffusion."

    @cached_property
    def program(self) -> Program:
        raise NotImplementedError

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        return Terms(self.program.run(theta, active, scores))

    @property
    def pure(self) -> Pure:
        """The same as a pytree that JAX can trace. Its targets are this plan's rows."""
        return self.program.pure

    @property
    def for_curvature(self) -> "Plan":
        """The plan whose scores are differenced. A curvature needs fewer digits than a score."""
        return self

    def finer(self, theta: Theta) -> "Plan | None":
        """The next resolution, made at `theta`. It measures the error of this one."""
        return None

    @cached_property
    def _latest(self) -> list[tuple[Theta, Terms]]:
        return []

    def evaluate(self, theta: Theta, active: Mask, scores: bool = False, keep: bool = True) -> Terms:
        """`compute`, which is remembered: a fit starts where a plan was tried, and is measured where it ends."""
        for at, terms in self._latest:
            if np.array_equal(at[active], theta[active]) and len(terms.score) >= scores:
                return terms
        terms = self.compute(theta, active, scores)
        if keep:
            self._latest[:] = [(np.where(active[:, None], theta, np.nan), terms)]
        return terms

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """Each log density at a finer resolution, and an error that covers both resolutions."""
        coarse = self.evaluate(theta, wanted)
        with contextlib.suppress(ModelError):
            if (finer := self.finer(theta)) is None:
                return coarse.value, coarse.error
            fine = finer.evaluate(theta, wanted)
            return fine.value, measured_error(coarse.value, fine.value, fine.error)
        return coarse.value, np.full(len(coarse.value), np.inf)

    def staleness(self, theta: Theta, active: Mask) -> Any:
        """How far θ has taken each problem from what the plan was made for. Past 1 it needs a new one."""
        return 0.0

    def check(self, theta: Theta, wanted: Mask, gain: Host) -> Findings:
        """At a maximum whose log-likelihood lies so far above that of the pilot."""
        return Findings()

    def stopping(self, usual: Stopping) -> Stopping:
        """The optimiser's rule for stopping, adapted to how smooth this plan is."""
        return usual

    def pure_for(self, purpose: Purpose, theta: Theta) -> Pure:
        """At the resolution for this purpose, around `theta`."""
        is_refined = self.approximate and purpose >= self.refined_from
        return compared(finer.pure, self.pure) if is_refined and (finer := self.finer(theta)) else self.pure

    def log_tails(self, theta: Theta, tolerance: float, key: Sequence[int]) -> Any:
        """The logs of the chances to lie below and above each observed value. They are NaN where they are unknown."""
        return np.full((2, 1), np.nan)


def measured_error(value: Host, finer: Host, finer_error: Host | float) -> Host:
    """An error that covers a value and that of a finer resolution. It is infinite where either is not finite."""
    return np.fmin(2 * np.abs(finer - value) + finer_error, np.inf)


def outer_sums(table: Float[Host, "size items"], starts: Host) -> Float[Host, "runs size size"]:
    """Σ x xᵀ over each run of the columns x."""

    return np.stack([np.add.reduceat(table * row, starts, axis=1) for row in table]).T
