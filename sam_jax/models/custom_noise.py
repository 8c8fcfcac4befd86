"""A law of noise from a user's own functions."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.errors import ModelError
from sam_jax.models.noise import NoiseLaw
from sam_jax.models.parameters import checked_space
from sam_jax.models.tracing import Traced, checked_inputs
from sam_jax.numerics.indexing import namespace
from sam_jax.runtime.blocks import in_blocks
from sam_jax.runtime.compile import kernel
from sam_jax.runtime.precision import in_float64

_DRAWS = 1000  # For the mean of an observation.


class Noise(NoiseLaw):
    """Your own law of an observation. The diffuse law of the first state is flat in v.

    Args:
        log_prob: `log_prob(y, v, p)`, for one observation and one state, written with `jax.numpy`.
        params: each of its parameters' open interval. There may be none.
        sample: optionally `sample(key, v, p)`, which draws one y with `jax.random`. Residuals, simulation, the
            bootstrap and forecasts of observations need it.
        inputs: further names that the functions read from `p`, with one value for each observation.
        name: what summaries call it.

    >>> from jax.scipy.stats import t
    >>> sam.noise.Noise(lambda y, v, p: t.logpdf(y, 4, v, p["scale"]), {"scale": (0, None)}, name="Student")
    <Student: scale>
    """

    one_peak = False

    @in_float64
    def __init__(
        self,
        log_prob: Callable[[Array, Array, Params], Array],
        params: Mapping[str, Any] | Sequence[str] | None = None,
        sample: Callable[[Array, Array, Params], Array] | None = None,
        *,
        inputs: Sequence[str] = (),
        name: str = "Noise",
    ) -> None:
        if not callable(log_prob) or not (sample is None or callable(sample)):
            raise ModelError("log_prob(y, v, p) and sample(key, v, p) must be functions.")
        self.param_bounds = checked_space(params) if params else {}
        self.name = str(name)
        self.can_draw = sample is not None
        self.inputs = checked_inputs(inputs, self.param_bounds)
        self._names = names = (*self.param_bounds, *self.inputs)

        def read(p: Params) -> Params:
            return {name: p[name] for name in names}

        def from_seed(v: Array, p: Params) -> Array:
            return sample(jax.random.key(p["the seed"].astype(int)), v, read(p))  # type: ignore[misc]

        self._log_prob = Traced(
            lambda v, p: log_prob(p["the value"], v, read(p)), "log_prob of the noise", ("the value", *names)
        )
        self._sample = (
            None if sample is None else Traced(from_seed, "sample(key, v, p) of the noise", ("the seed", *names))
        )

    def log_prob(self, y: Array, v: Array, p: Params) -> Array:
        return self._log_prob(v, {**p, "the value": y})

    def log_masses(self, y: Host, v: Host, p: Params) -> None:
        return None

    def centre(self, v: Host, p: Params) -> Any:
        return self.draw(np.random.default_rng(0), np.tile(v, (_DRAWS, 1)), p).mean(axis=0)

    def guess(self, y: Host, v: Host, columns: Params) -> None:
        return None

    def as_states(self, y: Host, columns: Params) -> None:
        return None

    def draw(self, rng: Any, v: Any, p: Params) -> Any:
        if self._sample is None:
            raise ModelError(
                "This needs draws of the noise. Give it sample=, a function of (key, v, p) that draws one y."
            )
        xp = namespace(v)
        flat = {name: xp.broadcast_to(p[name], v.shape).ravel() for name in self._names}
        flat["the seed"] = rng.integers(2**52, size=v.size).astype(float)
        drawn = in_blocks(functools.partial(_sampled, self), v.ravel(), flat) if xp is np else self._sample(v, flat)
        return drawn.reshape(v.shape)

    def _identity(self) -> Hashable:
        return (
            self._log_prob.fingerprint,
            self._sample and self._sample.fingerprint,
            self.inputs,
            *self.param_bounds.items(),
        )

    def __repr__(self) -> str:
        return f"<{self.name}: {', '.join(self.param_bounds) or 'no parameters'}>"


@kernel(static=1)
def _sampled(noise: Noise, v: Array, p: Params) -> Array:
    return noise._sample(v, p)  # type: ignore[misc]
