"""The sentences that tell users where an estimator cannot vouch for its own error."""

from collections.abc import Callable

import numpy as np

from sam_jax._types import Host
from sam_jax.engines.guided.sampler import GuidedSampler
from sam_jax.engines.montecarlo.averages import Quality
from sam_jax.errors import some

Namer = Callable[[int], str]


def _flagged(flags: Host, name: Namer) -> str:
    return some(int(flags.sum()), name(int(np.argmax(flags))))


def tuning_caveats(sampler: GuidedSampler, rows: slice, name: Namer) -> list[str]:
    """What the survey of these transitions found that their Monte Carlo error does not cover."""
    touch, both_ends, error = sampler.touch[rows], sampler.both_ends[rows], sampler.quadrature_error[rows]
    found = []
    if touch.sum() > 0.01:
        found.append(
            f"The process can reach the boundary of its state space, and may have done so in "
            f"{name(int(np.argmax(touch)))}. The likelihood takes a boundary like CIR's as reflecting, and "
            "otherwise counts only paths that never touch it. Check that this suits the data, or use a "
            "model that stays inside."
        )
    if both_ends.any():
        found.append(
            f"Both boundaries of the state space are in reach during {_flagged(both_ends, name)}. The estimator "
            "follows only the nearer one, so the result may be biased. Use observations closer in time."
        )
    if (multimodal := sampler.multimodal[rows]).any():
        found.append(
            f"The step of {_flagged(multimodal, name)} is so long that paths may go where the guide does not, so the "
            "weights may be heavy-tailed and the Monte Carlo error understated. Compare several seeds, or use "
            "observations closer in time."
        )
    if error.sum() > 1e-3:
        found.append(
            f"The quadrature of the drift and diffusion has an error of {error.sum():.1g} in the log-likelihood, "
            f"most of it in {name(int(np.argmax(error)))}. Smooth any kink or narrow peak in those functions."
        )
    return found


def heavy_tails(where: str) -> str:
    return (
        f"The Monte Carlo weights are heavy-tailed for {where}, so the Monte Carlo error may be understated. "
        "Raise draws, and check for an outlier, a very long step or a value next to a boundary."
    )


def negative_weights(where: str) -> str:
    return (
        f"Many Monte Carlo weights are negative for {where}, so the density there is unreliable. "
        "Raise draws, and check for an outlier, a very long step or a value next to a boundary."
    )


def weight_caveats(quality: Quality, draws: Host, name: Namer) -> list[str]:
    """The warnings for transitions with heavy-tailed or negative weights."""
    kinds = ((quality.heavy_tailed(draws), heavy_tails), (quality.often_negative(), negative_weights))
    return [sentence(_flagged(flags, name)) for flags, sentence in kinds if flags.any()]
