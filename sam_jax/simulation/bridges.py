"""`bridge`: paths that are pinned at both ends."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.arguments import check_paths, key_words
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, require_model, vector
from sam_jax.models.checks import absorbed_values
from sam_jax.models.latent import require_observed
from sam_jax.models.scalar import ScalarModel, require_scalar
from sam_jax.models.solvable import is_solvable
from sam_jax.runtime.blocks import few_sizes
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.precision import in_float64
from sam_jax.runtime.tracing import untraceable
from sam_jax.simulation.closed import direct_bridges
from sam_jax.simulation.exact import try_bridge
from sam_jax.simulation.lattice import lattice_bridges
from sam_jax.simulation.modal import boundary_subdomain, modal_bridges
from sam_jax.simulation.paths import approximating, check_states
from sam_jax.simulation.runs import TOLERANCE, check_steps

_WORK = 1e8
"""About the most path points that the Exact Algorithm may spend on one call."""


@untraceable("Inside, sam.sample draws paths that are not pinned.")
@in_float64
def bridge(
    model: Model,
    params: Mapping[str, float],
    v: float,
    w: float,
    times: Any,
    *,
    paths: int | None = None,
    seed: int = 0,
    exact: bool = False,
    tol: float = TOLERANCE,
) -> Host:
    """The values at `times` of the process that is at `v` at the first time and at `w` at the last.

    Args:
        model: a scalar model, with no inputs and no noise.
        params: its parameters.
        v: the value at the first time.
        w: the value at the last time.
        times: increasing numbers, or dates, which become years.
        paths: the number of independent paths.
        seed: the seed.
        exact: refuse a model that has no exact sampler.
        tol: for an approximate sampler, about the relative error of the law.

    Returns:
        An array with a value for each time. With `paths`, it has one such row for each path.

    >>> sam.bridge(sam.models.Sine(), {"mu": 3.0}, 0.5, -2.0, [0, 1, 2], paths=3)[:, [0, 2]].tolist()
    [[0.5, -2.0], [0.5, -2.0], [0.5, -2.0]]
    """
    require_observed(
        model, "bridge pins the state, which a Latent model hides. Use model.dynamics, or result.smooth()."
    )
    model = require_scalar(require_model(model), "bridge", " In several dimensions, use simulate.")
    if model.inputs:
        raise ModelError(
            f"bridge takes no inputs and no t, but {model.name} reads {', '.join(model.inputs)}. Use simulate."
        )
    p = model.check_params(params)
    steps = check_steps(times, tol)
    count = 1 if paths is None else check_paths(paths, (len(steps) + 1) * (model.dim or 1))
    v, w = (float(check_states(model, p, end, 1, name)[0]) for end, name in ((v, "v"), (w, "w")))
    if not len(steps):
        raise DataError("A bridge needs at least two times: those of v and of w.")
    theta = vector(p)
    if absorbed_values(model, theta, np.array([v, w]), lambda k: "vw"[k]).any():
        raise DataError("A bridge cannot start or end on an absorbing boundary. Move that end inside, or use simulate.")
    rng = np.random.default_rng(key_words(seed))
    first = np.full(count, v)
    last = np.full(count, w)

    inner: Host | None = None
    reason = f"{model.name} has no closed form and no bounds for the Exact Algorithm"
    if len(steps) == 1:
        inner = np.empty((0, count))
    elif is_solvable(model):
        inner = direct_bridges(rng, model, p, first, last, steps)
    elif model.phi_bounds is not None:
        inner = _by_rejection(rng, model, p, v, w, steps, count)
        reason = "The Exact Algorithm rejects nearly every path"
    if inner is None:
        approximating(reason, exact, tol)
        subdomain = boundary_subdomain(model, theta, v, w, steps)
        inner = (
            modal_bridges(rng, subdomain, steps, count, tol)
            if subdomain
            else lattice_bridges(rng, model, p, v, w, steps, count, tol)
        )
    values = np.concatenate([first[None], inner, last[None]]).T
    return np.ascontiguousarray(values[0] if paths is None else values)


def _by_rejection(
    rng: np.random.Generator, model: ScalarModel, p: Params, v: float, w: float, steps: Host, count: int
) -> Host | None:
    """Accepted proposals, or None if too few are accepted for this to end in reasonable time."""
    wanted = len(steps) - 1
    times = np.cumsum(steps)[np.arange(few_sizes(wanted, 1, 2)).clip(max=wanted - 1)]
    size = max(16, 20_000 // (len(times) + 4))
    kept = []
    total = 0
    tried = 0
    while total < count:
        accepted, sound, states = map(
            np.asarray, _proposals(model, size, rng.integers(2**63), p, v, w, steps.sum(), times)
        )
        if not sound.all():
            raise ModelError(f"The phi_bounds of {model.name} fail along this bridge. Mend them, or leave them out.")
        kept.append(states[accepted, :wanted])
        total = total + int(accepted.sum())
        tried = tried + size
        if tried * (len(times) + 4) * min(count / (total + 1), 100) > max(_WORK, 20.0 * count * len(times)):
            return None
    return np.concatenate(kept)[:count].T


@kernel(static=2)
def _proposals(
    model: ScalarModel, size: int, seed: Array, p: Params, v: Array, w: Array, t: Array, times: Array
) -> Any:
    y = model.require_phi_bounds("sam").sign * model.distance(v, w, p, 64)
    return jax.vmap(lambda key: try_bridge(model, p, key, v, y, t, times))(jax.random.split(jax.random.key(seed), size))
