"""The saved form of a result: strict JSON with a format version. docs/saved-files.md describes it.

A change to the form raises FORMAT_VERSION and adds a migration, so that every older file still opens.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax._version import __version__
from sam_jax.data.alignment import label_of
from sam_jax.data.files.access import MAX_BYTES, read_all
from sam_jax.data.observations import Observations
from sam_jax.data.origin import checked_origin
from sam_jax.data.segments import Segments
from sam_jax.errors import DataError, ModelError
from sam_jax.likelihoods.table import all_methods, descriptions
from sam_jax.models.base import Model, require_model
from sam_jax.models.checks import check_state_space
from sam_jax.models.effects import with_effects_in
from sam_jax.models.groups import Groups
from sam_jax.models.latent import Latent
from sam_jax.optimize.covariance import Covariance, FactoredCovariance
from sam_jax.results.migrations import MIGRATIONS
from sam_jax.results.saved_models import describe, restored

_ROUND_TRIP = 1e-9
"""Saved errors and covariances that differ by more than rounding show a damaged file."""


FORMAT = "sam-jax fit result"
FORMAT_VERSION = 7

_KINDS = ("observed", "monte_carlo", "robust")
_TOP = (
    "params",
    "bse",
    "mc_se",
    "mc_bias",
    "llf",
    "llf_mc_se",
    "numerical_error",
    "aic",
    "bic",
    "nobs",
    "converged",
    "warnings",
    "model_check",
)
_BY_NAME = ("params", "bse", "mc_se", "mc_bias")
_SETTINGS = ("unidentified", "method", "fixed", "bounds", "mc_tol", "draws", "steps")
_DATA = (
    "name",
    "unit",
    "gaps",
    "place",
    "names",
    "values",
    "times",
    "steps",
    "series",
    "rows",
    "appearance",
    "origin",
    "events",
)


def encode(result: Any) -> str:
    observations = result._observed
    stamps = observations.stamps
    data = {name: getattr(observations, name) for name in _DATA}
    data["columns"] = {
        name: column.tolist() if column.dtype == object else column for name, column in observations.columns.items()
    }
    data["segments"] = observations.segments and observations.segments._asdict()
    data["lead"] = observations.lead and observations.lead._asdict()
    data["counted"] = observations.counted
    if stamps is not None:
        ticks = stamps.astype(np.int64) if stamps.dtype.kind in "Mm" else stamps
        data["stamps"] = {"type": stamps.dtype.name, "values": ticks}
    fields = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"sam-jax {__version__}",
        **{name: getattr(result, name) for name in _TOP + _SETTINGS},
        **{name: result._groups._flat(getattr(result, name)) for name in _BY_NAME},
        "asked": result._asked,
        "seed": result._key,
        "model": describe(result.model),
        "by": result._levels,
        "second_maximum": result._rival,
        "covariances": result._covariances | {"robust": result._robust[0]},
        "data": data,
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(strict(value), allow_nan=False)}" for key, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def strict(value: Any) -> Any:
    """Plain JSON values. JSON has no infinity and no NaN, so those become the strings "inf", "-inf" and "nan"."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else strict(value.tolist())
    if isinstance(value, np.floating):
        return strict(float(value))
    if isinstance(value, FactoredCovariance):
        return strict(vars(value))
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(source: Any, model: Model | None) -> dict[str, Any]:
    """The fields of a FitResult."""
    content = read_all(source, 4 * MAX_BYTES)
    remedy = "Check that it is the right file, or fit and save again."
    try:
        saved = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"The saved result is damaged, or is not JSON: {error}. {remedy}") from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise DataError(f"The file is not a saved result of sam-jax, or it is damaged. {remedy}")
    version = saved.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"The result was saved in format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade sam-jax."
        )
    try:
        _expect(type(version) is int and version >= 1, "format_version")
        for older in range(saved["format_version"], FORMAT_VERSION):
            saved = MIGRATIONS[older](saved)
        fields = _fields(saved)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"The saved result is damaged: {problem}. {remedy}") from None
    if model is not None:
        remembered = fields["model"]
        model = with_effects_in(model, remembered.param_bounds)
        if (require_model(model).param_names, model.dim, model.inputs) != (
            remembered.param_names,
            remembered.dim,
            remembered.inputs,
        ):
            inputs = f" and the inputs {', '.join(remembered.inputs)}" * bool(remembered.inputs)
            raise ModelError(
                f"The result is of a model with the parameters {', '.join(remembered.param_names)}{inputs}."
            )
        if fields["_observed"].ends.size and not _suits(model, fields["_observed"]):
            raise ModelError("The result was fitted with another noise or initial law. Pass the model that was fitted.")
        fields["model"] = model
    groups = Groups(fields["model"], fields["_levels"])
    return fields | {key: groups._packed(fields[key]) for key in ("params", "mc_bias")}


def _suits(model: Model, seen: Observations) -> bool:
    """Whether the observations were read for a model like this one."""
    model = model._individual
    if model._is_system or _is_of_a_system(seen):
        return model._is_system and _is_of_a_system(seen) and np.array_equal(model._observe(seen).ends, seen.ends)
    if not isinstance(model, Latent) or seen.counted is None:
        return isinstance(model, Latent) == (seen.counted is not None)
    return set(model.noise.inputs) <= seen.columns.keys() and seen.counted[0] == (model.initial != "diffuse")


def _is_of_a_system(seen: Observations) -> bool:
    return seen.counted is not None and seen.values.ndim > 1


def _expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is not as it was written")


def _sentences(given: Any, what: str) -> tuple[str, ...]:
    _expect(isinstance(given, list) and all(isinstance(item, str) for item in given), what)
    return tuple(given)


def _fields(saved: Mapping[str, Any]) -> dict[str, Any]:
    model = restored(saved["model"])
    levels = {name: _sentences(labels, "by") for name, labels in saved["by"].items()}
    _expect(
        all(
            name in model.param_bounds and len(labels) == len(saved["data"]["names"]) for name, labels in levels.items()
        ),
        "by",
    )
    whole = Groups(model, levels)
    names = whole.param_names

    def by_name(key: str) -> dict[str, float]:
        _expect(set(saved[key]) == set(names), key)
        return {name: float(saved[key][name]) for name in names}

    covariances = {kind: _covariance(saved["covariances"][kind], len(names)) for kind in _KINDS}
    for key, kind in (("bse", "observed"), ("mc_se", "monte_carlo")):
        errors = np.sqrt(np.abs(covariances[kind].diagonal()))
        _expect(np.allclose([*by_name(key).values()], errors, rtol=_ROUND_TRIP, atol=0, equal_nan=True), key)
    observations = _observations(saved["data"], model.dim)
    if len(observations.ends):
        held = observations.segments.values if observations.segments else {}
        held = observations.columns if _is_of_a_system(observations) else held
        _expect(set(model.inputs) <= held.keys() & observations.columns.keys(), "the data's inputs")
        _expect(not model._has_functions or _suits(model, observations), "the data's terms")
        if not _is_of_a_system(observations):  # A system has checked its data in `_suits`.
            _check_data(model._individual, observations)
        for name, (low, high) in whole.param_bounds.items():
            for values in (saved["params"], saved["fixed"]):
                _expect(low <= float(values.get(name, low)) <= high, f"the value of {name}")
    _expect(saved["nobs"] == len(observations.ends), "nobs")
    _expect(isinstance(saved["converged"], bool), "converged")
    _expect(saved["asked"] in all_methods() and {*saved["method"].split("+")} <= descriptions().keys(), "method")
    _expect({*saved["fixed"], *saved["bounds"], *saved["unidentified"]} <= set(names), "a parameter's name")
    return {
        "model": model,
        **{key: saved[key] for key in ("method", "converged")},
        **{key: by_name(key) for key in ("params", "mc_bias")},
        **{key: float(saved[key]) for key in ("llf", "llf_mc_se", "numerical_error", "mc_tol", "draws")},
        **{key: _sentences(saved[key], key) for key in ("warnings", "unidentified")},
        "fixed": {name: float(value) for name, value in saved["fixed"].items()},
        "bounds": {name: (float(low), float(high)) for name, (low, high) in saved["bounds"].items()},
        "steps": int(saved["steps"]),
        "_asked": saved["asked"],
        "_checked": _sentences([saved["model_check"]], "model_check")[0],
        "_levels": levels,
        "_rival": _sentences([saved["second_maximum"]], "second_maximum")[0],
        "_covariances": covariances,
        "_observed": observations,
        "_key": tuple(int(word) for word in saved["seed"]),
    }


def _covariance(saved: Any, size: int) -> Covariance:
    if not isinstance(saved, Mapping):
        _expect(np.shape(saved) == (size, size), "covariances")
        return np.array(saved, float)
    positions = np.array(saved["positions"], int)
    blocks, factor, overrides = (np.array(saved[key], float) for key in ("blocks", "factor", "overrides"))
    _expect(
        blocks.shape == (*positions.shape, positions.shape[1]) and len(factor) == len(overrides) == size, "covariances"
    )
    return FactoredCovariance(
        positions, blocks, factor, np.array(saved["core"], float).reshape(2 * [factor.shape[1]]), overrides
    )


def _check_data(model: Model, seen: Observations) -> None:
    """Refuse values and inputs that no fit of this model would have accepted."""
    # An input may be missing where it holds for no time: on a last row, or before a row of the same time with no value.
    holds = np.append((seen.steps[1:] > 0) & ((np.abs(np.diff(seen.rows)) <= 1) | (not seen.gaps)), False)
    for name in model.inputs:
        _expect(np.isfinite(seen.columns[name][holds]).all(), f"the input {name}")
    try:
        if isinstance(model, Latent):
            _expect(all(np.isfinite(seen.columns[name]).all() for name in model.noise.inputs), "an input of the noise")
            model.noise._check(seen.values, seen.columns, seen.where)
        else:
            check_state_space(model, seen.values, seen.where, closed=True)
    except DataError as error:
        raise ValueError(str(error).partition(". ")[0]) from None


def _observations(saved: Mapping[str, Any], dim: int | None) -> Observations:
    values, times, steps = (np.array(saved[key], float) for key in ("values", "times", "steps"))
    series, rows = (np.array(saved[key], int) for key in ("series", "rows"))
    stamps: Host | None = None
    if "stamps" in saved:
        kind = np.dtype(saved["stamps"]["type"])
        _expect(kind.kind in "Mmfi", "the data's stamps")
        stamps = np.array(saved["stamps"]["values"], float if kind.kind == "f" else np.int64).astype(kind)
    names = _sentences(saved["names"], "the data's names")
    count = len(times)
    columns = (times, steps, series, rows, times if stamps is None else stamps)
    _expect(all(column.shape == (count,) for column in columns), "the data")
    _expect(not count or values.shape == ((count,) if dim is None else (count, dim)), "the data's values")
    cells = values[~np.isnan(values)] if dim and saved["counted"] is not None else values  # A system's may be empty.
    _expect(all(np.isfinite(column).all() for column in (cells, times, steps)), "the data")
    _expect((steps >= 0).all() and not steps[:1].any(), "the data's steps")
    _expect(((series >= 0) & (series < len(names))).all(), "the data's series")
    place = str(saved["place"])
    unit = str(saved["unit"])
    name = saved["name"] and str(saved["name"])
    others = {
        key: np.array(column, object if key.startswith(label_of("")) else float)
        for key, column in saved["columns"].items()
    }
    _expect(all(column.shape == (count,) for column in others.values()), "the data's columns")
    segments = None if saved["segments"] is None else _segments(saved["segments"])
    if segments is not None:
        total = np.bincount(segments.end, segments.length, count)
        _expect(np.allclose(total[steps > 0], steps[steps > 0]), "the data's segments")
    lead = None if saved["lead"] is None else _segments(saved["lead"])
    _expect(lead is None or (np.diff(series, prepend=-1) != 0)[lead.end].all(), "the data's lead")
    counted = None if saved["counted"] is None else np.array(saved["counted"], bool)
    _expect(counted is None or counted.shape == (count,), "the data's terms")
    appearance = tuple(map(int, saved["appearance"]))
    _expect(sorted(appearance) == [*range(len(names))], "the order of the data's series")
    facts = (
        place,
        stamps,
        names,
        int(saved["gaps"]),
        unit,
        name,
        (),
        others,
        segments,
        counted,
        lead,
        appearance,
        checked_origin(saved["origin"]),
    )
    return Observations(values, times, steps, series, rows, *facts, events=int(saved["events"]))


def _segments(saved: Mapping[str, Any]) -> Segments:
    values = {name: np.array(column, float) for name, column in saved["values"].items()}
    segments = Segments(
        np.array(saved["end"], int), np.array(saved["length"], float), np.array(saved["pace"], float), values
    )
    columns = (segments.length, segments.pace, *values.values())
    _expect(
        all(column.shape == segments.end.shape and np.isfinite(column).all() for column in columns),
        "the data's segments",
    )
    _expect((np.diff(segments.end, prepend=0) >= 0).all() and (segments.length > 0).all(), "the data's segments")
    return segments
