"""The one search for starts: a multistart of Fisher's scoring on a cheap likelihood.

1. Many random candidates are screened by the value of that likelihood.
2. The best few climb it side by side, until two agree on the maximum.
3. The distinct maxima become the starts of the exact fit.

Each kind of model brings its candidates and its cheap likelihood. That is Euler's for a scalar model, on a likely
path if it is noisy, and Kalman's filter or the extended one for a system.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask, Theta
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.numerics.indexing import all_rows, concatenated, no_rows, take
from sam_jax.numerics.tolerances import RIVAL
from sam_jax.optimize.evaluation import Evaluation, Objective
from sam_jax.optimize.newton import newton
from sam_jax.optimize.quadratic import Quadratic, in_coordinates
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status, Stopping

CHAINS = 8  # So many candidates climb side by side.
TIE = 0.05  # Climbs this close in log-likelihood have found one maximum, or mirror images of it.
UNRESOLVED = 1.0  # A cheap likelihood whose maximum is further from a finer one did not resolve the series.
ROUGH_STOPPING = Stopping(0.04, slack=0.5, max_steps=60, rough=True, prompt=True)
"""That distance leaves 0.001 of the log-likelihood, which is well within a cheap likelihood's own error."""

_ADAPTING_STEPS = 12  # In so many steps, the other parameters adapt to one that was moved.
_MOST_STARTS = 3  # So many distinct maxima go on to the exact likelihood.


QuickFilter = Callable[[Theta], Float[Host, "2 1+params problems cells"]]
"""From some θ to the miss and the variance of each cell that counts, with their derivatives."""


class Scoring(NamedTuple):
    """A filter's likelihood, with Fisher's information for its curvature, which holds far from a maximum too."""

    filter: QuickFilter

    def evaluate(self, theta: Theta, active: Mask, *_: object) -> Evaluation:
        miss, variance = self.filter(theta[active])
        sd = np.sqrt(variance[0])
        z = miss[0] / sd
        slopes = miss[1:] / sd
        widths = variance[1:] / variance[0]
        value = -(z * z / 2 + np.log(sd)).sum(axis=1)
        gradient = (widths * (z * z - 1) / 2 - slopes * z).sum(axis=2).T
        slopes = slopes.swapaxes(0, 1)
        widths = widths.swapaxes(0, 1)
        information = slopes @ slopes.mT + widths @ widths.mT / 2
        found = Evaluation.blank(theta)
        found.value[active] = value
        found.gradient[active] = gradient
        found.outer[active] = information
        return found._replace(full=active, curvature=found.outer)


class Ends(NamedTuple):
    """Where each climb ended."""

    theta: Theta
    value: Host  # It is −∞ where the likelihood was not finite.
    arrived: Mask  # Whether that is a maximum.
    widths: Host  # The standard errors of the logarithms.


def heights(at: Evaluation) -> Host:
    return np.where(at.finite, at.value, -np.inf)


def heights_at(likelihood: Likelihood, theta: Theta) -> Host:
    """ℓ of each fit, or −∞ where it has none."""
    return heights(likelihood.evaluate(theta, likelihood.feasible, no_rows(theta), None))


def screened(pool: Theta, values: Host) -> Theta:
    """The best candidates that differ in their values."""
    values = np.where(np.isfinite(values), values, -1e100).round(6)
    return pool[np.resize(np.unique(-values, return_index=True)[1], CHAINS)]


def climbed(
    objective: Objective, starts: Theta, space: Space, stop: Stopping = ROUGH_STOPPING, active: Mask | None = None
) -> Ends:

    at, status, *_ = newton(objective, starts, all_rows(starts) if active is None else active, space, stop)
    local = Quadratic(*in_coordinates(at, space), space)
    return Ends(at.theta, heights(at), status == Status.CONVERGED, np.where(space.logarithmic, local.errors, 0.0))


def searched(objective: Objective, draw: Callable[[], Theta], space: Space) -> Ends:
    """`draw` gives screened candidates. It is asked up to three times, until two climbs agree on the maximum."""
    ends = climbed(objective, draw(), space)
    for _ in range(2):
        if (ends.value > ends.value.max() - TIE).sum() < 2:
            ends = concatenated([ends, climbed(objective, draw(), space)])
    return ends


def adapted(objective: Objective, starts: Theta, space: Space, held: Any) -> Ends:
    """Some parameters are held where they were moved to, and the others take a few steps."""
    free = space.free.copy()
    free[held] = False
    return climbed(objective, starts, space.with_free(free), ROUGH_STOPPING._replace(max_steps=_ADAPTING_STEPS))


def distinct(ends: Ends, margin: float = RIVAL, widest: float = 3.0) -> Ends:
    """The highest climb, and other maxima within the `margin`. One with a logarithm of the `widest` error is a ridge.

    Of equally high ones, that with positive and small parameters comes first. Two rates may swap with no change in the
    likelihood, so the others count as distinct if several parameters differ in size.
    """
    sizes = np.log(np.abs(ends.theta) + 1e-300)
    top = ends.value.max()
    is_top = ends.value >= top - TIE
    order = np.lexsort((np.abs(sizes).sum(axis=1), (ends.theta < 0).sum(axis=1), -np.where(is_top, top, ends.value)))
    is_rival = ends.arrived & (ends.value > top - margin) & (ends.widths < widest).all(axis=1)
    is_rival[ends.value.argmax()] = True  # A tie may have put another one first, which is no mirror image of it.
    kept = [order[0]]
    for k in order[is_rival[order]]:
        is_apart = (np.abs(sizes[k] - sizes[kept]) > 0.5).sum(axis=1) > 1
        if (is_apart | (np.abs(ends.value[k] - ends.value[kept]) > TIE)).all():
            kept.append(k)
    return take(ends, np.array(kept[:_MOST_STARTS]))
