"""The saved form of a result: strict JSON with a format version. docs/saved-files.md describes it.

A change to the form raises FORMAT_VERSION and adds a migration, so that every older file still opens.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sam_jax._version import __version__
from sam_jax.data.alignment import label_of
from sam_jax.data.files.access import MAX_BYTES, read_all
from sam_jax.data.observations import Observations
from sam_jax.data.origin import checked_origin
from sam_jax.data.segments import Segments
from sam_jax.errors import DataError, ModelError
from sam_jax.likelihoods.table import DESCRIPTIONS, all_methods
from sam_jax.models.base import Model, require_model
from sam_jax.models.checks import check_state_space
from sam_jax.models.effects import with_effects_in
from sam_jax.models.groups import Groups
from sam_jax.models.saved import describe, has_functions, is_of_a_system, restored, suits
from sam_jax.optimize.covariance import Covariance, FactoredCovariance
from sam_jax.results.migrations import MIGRATIONS

FORMAT = "sam-jax fit result"
FORMAT_VERSION = 7


def encode(result: Any) -> str:
    from sam_jax.results.schema import PublicFields, SavedData

    seen = result._observed
    data = {name: getattr(seen, name) for name in SavedData.__annotations__}
    if (stamps := data.pop("stamps")) is not None:
        ticks = stamps.astype(np.int64) if stamps.dtype.kind in "Mm" else stamps
        data["stamps"] = {"type": stamps.dtype.name, "values": ticks}
    fields = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"sam-jax {__version__}",
        **{
            name: getattr(result, name) for name in (*PublicFields.__annotations__, "aic", "bic", "nobs", "model_check")
        },
        **{
            name: result._groups.parameters.flat(getattr(result, name))
            for name in ("params", "bse", "mc_se", "mc_bias")
        },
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
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, FactoredCovariance):
        return strict(vars(value))
    if isinstance(value, Segments):
        return strict(value._asdict())
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(strict, value)]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(source: Any, model: Model | None) -> dict[str, Any]:
    """The fields of a FitResult."""
    content = read_all(source, 4 * MAX_BYTES)
    try:
        saved = json.loads(content)
        _expect(saved["format"] == FORMAT and saved["format_version"] >= 1, "the format")
        is_newer = saved["format_version"] > FORMAT_VERSION
        for older in range(saved["format_version"], FORMAT_VERSION):
            saved = MIGRATIONS[older](saved)
        fields = {} if is_newer else _fields(saved)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise DataError(
            f"The file is not a saved result of sam-jax, or it is damaged: {_problem(error)}. Check that it is the "
            "right file, or fit and save again."
        ) from None
    if is_newer:
        raise DataError(
            f"The result was saved in format version {saved['format_version']}, which is newer than this release "
            f"reads ({FORMAT_VERSION}). Upgrade sam-jax."
        )
    if model is not None:
        fields["model"] = _in_place_of(fields["model"], require_model(model), fields["_observed"])
    groups = Groups(fields["model"], fields["_levels"])
    return fields | {key: groups.parameters.packed(fields[key]) for key in ("params", "mc_bias")}


def _problem(error: Any) -> str:
    """The first sentence of what is wrong. pydantic's errors list their places."""
    if hasattr(error, "errors"):
        return "{loc}: {msg}".format(**error.errors()[0])
    return f"{error} is missing" if isinstance(error, KeyError) else str(error).partition(". ")[0]


def _in_place_of(saved: Model, given: Model, seen: Observations) -> Model:
    """The model that a user passes back, if it can be the one that was fitted."""
    given = with_effects_in(given.for_data([(seen, None, None, None)]), saved.param_bounds)
    if (given.param_names, given.dim, given.inputs) != (saved.param_names, saved.dim, saved.inputs):
        raise ModelError(f"The result is of a model that reads {', '.join(saved.param_names + saved.inputs)}.")
    if seen.ends.size and not suits(given, seen):
        raise ModelError("The result was fitted with another noise or initial law. Pass the model that was fitted.")
    return given


def _expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is not as it was written")


def _fields(content: Mapping[str, Any]) -> dict[str, Any]:
    from sam_jax.results.schema import PublicFields, validated

    saved: Any = validated(content)
    model = restored(saved["model"])
    seen = _observations(saved["data"], model.dim)
    for name, labels in saved["by"].items():
        _expect(name in model.param_bounds and len(labels) == len(seen.names), "by")
    groups = Groups(model, saved["by"])
    names = groups.param_names
    for key in ("params", "mc_bias", "bse", "mc_se"):
        saved[key] = {name: saved[key][name] for name in names}
    covariances = {
        kind: _covariance(saved["covariances"][kind], len(names)) for kind in ("observed", "monte_carlo", "robust")
    }
    _expect(saved["nobs"] == len(seen.ends), "nobs")
    if saved["nobs"]:
        _check_data(model.individual, seen)
        for name, value in (*saved["params"].items(), *saved["fixed"].items()):
            low, high = groups.param_bounds[name]
            _expect(low <= value <= high, f"the value of {name}")
    _expect(
        saved["asked"] in all_methods() and {*saved["method"].split("+")} <= {*DESCRIPTIONS, *all_methods()}, "method"
    )
    _expect({*saved["bounds"], *saved["unidentified"]} <= set(names), "a parameter's name")
    return {key: saved[key] for key in PublicFields.__annotations__} | {
        "model": model,
        "_asked": saved["asked"],
        "_checked": saved["model_check"],
        "_levels": saved["by"],
        "_rival": saved["second_maximum"],
        "_covariances": covariances,
        "_observed": seen,
        "_key": saved["seed"],
    }


def _covariance(saved: Any, size: int) -> Covariance:
    if not isinstance(saved, Mapping):
        return saved.reshape(size, size)
    rank = len(saved["core"])
    return FactoredCovariance(**{**saved, "core": saved["core"].reshape(rank, rank)})


def _check_data(model: Model, seen: Observations) -> None:
    """Refuse values and inputs that no fit of this model would have accepted."""
    _expect(not has_functions(model) or suits(model, seen), "the data's terms")
    if is_of_a_system(seen):  # A system has checked its data in `suits`.
        return
    _expect(np.isfinite(seen.values).all(), "the data's values")
    # An input may be missing where it holds for no time: on a last row, or before a row of the same time with no value.
    holds = np.flatnonzero((seen.steps[1:] > 0) & ((np.abs(np.diff(seen.rows)) <= 1) | (not seen.gaps)))
    for name in model.inputs:
        _expect(seen.segments and name in seen.segments.values and np.isfinite(seen.columns[name][holds]).all(), name)
    noise = model.noise
    _expect(np.isfinite([seen.columns[name] for name in noise.inputs]).all(), "an input of the noise")
    noise.check(seen.values, seen.columns, seen.where)
    check_state_space(model, seen.values, seen.where, closed=True)


def _observations(saved: dict[str, Any], dim: int | None) -> Observations:
    if stamps := saved.get("stamps"):
        saved["stamps"] = np.array(stamps["values"]).astype(stamps["type"])
    for key, column in saved["columns"].items():
        saved["columns"][key] = np.array(column, object if key.startswith(label_of("")) else float)
    for key in ("segments", "lead"):
        saved[key] = saved[key] and _segments(Segments(**saved[key]))
    checked_origin(saved["origin"])
    seen = Observations(**saved)
    count = len(seen.times)
    columns = (seen.steps, seen.series, seen.rows, seen.stamps, seen.counted, *seen.columns.values())
    _expect(all(column is None or column.shape == (count,) for column in columns), "the data")
    _expect(not count or seen.values.shape == ((count, dim) if dim else (count,)), "the data's values")
    _expect(not np.isinf(seen.values).any() and not seen.steps[:1].any(), "the data")
    _expect({*seen.series.tolist()} <= {*seen.appearance} == {*range(len(seen.names))}, "the data's series")
    if seen.segments:
        total = np.bincount(seen.segments.end, seen.segments.length, count)
        _expect(np.allclose(total * (seen.steps > 0), seen.steps), "the data's segments")
    _expect(not seen.lead or seen.fresh[seen.lead.end].all(), "the data's lead")
    return seen


def _segments(saved: Segments) -> Segments:
    sizes = {*map(len, jax.tree.leaves(saved))}
    _expect(len(sizes) == 1 and (np.diff(saved.end) >= 0).all(), "the data's segments")
    return saved
