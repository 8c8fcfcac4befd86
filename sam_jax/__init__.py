"""Maximum likelihood for discretely observed diffusions, with measured errors.

>>> result = sam.fit(sam.models.Logistic(), sam.datasets.us_population())
>>> round(result.params["delta"], 4)
0.0297

Names load on first use, and importing the package changes no JAX setting.
"""

import lazy_loader

from sam_jax._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
