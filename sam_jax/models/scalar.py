"""A model in one dimension, and the two ways to wrap one: between boundaries, and behind a substitution."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp

from sam_jax._types import Array, Host, Params
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError, unknown
from sam_jax.models.base import Model
from sam_jax.models.lamperti import Lamperti, end_of
from sam_jax.models.numerical import Numerical, Supplied
from sam_jax.models.substitution import Substitution
from sam_jax.numerics.quadrature import NODES, integrate
from sam_jax.runtime.derivatives import with_slope

BOUNDARY_KINDS = ("reflecting", "absorbing")


class PhiBounds(NamedTuple):
    """Bounds on Φ = (α² + α′)/2, which Theorem 1 and the Exact Algorithm need.

    Attributes:
        lower: `lower(p)` is at most Φ everywhere: the paper's l(θ), condition (C₂).
        upper: `upper(v, p)` is at least Φ at every state on one side of `v`: r + l, condition (C₃).
        side: that side. "below" is Remark 1's change of sign.

    >>> sine = sam.PhiBounds(lower=lambda p: -0.5, upper=lambda v, p: 0.625)  # For dV = sin(V) dt + dB.
    >>> sine.lower({})
    -0.5
    """

    lower: Callable[[Params], Array]
    upper: Callable[[Array, Params], Array]
    side: Literal["above", "below"] = "above"

    @property
    def sign(self) -> float:
        """The sign of η that puts the bounded side at +∞."""
        return 1.0 if self.side == "above" else -1.0


class ScalarModel(Model):
    """A model in one dimension, seen through the Lamperti transform X = η(V), whose diffusion coefficient is 1.

    Everything is written in the state v and in differences of η, so η needs no origin.
    """

    transform: Lamperti
    phi_bounds: PhiBounds | None = None
    broken_condition: str = ""
    """Which of the paper's conditions the model fails, if `phi_bounds` is None."""

    boundaries: tuple[str | None, str | None] = (None, None)
    """What the user chose for the lower and the upper end: "reflecting", "absorbing" or nothing."""

    @property
    def unbounded(self) -> "ScalarModel":
        """The model before any `with_boundaries`."""
        return self

    def with_boundaries(
        self, lower: tuple[float, str] | None = None, upper: tuple[float, str] | None = None
    ) -> "ScalarModel":
        """This model, confined by one or two boundaries.

        A level may be an end of the state space, to choose what happens there. Values may lie on an absorbing one.

        Args:
            lower: (level, "reflecting") or (level, "absorbing").
            upper: likewise.

        Returns:
            A new model. This one is not changed.

        >>> sam.models.OrnsteinUhlenbeck().with_boundaries(lower=(-1, "reflecting"), upper=(1, "absorbing")).state_space
        (-1.0, 1.0)
        """
        return self if lower is None and upper is None else Bounded(self, lower, upper)

    def _behind(self, substitution: Substitution) -> "ScalarModel":
        return Substituted(self, substitution)

    def alpha(self, v: Array, p: Params) -> Array:
        """The drift of X = η(V), the Lamperti transform of the model, whose noise has unit size.

        Args:
            v: states.
            p: the parameters by name.

        Returns:
            α = b/σ − σ′/2 at each state.

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> float(model.alpha(1.0, p))
        -2.0
        """
        sigma, slope = with_slope(lambda z: self.diffusion(z, p), v)
        return self.drift(v, p) / sigma - slope / 2

    def phi(self, v: Array, p: Params) -> Array:
        """The function whose integral along a Brownian bridge gives that bridge its weight.

        Args:
            v: states.
            p: the parameters by name.

        Returns:
            Φ = (α² + α′)/2 at each state, where α′ = σ dα/dv.

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> float(model.phi(1.0, p))
        1.5
        """
        alpha, slope = with_slope(lambda z: self.alpha(z, p), v)
        return (alpha * alpha + self.diffusion(v, p) * slope) / 2

    def drift_integral(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """The part of a log density that the drift adds between the two ends of a move.

        Args:
            v: the states at which the moves start.
            w: those at which they end.
            p: the parameters by name.
            nodes: the number of nodes, where the result needs quadrature.

        Returns:
            ∫ b/σ² from v to w.

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> round(float(model.drift_integral(0.0, 1.0, p)), 4)
        -2.0
        """
        return integrate(lambda z: self.drift(z, p) / self.diffusion(z, p) ** 2, v, w, self.state_space, nodes)

    def log_prefactor(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """The log of the factors of a density that depend on the ends of a move, and not on the path.

        Args:
            v: the states at which the moves start.
            w: those at which they end.
            p: the parameters by name.
            nodes: the number of nodes, where the result needs quadrature.

        Returns:
            log η′(w) + A(η(w)) − A(η(v)), where A′ = α.

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> round(float(model.log_prefactor(0.0, 1.0, p)), 4)
        -1.3069
        """
        start = self.diffusion(v, p)
        end = self.diffusion(w, p)
        return self.drift_integral(v, w, p, nodes) + jnp.log(start) / 2 - 1.5 * jnp.log(end)

    def distance(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """The length of a move on the scale on which the noise has unit size.

        Args:
            v: the states at which the moves start.
            w: those at which they end.
            p: the parameters by name.
            nodes: the number of nodes, where the result needs quadrature.

        Returns:
            η(w) − η(v), which is ∫ 1/σ from v to w.

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> float(model.distance(0.0, 1.0, p))
        2.0
        """
        return self.transform.distance(self, p, v, w, nodes)

    def flow(self, v: Array, p: Params, nodes: int = NODES) -> Callable[[Array], Array]:
        """The inverse of `distance`: it turns a path of X into one of V.

        Args:
            v: the states from which distances are measured.
            p: the parameters by name.
            nodes: the number of nodes, where the result needs quadrature.

        Returns:
            The function u ↦ η⁻¹(η(v) + u).

        >>> model, p = sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 0.5}
        >>> float(model.flow(0.0, p)(2.0))
        1.0
        """
        return self.transform.flow(self, p, v, nodes)

    def distance_to_end(self, v: Array, side: Array, p: Params) -> Array:
        """How much room a path has, on the scale on which the noise has unit size.

        Args:
            v: states.
            side: −1 for the lower end of the state space, and +1 for the upper.
            p: the parameters by name.

        Returns:
            The distance to that end, which may be ∞.

        >>> float(sam.models.CIR().distance_to_end(4.0, -1.0, {"kappa": 1.0, "mu": 1.0, "sigma": 1.0}))
        4.0
        """
        return self.transform.distance_to_end(self, p, v, side)

    def unit_drift(self, v: Array, p: Params) -> Array:
        return self.alpha(v, p)

    def moved(self, v: Array, u: Array, p: Params) -> Array:
        side = jnp.where(u < 0, -1.0, 1.0)
        room = self.distance_to_end(v, side, p)
        return self.flow(v, p)(jnp.where(jnp.abs(u) > room, 2 * side * room - u, u))

    def require_phi_bounds(self, method: str) -> PhiBounds:
        """The bounds on Φ that Theorem 1 needs, or a `ModelError` that names the condition which the model fails.

        Args:
            method: the method that asks, for the message.

        Returns:
            The model's `PhiBounds`.

        >>> sam.models.Logistic().require_phi_bounds("sam").side
        'below'
        """
        if self.phi_bounds is None:
            raise ModelError(
                f'method="{method}" needs conditions (C₀)–(C₃) of the paper. {self.broken_condition} '
                'Use the default method, or method="guided". Both are exact without them.'
            )
        return self.phi_bounds


class Bounded(ScalarModel):
    """A model between boundaries that the user chose."""

    broken_condition = "This model fails (C₀): it has a boundary."

    def __init__(self, model: ScalarModel, lower: Any, upper: Any) -> None:
        self._model = model.unbounded
        self.param_bounds = model.param_bounds
        self.transform = model.transform
        (low, below), (high, above) = (
            (model.state_space[k], model.boundaries[k]) if given is None else _checked_boundary(model, given, what)
            for k, (given, what) in enumerate(((lower, "lower"), (upper, "upper")))
        )
        if not low < high:
            raise ModelError(f"The lower boundary, {low:g}, must lie below the upper one, {high:g}.")
        self.state_space = low, high
        self.boundaries = below, above
        self.inputs = model.inputs
        self._typed = model._typed
        self._declared = model._declared
        chosen = [f"{kind} at {level:g}" for level, kind in ((low, below), (high, above)) if kind]
        self.equation = ", ".join(filter(None, [self._model.equation, *chosen]))

    @property
    def name(self) -> str:
        return self._model.name

    @property
    def unbounded(self) -> ScalarModel:
        return self._model

    def _behind(self, substitution: Substitution) -> ScalarModel:
        chosen = (kind and (level, kind) for level, kind in zip(self.state_space, self.boundaries, strict=True))
        return Bounded(Substituted(self._model, substitution), *chosen)

    def drift(self, v: Array, p: Params) -> Array:
        return self._model.drift(v, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        return self._model.diffusion(v, p)

    def guess(self, data: Transitions) -> dict[str, float] | None:
        return self._model.guess(data)

    def held(self, values: Callable[[], Host]) -> dict[str, float]:
        return self._model.held(values)

    def drift_integral(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        return self._model.drift_integral(v, w, p, nodes)

    def distance(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        return self._model.distance(v, w, p, nodes)

    def flow(self, v: Array, p: Params, nodes: int = NODES) -> Callable[[Array], Array]:
        return self._model.flow(v, p, nodes)

    def distance_to_end(self, v: Array, side: Array, p: Params) -> Array:
        level = end_of(self, side)
        moved = level != end_of(self._model, side)
        return jnp.where(
            moved, side * self.distance(v, jnp.where(moved, level, v), p), self._model.distance_to_end(v, side, p)
        )

    def _identity(self) -> Hashable:
        return self._model, self.state_space, self.boundaries

    @property
    def _kernel_key(self) -> Hashable:
        return self._model._kernel_key, self.state_space, self.boundaries

    def __repr__(self) -> str:
        given = zip(("lower", "upper"), self.state_space, self.boundaries, strict=True)
        return (
            f"{self._model!r}.with_boundaries({', '.join(f'{n}={(level, kind)}' for n, level, kind in given if kind)})"
        )


def _checked_boundary(model: ScalarModel, given: Any, what: str) -> tuple[float, str]:
    try:
        level, kind = given
        level = float(level)
    except (TypeError, ValueError):
        raise ModelError(f'{what} must be a level and a kind, such as (0, "absorbing"), not {given!r}.') from None
    if kind not in BOUNDARY_KINDS:
        raise ModelError(unknown("kind of boundary", kind, BOUNDARY_KINDS))
    low, high = model.unbounded.state_space
    if not (math.isfinite(level) and low <= level <= high):
        raise ModelError(
            f"The {what} boundary, {level:g}, must be a finite level in the state space of {model.name}, "
            f"from {low:g} to {high:g}."
        )
    return level, kind


class Substituted(ScalarModel):
    """A scalar model behind a substitution."""

    broken_condition = "The bounds on Φ do not carry over a substitution."
    _typed = True

    def __init__(self, model: ScalarModel, substitution: Substitution) -> None:
        self.inner = model
        self.substitution = substitution
        self.inputs = substitution.inputs
        self.param_bounds = substitution.space
        self.equation = substitution.equation(model.equation)
        self.state_space = model.state_space
        self.boundaries = model.boundaries
        # A user's own transform reads the old parameters.
        self.transform = Numerical() if isinstance(model.transform, Supplied) else model.transform
        self._declared = substitution.declared

    @property
    def name(self) -> str:
        return self.inner.name

    def drift(self, v: Array, p: Params) -> Array:
        return self.inner.drift(v, self.substitution(p))

    def diffusion(self, v: Array, p: Params) -> Array:
        return self.inner.diffusion(v, self.substitution(p))

    def held(self, values: Callable[[], Host]) -> dict[str, float]:
        return self.inner.held(values)

    def _identity(self) -> Hashable:
        return self.inner, self._kernel_key, tuple(self.param_bounds.values())

    @property
    def _kernel_key(self) -> Hashable:
        return self.inner._kernel_key, tuple(sorted(self.substitution.texts.items())), self.inputs

    def __repr__(self) -> str:
        return f"{self.inner!r}.substitute({', '.join(f'{n}={text!r}' for n, text in self.substitution.texts.items())})"


def innermost(model: Model, p: Params) -> tuple[Model, Params]:
    """The model under any substitutions, and its parameters."""
    return innermost(model.inner, model.substitution(p)) if isinstance(model, Substituted) else (model, p)


def substituted_part(model: Model) -> Substituted | None:
    """The model without any boundaries, if formulas stand for some of its parameters."""
    inner = model.unbounded if isinstance(model, ScalarModel) else model
    return inner if isinstance(inner, Substituted) else None


def unsubstituted(model: Model) -> Model:
    return unsubstituted(model.inner) if isinstance(model, Substituted) else model


def require_scalar(model: Model, what: str, remedy: str = "") -> ScalarModel:
    """Refuse a model in several dimensions for something that exists in one."""
    if not isinstance(model, ScalarModel):
        raise ModelError(f"{what} is defined for scalar models only, and this one is a {model.name}.{remedy}")
    return model
