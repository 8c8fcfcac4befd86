# The public names and their homes. `lazy_loader` and type checkers both read this list.

from . import datasets as datasets
from . import models as models
from . import noise as noise
from .analysis.bootstrap import bootstrap as bootstrap
from .analysis.comparison import compare as compare
from .analysis.comparison import lr_test as lr_test
from .analysis.hitting import hitting_probability as hitting_probability
from .api import fit as fit
from .api import fit_many as fit_many
from .api import make_log_likelihood as make_log_likelihood
from .api import make_log_likelihoods as make_log_likelihoods
from .core.inference import maximize as maximize
from .core.inference import sandwich as sandwich
from .core.likelihood import likelihood as likelihood
from .core.likelihood import log_likelihood as log_likelihood
from .data.coerce import as_series as as_series
from .data.files.reader import read_series as read_series
from .data.observations import Transitions as Transitions
from .data.series import Series as Series
from .densities.log_prob import log_prob as log_prob
from .errors import ApproximationWarning as ApproximationWarning
from .errors import DataError as DataError
from .errors import DataWarning as DataWarning
from .errors import FitWarning as FitWarning
from .errors import ModelError as ModelError
from .likelihoods.density import log_density as log_density
from .likelihoods.random_element import draw as draw
from .models.custom import Diffusion as Diffusion
from .models.gradient import GradientDiffusion as GradientDiffusion
from .models.latent import Latent as Latent
from .models.parameters import Parameter as Parameter
from .models.scalar import PhiBounds as PhiBounds
from .models.systems.system import System as System
from .results.result import FitResult as FitResult
from .results.result import load as load
from .runtime.cache import enable_compilation_cache as enable_compilation_cache
from .simulation.bridges import bridge as bridge
from .simulation.paths import simulate as simulate
from .simulation.traced.sample import sample as sample

__version__: str
