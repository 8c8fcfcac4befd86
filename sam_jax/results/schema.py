"""The keys of a saved result and the type of each, against which pydantic checks a file.

A number may be written as "inf", "-inf" or "nan". Lists of numbers become arrays.
"""

import functools
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import AfterValidator, Field, FiniteFloat, NonNegativeInt, StrictBool, TypeAdapter
from typing_extensions import TypedDict

_AS_ARRAY = AfterValidator(functools.partial(np.array, dtype=float))

Numbers = Annotated[list[Any], _AS_ARRAY]  # Of any shape.
Finite = Annotated[list[FiniteFloat], _AS_ARRAY]
Indices = Annotated[list[NonNegativeInt], AfterValidator(functools.partial(np.array, dtype=int))]


class SavedSegments(TypedDict):
    end: Indices
    length: Annotated[list[Annotated[FiniteFloat, Field(gt=0)]], _AS_ARRAY]
    pace: Finite
    values: dict[str, Finite]


class SavedStamps(TypedDict):
    type: Annotated[str, Field(pattern="^(datetime|timedelta|float|int)")]
    values: list[int] | list[float]


class SavedData(TypedDict):
    """The fields of `Observations`."""

    name: str | None
    unit: str
    gaps: int
    place: str
    names: tuple[str, ...]
    values: Numbers
    times: Finite
    steps: Annotated[list[Annotated[FiniteFloat, Field(ge=0)]], _AS_ARRAY]
    series: Indices
    rows: Annotated[list[int], AfterValidator(np.array)]
    appearance: tuple[int, ...]
    origin: str | None
    events: int
    columns: dict[str, list[Any]]
    segments: SavedSegments | None
    lead: SavedSegments | None
    counted: Annotated[list[bool], AfterValidator(np.array)] | None
    stamps: NotRequired[SavedStamps]


class SavedFactors(TypedDict):
    """The fields of `FactoredCovariance`."""

    positions: Annotated[list[list[int]], AfterValidator(np.array)]
    blocks: Numbers
    factor: Numbers
    core: Numbers
    overrides: Numbers


class PublicFields(TypedDict):
    """The public fields of a `FitResult`."""

    params: dict[str, float]
    mc_bias: dict[str, float]
    llf: float
    llf_mc_se: float
    numerical_error: float
    converged: StrictBool
    warnings: tuple[str, ...]
    unidentified: tuple[str, ...]
    method: str
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    mc_tol: float
    draws: float
    steps: int


class SavedResult(PublicFields):
    bse: dict[str, float]
    mc_se: dict[str, float]
    nobs: int
    model_check: str
    asked: str
    seed: tuple[int, ...]
    model: dict[str, Any]
    by: dict[str, tuple[str, ...]]
    second_maximum: str
    covariances: dict[Literal["observed", "monte_carlo", "robust"], Numbers | SavedFactors]
    data: SavedData


validated = TypeAdapter(SavedResult).validate_python
