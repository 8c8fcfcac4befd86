"""The one table from `method=` to engines."""

from sam_jax.engines.base import Engine
from sam_jax.engines.euler import EulerEngine
from sam_jax.engines.guided.engine import GuidedEngine
from sam_jax.engines.theorem1.engine import AcceptanceEngine, Theorem1Engine
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model

_GUIDED = GuidedEngine()

ENGINES: dict[str, Engine] = {
    engine.name: engine for engine in (_GUIDED, Theorem1Engine(_GUIDED), AcceptanceEngine(_GUIDED), EulerEngine())
}
DEFAULT: Engine = _GUIDED


def find_engine(method: str, model: Model, use: str) -> Engine:
    """The engine of this name, if it serves this use and this model."""
    valid = [name for name, engine in ENGINES.items() if use in engine.uses]
    if method not in valid:
        raise ModelError(unknown("method", method, valid))
    ENGINES[method].check(model)
    return ENGINES[method]
