"""Whether a mean over paths can be vouched for: its weights may degenerate, or its draws may all miss a mode."""

import dataclasses

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import Review
from sam_jax.filters.paths.estimator import Estimate
from sam_jax.filters.paths.particles import PARTICLES, filtered
from sam_jax.filters.paths.terms import FIRST_LAW, LOOSE, PathTerms

SIGNIFICANT = 2.5  # A difference between two estimates counts if it has so many standard errors.

_MISSED = 0.5  # With more doubt, ℓ is not vouched for.
_OVERLOOKED = 0.2  # Nor is it if a blind particle filter is surely higher by more than this.
_CORRELATED = 2.0  # That filter's variance is about so many times what independent rows would give.
_MOST_RUNS = 16
_BLIND_WORK = 2000.0  # In milliseconds, of all its runs.
_BLIND = 1_000_000  # This keeps its random numbers apart from those of the blocks.
_NAMED = 3  # A warning names so many rows.

_LOOSE_WARNING = (
    f"{LOOSE} The estimates hold, but llf is given those rows only to a linear approximation, which can be off by "
    f"about 1. {FIRST_LAW}"
)


@dataclasses.dataclass(frozen=True, eq=False)
class CheckedPaths(PathTerms):
    """Its warnings name the rows that are most to blame."""

    @np.errstate(all="ignore")
    def faults(self, theta: Theta, wanted: Mask) -> Review:
        here = self._estimate(theta, wanted)
        failed, doubts = wanted & (self._doubt(here) > _MISSED), self._by_transition(here.doubt)[0]
        caveats = [(k, self._degenerate(k, doubts)) for k in np.flatnonzero(failed).tolist()]
        caveats += [(k, _LOOSE_WARNING) for k in np.flatnonzero(wanted & self.estimator.loose).tolist()]
        if not self.searching and (sound := wanted & ~failed).any():
            missed, excess = self._overlooked(theta, here, sound)
            caveats += [(k, self._other_modes(k, excess)) for k in np.flatnonzero(missed).tolist()]
            failed |= missed
        return Review(caveats, failed=failed)

    def _doubt(self, estimate: Estimate) -> Host:
        """Of each problem, on the scale of a short series."""
        return np.bincount(self.estimator.course.owner, estimate.doubt) / self._growth**0.5

    def _overlooked(self, theta: Theta, here: Estimate, wanted: Mask) -> tuple[Mask, Host]:
        """Whether a blind particle filter finds more mass than the draws did, as around another mode; and where.

        It runs again and again until that is clear either way, or its time is up.
        """
        course, batch, own = self.estimator.course, self.task.batch, here.covariance[:, 0, 0]
        mode, used = dataclasses.replace(self.estimator.modes[1], pilot=theta), (course.sign > 0) & ~course.given
        allowed = _OVERLOOKED + 2 * np.abs(mode.laplace - self.finest.laplace)  # It has the error in time of one tape.
        sums, variances, unclear = np.full(len(used), -np.inf), np.zeros(len(used)), wanted
        runs, most = np.zeros(len(used)), np.clip(_BLIND_WORK // mode.proposal.costs[wanted].sum(), 1, _MOST_RUNS)
        for run in range(int(most)):
            blind, rows = filtered(mode, (*self.estimator.key, _BLIND + run), True, unclear), unclear[course.owner]
            sums[rows] = np.logaddexp(sums, np.logaddexp.reduce(blind.log_weights, axis=1))[rows]
            variances[rows] += _CORRELATED / blind.effective[rows]
            runs += rows
            table = np.column_stack([sums - np.log(runs * PARTICLES) - here.value[:, 0], variances / runs**2])
            excess, variance = self._by_transition(np.where(used[:, None], table, 0.0))
            beyond, noise = batch.total(excess) - allowed, batch.total(variance)
            missed = wanted & (beyond > SIGNIFICANT * np.sqrt(noise + own))
            if not (unclear := unclear & ~missed & (beyond > -np.sqrt(noise))).any():
                break
        return missed, excess

    def _worst(self, problem: int, amounts: Host) -> str:
        own = self.rows[self.task.batch.rows(problem)]
        worst = own[np.argsort(-amounts[own])[:_NAMED]]
        return ", ".join(self.row_name(row) for row in np.sort(worst[amounts[worst] > 0]).tolist())

    def _degenerate(self, problem: int, doubts: Host) -> str:
        return (
            f"The weights of the paths degenerate, most of all at {self._worst(problem, doubts)}. The hidden path may "
            "have several modes there, or be chaotic between rows. Check those rows for an outlier, or fit a stretch "
            "with closer rows. For one state, sam.Latent serves such data."
        )

    def _other_modes(self, problem: int, excess: Host) -> str:
        return (
            f"The hidden path has other modes than the one that was followed, as shows most at "
            f"{self._worst(problem, excess)}. Rule them out with an interval for a state, a first law or another "
            "observed column. For one state, sam.Latent serves such data."
        )
