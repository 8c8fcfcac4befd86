"""Where the dynamics of a system jump or have a kink between two rows, so that its gaps can be cut there.

A switch at a known time is found once, on the host. One whose place moves with a parameter or an interpolated input, as
in (t > tlag), is placed anew at each θ. The lengths of the pieces then depend on θ, and the likelihood is smooth in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.data.segments import TIME, Segments
from sam_jax.models.cuts import at_switches, fixed_switches, refuse_moving_steps
from sam_jax.models.systems.parts import Parts
from sam_jax.models.timing import STATE, SWITCHES, read, uses_of
from sam_jax.runtime.compile import remembered


class AsScalar(NamedTuple):
    """A system in the form that `models.timing` reads. If it is `observed`, the laws of its columns count too."""

    parts: Parts
    observed: bool = False
    name: str = "The system"

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.parts.inputs

    @property
    def param_names(self) -> tuple[str, ...]:
        return self.parts.params

    def drift(self, v: Array, p: Params) -> Array:
        functions = [self.parts.drift, *(law.arguments for law in self.parts.observations if self.observed)]
        return jnp.concatenate([function.at(jnp.full(len(self.parts.states), v), p) for function in functions])

    def diffusion(self, v: Array, p: Params) -> Array:
        return self.parts.diffusion.at(jnp.full(len(self.parts.states), v), p)


def fixed_cuts(parts: Parts, lengths: Host, before: Host, after: Host) -> Host:
    """For gaps with these inputs at their ends, the shares at which a known switch falls. They are padded with 1."""
    moving = np.flatnonzero(lengths > 0)
    if not (moving.size and fixed_switches(AsScalar(parts))):
        return np.ones((0, len(lengths)))
    start = before[parts.inputs.index(TIME)]
    span = (after - before)[parts.inputs.index(TIME)]
    values = dict(zip(parts.inputs, before[:, moving], strict=True))
    pieces = at_switches(AsScalar(parts), Segments(moving, lengths[moving], span[moving] / lengths[moving], values))
    number = np.arange(len(pieces.end)) - np.searchsorted(pieces.end, pieces.end)
    shares = np.ones((number.max() + 1, len(lengths)))
    shares[number, pieces.end] = (pieces.values[TIME] - start[pieces.end]) / span[pieces.end]
    return shares[1:]


@remembered
def moving_switches(parts: Parts) -> tuple[int, ...]:
    """The comparisons that read a parameter or an interpolated input, and whose two sides run straight over a gap."""
    model = AsScalar(parts)
    held = set(parts.inputs) - set(parts.varying)
    point = np.random.default_rng(0).uniform(0.5, 1.5, len(parts.params + parts.inputs))
    along = point * np.isin(parts.params + parts.inputs, parts.varying)

    def is_straight(k: int) -> bool:
        with jax.ensure_compile_time_eval():
            margins = np.array([read(model, [k], point + share * along)[1] for share in (0.0, 1.0, 2.0, 3.0)])
        return bool(np.allclose(np.diff(margins, 2, axis=0), 0.0))

    uses = uses_of(model, parts.varying).items()
    moving = (k for k, use in uses if use.kind in SWITCHES and use.margin and not use.reads <= {TIME, *held})
    return tuple(k for k in moving if STATE not in uses_of(model, parts.varying)[k].reads and is_straight(k))


def moving_cuts(parts: Parts, theta: Array, before: Array, after: Array) -> Array:
    """As `fixed_cuts`, for the `moving_switches`. The items are on the last axis."""
    if not (chosen := moving_switches(parts)):
        return jnp.ones((0, theta.shape[1]))
    margins = jax.vmap(lambda values: read(AsScalar(parts), chosen, values)[1], -1, -1)
    first, last = (margins(jnp.concatenate([theta, inputs])) for inputs in (before, after))
    crosses = first * last < 0
    return jnp.where(crosses, first / jnp.where(crosses, first - last, 1.0), 1.0)


def check_switches(parts: Parts, follows_them: bool) -> None:
    """Refuse a step at a parameter's place that the method of this system cannot follow."""
    model = AsScalar(parts)
    followed = moving_switches(parts) if follows_them else ()
    uses = uses_of(model, parts.varying).items()
    refuse_moving_steps(model, (use for k, use in uses if k not in followed and STATE not in use.reads))


def nonlinear_parameters(parts: Parts, kinds: tuple[str, ...]) -> Host:
    """Whether each parameter reaches an operation of these kinds."""
    uses = uses_of(AsScalar(parts, observed=True), parts.params).values()
    return np.isin(parts.params, [name for use in uses if use.kind in kinds for name in use.reads])
