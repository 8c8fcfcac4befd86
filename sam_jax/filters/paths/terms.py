"""The estimator over whole paths as a `LogDensity`: its terms, their scores and their measured errors."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import LogDensity, Terms
from sam_jax.errors import ModelError
from sam_jax.filters.paths.allowances import noisy_error
from sam_jax.filters.paths.estimator import BLOCK, RICHARDSON, Estimate, Estimator
from sam_jax.filters.paths.modes import Mode
from sam_jax.models.systems.system import require_system

LOOSE = "The first rows hardly determine the hidden states that have no first law."
FIRST_LAW = "Give each such state one, as in L(0) ~ LogNormal(10, 1), or estimate it, as in L(0) = L0."

_LONG = 500  # In a longer series the errors of ℓ may grow as the root of the rows, so that the work is in proportion.
_CURVATURE_SHARE = 4  # The curvature is read from one in so many blocks, or from fewer in a longer series.
_CHEAP = 300.0  # Or from as many as cost so many milliseconds, which an ill-conditioned one needs.
_ROUNDING = 1e-12  # Of ℓ. It also tells an error that was measured from one that was not, which is 0.
_NOISIER = 8.0  # ℓ is no longer resolved once it has this many times the variance that it began with.


@dataclasses.dataclass(frozen=True, eq=False)
class PathTerms(LogDensity):
    """All transitions of a task. `finest` gives the mode on the tape that measures the error of the estimator's two.

    A first round is only `searching`. Nothing of it is reported, so it takes its curvature and its numerical error from
    Laplace's approximation, which needs no draws.
    """

    estimator: Estimator
    finest: Mode
    searching: bool
    _kept: dict[bytes, Estimate] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def name(self) -> str:
        return "paths"

    @cached_property
    def _transitions(self) -> Host:
        """That to which each row of the course adds."""
        return self.task.batch.starts[self.estimator.course.owner] + self.estimator.course.term

    def _by_transition(self, of_rows: Host) -> Host:
        """With the transitions last."""
        return np.array([np.bincount(self._transitions, column, len(self.rows)) for column in np.atleast_2d(of_rows.T)])

    @cached_property
    def _log_slopes(self) -> Host:
        course = self.estimator.course
        cells = course.gaps.y * (course.gaps.seen & ~course.conditions) * require_system(self.task.model)._parts.logged
        return -self._by_transition(cells.sum(axis=1) * course.counts)[0]

    def _estimate(self, theta: Theta, active: Mask, finer: bool = False) -> Estimate:
        """The last two are kept, since a round is measured and reviewed where it ended."""
        if (key := bytes([finer]) + active.tobytes() + theta[active].tobytes()) not in self._kept:
            own = self.estimator
            check = dataclasses.replace(own, modes=(own.modes[1], self.finest), window=2 * own.window)
            self._kept[key] = (check if finer else own).estimate(theta, active)
            while len(self._kept) > 2:
                del self._kept[next(iter(self._kept))]
        return self._kept[key]

    @cached_property
    def _first_variance(self) -> Host:
        return np.full(len(self.task.batch), np.nan)

    def _lost(self, variance: Host, active: Mask) -> Mask:
        """Whether θ has left the frozen path so far behind that an optimiser would climb the noise."""
        first = self._first_variance
        first[active & np.isnan(first)] = variance[active & np.isnan(first)]
        return variance > _NOISIER * np.maximum(first, self.task.llf_tol**2)

    @property
    def _growth(self) -> Host:
        return np.maximum(self.task.per_fit(self.task.batch.sizes) / _LONG, 1.0)

    @property
    def _curvature_blocks(self) -> int:
        every = self.estimator.blocks
        needed = max(every / _CURVATURE_SHARE / self._growth.min(), _CHEAP / self._work, 1)
        return 0 if self.searching else min(int(needed), every)

    @np.errstate(invalid="ignore")
    def _nearby(self, here: Estimate, thetas: Host, active: Mask) -> list[Host]:
        """The values at all θ but the first. They serve a curvature, for which some of the draws are enough."""
        own, blocks = self.estimator, self._curvature_blocks

        def value(theta: Theta) -> Host:
            return own.estimate(theta, active, blocks).value if blocks else own.laplace(theta, active)

        base = here.value if blocks == own.blocks or len(thetas) == 1 else value(thetas[0])
        return [here.value + value(theta) - base for theta in thetas[1:]]

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        rows, size, batch = self.rows[active[self.problems]], thetas.shape[2], self.task.batch
        if not len(rows):
            return iter(())
        here = self._estimate(thetas[0], active)
        values = [here.value, *self._nearby(here, thetas, active)]
        lost = self._lost(here.covariance[:, 0, 0], active)[self.problems]
        errors = np.zeros((1 + size * size + size, len(self.rows)))
        covariance = here.covariance
        errors[:, batch.starts] = np.vstack(
            [covariance[:, 0, 0], covariance[:, 1:, 1:].reshape(len(batch), -1).T, here.bias.T]
        )
        tables = [np.vstack([self._by_transition(value), errors]) for value in values]
        for table in tables:
            table[0] += self._log_slopes + np.where(lost, np.nan, 0.0)
        return self.terms_of([table[:, rows] for table in tables], active, size)

    def hessians(self, theta: Theta, active: Mask) -> Host:
        raise ModelError(
            'A nonlinear system takes no hessian="autodiff". Leave it out, or apply jax.hessian to '
            "sam.make_log_likelihood."
        )

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        if self.estimator.loose.any():
            raise ModelError(f"{LOOSE} So the likelihood given them is no function of θ alone. {FIRST_LAW}")
        total, log_slopes = self.estimator.traced(), self.task.batch.total(self._log_slopes)
        return lambda theta: total(theta) + log_slopes

    @np.errstate(invalid="ignore")
    def _change(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """What finer strides and longer windows add to each transition's term and scores, and its influence."""
        own = self._estimate(theta, wanted)
        if self.searching:
            heights = [mode.heights for mode in (*self.estimator.modes, self.finest)]
            change = np.where(self.estimator.course.sign > 0, RICHARDSON @ np.diff(heights, axis=0), 0.0)
            return self._by_transition(change), 0 * own.influence
        finer = self._estimate(theta, wanted, finer=True)
        return self._by_transition(finer.value - own.value), finer.influence - own.influence

    @np.errstate(all="ignore")
    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """Each term takes a share of its problem's error."""
        batch, value = self.task.batch, self._by_transition(self._estimate(theta, wanted).value)[0] + self._log_slopes
        (change, *_), influence = self._change(theta, wanted)
        total = noisy_error(batch.total(change), np.linalg.norm(influence[:, 0], axis=1)) + _ROUNDING
        error = (np.abs(change) + 1e-300) * (total / batch.total(np.abs(change) + 1e-300))[batch.owner]
        return value + change, np.where(wanted[batch.owner], np.nan_to_num(error, nan=np.inf, posinf=np.inf), 0.0)

    def caveat(self, total: float, errors: Host) -> str:
        return (
            f"The grid in time leaves a numerical error of {total:.1g} in the log-likelihood, most of it in "
            f"{self.row_name(int(np.argmax(errors)))}. The system may be stiff or chaotic there, or a state near the "
            "end of its interval. Unless it is chaotic, add rows without values there, which shortens the steps."
        )

    @property
    def _work(self) -> float:
        """Of one block of the dearest fit."""
        return float(self.task.per_fit(self.estimator.modes[0].proposal.costs).max())

    @property
    def costs(self) -> Host:
        return self.estimator.modes[0].proposal.costs * self.estimator.blocks

    @property
    def evaluations_a_step(self) -> float:
        return 1 + len(self.task.model.param_names) * self._curvature_blocks / self.estimator.blocks

    @property
    def draws(self) -> Host:
        return np.full(len(self.rows), self.estimator.blocks * BLOCK)
