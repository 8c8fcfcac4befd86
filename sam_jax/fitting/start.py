"""Starts for the exact fit: the maxima of Euler's likelihood, in closed form or by a search over the data's scales."""

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError
from sam_jax.fitting.candidates import Scales, candidates
from sam_jax.fitting.cheap import EulerSample, Evidence, StationarySample, sigma_at, thinned
from sam_jax.models.base import Model, named_params
from sam_jax.models.checks import check_coefficients, diffusion_parameters
from sam_jax.models.dimensions import dimensions
from sam_jax.models.scalar import require_scalar
from sam_jax.optimize.evaluation import Objective
from sam_jax.optimize.newton import Optimum, newton
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status, Stopping

ROUGH_STOPPING = Stopping(0.1, slack=1.0, max_steps=40, rough=True)
"""Euler's own bias is larger than a tenth of a standard error, so a finer start would be no better."""

_CANDIDATES = 1000  # Random parameters that are screened at once.
_CHAINS = 8  # The best of them, which climb side by side.
_SCREENED = 120  # The transitions that judge the candidates.
_REFINED = 1000  # The transitions that the chains climb on.
_TIE = 0.05  # Chains this close in log-likelihood have found one maximum, or mirror images of it.
_FAIR_STEPS = 10  # Once most chains agree, the others get this many steps in all to beat them.

_MOST_RELAXATIONS = 2.0  # In a typical step of a start. The data show little of any faster process.
_MOST_EXCHANGES = 3  # Pairs of rates that change places: all those of three rates.
_FAR = 1.5  # A start is far off if Euler's fit from it gains this for each transition.
_MOST_STARTS = 3  # So many distinct maxima go on to the exact likelihood.
_MARGIN = 10.0  # They lie within this of the best,
_MARGIN_A_TRANSITION = 0.05  # plus this for each transition, since Euler's own error grows with the series.


def find_starts(model: Model, evidence: Evidence, space: Space, known: Host) -> Theta:
    """One row for each start, the best first. They lie inside the box, and keep what is not NaN in `known`."""
    if (guess := guessed(model, evidence.data, space, known)) is not None:
        return guess[None]
    return searched(model, evidence, Space(space.edges, np.isnan(known), space.low, space.high), known)


def guessed(model: Model, data: Transitions, space: Space, known: Host) -> Host | None:
    """The model's own start, if that lies in the parameter space. `known` is NaN where it is wanted."""
    with np.errstate(all="ignore"):
        guess = model.guess(data)
    if guess is not None:
        theta = np.where(np.isnan(known), [guess[name] for name in model.param_names], known)
        low, high = np.array(space.edges).T
        if np.all((low < theta) & (theta < high)):
            return np.clip(theta, space.low, space.high)
    return None


def nearer_start(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host:
    """`theta`; or if it lies so far off that no exact likelihood could serve there, the approximate fit from it."""
    sample = _sample(model, evidence, _REFINED)
    chains = _climbed(sample, np.tile(theta, (_CHAINS, 1)), space)
    is_far = chains.gain[0] > _FAR * min(len(evidence.data.dt), _REFINED)
    return chains.evaluation.theta[0] if is_far else theta


def searched(model: Model, evidence: Evidence, space: Space, known: Host) -> Theta:
    """Fit the diffusion with no drift, then the drift under that diffusion, then both together.

    A model with two rates has a second maximum where they change places, so those are tried too. And a
    formula is as a rule written for positive rates, so a maximum with a negative one gets a rival without any.
    """
    rng, few, many = np.random.default_rng(0), *(_sample(model, evidence, size) for size in (_SCREENED, _REFINED))

    def best(base: Host, vary: Host, drift: float, rounds: int = 1, space: Space = space) -> Host:
        """The best distinct candidates that differ from the rows of `base` in the parameters that `vary`."""
        drawn = candidates(rng, model, evidence, space, rounds * _CANDIDATES)
        pool = np.where(vary, drawn, np.resize(base, drawn.shape))
        values = np.concatenate([few.values(part, drift) for part in np.split(pool, rounds)])
        values = np.where(np.isfinite(values), values, -np.inf)
        _, distinct = np.unique(-np.maximum(values, -1e100).round(6), return_index=True)
        chains = pool[np.resize(distinct, _CHAINS)]
        chains[-1] = pool[0] if drift else chains[0]
        return chains

    many.drift = 0.0
    noise = _distinct(_climbed(many, best(known, space.free, 0.0), space), model, evidence)[0]
    in_noise = np.diagonal(many.evaluate(np.tile(noise, (_CHAINS, 1))).outer[0]) > 0
    vary = space.free & ~in_noise
    many.drift = 1.0
    climbs = _climbed(many, best(noise, vary, 1.0, 1 if vary.sum() < 3 else 4), space)
    starts = [*_distinct(climbs, model, evidence)]
    rate = dimensions(model).rate
    if (signed := vary & (space.low < 0) & (space.high > 0) & (rate is not None and rate != 0))[starts[0] < 0].any():
        edges = tuple(
            (0.0, high) if flag else (low, high) for flag, (low, high) in zip(signed, space.edges, strict=True)
        )
        positive = Space(edges, space.free, np.where(signed, 0.0, space.low), space.high)
        rival = _climbed(many, best(noise, vary, 1.0, 4, positive), positive)
        close = (rival.status == Status.CONVERGED) & (rival.evaluation.value > _top(climbs) - _MARGIN)
        starts += [*rival.evaluation.theta[close][np.argsort(-rival.evaluation.value[close])[:1]]]
    exchangeable = space.free & ~np.isin(model.param_names, [*model._for_each_element(model._arrays)])
    for pair in [pair for pair in dimensions(model).like_rates() if exchangeable[pair].all()][:_MOST_EXCHANGES]:
        exchanged, rest = starts[0].copy(), space.free & ~np.isin(np.arange(len(known)), pair)
        exchanged[pair] = starts[0][pair[::-1]]
        if any(np.diff(theta[pair]) * np.diff(exchanged[pair]) >= 0 for theta in starts):
            continue
        # Only the other parameters adapt, since Euler's likelihood may lack a maximum in that order.
        chains = best(np.clip(exchanged, space.low, space.high), rest & vary, 1.0)
        adapted = _climbed(many, chains, Space(space.edges, rest, space.low, space.high))
        if not (abs(_top(adapted) - _top(climbs)) < _TIE or _top(adapted) == -np.inf):
            starts.append(_distinct(adapted, model, evidence)[0])
    return np.array([_not_too_fast(model, evidence, space, theta) for theta in starts])


def _top(chains: Optimum) -> float:
    return float(chains.evaluation.value.max(where=chains.evaluation.finite, initial=-np.inf))


def _not_too_fast(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host:
    """On long steps Euler's fit may run off to any speed. Far out there the exact likelihood is flat, and no guide."""
    rate, (v, w, dt) = dimensions(model).rate, evidence.data
    if rate is None or model.inputs or (rate[~space.free] != 0).any():
        return theta
    relaxations = float(sigma_at(model, theta, np.median(v))) ** 2 * np.median(dt) / (2 * np.var([v, w]))
    return np.clip(theta * min(_MOST_RELAXATIONS / relaxations, 1.0) ** rate, space.low, space.high)


def stationary_start(model: Model, evidence: Evidence, space: Space, theta: Host) -> Host | None:
    """`theta` with the drift whose stationary law suits the values best, if the model has one."""
    if not model._is_plain:
        return None
    space = Space(space.edges, space.free & ~diffusion_parameters(model), space.low, space.high)
    drawn = candidates(np.random.default_rng(0), model, evidence, space, _CHAINS - 1)
    chains = np.concatenate([theta[None], np.where(space.free, drawn, theta)])
    climbs = _climbed(StationarySample(require_scalar(model, "A stationary law"), evidence, _REFINED), chains, space)
    usable = climbs.evaluation.finite & (climbs.status == Status.CONVERGED)
    return climbs.evaluation.theta[usable][np.argmax(climbs.evaluation.value[usable])] if usable.any() else None


def _sample(model: Model, evidence: Evidence, size: int) -> EulerSample:
    return EulerSample(model, thinned(evidence, size, Scales.of(evidence.data).rate), size)


def _climbed(sample: Objective, chains: Host, space: Space) -> Optimum:
    stop = ROUGH_STOPPING._replace(settled=_most_chains_agree)
    return newton(sample, chains, np.ones(_CHAINS, bool), space, stop)


def _most_chains_agree(steps: int, values: Host, converged: Host) -> bool:
    """Whether most chains agree on the highest value, and the others have had a fair time to beat it."""
    values = np.where(np.isfinite(values), values, -np.inf)
    return steps >= _FAIR_STEPS and np.mean(converged & (values > values.max() - _TIE)) > 0.5


def _distinct(chains: Optimum, model: Model, evidence: Evidence) -> Theta:
    """The best point that the chains reached, and the other maxima within the margin."""
    theta, value = chains.evaluation.theta, np.where(chains.evaluation.finite, chains.evaluation.value, -np.inf)
    if not np.isfinite(value).any():
        params = named_params(model, np.append(theta[-1], evidence.inputs[:-1, 0]))
        check_coefficients(model, params, np.concatenate(evidence.data[:2]))
        raise ModelError("No parameters were found at which the model is finite on the data. Pass a start.")
    margin = _MARGIN + _MARGIN_A_TRANSITION * min(len(evidence.data.dt), _REFINED)
    arrived = chains.status == Status.CONVERGED
    waiting, chosen = (value > value.max() - _TIE) | (arrived & (value > value.max() - margin)), list[int]()
    # Among equally good maxima, take the one with positive and small parameters.
    order = np.lexsort((np.abs(np.log(np.abs(theta) + 1e-300)).sum(axis=1), (theta < 0).sum(axis=1)))
    while waiting.any() and len(chosen) < _MOST_STARTS:
        tied = waiting & (value > value[waiting].max() - _TIE)
        chosen.append(order[tied[order]][0])
        waiting &= value < value[tied].min() - _TIE
    return theta[chosen]
