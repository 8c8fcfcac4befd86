"""`hitting_probability`: extinction risk, and the time to a threshold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.arrays import to_numbers
from sam_jax.engines.spectral.passage import passage_probability
from sam_jax.errors import DataError, warn
from sam_jax.models.base import Model, require_model, require_scalar
from sam_jax.models.boundaries import ends
from sam_jax.models.checks import absorbed_values, check_functions
from sam_jax.runtime.precision import in_float64
from sam_jax.simulation.paths import check_states

_VISIBLE = 1e-6
"""The result is promised to this. A larger measured error is reported."""


@in_float64
def hitting_probability(model: Model, params: Mapping[str, float], v0: float, level: float, horizons: Any) -> Host:
    """The chance that the process, started at `v0`, has reached `level` by each of the `horizons`.

    The level may lie above or below `v0`, or be an end of the state space. A path that is absorbed elsewhere first
    never reaches it. The result is numerical, with a measured absolute error under 10⁻⁶, or a warning.

    >>> feller = sam.Diffusion.from_formula("r*v", "sigma*sqrt(v)", (0, None))
    >>> sam.hitting_probability(feller, {"r": 0.1, "sigma": 1.0}, 10.0, 0.0, [5.0, 20.0, 100.0]).round(4)
    array([0.0062, 0.099 , 0.1353])
    """
    model = require_scalar(require_model(model), "A hitting probability")
    p, times = model.check_params(params), to_numbers(horizons, "horizons")
    if not np.all(np.isfinite(times) & (times >= 0)):
        raise DataError(f"The horizons must be finite times from now, and not negative, but they are {horizons!r}.")
    (low, high), theta, given = model.state_space, np.array([*p.values()]), to_numbers(level, "level")
    if given.ndim or not (np.isfinite(given) and low <= given <= high):
        raise DataError(
            f"The level must be one finite number from {low:g} to {high:g}, the state space of {model.name}, "
            f"not {level!r}."
        )
    start, level = check_states(model, p, v0, 1, "v0"), float(given)
    if start[0] == level or absorbed_values(model, theta, start, lambda _: "v0")[0]:
        return np.full(times.shape, float(start[0] == level))

    side = 1 if level > start[0] else -1
    stopped = model.with_boundaries(**{"upper" if side > 0 else "lower": (level, "absorbing")})
    if not ends(stopped, theta)[side > 0].reachable:
        return np.zeros(times.shape)
    check_functions(model, p, np.array([start[0], level]))
    found = np.array(
        [passage_probability(stopped, theta, start[0], side, t) if t else (0.0, 0.0) for t in times.ravel()]
    ).reshape(-1, 2)
    if not np.all(found[:, 1] < _VISIBLE):
        worst = int(np.argmax(np.nan_to_num(found[:, 1], nan=np.inf)))
        warn(
            f"The hitting probability at the horizon {times.ravel()[worst]:g} has a numerical error of "
            f"{found[worst, 1]:.1g}. The noise is very weak against the drift, or the model has a kink. Check it "
            "against sam.simulate."
        )
    # Only what the error allows is taken back into [0, 1].
    inside = np.clip(found[:, 0], 0.0, 1.0)
    return np.where(np.abs(inside - found[:, 0]) < _VISIBLE, inside, np.nan).reshape(times.shape)
