"""What the deterministic engines share: how large a numerical error may be, and what users are told of it."""

from sam_jax.densities.base import Task

_TOLERANCE_PER_MC_TOL = 0.05
"""The errors of the log densities may add up to this share of `mc_tol`. An estimate moves by less."""

_LONG = 1000
"""In a longer series the errors partly cancel and the standard errors shrink more slowly, so the sum may grow as √n."""

ACCEPTED = 3
"""The measured error is at least twice the true one, so another round starts only at this many times the aim."""

VISIBLE = 10  # Users are warned when the error is this many times the tolerance.
VOUCHED = 0.5  # Past this error, the log-likelihood is not reported.

DENSITY_TOLERANCE = 1e-7
"""The aim for each of `log_density`'s values. The one that is reported is from a finer resolution still."""


def tolerance(task: Task, count: int) -> float:
    """The numerical error that is accepted in a log-likelihood of this many transitions."""
    return _TOLERANCE_PER_MC_TOL * task.mc_tol * max(task.cells * count / _LONG, 1.0) ** 0.5 / task.cells


def numerical_caveat(error: float, where: str, engine: str = "The spectral engine") -> str:
    return (
        f"{engine} leaves a numerical error of {error:.1g} in the log-likelihood, most of it in {where}. "
        "Check that value, and smooth any kink or narrow peak in the drift and the diffusion."
    )
