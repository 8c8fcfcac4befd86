"""Maximum likelihood for discretely observed diffusions, with measured errors.

>>> result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
>>> round(result.params["delta"], 4)
0.0297

Names load on first use, and importing the package changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sam_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from sam_jax import datasets, models, noise
    from sam_jax.analysis.bootstrap import bootstrap
    from sam_jax.analysis.comparison import compare, lr_test
    from sam_jax.analysis.hitting import hitting_probability
    from sam_jax.api import fit, fit_many, make_log_likelihood
    from sam_jax.core.inference import maximize, sandwich
    from sam_jax.core.likelihood import likelihood, log_likelihood
    from sam_jax.data.coerce import as_series
    from sam_jax.data.files.reader import read_series
    from sam_jax.data.observations import Transitions
    from sam_jax.data.series import Series
    from sam_jax.densities.log_prob import log_prob
    from sam_jax.errors import ApproximationWarning, DataError, DataWarning, FitWarning, ModelError
    from sam_jax.likelihoods.density import log_density
    from sam_jax.likelihoods.random_element import draw
    from sam_jax.models.custom import Diffusion
    from sam_jax.models.gradient import GradientDiffusion
    from sam_jax.models.latent import Latent
    from sam_jax.models.parameters import Parameter
    from sam_jax.models.scalar import PhiBounds
    from sam_jax.models.systems.system import System
    from sam_jax.results.result import FitResult, load
    from sam_jax.runtime.cache import enable_compilation_cache
    from sam_jax.simulation.bridges import bridge
    from sam_jax.simulation.paths import simulate

__all__ = [
    "ApproximationWarning",
    "DataError",
    "DataWarning",
    "Diffusion",
    "FitResult",
    "FitWarning",
    "GradientDiffusion",
    "Latent",
    "ModelError",
    "Parameter",
    "PhiBounds",
    "Series",
    "System",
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
    "hitting_probability",
    "likelihood",
    "load",
    "log_density",
    "log_likelihood",
    "log_prob",
    "lr_test",
    "make_log_likelihood",
    "maximize",
    "models",
    "noise",
    "read_series",
    "sandwich",
    "simulate",
]

_HOMES = {
    "analysis.bootstrap": ("bootstrap",),
    "analysis.comparison": ("compare", "lr_test"),
    "analysis.hitting": ("hitting_probability",),
    "api": ("fit", "fit_many", "make_log_likelihood"),
    "data.coerce": ("as_series",),
    "data.files.reader": ("read_series",),
    "data.observations": ("Transitions",),
    "data.series": ("Series",),
    "densities.log_prob": ("log_prob",),
    "errors": ("ApproximationWarning", "DataError", "DataWarning", "FitWarning", "ModelError"),
    "core.likelihood": ("likelihood", "log_likelihood"),
    "likelihoods.random_element": ("draw",),
    "likelihoods.density": ("log_density",),
    "core.inference": ("maximize", "sandwich"),
    "models.parameters": ("Parameter",),
    "models.scalar": ("PhiBounds",),
    "models.custom": ("Diffusion",),
    "models.gradient": ("GradientDiffusion",),
    "models.latent": ("Latent",),
    "models.systems.system": ("System",),
    "results.result": ("FitResult", "load"),
    "runtime.cache": ("enable_compilation_cache",),
    "simulation.bridges": ("bridge",),
    "simulation.paths": ("simulate",),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _load(name: str) -> Any:
    if name in ("datasets", "models", "noise"):
        return importlib.import_module(f"sam_jax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"sam_jax.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'sam_jax' has no attribute {name!r}")


if not TYPE_CHECKING:  # Type checkers go by the imports above, and so still catch a misspelt name.
    __getattr__ = _load
