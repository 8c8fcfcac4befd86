"""The one table from a kind of model to the analyses that differ between kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sam_jax.analysis import diagnostics, forecasts, pictures, replicates, residuals, screening, states, systems
from sam_jax.errors import ModelError
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model
from sam_jax.models.systems.system import System


class Analyses(NamedTuple):
    """Each takes a `Fitted` first. All but the forecast get it with any random effects given."""

    residuals: Callable[..., Any]
    diagnosis: Callable[..., Any]
    model_check: Callable[..., Any]
    states: Callable[..., Any]
    picture: Callable[..., Any]
    forecast: Callable[..., Any]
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
        systems.states_at,
        systems.picture,
        systems.forecast,
        systems.replicates,
    ),
    Model: Analyses(
        residuals.normal_scores,
        _diagnosis,
        screening.screen,
        states.states_at,
        pictures.fit_picture,
        forecasts.forecast,
        replicates.replicates,
    ),
}


def analyses_of(model: Model) -> Analyses:
    return model._row_of(_ANALYSES)
