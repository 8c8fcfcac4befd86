"""The one table from `method=` to engines."""

from sam_jax.engines.auto.engine import AutoEngine, SpectralEngine
from sam_jax.engines.base import Engine
from sam_jax.engines.closed_form import ClosedFormEngine
from sam_jax.engines.euler import EulerEngine
from sam_jax.engines.guided.engine import GuidedEngine
from sam_jax.engines.theorem1.engine import AcceptanceEngine, Theorem1Engine
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model

_GUIDED, _CLOSED_FORM = GuidedEngine(), ClosedFormEngine()
DEFAULT: Engine = AutoEngine(_GUIDED, _CLOSED_FORM)

ENGINES: dict[str, Engine] = {
    engine.name: engine
    for engine in (
        DEFAULT,
        SpectralEngine(_GUIDED),
        _GUIDED,
        Theorem1Engine(_GUIDED),
        AcceptanceEngine(_GUIDED),
        EulerEngine(),
        _CLOSED_FORM,
    )
}


def find_engine(method: str, model: Model, use: str, draws: int | None = None) -> Engine:
    """The engine that serves this model under this name."""
    valid = [name for name, engine in ENGINES.items() if use in engine.uses]
    if method not in valid:
        raise ModelError(unknown("method", method, valid))
    return ENGINES[method].suited(model, draws)
