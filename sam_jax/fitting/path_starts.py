"""Starts that are fitted to a likely path of the state, which for exact observations is the data.

They are found for the pooled series first, and then adapted to each group.
"""

from collections.abc import Mapping

import numpy as np

from sam_jax._types import Array, Host, Params, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError
from sam_jax.filters.proxy import typical
from sam_jax.fitting.cheap import Evidence
from sam_jax.fitting.scalar_starts import find_starts
from sam_jax.fitting.search import ROUGH_STOPPING, climbed
from sam_jax.likelihoods.table import family_of, find_method
from sam_jax.models.base import Model, named_params, params_on
from sam_jax.models.checks import check_functions
from sam_jax.models.first_law import V0
from sam_jax.models.groups import Groups, Split
from sam_jax.models.latent import Latent, require_latent
from sam_jax.numerics.indexing import evenly, scatter
from sam_jax.numerics.tolerances import SEARCHED_ROWS
from sam_jax.optimize.space import Space
from sam_jax.runtime.compile import kernel

_A_START = 3  # A group gets a start of its own if it has this many transitions for each parameter that this fits.


def check_over_values(groups: Groups, theta: Host, seen: Observations) -> None:
    """Test a user's functions over the values of the first group, with the inputs of its first step."""
    model = groups.model
    first = groups.first_series(theta, seen)
    alike = (groups.of_series(seen.series) == groups.of_series(seen.series_of_terms[0])).all(axis=1)
    check_functions(model, params_on(model, first, seen), seen.values[alike])


def path_starts(groups: Groups, seen: Observations, space: Space, known: Host, given: Mapping[str, float]) -> Theta:
    """`known` holds the given values, and NaN for the rest."""
    model = groups.model
    of_dynamics = groups.of_part(model.dynamics)
    count = len(of_dynamics.param_bounds)
    starts = list[Host]()
    failure = None
    for path in family_of(model).likely_paths(model, seen, given):
        try:
            dynamics = _dynamics_starts(of_dynamics, path, space.of_parameters(np.arange(count)), known[:count])
            if of_dynamics is not groups:  # No later check sees the functions over the range of a hidden state.
                check_over_values(of_dynamics, dynamics[0], path)
            rest = _other_starts(groups, seen, path.values, given)[count:]
        except ModelError as error:
            failure = error
            continue
        # The likeliest path alone brings the other maxima of the dynamics.
        starts += [np.append(theta, rest) for theta in dynamics[: 1 if starts else None]]
    if failure is not None and not starts:
        raise failure
    return np.where(np.isnan(known), space.clip(starts), known)


def _other_starts(groups: Groups, seen: Observations, states: Host, given: Mapping[str, float]) -> Host:
    """θ with the parameters of the noise and the first states that suit these states, and NaN for the dynamics."""
    model = groups.model
    guess = noise_start(model, seen, states, given)
    theta = np.array([guess.get(name, np.nan) for name in model.param_names])[groups.originals]
    if model.first_law.parameter:
        firsts = np.flatnonzero(seen.fresh)
        positions = groups.of_series(seen.series[firsts])[:, model.param_names.index(model.first_law.parameter)]
        theta = _with_medians(theta, positions, states[firsts])
    return theta


def _with_medians(theta: Host, positions: Host, values: Host) -> Host:
    """θ with the median of the values at each of their positions."""
    from scipy.ndimage import median

    places = np.unique(positions)
    return scatter(theta, places, median(values, positions, places))


def _dynamics_starts(groups: Groups, path: Observations, space: Space, known: Host) -> Theta:
    """One row for each start of the pooled series, the best first."""
    if np.isfinite(known).all():
        return known[None]
    model = groups.model
    split = groups.split(path)
    differs = np.isin(model.param_names, [*groups.levels])
    low = space.low[split.positions].min(axis=0)
    high = space.high[split.positions].max(axis=0)
    box = Space(tuple(model.param_bounds.values()), differs, low, high)
    pooled = find_starts(model, Evidence.of(model, path), box, np.where(differs, np.nan, known[split.positions[0]]))
    return pooled if groups.pooled else np.array([_adapted(groups, split, space, known, start) for start in pooled])


def _adapted(groups: Groups, split: Split, space: Space, known: Host, pooled: Host) -> Host:
    """Each parameter is the median of its groups' own starts, which come from Euler's fit.

    One poor start among many groups would shorten the steps of them all. In Euler's fit each climbs at its own pace.
    """
    model = groups.model
    positions = split.positions
    batch = Batch(split.members)
    theta = np.where(np.isnan(known), pooled[groups.originals], known)
    free = np.isin(model.param_names, [*groups.levels]) & np.isnan(known)[positions].any(axis=0)
    box = Space(tuple(model.param_bounds.values()), free, space.low[positions], space.high[positions])
    starts = box.clip(theta[positions])
    euler = find_method("euler", model).likelihood(Task(model, batch, ()), starts, box)
    ends = climbed(euler, starts, box, ROUGH_STOPPING, batch.sizes >= _A_START * free.sum())
    starts = np.where(ends.arrived[:, None], ends.theta, starts)
    return _with_medians(theta, positions.ravel(), starts.ravel())


def noise_start(model: Model, seen: Observations, states: Host, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters of the noise, given a likely path of the state."""
    guess = model.noise.guess(seen.values, states, seen.columns)
    return _searched_noise(require_latent(model), seen, states, given) if guess is None else guess


@kernel(static=1)
def _noise_llf(model: Latent, theta: Array, y: Array, v: Array, columns: Params) -> Array:
    return model.noise.log_prob(y, v, {**named_params(model, theta), **columns}).sum()


def _searched_noise(model: Latent, seen: Observations, v: Host, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters under which a user's noise best explains the observations, were v the states."""
    from scipy.optimize import fmin_powell

    theta = typical(model, seen, given)
    space = Space.of(model, {}, {*model.dynamics.param_names, V0, *given})
    rows = evenly(len(v), SEARCHED_ROWS)
    data = seen.values[rows], v[rows], {name: seen.columns[name][rows] for name in model.noise.inputs}

    def loss(z: Host) -> float:
        return float(np.fmin(-_noise_llf(model, space.moved(theta, z), *data), 1e100))

    if space.free.any():
        theta = space.moved(theta, fmin_powell(loss, space.to_z(theta), disp=False))
    return dict(zip(model.param_names, theta.tolist(), strict=True))
