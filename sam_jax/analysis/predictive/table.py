"""The one table from a kind of model to what it predicts."""

from sam_jax.analysis.predictive.base import Predictive
from sam_jax.analysis.predictive.linear import OfLinearSystem
from sam_jax.analysis.predictive.noiseless import OfNoiselessSystem
from sam_jax.analysis.predictive.nonlinear import OfNonlinearSystem
from sam_jax.analysis.predictive.scalar import OfDiffusion
from sam_jax.fitting.estimate import Fitted
from sam_jax.models.base import Model, by_kind
from sam_jax.models.systems.system import Noiseless, Nonlinear, System

_KINDS: dict[type, type[Predictive]] = {
    Noiseless: OfNoiselessSystem,
    Nonlinear: OfNonlinearSystem,
    System: OfLinearSystem,
    Model: OfDiffusion,
}


def predictive(fitted: Fitted) -> Predictive:
    return by_kind(_KINDS, fitted.model)(fitted)
