"""Whether a system is linear, and whether the data suit it."""

import ast
import functools
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.data.inputs import require_finite
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.models.formula import NO_STATE, Formula, parse
from sam_jax.models.systems.equations import Equations, shown, summands
from sam_jax.models.systems.linear import NORMAL_LAWS, inputs_of_law, nonlinear_rows, reads
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.structure import from_sizes, generic_sizes
from sam_jax.numerics.quadrature import REAL, Interval
from sam_jax.runtime.compile import MOST_KERNELS

_REMEDY = "Only linear systems with normal noise can be fitted. For one state, use sam.Diffusion and sam.Latent."
_KINDS = ("state", "observation", "first", "jump")
_SUBJECTS = ("the drift of", "the mean of", "the first law of", "the jump of")


@functools.lru_cache(MOST_KERNELS)
def require_linear(parts: Parts, edges: tuple[Interval, ...], intervals: Any, equations: Equations | None) -> None:
    def refuse(kind: str, name: str, sentence: str) -> ModelError:
        lines = [line for line in equations.of_kind(kind) if line.name == name] if equations else []
        return (
            lines[0].error(f"{sentence}. {_REMEDY}") if lines else ModelError(f"In this system, {sentence}. {_REMEDY}")
        )

    theta = from_sizes(edges, generic_sizes(len(edges)))
    for law in (law for law in parts.observations if law.kind not in NORMAL_LAWS):
        raise refuse("observation", law.name, f"the law {law.kind} of {law.name} is not linear with normal noise")
    changes = nonlinear_rows(parts, theta)
    for kind, subject, part in zip(_KINDS, _SUBJECTS, changes, strict=True):
        names = [law.name for law in parts.observations] if kind == "observation" else parts.states
        for j in np.flatnonzero(part.slope | part.level | part.noise).tolist():
            in_noise = not (part.slope | part.level)[j]
            term = equations and _term(parts, equations, theta, kind, names[j], in_noise)
            where = f"the noise of {names[j]}" if in_noise else f"{subject} {names[j]}"
            fault = "depends on the state, which is not linear" if in_noise else "is not linear in the states"
            raise refuse(kind, names[j], f"the term {term} in {where} {fault}" if term else f"{where} {fault}")
    for law in (law for law in parts.first if law.kind == "LogNormal"):
        raise refuse("first", law.name, f"the first law of {law.name} is not linear with normal noise")
    for name in (name for name, interval in intervals if interval != REAL):
        raise ModelError(
            f"A linear state can take any value, so {name} cannot have an interval. Leave it out of params."
        )


def _term(parts: Parts, equations: Equations, theta: Host, kind: str, name: str, in_noise: bool) -> str | None:
    """The first term of that line which bends, or for a noise, which reads the state."""
    formulas: list[Formula] = [one for line in equations.of_kind(kind) if line.name == name for one in line.formulas]
    if kind == "state":
        formulas = [one for d, one in equations.terms[parts.states.index(name)].items() if (d != "dt") == in_noise]
    else:
        formulas = formulas[1:] if in_noise else formulas
    p, ends = (
        parts.named(theta, generic_sizes(len(parts.inputs))),
        np.random.default_rng(0).uniform(0.2, 2, (2, len(parts.states))),
    )
    scopes = [equations.scope(x, p) for x in (ends[0], ends.mean(axis=0), ends[1])]
    for node in (node for formula in formulas for node in summands(formula.tree)):
        values = np.array([float(parse(ast.unparse(node), "formula", NO_STATE)(None, scope)) for scope in scopes])
        if not np.allclose(values[1], values[0] if in_noise else values[::2].mean(), rtol=1e-9, atol=1e-12):
            return shown(node)
    return None


def check_data(parts: Parts, seen: Observations) -> None:
    """Refuse a missing input where it is read, and values that their law cannot give."""
    used, fresh, present = reads(parts), np.diff(seen.series, prepend=-1) != 0, ~np.isnan(seen.values)
    for j, law in enumerate(parts.observations):
        if not present[:, j].any():
            raise DataError(f"The column {law.name!r} has no value. Fill it in, or remove its line from the system.")
        if law.kind == "LogNormal" and (bad := np.flatnonzero(seen.values[:, j] <= 0)).size:
            raise DataError(
                f"Log-normal noise gives no zero or negative value, but {law.name} is {seen.values[bad[0], j]:g} in "
                f"{seen.where(bad[0])}. Mend it, or use Normal."
            )
    by_laws = present @ np.array([inputs_of_law(parts, j) for j in range(len(parts.observations))])
    for k, name in enumerate(parts.inputs):
        moving = used.step[k] & (~np.append(fresh[1:], True) | (name in parts.varying))
        require_finite(
            seen.columns[name], name, np.flatnonzero(moving | (used.first[k] & fresh) | by_laws[:, k]), seen.where
        )


def unused_series(parts: Parts, seen: Observations, counted: Host) -> list[str]:
    """A doubt about series that have rows enough, but never determine the diffuse states."""
    rows, terms = (np.bincount(seen.series, flags) for flags in (~np.isnan(seen.values).all(axis=1), counted))
    lost = np.flatnonzero((rows > parts.diffuse.sum()) & (terms == 0))
    return [
        f"{len(lost)} series never determine their first states, and were left out. The first is "
        f"{seen.names[k]}. Give those states a first law to use them."
        for k in lost[:1]
    ]
