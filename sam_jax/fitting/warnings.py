"""The warnings of a fit: each names a cause and a remedy."""

from collections.abc import Sequence

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.fitting.edges import edges_of, process_noise, unbounded_taus
from sam_jax.models.base import named_params, params_on
from sam_jax.models.cycles import LEAST_TURN, least_turn, slow_turn
from sam_jax.models.first_law import V0
from sam_jax.models.groups import Groups
from sam_jax.models.latent import TAU
from sam_jax.models.scalar import innermost, substituted_part
from sam_jax.numerics.scales import REAL, from_line, to_line
from sam_jax.numerics.tolerances import WITHIN_A_STEP
from sam_jax.optimize.space import Space
from sam_jax.optimize.step import Status
from sam_jax.optimize.uncertainty import Uncertainty

WEAK = 5.0
"""A standard error of a logarithm above this gives an interval of eight orders of magnitude, which says nothing."""

_WEAK_IN_A_TREND = 0.5
"""Under a trend, an estimate within two standard errors of the edge of its space cannot be told from it."""


_NAMED = 12
"""A warning lists so many parameters."""


_FORGOTTEN = 4.0  # After so many relaxation times, 2% of a value is remembered.
_UNFELT = 0.3  # A series that lasts fewer relaxation times cannot be told from a random walk.

_WHY = {
    Status.RUNNING: "the optimiser ran out of steps",
    Status.NO_MAXIMUM: "the likelihood has no maximum inside the parameter space, or is flat",
    Status.STALLED: "no step raised the likelihood further",
    Status.NOISY: "the Monte Carlo error stayed too large to place a maximum",
    Status.MOVED: "the estimate was still moving when the limit on work was met",
}

DENSITY_FAILED = (
    "The fit did not converge: the likelihood could not be computed accurately where the optimiser went, so no "
    "log-likelihood and no standard errors are given. That is a limit of the method, and says nothing about the data. "
    "Try another start, or the default method with no draws given."
)


def unidentified(groups: Groups, errors: Uncertainty, k: int, status: Status, space: Space, values: Host) -> Host:
    """The parameters of problem k for which no interval should be trusted.

    Besides those without a standard error, these are the ones that cannot be told from the edge of
    their space when the fitted drift has one sign on all the data: a trend, not a reversion.
    """
    relative = np.where(space.logarithmic, errors.relative[k], 0.0)
    weak = relative > WEAK
    model = groups.model
    has_one_drift = model.dynamics is model and groups.pooled and not (model.dim or model.inputs)
    if has_one_drift and (relative > _WEAK_IN_A_TREND).any():
        params = dict(zip(model.param_names, errors.theta[k], strict=True))
        drift = np.asarray(model.drift(np.quantile(values, np.linspace(0, 1, 21)), params))
        if (drift > 0).all() or (drift < 0).all():
            weak = errors.relative[k] > _WEAK_IN_A_TREND
    if status == Status.NO_MAXIMUM and not (errors.loose[k] | weak).any():
        return space.free
    return space.free & (errors.loose[k] | (weak & ~errors.held[k]))


def listed(names: Sequence[str], values: Host, digits: int = 4) -> str:
    """Parameters as a message lists them."""
    shown = [f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=True)]
    return ", ".join(shown[:_NAMED]) + (f" and {len(shown) - _NAMED} more" if len(shown) > _NAMED else "")


def unvouched_maximum(names: Sequence[str], theta: Host) -> str:
    """The warning where a climb went higher than the estimate, to a likelihood that is too rough to be reported."""
    return (
        f"This may not be the highest maximum. Another start led to {listed(names, theta, digits=3)}, where the "
        "likelihood seems higher but could not be computed accurately. Try a start near there, or fix a parameter."
    )


def fit_warnings(
    groups: Groups,
    errors: Uncertainty,
    k: int,
    status: Status,
    loose: Host,
    on_edge: Host,
    shortfall: float,
    mc_tol: float,
    searched: bool,
) -> list[str]:
    """What is wrong with the maximum of problem k."""

    def named(flags: Host) -> str:
        return listed(np.array(groups.param_names)[flags].tolist(), errors.theta[k][flags])

    sentences = []
    diverging = loose & ~errors.held[k]
    if status != Status.CONVERGED:
        remedy = "Simplify the model." if status == Status.NO_MAXIMUM else "Try another start, optimizer or model."
        remedy = remedy if searched else "Only the given start was tried. Leave it out, so that several are."
        sentences.append(f"The fit did not converge: {_WHY[status]}. {remedy}")
    if diverging.any():
        sentences.append(
            f"Not identified, or heading for a bound of the parameter space: {named(diverging)}. The data do not pin "
            "this down, as with a trend under a mean-reverting model or with steps too long to show the dynamics, "
            "so no interval is given. Fix a parameter, or use a simpler model."
        )
    if (bounded := errors.held[k] & ~on_edge).any():
        sentences.append(
            f"At a bound: {named(bounded)}. The likelihood rises beyond it, so the standard errors do not "
            "have their usual meaning. Widen the bounds."
        )
    if not errors.definite[k]:
        sentences.append(
            "The curvature of the log-likelihood is not positive definite, so some standard errors do not exist. "
            "Fix a redundant parameter, or try another start."
        )
    if np.isnan(errors.mc_se[k]).any():
        sentences.append("The Monte Carlo error cannot be estimated from one draw. Use draws=2 or more.")
    elif shortfall > 1:
        ratio = np.fmax(errors.mc_se[k], np.abs(errors.bias[k])) / errors.bse[k]
        worst = int(np.argmax(np.where(errors.loose[k], 0.0, np.nan_to_num(ratio))))
        sentences.append(
            f"The Monte Carlo tolerance was missed: the error or bias of {groups.param_names[worst]} is "
            f"{ratio[worst]:.2g} standard errors, above mc_tol = {mc_tol:g}. Pass about {shortfall:.2g} times as "
            "many draws, or a larger mc_tol."
        )
    return sentences


def outside_space(groups: Groups, theta: Host, seen: Observations) -> list[str]:
    """A warning for each substituted parameter whose formula leaves its interval on the data."""
    if (model := substituted_part(groups.model)) is None:
        return []
    each = theta[groups.of_series(seen.series_of_terms)].T
    inputs = np.stack([seen.inputs(model.inputs, share) for share in WITHIN_A_STEP], axis=1)
    inner, p = innermost(model, named_params(model, [*each, *inputs]))
    sentences = []
    for name, (low, high) in inner.param_bounds.items():
        values = np.broadcast_to(p[name], inputs.shape[1:])
        if (bad := np.argwhere(~((low <= values) & (values <= high)).T)).size:
            sentences.append(
                f"The formula for {name} gives {values[tuple(bad[0, ::-1])]:.3g} in {seen.transition_name(bad[0, 0])}, "
                f"outside its interval ({low:g}, {high:g}). The likelihood is that of the equation as it stands. "
                "To keep it inside, use a form such as exp(...)."
            )
    return sentences


def slow_cycle(groups: Groups, theta: Host, seen: Observations, space: Space) -> list[str]:
    """A warning if a sine or cosine of `t` hardly turns over the data, as when t is in years and the cycle in hours."""
    if seen.segments is None or not len(seen.segments.end) or not space.free.any():
        return []
    turn = least_turn(groups.model, groups.first_series(theta, seen), seen)
    return [slow_turn(turn, seen)] if turn < LEAST_TURN else []


def edge_warnings(groups: Groups, on_edge: Host, unbounded: bool) -> list[str]:
    """What the data show by a maximum on an edge."""
    names = np.array(groups.param_names)
    edges = edges_of(groups)
    of_process = process_noise(groups)
    if unbounded:
        return [
            "The fit did not converge: with v0 estimated, the likelihood grows without bound as "
            f"{', '.join(names[on_edge & ~of_process])} (τ) falls to 0, and no inner maximum was found. "
            'Use initial="diffuse" or "stationary", or fix tau.'
        ]
    between = groups.stand_for(groups.model.parameters.spreads)
    kinds = {
        groups.model.noise.without_it: ~of_process & ~between,
        "no noise in the process, so the state follows its drift alone": of_process,
        "no more difference between the series than chance gives": between,
    }
    return [
        f"The maximum is at {listed(names[which].tolist(), edges[which])}: the data show {meaning}. The other standard "
        f'errors hold given that. {names[which][0]} itself has none, and profile("{names[which][0]}") gives its '
        f"{'lower' if edges[which][0] else 'upper'} limit."
        for meaning, kind in kinds.items()
        if (which := on_edge & kind).any()
    ]


def limiting_reversion(groups: Groups, theta: Host, seen: Observations) -> list[str]:
    """For a hidden state, the simpler model if the fitted one reverts at once, or not at all."""
    model = groups.model
    steps = seen.steps[seen.steps > 0]
    states = model.noise.as_states(seen.values, seen.columns)
    if not model.parameters.edges or states is None or model.dim:
        return []
    space = model.dynamics.state_space
    if not (states := states[(states > space[0]) & (states < space[1])]).size:
        return []
    z = to_line(np.quantile(states, np.linspace(0.1, 0.9, 9)), space, np)
    v, slope = from_line(z, space, np)
    p = params_on(model, groups.first_series(theta, seen), seen)
    rate = -(np.asarray(model.drift(v, p)) / slope) @ (z - z.mean()) / np.sum((z - z.mean()) ** 2)
    if rate * np.median(steps) > _FORGOTTEN:
        return [
            "The state reverts so fast that it forgets each value before the next. llf is the limit for independent "
            "draws from its stationary law, which is the simpler model. Only closer observations can show the rate."
        ]
    walk = "BrownianMotion" if space == REAL else "GeometricBrownianMotion"
    if abs(rate) * np.bincount(seen.series, seen.steps).max() < _UNFELT:
        return [
            f"The data show no reversion to a mean. llf is the limit without any, and a random walk such as {walk} is "
            "the simpler model."
        ]
    return []


def unbounded_warning(groups: Groups, space: Space, seen: Observations) -> list[str]:
    if not unbounded_taus(groups, seen).any():
        return []
    if all((groups.stand_for([name]) & space.free).any() for name in (TAU, V0)):
        return [
            "With v0 estimated, the likelihood grows without bound as tau (τ) falls to 0. This is the inner maximum. "
            'initial="diffuse" has no such fault.'
        ]
    return []
