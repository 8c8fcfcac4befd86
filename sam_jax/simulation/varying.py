"""Paths over steps with any inputs or `t`. A linear model's steps are normal, with moments by quadrature."""

import functools
from typing import Any

import numpy as np

from sam_jax._types import BatchedTheta, Host
from sam_jax.data.segments import Segments, Steps
from sam_jax.densities.quadrature import NormalStep, Quadrature, moments
from sam_jax.errors import ModelError
from sam_jax.models.base import Model, named_params
from sam_jax.models.cuts import cut
from sam_jax.models.gaussian import gaussian_scale
from sam_jax.numerics.tolerances import ROUNDING
from sam_jax.runtime.blocks import BLOCK_SIZE, in_blocks
from sam_jax.runtime.compile import kernel
from sam_jax.simulation.runs import TOLERANCE, run_paths

_MOST_LEVELS = 7  # Of the quadrature of a normal step.


def run_segments(
    model: Model,
    theta: Host,
    v0: Host,
    segments: Segments,
    key: list[int],
    tol: float = TOLERANCE,
    *,
    exact: bool = True,
) -> Host:
    """As `run_paths`, for steps that all paths share. `segments` numbers them from 0."""
    segments = cut(model, segments)
    rows = np.arange(len(segments.end))
    steps = Steps(segments.length[:, None], segments.table(model.inputs, rows)[..., None], segments.pace[:, None])
    return run_steps(model, theta, v0, steps, key, tol, exact=exact)[np.diff(segments.end, append=-1) != 0]


def run_steps(
    model: Model, theta: Host, v0: Host, steps: Steps, key: list[int], tol: float = TOLERANCE, *, exact: bool = True
) -> Host:
    """The states after each segment. `steps` has one item, or one for each path."""
    if model.inputs and (scale := gaussian_scale(model)):
        return scale.back(np, _normal_paths(model, theta, scale.forward(np, v0), steps, np.random.default_rng(key)))
    return run_paths(model, theta, v0, steps, key, tol, exact)


@kernel(static=2)
def _moments(model: Any, panels: int, theta: BatchedTheta, steps: Steps) -> NormalStep:
    return moments(model, gaussian_scale(model), named_params(model, theta), steps, panels)  # type: ignore[arg-type]


def _normal_paths(model: Model, theta: Host, y: Host, steps: Steps, rng: np.random.Generator) -> Host:
    """On the scale on which the model is linear. The quadrature grows fourfold until its moments agree."""
    paths = 1 if (theta == theta[0]).all() and steps.length.shape[1] == 1 else len(theta)  # Alike ones count once.
    shape = len(steps.length), paths
    each = (np.broadcast_to(part, part.shape[:-2] + shape).reshape(*part.shape[:-2], 1, -1) for part in steps)
    items = np.tile(theta[:paths].T, len(steps.length)), Steps(*each)
    before: Any = np.nan
    for level in range(_MOST_LEVELS):
        panels = Quadrature(level).panels
        laws = np.array(in_blocks(functools.partial(_moments, model, panels), *items, size=1 + BLOCK_SIZE // panels))
        floor = np.stack([np.ones(laws.shape[1]), np.sqrt(laws[2]), laws[2]])
        if np.isclose(before if model.reads_time else laws, laws, ROUNDING, ROUNDING * floor).all():
            break
        before = laws
    else:
        raise ModelError(
            f"{model.name} is not finite at some of these times, or changes too fast within a step to be followed. "
            "Check its formulas and the unit of t, or ask for times that are closer together."
        )
    path = []
    for gain, shift, variance in laws.reshape(3, *shape).swapaxes(0, 1):
        path.append(y := rng.normal(gain * y + shift, np.sqrt(variance)))
    return np.array(path)
