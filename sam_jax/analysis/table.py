"""The one table from a kind of model to the analyses that differ between kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sam_jax.analysis import between, diagnostics, futures, replicates, residuals, screening, systems
from sam_jax.errors import ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model
from sam_jax.models.systems.system import System


class Analyses(NamedTuple):
    """Each takes a `Fitted` first."""

    residuals: Callable[..., Any]
    diagnosis: Callable[..., Any]
    model_check: Callable[..., Any]
    laws_on_rows: Callable[..., Any]
    laws_at: Callable[..., Any]
    shown_data: Callable[..., Any]
    fan: Callable[..., Any]
    replicates: Callable[..., Any]


def _diagnosis(fitted: Fitted, level: float, column: str | None) -> diagnostics.Diagnosis:
    if column is not None:
        raise ModelError("column= chooses among the observed columns of a System. Leave it out.")
    return diagnostics.diagnose(residuals.normal_scores(fitted), fitted.observations, level)


_ANALYSES = {
    System: Analyses(
        systems.residuals,
        systems.diagnosis,
        systems.model_check,
        systems.laws_on_rows,
        systems.laws_at,
        systems.shown_data,
        systems.fan,
        systems.replicates,
    ),
    Model: Analyses(
        residuals.normal_scores,
        _diagnosis,
        screening.screen,
        between.laws_on_rows,
        between.laws_at,
        between.shown_data,
        futures.fan,
        replicates.replicates,
    ),
}


def analyses_of(model: Model) -> Analyses:
    return model._row_of(_ANALYSES)
