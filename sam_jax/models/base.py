"""What every model offers, and the Lamperti transform of a scalar one."""

import math
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Params
from sam_jax.data.observations import Transitions
from sam_jax.errors import ModelError, unknown
from sam_jax.models.lamperti import Lamperti, end_of
from sam_jax.models.quadrature import NODES, Interval, integrate

REAL: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (0.0, math.inf)
UNIT: Interval = (0.0, 1.0)
BOUNDARY_KINDS = ("reflecting", "absorbing")


class PhiBounds(NamedTuple):
    """Bounds on Φ = (α² + α′)/2, which Theorem 1 and the Exact Algorithm need.

    Attributes:
        lower: `lower(p)` is at most Φ everywhere: the paper's l(θ), condition (C₂).
        upper: `upper(v, p)` is at least Φ at every state on one side of `v`: r + l, condition (C₃).
        side: that side. "below" is Remark 1's change of sign.
    """

    lower: Callable[[Params], Array]
    upper: Callable[[Array, Params], Array]
    side: Literal["above", "below"] = "above"

    @property
    def sign(self) -> float:
        """The sign of η that puts the bounded side at +∞."""
        return 1.0 if self.side == "above" else -1.0


class Model:
    """A family of diffusions dV = b(V; θ) dt + σ(V; θ) dB. Models are hashable and equal by value.

    Attributes:
        param_bounds: the open interval of each parameter, in order.
        dim: the length of a state, or None if it is a scalar.
    """

    param_bounds: Mapping[str, Interval]
    dim: int | None = None
    equation: str = ""
    _exponents: tuple[int, ...] = ()  # The positions of positive parameters that are powers of the state in σ.

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def param_names(self) -> tuple[str, ...]:
        return tuple(self.param_bounds)

    def drift(self, v: Array, p: Params) -> Array:
        """b(v; θ)."""
        raise NotImplementedError

    def diffusion(self, v: Array, p: Params) -> Array:
        """σ(v; θ), which is positive."""
        raise NotImplementedError

    def guess(self, data: Transitions) -> dict[str, float] | None:
        """A start in closed form, where the model has one. It may lie outside the parameter space."""
        return None

    def check_names(self, given: Any, what: str, *, complete: bool) -> None:
        """Refuse anything but a mapping from this model's parameter names."""
        names = ", ".join(self.param_names)
        if not isinstance(given, Mapping):
            raise ModelError(f"{what} must be a dict keyed by parameter name ({names}), not {given!r}.")
        for name in given:
            if name not in self.param_bounds:
                raise ModelError(f"In {what}: " + unknown("parameter", name, self.param_names))
        missing = [name for name in self.param_names if name not in given]
        if complete and missing:
            raise ModelError(f"{what} lacks {', '.join(missing)}. {self.name} has the parameters {names}.")

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        """`given` as floats in this model's order, each inside its interval."""
        self.check_names(given, what, complete=complete)
        checked = {}
        for name, (low, high) in self.param_bounds.items():
            if name not in given:
                continue
            try:
                checked[name] = float(given[name])
            except (TypeError, ValueError):
                raise ModelError(f"In {what}, {name} must be one number, not {given[name]!r}.") from None
            if not low < checked[name] < high:
                raise ModelError(
                    f"In {what}, {name} = {checked[name]:g} is outside the parameter space. "
                    f"Choose values inside it: {self.space_text()}."
                )
        return checked

    def space_text(self) -> str:
        """The parameter space, for messages."""
        return ", ".join(f"{name} in ({a:g}, {b:g})" for name, (a, b) in self.param_bounds.items())

    def _identity(self) -> Hashable:
        return ()

    @property
    def _kernel_key(self) -> Hashable:
        """All that a kernel depends on. Models that differ only in their names or bounds share kernels."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: dict(value) if name == "param_bounds" else value for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {name: MappingProxyType(value) if name == "param_bounds" else value for name, value in state.items()}
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (type(self), self._identity()) == (type(other), other._identity())

    def __hash__(self) -> int:
        return hash((type(self), self._identity()))

    def __repr__(self) -> str:
        return f"{self.name}()"


class ScalarModel(Model):
    """A model in one dimension, seen through the Lamperti transform X = η(V), whose diffusion coefficient is 1.

    Everything is written in the state v and in differences of η, so η needs no origin.
    """

    state_space: Interval = REAL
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
        """This model, confined by one or two boundaries. Each is (level, "reflecting") or (level, "absorbing").

        A level may be an end of the state space, to choose what happens there. Values may lie on an absorbing one.

        >>> sam.models.OrnsteinUhlenbeck().with_boundaries(lower=(-1, "reflecting"), upper=(1, "absorbing")).state_space
        (-1.0, 1.0)
        """
        return self if lower is None and upper is None else Bounded(self, lower, upper)

    def alpha(self, v: Array, p: Params) -> Array:
        """The drift of X at the state v: α = b/σ − σ′/2."""
        sigma, slope = jax.jvp(lambda z: self.diffusion(z, p), (v,), (jnp.ones_like(v),))
        return self.drift(v, p) / sigma - slope / 2

    def phi(self, v: Array, p: Params) -> Array:
        """Φ = (α² + α′)/2 at the state v, where α′ = σ dα/dv."""
        alpha, slope = jax.jvp(lambda z: self.alpha(z, p), (v,), (jnp.ones_like(v),))
        return (alpha * alpha + self.diffusion(v, p) * slope) / 2

    def drift_integral(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """∫ b/σ² from v to w."""
        return integrate(lambda z: self.drift(z, p) / self.diffusion(z, p) ** 2, v, w, self.state_space, nodes)

    def log_prefactor(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """log η′(w) + A(y) − A(x)."""
        start, end = self.diffusion(v, p), self.diffusion(w, p)
        return self.drift_integral(v, w, p, nodes) + jnp.log(start) / 2 - 1.5 * jnp.log(end)

    def distance(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        """η(w) − η(v)."""
        return self.transform.distance(self, p, v, w, nodes)

    def flow(self, v: Array, p: Params, nodes: int = NODES) -> Callable[[Array], Array]:
        """The function u ↦ η⁻¹(η(v) + u)."""
        return self.transform.flow(self, p, v, nodes)

    def wall(self, v: Array, side: Array, p: Params) -> Array:
        """How far X is from the end of the state space below (side −1) or above (+1). May be ∞."""
        return self.transform.wall(self, p, v, side)

    def require_phi_bounds(self, method: str) -> PhiBounds:
        """The bounds on Φ, or the reason why `method` cannot serve this model."""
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
        self._model, self.param_bounds, self.transform = model.unbounded, model.param_bounds, model.transform
        (low, below), (high, above) = (
            (model.state_space[k], model.boundaries[k]) if given is None else _checked_boundary(model, given, what)
            for k, (given, what) in enumerate(((lower, "lower"), (upper, "upper")))
        )
        if not low < high:
            raise ModelError(f"The lower boundary, {low:g}, must lie below the upper one, {high:g}.")
        self.state_space, self.boundaries = (low, high), (below, above)
        chosen = [f"{kind} at {level:g}" for level, kind in ((low, below), (high, above)) if kind]
        self.equation = ", ".join(filter(None, [self._model.equation, *chosen]))

    @property
    def name(self) -> str:
        return self._model.name

    @property
    def unbounded(self) -> ScalarModel:
        return self._model

    def drift(self, v: Array, p: Params) -> Array:
        return self._model.drift(v, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        return self._model.diffusion(v, p)

    def guess(self, data: Transitions) -> dict[str, float] | None:
        return self._model.guess(data)

    def drift_integral(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        return self._model.drift_integral(v, w, p, nodes)

    def distance(self, v: Array, w: Array, p: Params, nodes: int = NODES) -> Array:
        return self._model.distance(v, w, p, nodes)

    def flow(self, v: Array, p: Params, nodes: int = NODES) -> Callable[[Array], Array]:
        return self._model.flow(v, p, nodes)

    def wall(self, v: Array, side: Array, p: Params) -> Array:
        level = end_of(self, side)
        moved = level != end_of(self._model, side)
        return jnp.where(moved, side * self.distance(v, jnp.where(moved, level, v), p), self._model.wall(v, side, p))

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


def require_model(model: Any) -> Model:
    """Refuse anything that is not a model, and say what was probably meant."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"{model.__name__} is a class of models. Pass an instance: {model.__name__}().")
    if not isinstance(model, Model):
        raise ModelError(
            f"{model!r} is not a model. Pass one from sam.models, such as sam.models.Logistic(), or a sam.Diffusion."
        )
    return model


def require_scalar(model: Model, what: str) -> ScalarModel:
    """Refuse a model in several dimensions for something that exists in one."""
    if not isinstance(model, ScalarModel):
        raise ModelError(f"{what} is defined for scalar models only, and this one is a {model.name}.")
    return model


def lane_params(model: Model, theta: Array) -> Params:
    """The dict of parameters of an array with one row a parameter."""
    return dict(zip(model.param_names, theta, strict=True))
