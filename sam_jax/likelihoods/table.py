"""The one table from a kind of model and a value of `method=` to the `Method` that serves it."""

import dataclasses
import functools
from collections.abc import Sequence

from sam_jax.densities import rules
from sam_jax.densities.guided import guided
from sam_jax.densities.pointwise import Euler
from sam_jax.densities.theorem1 import theorem1
from sam_jax.errors import ModelError, unknown
from sam_jax.filters.one_state.rule import on_chains
from sam_jax.filters.panel import side_by_side
from sam_jax.filters.paths.plan import whole_paths
from sam_jax.filters.preference import candidates_for
from sam_jax.filters.selection import filtered_by
from sam_jax.filters.systems.plan import in_pieces
from sam_jax.likelihoods.family import Family
from sam_jax.likelihoods.hidden import Hidden
from sam_jax.likelihoods.markov import Markov
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.family import population
from sam_jax.likelihoods.systems import Systems
from sam_jax.models.base import Model, by_kind
from sam_jax.models.latent import Latent
from sam_jax.models.scalar import ScalarModel
from sam_jax.models.systems.switches import check_switches
from sam_jax.models.systems.system import Noiseless, Nonlinear, System, require_system

_GUIDED = Method(name="guided", rules=rules.DRAWS_FIRST, tail_rules=rules.FOR_TAILS)
_ONLY_DRAWS = dataclasses.replace(_GUIDED, rules=[guided])
_EULER = Method(name="euler", rules=[rules.everywhere(Euler())], tail_rules=rules.FOR_TAILS, exact=False)
_AUTO = Method(name="auto", rules=rules.CHEAPEST, tail_rules=rules.FOR_TAILS, general=True)
_THEOREM_1 = dataclasses.replace(
    _GUIDED,
    name="sam",
    rules=[theorem1],
    pilot=_GUIDED,
    check=lambda model: model.require_phi_bounds("sam"),
)
_ACCEPTANCE = Method(
    name="am",
    rules=[functools.partial(theorem1, pointwise=True)],
    uses=("log_density",),  # It is not continuous in θ.
    check=lambda model: model.require_phi_bounds("am"),
)
_FILTERED = Method(
    name="auto",
    rules=[side_by_side, filtered_by(candidates_for)],
    general=True,
)
_PATHS = Method(
    name="guided",
    rules=[whole_paths],
    general=True,
    on_paths=True,
    check=lambda model: check_switches(require_system(model).parts, follows_them=False),
)
_ONLY_GUIDED = 'A nonlinear System takes no method but "guided". Leave out method.'
_IN_PIECES = Method(name="auto", rules=[in_pieces], general=True)
_ON_PATHS = {"auto": dataclasses.replace(_PATHS, name="auto"), "guided": _PATHS}


def _markov(methods: Sequence[Method], refusal: str = "") -> Family:
    by_name = {method.name: method for method in methods}
    with_draws = by_name | {"auto": by_name["guided"]}
    return Markov(with_draws | by_name, with_draws, refusal)


METHODS: dict[type, Family] = {
    ScalarModel: _markov(
        [
            _AUTO,
            dataclasses.replace(_AUTO, name="spectral", rules=rules.MESHES_FIRST),
            _GUIDED,
            _THEOREM_1,
            _ACCEPTANCE,
            _EULER,
        ]
    ),
    Latent: Hidden(
        {
            "auto": _FILTERED,
            "spectral": dataclasses.replace(
                _FILTERED, name="spectral", rules=[filtered_by(functools.partial(candidates_for, meshes_first=True))]
            ),
        },
        {},
        'A Latent model is fitted by a filter, which draws nothing. Leave out draws, and use method="auto" or '
        '"spectral".',
    ),
    System: Systems(
        {"auto": _IN_PIECES, "guided": _PATHS},
        {"guided": _PATHS},
        "A linear System is fitted by Kalman's filter, which draws nothing. Leave out method and draws.",
    ),
    Nonlinear: Systems(
        _ON_PATHS | {"auto": dataclasses.replace(_PATHS, name="auto", rules=[on_chains, whole_paths])},
        _ON_PATHS,
        _ONLY_GUIDED,
    ),
    Noiseless: Systems(_ON_PATHS | {"auto": _IN_PIECES}, _ON_PATHS, _ONLY_GUIDED),
    Model: _markov(
        [_ONLY_DRAWS, _EULER], 'method="{method}" is defined for scalar models only, and this one is a {model}.'
    ),
}

# What a summary says of each name that `result.method` can hold.
DESCRIPTIONS = {
    "closed_form": "closed form, no discretisation error",
    "quadrature": "normal laws by quadrature, no discretisation error",
    "splitting": "extrapolated bridge integrals, no discretisation error",
    "spectral": "eigenfunctions, no discretisation error",
    "guided": "guided Monte Carlo, no discretisation error",
    "sam": "Theorem 1 (SAM), no discretisation error",
    "euler": "Euler, APPROXIMATE: the errors below leave out its discretisation bias",
    "kalman": "Kalman's filter, no discretisation error",
    "chain": "a filter on extrapolated birth-death chains, with a measured error",
    "flow": "an integral over the first state of a path without noise, no discretisation error",
    "moving_nodes": "a filter on nodes that follow the drift, with a measured error",
    "ode": "the solution of a differential equation, with a measured error",
    "paths": "Monte Carlo over whole paths, on a grid in time whose error is extrapolated and measured",
    "gauss_hermite": "adaptive quadrature over the effects, with a measured error",
    "laplace": "Laplace's formula over the effects, which is exact since they enter linearly",
    "drawn_effects": "draws of the effects, with a Monte Carlo error",
    "local_nodes": "a filter on local nodes, no discretisation error",
}


def all_methods() -> dict[str, Method]:
    """One method of each name."""
    return {name: method for family in METHODS.values() for name, method in family.methods.items()}


def family_of(model: Model) -> Family:
    family = by_kind(METHODS, model)
    return population(family) if model.effects else family


def find_method(name: str, model: Model, use: str = "fit", draws: int | None = None) -> Method:
    """The method that serves this model under this name."""
    valid = [known for known, method in all_methods().items() if use in method.uses]
    family = family_of(model)
    if name not in valid:
        raise ModelError(unknown("method", name, valid))
    if (method := (family.methods if draws is None else family.with_draws).get(name)) is None:
        raise ModelError(family.refusal.format(method=name, model=model.name))
    method.check(model)
    if model.reads_time and method.exact and not method.general:
        raise ModelError(
            f"{model.name} reads t, which the Monte Carlo estimators do not follow. Use the default method, with no "
            "draws given: it is exact too."
        )
    return method
