"""Gradient diffusions in several dimensions: Section 7 of the paper.

dX = ∇A(X; θ) dt + dB,      V = scale · X
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp

from sam_jax._types import Array, Params
from sam_jax.errors import ModelError
from sam_jax.models.base import Model
from sam_jax.models.parameters import checked_space, declared
from sam_jax.models.substitution import Substitution
from sam_jax.models.tracing import Traced, checked_inputs
from sam_jax.runtime.precision import in_float64


class GradientDiffusion(Model):
    """The model V = scale · X, with dX = ∇A(X; θ) dt + dB in `dim` dimensions.

    Args:
        potential: A, as a function of one X of shape (dim,) and the dict of parameters. X climbs A,
            so A is minus the energy.
        params: each parameter's open interval, or a `sam.Parameter` for an array or a pytree.
        dim: the number of coordinates.
        scale: optionally, a function of the parameters that gives the positive noise scale of each
            coordinate, or one for all.
        name: what summaries call the model.
        inputs: further names that the functions read from `p`. They cannot read the time.

    >>> import jax.numpy as jnp
    >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * jnp.sum(x**2) / 2, {"k": (0, None)}, dim=2)
    >>> round(float(sam.log_density(model, {"k": 1.0}, [0.0, 0.0], [0.5, 0.5], 1.0).value), 6)
    -1.577575
    """

    dim: int
    _potential: Traced
    _scale: Traced
    equation = "V = scale X, dX = grad A(X) dt + dB"

    @in_float64
    def __init__(
        self,
        potential: Callable[[Array, Params], Array],
        params: Mapping[str, Any] | Sequence[str],
        dim: int,
        *,
        scale: Callable[[Params], Array] | None = None,
        name: str = "GradientDiffusion",
        inputs: Sequence[str] = (),
    ) -> None:
        if not isinstance(dim, Integral) or dim < 1:
            raise ModelError(f"dim must be a whole number of at least 1, not {dim!r}.")
        if scale is not None and not callable(scale):
            raise ModelError("scale must be a function of the parameters, as in lambda p: p['sigma'].")
        self.param_bounds = checked_space(params, arrays=True)
        self.dim = int(dim)
        self.name = str(name)
        self._declared = declared(params)
        self.inputs = checked_inputs(inputs, [*self.param_bounds, *self._declared])
        if self.reads_time:
            raise ModelError(
                "t is available in scalar models only. Pass the time as an input, which holds over each step."
            )
        shape = (self.dim,)
        names = self.param_names + self.inputs
        self._potential = Traced(potential, "potential", names, takes=shape, arrays=self.parameters.arrays)
        self._scale = Traced(
            lambda _, p: scale(p) if scale else 1.0, "scale", names, gives=shape, arrays=self.parameters.arrays
        )

    def _behind(self, substitution: Substitution) -> "GradientDiffusion":
        elements = {element for name in substitution.declared for element in self.parameters.elements(name)}
        model = GradientDiffusion(
            lambda x, p: self._potential.at(x, substitution(p)),
            {name: edge for name, edge in substitution.space.items() if name not in elements}
            | {**substitution.declared},
            self.dim,
            scale=lambda p: self._scale.at(jnp.zeros(()), substitution(p)),
            name=self.name,
            inputs=substitution.inputs,
        )
        model.equation = substitution.equation(self.equation)
        model._typed = True
        return model

    def scale(self, p: Params, like: Array) -> Array:
        """The size of the noise in each coordinate.

        Args:
            p: the parameters by name.
            like: any array of the shape (dim, points).

        Returns:
            The scales, in that shape.

        >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * (x**2).sum() / 2, {"k": (0, None)}, dim=2)
        >>> model.scale({"k": 1.0}, np.ones((2, 1))).tolist()
        [[1.0], [1.0]]
        """
        return self._columns(lambda _, q: self._scale.at(jnp.zeros(()), q), like, p)

    def potential(self, x: Array, p: Params) -> Array:
        """The function A that X climbs.

        Args:
            x: points of X, with the shape (dim, points).
            p: the parameters by name.

        Returns:
            A at each point.

        >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * (x**2).sum() / 2, {"k": (0, None)}, dim=2)
        >>> model.potential(np.ones((2, 1)), {"k": 1.0}).tolist()
        [-1.0]
        """
        return self._columns(self._potential.at, x, p)

    def alpha(self, x: Array, p: Params) -> Array:
        """The drift of X.

        Args:
            x: points of X, with the shape (dim, points).
            p: the parameters by name.

        Returns:
            ∇A, in the shape of `x`.

        >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * (x**2).sum() / 2, {"k": (0, None)}, dim=2)
        >>> model.alpha(np.ones((2, 1)), {"k": 1.0}).tolist()
        [[-1.0], [-1.0]]
        """
        return self._columns(jax.grad(self._potential.at), x, p)

    def phi(self, x: Array, p: Params) -> Array:
        """The function whose integral along a Brownian bridge gives that bridge its weight.

        Args:
            x: points of X, with the shape (dim, points).
            p: the parameters by name.

        Returns:
            Φ = (‖∇A‖² + ΔA)/2 at each point.

        >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * (x**2).sum() / 2, {"k": (0, None)}, dim=2)
        >>> model.phi(np.zeros((2, 1)), {"k": 1.0}).tolist()
        [-1.0]
        """
        return self._columns(self.phi_at, x, p)

    def phi_at(self, x: Array, p: Params) -> Array:
        """`phi` for a single point.

        Args:
            x: the point, of shape (dim,).
            p: the parameters by name.

        Returns:
            Φ there.

        >>> model = sam.GradientDiffusion(lambda x, p: -p["k"] * (x**2).sum() / 2, {"k": (0, None)}, dim=2)
        >>> float(model.phi_at(np.zeros(2), {"k": 1.0}))
        -1.0
        """

        def along(axis: Array) -> Array:
            def slope(y: Array) -> Array:
                return jax.jvp(lambda z: self._potential.at(z, p), (y,), (axis,))[1]

            first, second = jax.jvp(slope, (x,), (axis,))
            return first * first + second

        return jax.vmap(along)(jnp.eye(self.dim)).sum() / 2

    def drift(self, v: Array, p: Params) -> Array:
        scale = self.scale(p, v)
        return scale * self.alpha(v / scale, p)

    def diffusion(self, v: Array, p: Params) -> Array:
        return self.scale(p, v)

    def unit_drift(self, v: Array, p: Params) -> Array:
        return self.alpha(v / self.scale(p, v), p)

    def moved(self, v: Array, u: Array, p: Params) -> Array:
        return v + self.scale(p, v) * u

    def _columns(self, function: Callable[[Array, Params], Array], x: Array, p: Params) -> Array:
        x = jnp.asarray(x, float)
        p = self.parameters.flat(p)
        each = {name: jnp.broadcast_to(p[name], x.shape[-1:]) for name in self.param_names + self.inputs}
        return jax.vmap(function, in_axes=-1, out_axes=-1)(x, each)

    def _identity(self) -> Hashable:
        return self._kernel_key, tuple(self.param_bounds.values())

    @property
    def _kernel_key(self) -> Hashable:
        return self.dim, self._potential.fingerprint, self._scale.fingerprint, self.param_names, self.inputs

    def __repr__(self) -> str:
        return f"<{self.name} in {self.dim} dimensions: {', '.join(self.param_names)}>"
