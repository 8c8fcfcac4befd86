"""New data from a fitted diffusion, at the times of the real ones."""

import dataclasses

import numpy as np

from sam_jax.arguments import stream
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import named_params
from sam_jax.models.boundaries import on_boundary
from sam_jax.models.latent import dynamics_of, noise_of
from sam_jax.numerics.indexing import run_rows, take
from sam_jax.simulation.paths import approximating
from sam_jax.simulation.runs import TOLERANCE, is_exact
from sam_jax.simulation.varying import run_segments


def replicates(fitted: Fitted, count: int, key: list[int], noisy: bool) -> list[Observations]:
    """Each series' first state is drawn from its law, and an observation that the likelihood is given stays.

    Unless the process is `noisy`, the fine scheme stands in for the Exact Algorithm.
    """
    model = fitted.model
    seen = fitted.observations
    rng = stream(key, 1, 1)
    dynamics = dynamics_of(model)
    noise = noise_of(model)
    if not is_exact(dynamics):
        approximating(f"{dynamics.name} has no exact sampler", False, TOLERANCE)
    # A replicate may outlive the real series, so it gets the steps that followed absorption too.
    absorbed = on_boundary(model, seen.values)
    resumed = np.append(False, absorbed[:-1] & (np.diff(seen.series) == 0)) & (seen.steps == 0) & absorbed
    seen = dataclasses.replace(seen, steps=np.where(resumed, np.diff(seen.times, prepend=0.0), seen.steps))
    values = np.repeat(seen.values[:, None], count, axis=1)
    firsts = np.flatnonzero(seen.fresh)
    starts = take(fitted.state_laws().predicted, firsts).draw(rng, count, dynamics.state_space).swapaxes(0, 1)
    counted = seen.has_term
    for rows, v0 in zip(run_rows(seen.fresh), starts, strict=True):
        theta = fitted.of_series(seen.series[rows[0]])
        path = v0[None]
        moving = seen.steps[rows] > 0
        if moving.any():
            each = np.tile(theta[: len(dynamics.param_names)], (count, 1))
            segments = seen.segments_to(rows[moving])
            path = np.concatenate([path, run_segments(dynamics, each, v0, segments, [*key, int(rows[0])], exact=noisy)])
        if counted[rows].any():
            p = {**named_params(model, theta), **{name: seen.columns[name][rows, None] for name in noise.inputs}}
            values[rows[counted[rows]]] = noise._draw(rng, path[np.cumsum(moving)], p)[counted[rows]]
    drawn = [dataclasses.replace(seen, values=values[:, k]) for k in range(count)]
    return drawn if noise.censored is None else [_censored_like(seen, one, noise.censored) for one in drawn]


def _censored_like(real: Observations, replicate: Observations, name: str) -> Observations:
    """A measured row does not show its limits, so they are known only if all rows can have the same."""
    values = replicate.values
    flags = np.zeros(len(real.values))
    for side in (-1, 1):
        if not (limits := real.values[real.columns[name] == side]).size:
            continue
        others = (side * (real.values - limits[0]) > 0) | ((real.columns[name] == side) & (real.values != limits[0]))
        if others.any():
            raise DataError(
                f"The censoring limit differs between rows, as {real.where(int(np.argmax(others)))} shows. "
                "The bootstrap would need the limit of each measured row too. Use result.profile for an interval."
            )
        beyond = (side * (values - limits[0]) >= 0) & real.has_term
        values = np.where(beyond, limits[0], values)
        flags = np.where(beyond, side, flags)
    return dataclasses.replace(replicate, values=values, columns={**real.columns, name: flags})
