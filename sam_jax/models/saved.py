"""Models as plain JSON values, and back. One that is made of Python functions keeps only its names."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax.data.observations import Observations
from sam_jax.models.base import Model
from sam_jax.models.catalogue import CATALOGUE
from sam_jax.models.custom import Diffusion
from sam_jax.models.effects import Mixed, require_mixed, with_random
from sam_jax.models.latent import Latent
from sam_jax.models.noise import LAWS
from sam_jax.models.parameters import Parameter, checked_interval
from sam_jax.models.scalar import Bounded, Substituted, require_scalar
from sam_jax.models.spline import Spline
from sam_jax.models.systems.system import System
from sam_jax.models.tracing import checked_inputs


class SavedModel(Model):
    """What a file remembers of a model made of Python functions."""

    def __init__(
        self,
        name: str,
        equation: str,
        params: Mapping[str, Any],
        dim: int | None,
        inputs: Any,
        arrays: Mapping[str, Any],
    ) -> None:
        """`arrays` holds shapes. A pytree stays in its elements, since only its model knows its classes."""
        self.inputs = checked_inputs(inputs)
        self.name = name
        self.equation = equation
        self.dim = dim
        self.param_bounds = {key: checked_interval(params[key], f"The interval of {key}") for key in params}
        if not params or any(math.prod(shape) > len(params) for shape in arrays.values()):
            raise ValueError("the model's parameters are not as they were written")
        self._declared = {key: Parameter(shape) for key, shape in arrays.items()}
        self.parameters.packed(dict.fromkeys(params, 0.0))  # It raises if an element is missing.


def describe(model: Model) -> dict[str, Any]:
    if isinstance(model, Mixed):
        return describe(model.individual) | {"random": model.blocks, "linked": model.columns}
    if isinstance(model, Bounded) and (inner := describe(model.unbounded))["kind"] != "functions":
        chosen = zip(model.state_space, model.boundaries, strict=True)
        return inner | {"boundaries": [kind and (level, kind) for level, kind in chosen]}
    described = {
        "name": model.name,
        "equation": model.equation,
        "params": model.param_bounds,
        "dim": model.dim,
        "inputs": model.inputs,
    }
    if (
        isinstance(model, Latent)
        and LAWS.get(model.noise.name) is type(model.noise)
        and (inner := describe(model.dynamics))["kind"] != "functions"
    ):
        noise = {"noise": model.noise.name, "columns": dict(model.noise._arguments), "initial": model.initial}
        return {"kind": "latent", **described, "inner": inner, **noise}
    if isinstance(model, Substituted) and (inner := describe(model.inner))["kind"] != "functions":
        return {"kind": "substituted", **described, "inner": inner, "formulas": model.substitution.texts}
    if isinstance(model, System) and model._equations:
        lines = [line.text for line in model._equations.lines]
        return {
            "kind": "system",
            **described,
            "equations": lines,
            "states": dict(zip(model.states, model.parts.intervals, strict=True)),
            "interpolate": model.interpolate,
            "initial": model.initial,
            "censored": {law.name: law.flag for law in model.parts.observations if law.flag},
        }
    if CATALOGUE.get(model.name) is type(model):
        return {"kind": "catalogue", **described}
    if isinstance(model, Spline):
        return {"kind": "spline", **described, "knots": model.knots, "diffusion": model._diffusion}
    if isinstance(model, Diffusion) and model.formulas:
        formulas = {"formulas": model.formulas, "state": model._state, "state_space": model.state_space}
        return {"kind": "formula", **described, **formulas}
    arrays = {name: array.shape for name, array in model.parameters.arrays.items() if array._is_array}
    return {"kind": "functions", **described, "arrays": arrays}


def restored(saved: Mapping[str, Any]) -> Model:
    if "random" in saved:
        individual = restored({key: value for key, value in saved.items() if key != "random"})
        return Mixed(
            individual, require_mixed(with_random(individual, saved["random"])).blocks, saved.get("linked", ())
        )
    if "boundaries" in saved:
        model = restored({key: value for key, value in saved.items() if key != "boundaries"})
        return require_scalar(model, "A boundary").with_boundaries(*saved["boundaries"])
    name = str(saved["name"])
    params = saved["params"]
    if saved["kind"] == "catalogue":
        if name not in CATALOGUE:
            raise ValueError("the model's name is not as it was written")
        return CATALOGUE[name]()
    if saved["kind"] == "system":
        options = {key: saved[key] for key in ("inputs", "interpolate", "initial", "censored") if key in saved}
        return System.from_equations(saved["equations"], params=params | saved.get("states", {}), name=name, **options)
    if saved["kind"] == "spline":
        return Spline(saved["knots"], saved["diffusion"])
    if saved["kind"] == "latent":
        return Latent(restored(saved["inner"]), LAWS[saved["noise"]](**saved["columns"]), saved["initial"])
    if saved["kind"] == "substituted":
        numbers = {name: interval for name, interval in params.items() if name.isidentifier()}
        return restored(saved["inner"]).substitute(inputs=saved["inputs"], params=numbers, **saved["formulas"])
    if saved["kind"] == "formula":
        drift, diffusion = saved["formulas"]
        return Diffusion.from_formula(
            drift,
            diffusion,
            saved["state_space"],
            params=params,
            name=name,
            state=saved["state"],
            inputs=saved["inputs"],
        )
    if saved["kind"] != "functions":
        raise ValueError("the model's kind is not as it was written")
    dim = None if saved["dim"] is None else int(saved["dim"])
    return SavedModel(name, str(saved["equation"]), params, dim, saved["inputs"], saved.get("arrays", {}))


def has_functions(model: Model) -> bool:
    return not isinstance(model.individual, SavedModel)


def suits(model: Model, seen: Observations) -> bool:
    """Whether the observations were read for a model like this one."""
    model = model.individual
    if isinstance(model, System) or is_of_a_system(seen):
        is_alike = isinstance(model, System) and is_of_a_system(seen)
        return is_alike and np.array_equal(model.observe(seen).ends, seen.ends)
    if not isinstance(model, Latent) or seen.counted is None:
        return isinstance(model, Latent) == (seen.counted is not None)
    return set(model.noise.inputs) <= seen.columns.keys() and seen.counted[0] == (model.initial != "diffuse")


def is_of_a_system(seen: Observations) -> bool:
    return seen.counted is not None and seen.values.ndim > 1
