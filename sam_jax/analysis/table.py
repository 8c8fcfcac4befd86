"""The one table from a kind of model to the analyses that differ between kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sam_jax.analysis import between, futures, replicates, residuals, systems
from sam_jax.models.base import Model
from sam_jax.models.systems.system import System


class Analyses(NamedTuple):
    """Each takes a `Fitted` first."""

    residuals: Callable[..., Any]
    rough_residuals: Callable[..., Any]
    laws_on_rows: Callable[..., Any]
    laws_at: Callable[..., Any]
    shown_data: Callable[..., Any]
    fan: Callable[..., Any]
    replicates: Callable[..., Any]


_ANALYSES = {
    System: Analyses(
        systems.residuals,
        systems.residuals,
        systems.laws_on_rows,
        systems.laws_at,
        systems.shown_data,
        systems.fan,
        systems.replicates,
    ),
    Model: Analyses(
        residuals.normal_scores,
        residuals.scores_for_a_test,
        between.laws_on_rows,
        between.laws_at,
        between.shown_data,
        futures.fan,
        replicates.replicates,
    ),
}


def analyses_of(model: Model) -> Analyses:
    return model._row_of(_ANALYSES)
