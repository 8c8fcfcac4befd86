"""Whether a mean over paths can be vouched for. Importance sampling fails in three ways, and each has a check.

1. A few draws carry all the weight. Kish's effective sample size of each row shows that.
2. The draws all follow one mode, and miss the mass around another. A bootstrap particle filter (Gordon, Salmond and
   Smith, 1993) is *blind* to the later rows, and so follows every mode. If its likelihood is higher, mass was missed.
3. Paths would touch the end of a state's interval, which no drawn path does. `ends` estimates that chance.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.engine.plan import Findings
from sam_jax.engine.task import Task
from sam_jax.errors import NAMED
from sam_jax.filters.paths.ends import touch_odds
from sam_jax.filters.paths.estimator import Estimator, PathEstimate
from sam_jax.filters.paths.guesses import Pilot, guess_at
from sam_jax.filters.paths.modes import Mode
from sam_jax.filters.paths.particles import PARTICLES, filtered
from sam_jax.models.systems.system import require_system
from sam_jax.numerics.indexing import flagged
from sam_jax.numerics.tolerances import VOUCHED

_OVERLOOKED = 0.2  # Mass was missed if the ℓ of the particle filter is surely higher by more than this.
_AMPLE = 16  # So many blocks leave ordinary weights a much smaller Monte Carlo error than `_LASTING_ERROR`.
_LASTING_ERROR = 0.1  # Past it, a heavy tail hides mass that no draw has met, often several times that error.
_CORRELATED = 2.0  # The particle filter's variance is about so many times what independent rows would give.
_COLLAPSED = 2.0  # With fewer effective draws on a row, it may be far too low there, which would hide any excess.
_MOST_RUNS = 32
_BLIND_WORK = 4000.0  # In milliseconds, of all its runs.

_SURE = 2.5  # Two estimates surely differ if they are so many standard errors apart.

LOOSE = "The first rows hardly determine the hidden states that have no first law."
FIRST_LAW = "Give each such state one, as in L(0) ~ LogNormal(10, 1), or estimate it, as in L(0) = L0."
_LOOSE_WARNING = (
    f"{LOOSE} The estimates hold, but llf is given those rows only to a linear approximation, which can be off by "
    f"about 1. {FIRST_LAW}"
)


def surely_beyond(change: Host, allowed: Host | float, noise: Host) -> Mask:
    return ~(np.abs(change) <= allowed + _SURE * noise)


class PathChecks(NamedTuple):
    """Of an estimator for all rows of a task. Its warnings name the rows that are most to blame."""

    task: Task
    estimator: Estimator
    third: Mode

    def by_transition(self, of_rows: Host) -> Host:
        """From the rows of the schedule, on a first axis, to the transitions that they add to, on the last."""
        batch = self.task.batch
        schedule = self.estimator.schedule
        transitions = batch.starts[schedule.owner] + schedule.term
        return np.array([np.bincount(transitions, column, len(batch.owner)) for column in np.atleast_2d(of_rows.T)])

    def faults(self, theta: Theta, here: PathEstimate, wanted: Mask) -> Findings:
        batch = self.task.batch
        scheme = self.estimator.modes[0].proposal.scheme
        failed = wanted & self._degenerates(here)
        doubts = self.by_transition(here.doubt)[0]
        caveats = [(k, self._few_draws(k, doubts)) for k in flagged(failed)]
        caveats += [(k, _LOOSE_WARNING) for k in flagged(wanted & self.estimator.loose)]
        if not (sound := wanted & ~failed).any():
            return Findings(caveats, failed)
        folds = self._folds(theta)
        unmet = folds[[*scheme.pinned]].sum(axis=0)  # No filter here could meet the other root of a pinned column.
        folded, suspect = (batch.total(part) > 0 for part in (unmet, folds.sum(axis=0)))
        missed, excess, unseen = self._overlooked(theta, here, sound & ~folded, suspect)
        missed = missed | (sound & folded)
        excess = np.where(folded[batch.owner], unmet, excess)
        caveats += [(k, self._other_modes(k, excess)) for k in flagged(missed)]
        touches = self.by_transition(touch_odds(self.estimator.modes[1], theta, sound))[0]
        lost = batch.total(touches)
        caveats += [(k, self._at_an_end(k, touches)) for k in flagged(lost > VOUCHED)]
        return Findings(caveats, failed | missed | (lost > VOUCHED), unseen=unseen + lost)

    def doubt(self, estimate: PathEstimate) -> Host:
        """Of each problem, on the scale of a short series."""
        return np.bincount(self.estimator.schedule.owner, estimate.doubt) / self.task.growth

    def _degenerates(self, estimate: PathEstimate) -> Mask:
        """The doubt shrinks as draws are added, but the mass in a heavy tail does not. So any counts if it lasts."""
        doubt = self.doubt(estimate)
        error = np.sqrt(estimate.covariance[:, 0, 0]) / self.task.growth
        has_lasted = (error > _LASTING_ERROR) & (self.estimator.blocks >= _AMPLE)
        return (doubt > VOUCHED) | ((doubt > 0) & has_lasted)

    def _folds(self, theta: Theta) -> Float[Host, "columns transitions"]:
        """In how many cells a second state within reach may give the same mean, as −x does in x²."""
        pilot = Pilot(require_system(self.task.model), self.task.batch.members, theta)
        return self.by_transition(1.0 * guess_at(pilot, self.estimator.modes[0].time_grid).folded)

    def _blind_runs(self, theta: Theta, unclear: Mask) -> Iterator[tuple[Host, Host, Mask]]:
        """After each run on the problems that are still `unclear`: each row's term, effective draws and `bimodal`."""
        mode = dataclasses.replace(self.estimator.modes[1], pilot=theta)
        owner = self.estimator.schedule.owner
        sums = np.full(len(owner), -np.inf)
        inverses, runs = np.zeros((2, len(owner)))
        for run in range(int(np.clip(_BLIND_WORK // mode.proposal.costs[unclear].sum(), 1, _MOST_RUNS))):
            blind = filtered(mode, (*self.estimator.key, 0, 1 + run), True, unclear)
            rows = unclear[owner]
            sums[rows] = np.logaddexp(sums, np.logaddexp.reduce(blind.log_weights, axis=1))[rows]
            inverses[rows] += 1 / blind.effective[rows]
            runs += rows
            yield sums - np.log(runs * PARTICLES), runs**2 / inverses, rows & blind.bimodal

    def _overlooked(self, theta: Theta, here: PathEstimate, wanted: Mask, suspect: Mask) -> tuple[Mask, Host, Host]:
        """Whether a blind particle filter finds more mass than the draws did, as around another mode; and where.

        It runs again and again until that is clear either way, or its time is up. A `suspect` is not cleared early,
        and nor is a law with two peaks. For those it also gives the most that the draws could still have missed.
        """
        task = self.task
        schedule = self.estimator.schedule
        unclear = wanted.copy()
        missed = np.zeros_like(wanted)
        excess = np.zeros(len(task.batch.owner))
        unseen = np.zeros(len(wanted))
        counts_early = np.bincount(schedule.series, schedule.given & schedule.counts) > 0
        signs = self.estimator.signs * (~schedule.given | counts_early[schedule.series])
        in_time = 2 * np.abs(self.estimator.modes[1].laplace - self.third.laplace)  # It has the error of one time grid.
        for terms, effective, bimodal in self._blind_runs(theta, unclear) if wanted.any() else ():
            table = np.column_stack([signs * terms, _CORRELATED / effective, effective < _COLLAPSED])
            used = (signs != 0) & ~(schedule.given & np.isnan(terms))
            excess, variance, collapsed = self.by_transition(np.where(used[:, None], table, 0.0))
            excess -= self.by_transition(here.value)[0]  # A part of the draws' ℓ stands on the given rows.
            beyond = task.batch.total(excess) - in_time
            noise = task.batch.total(variance)
            beyond, both = (np.where(wanted, part, 0.0) for part in (beyond, noise + here.covariance[:, 0, 0]))
            # What is too slight to show in any one group may show in their sum. The worst is then named.
            worst = beyond == beyond.reshape(-1, task.groups).max(axis=1).repeat(task.groups)
            missed = beyond > _OVERLOOKED + _SURE * np.sqrt(both)
            missed |= wanted & worst & (task.per_fit(beyond) > _OVERLOOKED + _SURE * np.sqrt(task.per_fit(both)))
            suspect = suspect | (np.bincount(schedule.owner, used & bimodal) > 0)
            unseen = np.where(suspect & wanted, np.fmax(beyond + in_time + _SURE * np.sqrt(noise), 0.0), 0.0)
            cleared = ~(beyond > _OVERLOOKED - np.sqrt(noise)) & ~suspect & (task.batch.total(collapsed) == 0)
            unclear &= (task.per_fit(missed) == 0) & ~cleared
            if not unclear.any():
                break
        return missed, excess, unseen

    def _worst(self, problem: int, amounts: Host) -> str:
        own = np.r_[self.task.batch.rows(problem)]
        worst = own[np.argsort(-amounts[own])[:NAMED]]
        return ", ".join(self.task.batch.row_name(row) for row in np.sort(worst[amounts[worst] > 0]).tolist())

    def _few_draws(self, problem: int, doubts: Host) -> str:
        return (
            f"The weights of the paths degenerate, most of all at {self._worst(problem, doubts)}. The hidden path may "
            "have several modes there, or be chaotic between rows. Check those rows for an outlier, or fit a stretch "
            "with closer rows."
        )

    def _at_an_end(self, problem: int, touches: Host) -> str:
        return (
            f"A state can reach the end of its interval, most of all at {self._worst(problem, touches)}, and the paths "
            "cannot follow it there. Give it a noise that vanishes in proportion to the state, or for one state use "
            "sam.Diffusion, which serves boundaries."
        )

    def _other_modes(self, problem: int, excess: Host) -> str:
        return (
            f"The hidden path has other modes than the one that was followed, as shows most at "
            f"{self._worst(problem, excess)}. Rule them out with an interval for a state, a first law or another "
            "observed column."
        )
