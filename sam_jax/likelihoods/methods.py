"""The one table from `method=` to engines."""

from sam_jax.densities.auto.engine import AutoEngine, SpectralEngine
from sam_jax.densities.base import Engine
from sam_jax.densities.closed_form import ClosedFormEngine
from sam_jax.densities.euler import EulerEngine
from sam_jax.densities.guided.engine import GuidedEngine
from sam_jax.densities.theorem1 import AcceptanceEngine, Theorem1Engine
from sam_jax.densities.varying.engine import RUNGS, MeshFirstEngine, VaryingEngine
from sam_jax.errors import ModelError, unknown
from sam_jax.filters.engine import FILTERS, LatentEngine, MeshFirstLatentEngine
from sam_jax.models.base import Model
from sam_jax.models.latent import Latent, require_observed

_GUIDED, _CLOSED_FORM, _VARYING, _MESH_FIRST = GuidedEngine(), ClosedFormEngine(), VaryingEngine(), MeshFirstEngine()

_LATENT = {"auto": LatentEngine(), "spectral": MeshFirstLatentEngine()}

DEFAULT: Engine = AutoEngine(_GUIDED, _VARYING, _CLOSED_FORM)

ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (
        DEFAULT,
        SpectralEngine(_GUIDED, _MESH_FIRST),
        _GUIDED,
        Theorem1Engine(_GUIDED),
        AcceptanceEngine(_GUIDED),
        EulerEngine(),
        _CLOSED_FORM,
        _VARYING,
        _MESH_FIRST,
        *_LATENT.values(),
    )
}


def descriptions() -> dict[str, str]:
    """What a summary says of each name that `result.method` can hold."""
    return RUNGS | FILTERS | {name: engine.description for name, engine in ENGINES.items()}


def find_engine(method: str, model: Model, use: str, draws: int | None = None) -> Engine:
    """The engine that serves this model under this name."""
    valid = [name for name, engine in ENGINES.items() if use in engine.uses]
    if method not in valid:
        raise ModelError(unknown("method", method, valid))
    if use != "fit":
        require_observed(model)
    if isinstance(model, Latent):
        if method not in _LATENT or draws is not None:
            raise ModelError(
                'A Latent model is fitted by a filter, which draws nothing. Leave out draws, and use method="auto" '
                'or "spectral".'
            )
        return _LATENT[method]
    engine = ENGINES[method].suited(model, draws)
    if model._timed and not engine.timed:
        raise ModelError(
            f"{model.name} reads t, which the Monte Carlo estimators do not follow. Use the default method, with no "
            "draws given: it is exact too."
        )
    return engine
