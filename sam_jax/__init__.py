"""Maximum likelihood for discretely observed diffusions, with no discretisation error.

>>> result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
>>> round(result.params["delta"], 4)
0.0297

Names load on first use, and importing the package changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sam_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from sam_jax import datasets, models
    from sam_jax.cache import enable_compilation_cache
    from sam_jax.data.coerce import as_series
    from sam_jax.data.reader import read_series
    from sam_jax.data.series import Series
    from sam_jax.data.transitions import Transitions
    from sam_jax.errors import ApproximationWarning, DataError, FitWarning, ModelError
    from sam_jax.estimators.core import draw, likelihood, log_likelihood
    from sam_jax.estimators.density import log_density
    from sam_jax.inference.comparison import compare, lr_test
    from sam_jax.inference.fitting import fit, fit_many
    from sam_jax.inference.resampling import bootstrap
    from sam_jax.inference.result import FitResult, load
    from sam_jax.models.base import PhiBounds
    from sam_jax.models.custom import Diffusion
    from sam_jax.models.gradient import GradientDiffusion
    from sam_jax.simulation.bridges import bridge
    from sam_jax.simulation.paths import simulate

__all__ = [
    "ApproximationWarning",
    "DataError",
    "Diffusion",
    "FitResult",
    "FitWarning",
    "GradientDiffusion",
    "ModelError",
    "PhiBounds",
    "Series",
    "Transitions",
    "as_series",
    "bootstrap",
    "bridge",
    "compare",
    "datasets",
    "draw",
    "enable_compilation_cache",
    "fit",
    "fit_many",
    "likelihood",
    "load",
    "log_density",
    "log_likelihood",
    "lr_test",
    "models",
    "read_series",
    "simulate",
]

_HOMES = {
    "cache": ("enable_compilation_cache",),
    "data.coerce": ("as_series",),
    "data.reader": ("read_series",),
    "data.series": ("Series",),
    "data.transitions": ("Transitions",),
    "errors": ("ApproximationWarning", "DataError", "FitWarning", "ModelError"),
    "estimators.core": ("draw", "likelihood", "log_likelihood"),
    "estimators.density": ("log_density",),
    "inference.comparison": ("compare", "lr_test"),
    "inference.fitting": ("fit", "fit_many"),
    "inference.resampling": ("bootstrap",),
    "inference.result": ("FitResult", "load"),
    "models.base": ("PhiBounds",),
    "models.custom": ("Diffusion",),
    "models.gradient": ("GradientDiffusion",),
    "simulation.bridges": ("bridge",),
    "simulation.paths": ("simulate",),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _load(name: str) -> Any:
    if name in ("datasets", "models"):
        return importlib.import_module(f"sam_jax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"sam_jax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'sam_jax' has no attribute {name!r}")


if not TYPE_CHECKING:  # Type checkers go by the imports above, and so still catch a misspelt name.
    __getattr__ = _load
