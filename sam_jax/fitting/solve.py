"""One round of a fit: fix Ξ, maximise, and read everything at the maximum."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.engines.euler import EulerSampler
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.montecarlo import caveats
from sam_jax.engines.montecarlo.blocks import Evaluator
from sam_jax.engines.montecarlo.draws import Sampler
from sam_jax.errors import ModelError, TransitionError
from sam_jax.likelihoods.markov import MarkovObjective
from sam_jax.models.base import Model
from sam_jax.models.checks import check_coefficients
from sam_jax.optimize.evaluation import Evaluation, Record
from sam_jax.optimize.newton import Optimiser, Optimum, Status, Stopping, newton
from sam_jax.optimize.space import Space
from sam_jax.optimize.uncertainty import LAST_STEP
from sam_jax.report.progress import Progress
from sam_jax.runtime.devices import DeviceGroup


class Settings(NamedTuple):
    """How to solve. `llf_tol` is an aim for the error of the log-likelihood, and missing it is no fault."""

    key: Sequence[int]
    draws: int | None = None
    mc_tol: float = 0.02
    llf_tol: float = 0.1
    optimiser: Callable[[Host], Optimiser] = lambda sizes: newton
    devices: DeviceGroup = DeviceGroup()
    progress: Progress = Progress(False, "")


@dataclasses.dataclass
class Solution(Record):
    """The outcome for each problem. The last three fields hold Python objects."""

    optimum: Optimum
    meat: Host  # Σ score scoreᵀ over independent units: transitions, or the series of a panel.
    mean_draws: Host
    draws: Host  # The number of draws of each transition.
    caveats: Host  # A list of warnings about the estimator.
    error: Host  # None, or why there is no estimate.

    @classmethod
    def blank(cls, theta: Host) -> "Solution":
        m, p = theta.shape
        optimum = Optimum(Evaluation.blank(theta), np.full(m, Status.UNDEFINED), np.zeros(m, int))
        return cls(optimum, np.full((m, p, p), np.nan), np.zeros(m), *np.full((3, m), None))


class Round:
    """One Ξ for a batch, and the maximum under it."""

    def __init__(
        self,
        model: Model,
        batch: Batch,
        space: Space,
        sampler: Sampler,
        draws: Host,
        settings: Settings,
        stage: int,
        curvature: Host | None = None,
    ) -> None:
        self.batch, self.space, self.draws, self._settings = batch, space, draws, settings
        evaluator = Evaluator(model, batch.data, batch.owner, sampler, draws, [*settings.key, stage], settings.devices)
        self.objective = MarkovObjective(evaluator, batch, space, curvature)
        self.mean_draws = self.total(draws) / batch.sizes
        self._work = self.total(draws * sampler.points).max()

    def total(self, per_transition: Host) -> Host:
        """The sum over each problem's transitions, whichever process owns them."""
        return self._settings.devices.total(per_transition, self.batch.starts)

    def climb(self, theta: Host, active: Host, stop: Stopping | None = None) -> Solution:
        """Maximise the active problems, and read everything at the points reached."""

        def report(distances: Host) -> None:
            left = f"{len(distances)} fits open, " if len(theta) > 1 else ""
            self._settings.progress.step(
                f"{left}{self.mean_draws.mean():.0f} draws, {distances.max():.2g} standard errors to go"
            )

        # Many draws are spent only next to a maximum, where few steps are needed. More would be a long wait in vain.
        steps = int(np.clip(max(4e7, 1e3 * self.batch.sizes.max()) / max(self._work, 1), 15, 120))
        stop = stop or Stopping(np.clip(5e-4 * np.sqrt(self.batch.sizes), 1e-3, LAST_STEP), max_steps=steps)
        optimum = self._settings.optimiser(self.batch.sizes)(self.objective, theta, active, self.space, stop, report)
        evaluation = optimum.evaluation
        stale = active & ~(evaluation.full & (self.objective.detailed_at == evaluation.theta).all(axis=1))
        if stale.any():
            evaluation.put(stale, self.objective.evaluate(evaluation.theta, stale, stale, evaluation))
        solution = Solution.blank(theta)
        solution.optimum, solution.meat, solution.mean_draws = (
            optimum,
            self._meat(evaluation),
            self.mean_draws.copy(),
        )
        for k in range(len(theta)):
            solution.draws[k], solution.caveats[k] = self.draws[self.batch.rows(k)], []
        quality = self.objective.quality
        self._add_caveat(solution, quality.heavy_tailed(self.draws), caveats.heavy_tails)
        self._add_caveat(solution, quality.often_negative(), caveats.negative_weights)
        return solution

    def _meat(self, evaluation: Evaluation) -> Host:
        meat = evaluation.outer.copy()
        for k, member in enumerate(self.batch.members):
            if len(member.names) > 1:
                series, scores = member.series[member.ends], self.objective.score[:, self.batch.rows(k)]
                sums = np.stack([np.bincount(series, score, len(member.names)) for score in scores])
                (sums,) = self._settings.devices.add(sums)
                meat[k] = sums @ sums.T
        return meat

    def _add_caveat(self, solution: Solution, flags: Host, sentence: Callable[[str], str]) -> None:
        counts = self.total(flags)
        for k in np.flatnonzero(counts).tolist():
            own = flags[self.batch.rows(k)]
            first = self._settings.devices.gather(np.array(np.argmax(own) if own.any() else len(own))).min()
            name = self.batch.members[k].transition_name(int(first))
            solution.caveats[k].append(sentence(caveats.some(int(counts[k]), name)))


def solve_euler(model: Model, batch: Batch, theta: Host, space: Space, settings: Settings) -> Solution:
    """Maximise Euler's likelihood. Two equal draws give Monte Carlo errors of zero."""
    count = len(batch.owner)
    solution = Round(model, batch, space, EulerSampler(count), np.full(count, 2), settings, 0).climb(
        theta, np.ones(len(batch), bool)
    )
    for k in np.flatnonzero(solution.optimum.status == Status.UNDEFINED).tolist():
        solution.error[k] = explain(model, batch, k, theta[k], None)
    return solution


def explain(model: Model, batch: Batch, k: int, theta: Host, sampler: GuidedSampler | None) -> ModelError:
    """Why problem k cannot be evaluated at its start."""
    member = batch.members[k]
    try:
        check_coefficients(model, dict(zip(model.param_names, theta, strict=True)), member.values)
        if sampler is not None:
            sampler.require_feasible(batch.rows(k))
    except TransitionError as error:
        return error.name(member.transition_name(error.row))
    except ModelError as error:
        return error
    return ModelError("The likelihood or its gradient is not finite at the start. Pass another start.")
