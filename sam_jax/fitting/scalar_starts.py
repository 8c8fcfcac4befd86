"""Starts for the exact fit: the maxima of Euler's likelihood, in closed form or by a search over the data's scales."""

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.errors import ModelError
from sam_jax.fitting.candidates import Scales, candidates
from sam_jax.fitting.cheap import EulerSample, Evidence, sigma_at, thinned
from sam_jax.fitting.search import CHAINS, TIE, Ends, adapted, climbed, distinct, screened, searched
from sam_jax.models.base import Model, named_params
from sam_jax.models.checks import check_coefficients
from sam_jax.models.dimensions import dimensions
from sam_jax.models.groups import Groups
from sam_jax.numerics.indexing import mask_of, take
from sam_jax.numerics.tolerances import RIVAL, SEARCHED_ROWS
from sam_jax.optimize.space import Space

_CANDIDATES = 1000  # Random parameters that are screened at once.
_SCREENED = 120  # The transitions that judge the candidates.
_FAR = 1.5  # A start is far off if Euler's fit from it gains this for each transition.
_EULERS_ERROR = 0.05  # For each transition. It widens the margin within which a lower maximum may be the best.
_MOST_RELAXATIONS = 2.0  # In a typical step of a start. The data show little of any faster process.
_SPEEDS = np.array([0.1, 1 / 3, 3.0, 10.0])  # Factors on all rates.


def find_starts(model: Model, evidence: Evidence, space: Space, known: Host) -> Theta:
    """One row for each start, the best first. They lie inside the box, and keep what is not NaN in `known`."""
    if guess := model.guess(evidence.data):
        theta = np.where(np.isnan(known), [guess[name] for name in model.param_names], known)
        low, high = np.array(space.edges).T
        if np.all((low < theta) & (theta < high)):
            return space.clip([theta])
    return euler_starts(model, evidence, space.with_free(np.isnan(known)), known)


def nearer_start(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host:
    """`theta`; or if it lies so far off that no exact likelihood could serve there, the approximate fit from it."""
    sample = _sample(model, evidence, SEARCHED_ROWS)
    starts = np.tile(theta, (CHAINS, 1))
    ends = climbed(sample, starts, space)
    is_far = ends.value[0] > sample.evaluate(starts).value[0] + _FAR * min(len(evidence.data.dt), SEARCHED_ROWS)
    return ends.theta[0] if is_far else theta


def euler_starts(model: Model, evidence: Evidence, space: Space, known: Host) -> Theta:
    """Fit the diffusion with no drift, then the drift under that diffusion, then both together.

    A model with two rates has a second maximum where they change places, so those are tried too. And a
    formula is as a rule written for positive rates, so a maximum with a negative one gets a rival without any.
    """
    rng = np.random.default_rng(0)
    few = _sample(model, evidence, _SCREENED)
    many = _sample(model, evidence, SEARCHED_ROWS)
    margin = RIVAL + _EULERS_ERROR * min(len(evidence.data.dt), SEARCHED_ROWS)

    def best(base: Host, vary: Host, space: Space = space) -> Host:
        """The best candidates that differ from `base` in the parameters that `vary`, and the plain one."""
        rounds = 1 if vary.sum() < 3 else 4
        pool = np.where(vary, candidates(rng, model, evidence, space, rounds * _CANDIDATES), base)
        chains = screened(pool, few.values(pool, many.drift))
        return np.vstack([chains[:-1], pool[0]])

    many.drift = 0.0
    noise = _finite(climbed(many, best(known, space.free), space), model, evidence, margin).theta[0]
    vary = space.free & ~(np.diagonal(many.evaluate(np.tile(noise, (CHAINS, 1))).outer[0]) > 0)
    many.drift = 1.0
    ends = _finite(searched(many, lambda: best(noise, vary), space), model, evidence, margin)
    starts = [*ends.theta]
    rate = dimensions(model).rate
    is_rate = rate is not None and rate != 0
    signed = vary & is_rate & (space.low < 0) & (space.high > 0)
    if signed[starts[0] < 0].any():
        positive = space.with_positive(signed)
        rival = climbed(many, best(noise, vary, positive), positive)
        if (close := rival.arrived & (rival.value > ends.value[0] - RIVAL)).any():
            starts.append(distinct(take(rival, close)).theta[0])
    exchangeable = space.free & ~np.isin(
        model.param_names, [*model.parameters.for_each_element(model.parameters.arrays)]
    )
    for pair in [pair for pair in dimensions(model).like_rates() if exchangeable[pair].all()][:3]:
        exchanged = starts[0].copy()
        exchanged[pair] = starts[0][pair[::-1]]
        if all(np.diff(theta[pair]) * np.diff(exchanged[pair]) < 0 for theta in starts):
            # It does not climb on from there, since Euler's likelihood may lack a maximum in that order.
            chains = best(space.clip(exchanged), vary & ~mask_of(pair, len(vary)))
            other = distinct(adapted(many, chains, space, pair))
            starts += [other.theta[0]] if TIE < abs(other.value[0] - ends.value[0]) < np.inf else []
    return np.array([_not_too_fast(model, evidence, space, theta) for theta in starts])


def _finite(ends: Ends, model: Model, evidence: Evidence, margin: float) -> Ends:
    """The distinct maxima."""
    if not np.isfinite(ends.value).any():
        params = named_params(model, np.append(ends.theta[-1], evidence.inputs[:-1, 0]))
        check_coefficients(model, params, np.concatenate(evidence.data[:2]))
        raise ModelError("No parameters were found at which the model is finite on the data. Pass a start.")
    return distinct(ends, margin)


def _not_too_fast(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host:
    """On long steps Euler's fit may run off to any speed. Far out there the exact likelihood is flat, and no guide."""
    rate = dimensions(model).rate
    v, w, dt = evidence.data
    if rate is None or model.inputs or (rate[~space.free] != 0).any():
        return theta
    relaxations = float(sigma_at(model, theta, np.median(v))) ** 2 * np.median(dt) / (2 * np.var([v, w]))
    return space.clip(theta * min(_MOST_RELAXATIONS / relaxations, 1.0) ** rate)


def _sample(model: Model, evidence: Evidence, size: int) -> EulerSample:
    return EulerSample(model, thinned(evidence, size, Scales.of(evidence.data).rate), size)


def other_speeds(groups: Groups, space: Space, first: Host) -> Theta:
    """For a fit whose first start led to no maximum: that start, with the process faster and slower.

    On long steps Euler's likelihood is a poor guide to its speed.
    """
    rate = dimensions(groups.model.dynamics).rate
    powers = np.append([] if rate is None else rate, 0 * first)[groups.originals]
    starts = np.where(space.free, space.clip(first * _SPEEDS[:, None] ** powers), first)
    low, high = np.array(space.edges).T
    return starts[((low < starts) & (starts < high)).all(axis=1) & (starts != first).any(axis=1)]
