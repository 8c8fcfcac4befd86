"""The sentences that tell users where the guided estimator cannot vouch for its own error."""

from collections.abc import Callable

import numpy as np

from sam_jax._types import Host
from sam_jax.core.guided.assessment import Difficulty
from sam_jax.errors import some

Namer = Callable[[int], str]  # From the index of a transition to its name in a message.

TUNED_TOO_FAR = (
    "The draws were tuned too far from the estimate, so the Monte Carlo error may be understated. "
    "Fit again with start=result.params."
)


_TOUCH = 0.01
"""The summed chance of touching a boundary from which its treatment can move the log-likelihood visibly."""

VISIBLE = 1e-3
"""The error of the log-likelihood that would show in its last printed digit."""


def _flagged(flags: Host, name: Namer) -> str:
    return some(int(flags.sum()), name(int(np.argmax(flags))))


def tuning_caveats(hard: Difficulty, rows: slice, name: Namer) -> list[str]:
    """What the tuning of these transitions found that their Monte Carlo error does not cover."""
    touch, both_ends, error = hard.touch[rows], hard.both_ends[rows], hard.quadrature_error[rows]
    caveats = []
    if hard.lost[rows].sum() > VISIBLE:
        caveats.append(
            f"The process can reach the boundary of its state space and reflect there, as in "
            f"{name(int(np.argmax(hard.lost[rows])))}. The guided estimator counts only paths that never touch it, so "
            "its density is too small. Use the default method, with no draws given."
        )
    elif touch.sum() > _TOUCH:
        caveats.append(
            f"The process can reach the boundary of its state space, and may have done so in "
            f"{name(int(np.argmax(touch)))}. It reflects where σ vanishes and the drift points inwards, and otherwise "
            "absorbs. Check that this suits the data, or choose with model.with_boundaries."
        )
    if both_ends.any():
        caveats.append(
            f"Both boundaries of the state space are in reach during {_flagged(both_ends, name)}. The estimator "
            "follows only the nearer one, so the result may be biased. Use the default method, with no draws given."
        )
    if (multimodal := hard.multimodal[rows]).any():
        caveats.append(
            f"The step of {_flagged(multimodal, name)} is so long that paths may go where the proposal does not, so "
            "the weights may be heavy-tailed and the Monte Carlo error understated. Compare several seeds, or use "
            "observations closer in time."
        )
    if error.sum() > VISIBLE:
        caveats.append(
            f"The quadrature of the drift and diffusion has an error of {error.sum():.1g} in the log-likelihood, "
            f"most of it in {name(int(np.argmax(error)))}. Smooth any kink or narrow peak in those functions."
        )
    return caveats


def suspicion(hard: Difficulty) -> Host:
    """Where this adds up to less than `VISIBLE`, there is no such caveat."""
    return hard.touch + hard.both_ends + hard.multimodal + hard.quadrature_error
