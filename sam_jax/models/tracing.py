"""Users' functions → functions that are known to trace, with an identity that goes by value."""

import hashlib
import keyword
import math
import pickle
import warnings
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Numeric, Params
from sam_jax.errors import ModelError, unknown
from sam_jax.numerics.quadrature import Interval
from sam_jax.runtime.precision import float64, is_float64, with_usual_promotion


def checked_interval(given: Any, what: str) -> Interval:
    """`given` as (low, high), where None stands for no bound."""
    try:
        low, high = given
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a pair (low, high), not {given!r}.") from None
    if not low < high:
        raise ModelError(f"{what} must have low < high, but it is ({low:g}, {high:g}).")
    return low, high


def checked_space(params: Any) -> Mapping[str, Interval]:
    """A user's `params`: a mapping from names to intervals, or just the names."""
    if isinstance(params, list | tuple):
        params = dict.fromkeys(params, (None, None))
    if not isinstance(params, Mapping) or not params:
        raise ModelError('params must map each parameter to its interval, as in {"sigma": (0, inf)}.')
    for name in params:
        if not isinstance(name, str) or not (name.isidentifier() or keyword.iskeyword(name)):
            raise ModelError(f"The parameter name {name!r} must be a word of letters, digits and underscores.")
    return MappingProxyType({n: checked_interval(i, f"The interval of {n}") for n, i in params.items()})


class Traced:
    """A user's function `f(state, p)`, traced for one state, in double and in single precision.

    Later changes to the variables that it closes over do not reach the model, and two functions
    that compute the same thing are equal, so a notebook cell that is run again compiles nothing.
    """

    def __init__(
        self,
        function: Callable[..., Numeric],
        what: str,
        names: tuple[str, ...],
        takes: tuple[int, ...] = (),
        gives: tuple[int, ...] = (),
    ) -> None:
        if not callable(function):
            raise ModelError(f"The {what} must be a function, not {function!r}. For text, use from_formula.")

        self._names, self._what, self._shapes = names, what, (takes, gives)

        def call(state: Array, *values: Array) -> Array:
            out = jnp.asarray(function(state, dict(zip(names, values, strict=True))), float)
            return jnp.broadcast_to(out, gives) if out.ndim == 0 else out

        def graph(double: bool) -> Any:
            with float64(double), warnings.catch_warnings(action=None if double else "ignore"):
                return jax.make_jaxpr(call)(np.zeros(takes), *np.zeros(len(names)))

        try:
            self._graphs = {double: graph(double) for double in (True, False)}
        except KeyError as error:
            raise ModelError(
                f"In the {what}: "
                + unknown("parameter", error.args[0], names)
                + " An input, or t, is listed in inputs=."
            ) from None
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ModelError(
                f"JAX cannot trace the {what} ({type(error).__name__}). Write it with jax.numpy in place of "
                "numpy or math, and with jax.numpy.where in place of if."
            ) from None
        except Exception as error:
            raise ModelError(
                f"The {what} raised {type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}. "
                "It must take its arguments as documented and use jax.numpy."
            ) from None
        shape = self._graphs[True].out_avals[0].shape
        if shape != gives:
            raise ModelError(f"The {what} must return an array of shape {gives}, but it returns {shape}.")
        self.fingerprint = _fingerprint(self._graphs[True])
        self._snapshot: bytes | str
        try:  # Now, while the variables that it closes over are those that were traced.
            self._snapshot = cloudpickle.dumps(function)
        except Exception as error:
            self._snapshot = str(error)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._snapshot, str):
            raise ModelError(f"The {self._what} cannot be pickled: {self._snapshot}. Let it use plain values only.")
        return _restored, (self._snapshot, self.fingerprint, jax.__version__, self._what, self._names, *self._shapes)

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self

    def at(self, state: Array, p: Params) -> Array:
        """The function at one state."""
        values = (jnp.asarray(p[name], float) for name in self._names)
        graph = self._graphs[is_float64()]
        return jax.core.eval_jaxpr(graph.jaxpr, graph.consts, state, *values)[0]

    def __call__(self, v: Numeric, p: Params) -> Array:
        """A scalar function, with states and parameters broadcast against each other."""
        each = jnp.vectorize(lambda state, *values: self.at(state, dict(zip(self._names, values, strict=True))))
        return each(jnp.asarray(v, float), *(p[name] for name in self._names))


@with_usual_promotion
def _restored(snapshot: bytes, fingerprint: str, version: str, what: str, *arguments: Any) -> Traced:
    traced = Traced(pickle.loads(snapshot), what, *arguments)
    # Other versions of JAX print the same operations in other words.
    if traced.fingerprint != fingerprint and version == jax.__version__:
        raise ModelError(f"The {what} has changed in its module since the model was made. Make the model again.")
    return traced


def _fingerprint(graph: Any) -> str:
    """A digest of the operations and of every constant, however deeply it is nested."""
    digest = hashlib.sha256(str(graph).encode())

    def visit(part: Any) -> None:
        for constant in getattr(part, "consts", ()):
            digest.update(np.asarray(constant).tobytes())
        for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
            for operand in equation.invars:
                if hasattr(operand, "val"):
                    digest.update(np.asarray(operand.val).tobytes())
            for inner in jax.tree.leaves(equation.params):
                visit(inner)

    visit(graph)
    return digest.hexdigest()


def checked_inputs(inputs: Any, parameters: Any = ()) -> tuple[str, ...]:
    """A user's names of inputs."""
    names = [inputs] if isinstance(inputs, str) else [] if inputs is None else inputs
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise ModelError(
            f'inputs must list names of letters, digits and underscores, such as ["effort"], not {inputs!r}. '
            'Their values go to fit, as does the name of a column that is no such word: inputs={"temp": "air.temp"}.'
        )
    for name in names:
        if name in parameters:
            raise ModelError(f"The input {name!r} is named like a parameter. Rename one of them.")
    return tuple(dict.fromkeys(names))
