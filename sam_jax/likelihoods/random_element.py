"""`draw`: the random element Ξ of the pure core, from the plans that a method makes at the pilot."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Batched, Host, Params
from sam_jax.arguments import check_count, key_words
from sam_jax.core.draws import Draws, Weight, refuse_large
from sam_jax.core.likelihood import require_transitions
from sam_jax.core.xi import Xi, assemble
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Transitions, observe
from sam_jax.densities.draws import DrawsPlan
from sam_jax.densities.moves import Moves
from sam_jax.densities.rules import DRAWS_FIRST, MESHES_LAST
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.engine.choice import choose
from sam_jax.engine.evaluator import Outcome
from sam_jax.engine.plan import DISAGREEMENT
from sam_jax.engine.task import Task
from sam_jax.errors import ModelError, unknown, warn
from sam_jax.likelihoods.density import NUMERICAL_ERROR
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import Model, named_params, require_model
from sam_jax.models.bounds import check_bounds
from sam_jax.models.checks import check_functions, check_state_space
from sam_jax.models.latent import require_observed
from sam_jax.numerics.indexing import flagged
from sam_jax.optimize.space import Space
from sam_jax.runtime.blocks import in_blocks, items_of
from sam_jax.runtime.precision import in_float64, require_float64
from sam_jax.runtime.tracing import untraceable

_MOST_POINTS = 50_000_000  # In one Ξ, about 2 GB.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Deterministic:
    """Transitions whose density needs no draws, as those next to a boundary. All their draws are equal.

    A formula serves any data. A mesh serves only the `data` that it was laid out for. With others it is NaN, and so is
    its derivative in them.
    """

    function: Callable[..., Outcome] = dataclasses.field(metadata={"static": True})
    shared: Any
    items: Any
    data: Transitions

    def estimate(self, model: Model, p: Params, v: Batched, w: Batched, t: Batched) -> Weight:
        if isinstance(self.items, Moves):
            moves = Moves(v, w, self.items.steps._replace(length=t[None]))
            value, error, _ = self.function(model, p, self.shared, moves)
        else:
            value, error, _ = self.function(model, p, self.shared, self.items)
            value += jnp.sqrt(-jnp.square(jnp.stack([v, w, t]) - jnp.stack(self.data)).sum(axis=0))
        return Weight(value, jnp.where(error < DISAGREEMENT, 1.0, np.nan))


@untraceable("The Ξ that it gives can be traced.")
def draw(
    key: Any,
    model: Model,
    data: Transitions,
    *,
    draws: int = 32,
    around: Mapping[str, float] | None = None,
    method: str = "guided",
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Xi:
    """Draw Ξ for `likelihood` and `log_likelihood`. Its shapes depend on the draw, so call it outside `jit`.

    A transition that the guided estimator cannot serve, such as one next to a boundary, gets another exact method, and
    equal draws. If that is a mesh, Ξ serves these data alone.

    Args:
        key: a JAX key.
        model: the model.
        data: the transitions.
        draws: N, the number of independent draws for each transition.
        around: for the guided estimator, the parameters at which it is tuned. It is unbiased at
            others too, with a variance that grows with the distance.
        method: "guided", "sam" for Theorem 1, or "euler" for Euler's approximation.
        bounds: for Theorem 1, the box Θ, as (low, high) for every parameter.

    Returns:
        Ξ, as a pytree of padded and masked arrays.

    >>> import jax
    >>> jax.config.update("jax_enable_x64", True)
    >>> model, params = sam.models.Logistic(), {"delta": 0.03, "c": 260.0, "sigma": 0.01}
    >>> data = sam.Transitions.from_series(sam.datasets.us_population())
    >>> xi = sam.draw(jax.random.key(0), model, data, draws=8, around=params)
    >>> sam.likelihood(model, data, xi, params).shape
    (18, 8)
    """
    require_float64()
    return _draw(key_words(key), require_model(model), data, check_count(draws, "draws"), around, method, bounds)


@in_float64
def _draw(key: list[int], model: Model, data: Any, draws: int, around: Any, method: str, bounds: Any) -> Xi:
    if model.inputs:
        raise ModelError(
            f"Transitions hold no inputs and no times, but {model.name} reads {', '.join(model.inputs)}. "
            "sam.make_log_likelihood gives a pure function for such a model."
        )
    require_observed(model)
    seen = observe(require_transitions(data), dim=model.dim)
    check_state_space(model, seen.values, seen.where)
    if method not in (valid := ["guided", "sam", "euler"]):
        raise ModelError(unknown("method", method, valid))
    rules = find_method(method, model).rules
    rules = MESHES_LAST if rules is DRAWS_FIRST else rules
    space = _compact_box(model, bounds) if method == "sam" else None
    if method == "guided" and around is None:
        raise ModelError("The guided estimator is tuned at some parameters. Pass them as around=.")
    theta = np.zeros((1, len(model.param_names)))  # Euler's formula reads no pilot.
    if method != "euler":
        theta[0] = (space.low + space.high) / 2 if space else [*model.check_params(around, "around").values()]
        check_functions(model, named_params(model, theta[0]), seen.values)
    task = Task(model, Batch([seen]), (), draws)
    joined = choose(rules, task, theta, space=space, tolerance=NUMERICAL_ERROR * task.batch.sizes).served()
    rng = np.random.default_rng(key)
    groups: list[tuple[Host, Any]] = []
    for plan, rows, _ in joined.parts:
        points = plan.sampler.points if isinstance(plan, DrawsPlan) else np.ones(len(rows))
        refuse_large(np.bincount(rows, draws * points), seen.transition_name, _MOST_POINTS, _MOST_POINTS)
        places = rows[:, None] * draws + np.arange(draws)
        if isinstance(plan, DrawsPlan):
            groups += _drawn(plan, places, rng)
        else:
            program = (plan.finer(theta) if isinstance(plan, Subdomain) else plan).program
            groups += [
                (places, Deterministic(program.function, program.shared, program.items, seen.transitions.take(rows)))
            ]
    return assemble(groups, len(seen.ends), draws)


def _drawn(plan: DrawsPlan, places: Host, rng: np.random.Generator) -> Iterator[tuple[Host, Draws]]:
    """Each block is padded to one of a few sizes, so that most keys share a compilation."""
    for _, sentence in plan.doubts():
        warn(sentence)
    for positions, seeds in plan.sampler.sample(rng, np.arange(len(places)).repeat(plan.draws)):
        grain = max(16, 2 ** (len(positions).bit_length() - 4))
        items = np.arange(-(-len(positions) // grain) * grain + 8).clip(max=len(positions) - 1)
        block = in_blocks(lambda part: part.drawn(), items_of(seeds, items), size=seeds.block_size)
        yield places.reshape(-1, 1)[positions[items]], block


def _compact_box(model: Model, bounds: Any) -> Space:
    """Θ for Theorem 1."""
    space = Space.of(model, check_bounds(model, bounds, points=True), {})
    for j in flagged(~np.isfinite(space.limits).all(axis=0)):
        raise ModelError(
            f'method="sam" needs finite bounds for {model.param_names[j]}, strictly inside the parameter space: '
            f"{model.space_text()}."
        )
    return space
