"""A diffusion that is observed exactly: ℓ(θ) = Σᵢ log p(wᵢ | vᵢ; θ), over the transitions until any absorption."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.filters.laws import KnownStates, Path
from sam_jax.likelihoods.family import Family, require_enough
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.problems import Problems
from sam_jax.models.base import Model, with_first_inputs
from sam_jax.models.boundaries import on_boundary, touches_boundary
from sam_jax.models.checks import absorbed_values, check_state_space


def after_absorption(model: Model, theta: Host, observations: Observations, method: Method) -> Host:
    """Whether each transition starts on an absorbing end. Its outcome is then certain, and needs no method."""
    if not method.general and (pieced := observations.pieced).any():
        raise DataError(
            f"An input changes within {observations.transition_name(int(np.argmax(pieced)))}, on a row whose value is "
            f"missing. Only the default method follows that, for a scalar model and with no draws given. Use it, or "
            "remove the row, so that the input before it holds on."
        )
    item = with_first_inputs(model, theta, observations)
    absorbed = absorbed_values(model, item, observations.values, observations.where, observations.fresh)
    touching = touches_boundary(model, observations.transitions)
    if touching.any() and not method.general:
        raise DataError(
            f"The process is on a boundary in {observations.transition_name(int(np.argmax(touching)))}, which "
            f'method="{method.name}" cannot serve. Use the default method, with no draws given.'
        )
    return absorbed[observations.ends - 1]


def until_absorption(model: Model, theta: Host, observations: Observations, method: Method) -> Observations:
    """The observations of a fit, without the transitions that stay on an absorbing end."""
    stuck = after_absorption(model, theta, observations, method)
    v, w, _ = observations.transitions
    if stuck.any() and (leaving := stuck & (v != w)).any():
        first = int(np.argmax(leaving))
        raise DataError(
            f"The boundary at {v[first]:g} absorbs, but {observations.transition_name(first)} leaves it. Split the "
            'series there if a new one begins, or choose a "reflecting" boundary with model.with_boundaries.'
        )
    return observations.only(~stuck)


class Markov(Family):
    def check_series(self, model: Model, seen: Observations, unknowns: int) -> None:
        data = seen.transitions
        require_enough(len(data.dt), "transitions", unknowns)
        if unknowns and (data.v == data.w).all(axis=0).any():
            raise DataError("The series is constant, which no diffusion is. Check that it is the right column.")
        check_state_space(model, seen.values, seen.where, closed=True)
        inside = np.sum(~on_boundary(model, data.v))
        require_enough(inside, f"transitions that start inside the state space of {model.name}", unknowns)

    def state_laws(self, problems: Problems, theta: Host) -> Path:
        return Path(*[KnownStates(problems.members[0].values)] * 3)
