"""A scalar model from a user's own drift and diffusion."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from sam_jax._types import Array, Numeric, Params
from sam_jax.errors import ModelError
from sam_jax.models.formula import Function, parse, split_names
from sam_jax.models.numerical import Supplied
from sam_jax.models.parameters import checked_interval, checked_space, declared, with_intervals
from sam_jax.models.recognition import recognise
from sam_jax.models.scalar import PhiBounds, ScalarModel
from sam_jax.models.stateless import default_state, require_state
from sam_jax.models.tracing import Traced, checked_inputs
from sam_jax.numerics.scales import REAL
from sam_jax.runtime.precision import in_float64


class Diffusion(ScalarModel):
    """The model dV = drift(V, p) dt + diffusion(V, p) dB.

    Args:
        drift: a function of one state and the dict of parameters, written with `jax.numpy`.
        diffusion: likewise. It may not vanish inside the state space.
        params: each parameter's open interval, or a `sam.Parameter` for an array or a pytree.
        state_space: the open interval on which V lives.
        transform: optionally, the pair `(eta(v, p), inverse(x, p))` with η′ = ±1/σ. It saves time
            only for a diffusion whose form the library does not recognise.
        phi_bounds: optionally, the bounds that `method="sam"` and exact simulation need.
        name: what summaries call the model.
        inputs: further names that the functions read from `p`. `"t"` is the time.

    >>> from math import inf
    >>> model = sam.Diffusion(
    ...     drift=lambda v, p: p["r"] * v * (1 - v / p["c"]),
    ...     diffusion=lambda v, p: p["sigma"] * v,
    ...     params={"r": (0, inf), "c": (0, inf), "sigma": (0, inf)},
    ...     state_space=(0, inf),
    ... )
    >>> model.param_names
    ('r', 'c', 'sigma')
    """

    formulas: tuple[str, str] | None = None
    _state: str = "v"
    broken_condition = "This model has no phi_bounds, which (C₂) and (C₃) ask for."

    @in_float64
    def __init__(
        self,
        drift: Function,
        diffusion: Function,
        params: Mapping[str, Any] | Sequence[str],
        state_space: Any = REAL,
        *,
        transform: tuple[Function, Function] | None = None,
        phi_bounds: PhiBounds | None = None,
        name: str = "Diffusion",
        inputs: Sequence[str] = (),
    ) -> None:
        self.param_bounds = checked_space(params, arrays=True)
        self._declared = declared(params)
        self.inputs = checked_inputs(inputs, [*self.param_bounds, *self._declared])
        if self.inputs and phi_bounds is not None:
            raise ModelError("Theorem 1 and the Exact Algorithm take no inputs and no t. Leave out phi_bounds.")
        self.state_space = checked_interval(state_space, "state_space")
        self.name = str(name)
        traced: list[Traced] = []

        def trace(function: Callable[..., Numeric], what: str) -> Traced:
            traced.append(Traced(function, what, self.param_names + self.inputs, arrays=self.parameters.arrays))
            return traced[-1]

        self._drift = trace(drift, "drift")
        self._diffusion = trace(diffusion, "diffusion")
        names = {**self.param_bounds, **dict.fromkeys(self.inputs, REAL)}
        self.transform, self._sign = recognise(self._diffusion, names, self.state_space)
        if transform is not None:
            if not isinstance(transform, tuple | list) or len(transform) != 2:
                raise ModelError("transform must be a pair of functions: (eta(v, p), inverse(x, p)).")
            self.transform = Supplied(trace(transform[0], "transform"), trace(transform[1], "inverse"))
        if phi_bounds is not None:
            if not isinstance(phi_bounds, PhiBounds) or phi_bounds.side not in ("above", "below"):
                raise ModelError('phi_bounds must be sam.PhiBounds(lower, upper, side="above" or "below").')
            lower = trace(lambda v, p: phi_bounds.lower(p), "lower bound on phi")
            upper = trace(phi_bounds.upper, "upper bound on phi")
            self.phi_bounds = PhiBounds(functools.partial(lower, 0.0), upper, phi_bounds.side)
        functions = tuple(function.fingerprint for function in traced)
        form = transform is None and self.transform
        side = phi_bounds and phi_bounds.side
        self._dynamics: tuple[Any, ...] = (functions, *names, self.inputs, self.state_space, side, form, self._sign)

    @classmethod
    def from_formula(
        cls,
        drift: str,
        diffusion: str,
        state_space: Any = REAL,
        *,
        params: Mapping[str, Any] | None = None,
        name: str = "Diffusion",
        state: str | None = None,
        inputs: Sequence[str] = (),
    ) -> "Diffusion":
        """A model from two formulas, as you would type them from a paper.

        `t` is the time. Any name that is neither the state nor an input is a parameter.

        Args:
            drift: the formula of b.
            diffusion: the formula of σ.
            state_space: (low, high), where None is no limit.
            params: intervals for some parameters. The others may take any real value.
            name: what summaries call the model.
            state: the name of the state. By default, `v`, or `V` where that is plainly the state.
            inputs: the names that are inputs.

        Returns:
            The model.

        >>> sam.Diffusion.from_formula("k*(m - v)", "s*v^0.5", (0, None), params={"k": (0, None)}).param_names
        ('k', 'm', 's')
        """
        named = default_state(drift, diffusion, (*(params or ()), *checked_inputs(inputs))) if state is None else state
        b = parse(drift, "drift", named)
        sigma = parse(diffusion, "diffusion", named)
        names, inputs = split_names(b.names + sigma.names, checked_inputs(inputs, params or ()))
        space = dict.fromkeys(names, REAL)
        if not space:
            raise ModelError("The formulas hold no parameter. Write a name in place of a number to fit it.")
        require_state(b, sigma, state, inputs)
        space = with_intervals(space, params)
        model = cls(b, sigma, space | declared(params), state_space, name=name, inputs=inputs)
        model.formulas = drift, diffusion
        model._state = named
        model._typed = True
        model.equation = " ".join(
            f"d{'V' if named == 'v' and 'V' not in space else named} = ({drift}) dt + ({diffusion}) dB".split()
        )
        return model

    def drift(self, v: Array, p: Params) -> Array:
        return self._drift(v, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        # B and −B have one law, so a coefficient that is negative throughout stands for its opposite.
        return self._diffusion(v, p) if self._sign > 0 else -self._diffusion(v, p)

    def _identity(self) -> Hashable:
        return self._dynamics, tuple(self.param_bounds.values())

    @property
    def _kernel_key(self) -> Hashable:
        return self._dynamics

    def __repr__(self) -> str:
        return (
            f"<{self.name}: {self.equation or ', '.join(self.parameters.packed(dict.fromkeys(self.param_bounds, 0)))}>"
        )
