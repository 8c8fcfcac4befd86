"""What a fit accepts of a likelihood whose numerical error is itself measured with draws."""

import numpy as np

from sam_jax._types import Host, Mask
from sam_jax.optimize.newton import Stopping

LENIENCE = 20.0  # The error in time may be `mc_tol`, since the Monte Carlo error of ℓ would hide a smaller one.
MOST_BOOSTS = 2  # So often the strides and the windows may be doubled again.
SIGNIFICANT = 2.5  # A difference between two estimates counts if it has so many standard errors.

NEAR_ENOUGH = 0.2  # A first round ends so many standard errors from its maximum.
STAYED = 0.5  # A round that gains more in ℓ has left the path that was frozen, and is made again.
_LAST_STEP = 0.03  # A later one ends so near, and takes the last step without another evaluation.
_NOISE_SHARE = 1 / 3  # Or it ends within this share of its Monte Carlo error, which adds little to that.


def noisy_error(change: Host, noise: Host) -> Host:
    """Twice the change of ℓ at a finer resolution, or once with the Monte Carlo error of that change."""
    return np.abs(change) + np.maximum(noise, np.abs(change) - noise)


def surely_beyond(change: Host, allowed: Host | float, noise: Host) -> Mask:
    return ~(np.abs(change) <= allowed + SIGNIFICANT * noise)


def noisy_stopping(usual: Stopping, searching: bool, noise: Host | float = 0.0) -> Stopping:
    """Within its `noise`, in standard errors, the surface is rough, and an optimiser would climb one draw's weight."""
    noise = np.minimum(noise, STAYED)
    tolerance = np.maximum(NEAR_ENOUGH if searching else _LAST_STEP, _NOISE_SHARE * noise)
    slack = np.maximum(STAYED if searching else NEAR_ENOUGH / 2, noise)
    return usual._replace(tolerance=tolerance, slack=slack, rough=searching, prompt=True, thrifty=True)
