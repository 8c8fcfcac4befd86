"""Users' functions → functions that are known to trace, with an identity that goes by value."""

import functools
import hashlib
import pickle
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval

from sam_jax._types import Array, Host, Numeric, Params
from sam_jax.errors import ModelError, unknown
from sam_jax.models.parameters import Parameter
from sam_jax.runtime.precision import float64, is_float64, with_usual_promotion


class Traced:
    """A user's function `f(state, p)`, traced for one state, in double and in single precision.

    Later changes to the variables that it closes over do not reach the model, and two functions
    that compute the same thing are equal, so a notebook cell that is run again compiles nothing.

    `names` are those of single numbers. The function gets the elements of `arrays` whole, and `p` may hold either form.
    """

    def __init__(
        self,
        function: Callable[..., Numeric],
        what: str,
        names: tuple[str, ...],
        takes: tuple[int, ...] = (),
        gives: tuple[int, ...] | None = (),
        arrays: Mapping[str, Parameter] | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"The {what} must be a function, not {function!r}. For text, use from_formula.")

        self._arrays = dict(arrays or {})
        self._arguments = what, names, takes, gives, arrays
        elements = {element for name, array in self._arrays.items() for element in array._elements(name)}
        self._numbers = [name for name in names if name not in elements]
        self._what = what
        keys = [*self._numbers, *self._arrays]
        zeros = self._values(dict.fromkeys(names, 0.0))
        cores = (",".join(f"n{size}" for size in np.shape(leaf)) for leaf in jax.tree.leaves(zeros))
        self._signature = "()" + "".join(f",({core})" for core in cores) + "->()"

        def call(state: Array, *values: Any) -> Array:
            out = jnp.asarray(function(state, dict(zip(keys, values, strict=True))), float)
            return jnp.broadcast_to(out, gives or ()) if out.ndim == 0 else out

        def graph(double: bool) -> Any:
            with float64(double), warnings.catch_warnings(action=None if double else "ignore"):
                return jax.make_jaxpr(call)(np.zeros(takes), *jax.tree.map(np.asarray, zeros))

        try:
            self._graphs = {double: graph(double) for double in (True, False)}
        except KeyError as error:
            raise ModelError(
                f"In the {what}: "
                + unknown("parameter", error.args[0], keys)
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
        self.shape = shape = self._graphs[True].out_avals[0].shape
        if gives not in (None, shape):
            raise ModelError(f"The {what} must return an array of shape {gives}, but it returns {shape}.")
        self.fingerprint = _fingerprint(self._graphs[True])
        if "custom_jvp" in str(self._graphs[True]):
            self.fingerprint += _fingerprint(_second_derivative(self._graphs[True]))
        self._snapshot: bytes | str
        try:  # Now, while the variables that it closes over are those that were traced.
            self._snapshot = cloudpickle.dumps(function)
        except Exception as error:
            self._snapshot = str(error)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._snapshot, str):
            raise ModelError(f"The {self._what} cannot be pickled: {self._snapshot}. Let it use plain values only.")
        return _restored, (self._snapshot, self.fingerprint, jax.__version__, *self._arguments)

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self

    def _values(self, p: Params) -> list[Any]:
        whole = (p[name] if name in p else array._gathered(p, name) for name, array in self._arrays.items())
        return [*(p[name] for name in self._numbers), *whole]

    def operands(self, p: Params) -> list[Any]:
        """The arrays that the traced graph takes after the state."""
        values = self._values(p)
        count = len(self._numbers)
        leaves = (
            array._tree.flatten_up_to(one) for array, one in zip(self._arrays.values(), values[count:], strict=True)
        )
        return [
            *values[:count],
            *(np.asarray(leaf) if isinstance(leaf, list) else leaf for part in leaves for leaf in part),
        ]

    def _evaluated(self, *operands: Any) -> Array:
        graph = self._graphs[is_float64()]
        return jax.core.eval_jaxpr(graph.jaxpr, graph.consts, *(jnp.asarray(part, float) for part in operands))[0]

    def at(self, state: Array, p: Params) -> Array:
        """The function at one state."""
        return self._evaluated(state, *self.operands(p))

    def on(self, v: Numeric, operands: list[Any]) -> Array:
        """A scalar function, with states and operands broadcast against each other."""
        return jnp.vectorize(self._evaluated, signature=self._signature)(jnp.asarray(v, float), *operands)

    def __call__(self, v: Numeric, p: Params) -> Array:
        return self.on(v, self.operands(p))


@with_usual_promotion
def _restored(snapshot: bytes, fingerprint: str, version: str, what: str, *arguments: Any) -> Traced:
    traced = Traced(pickle.loads(snapshot), what, *arguments)
    # Other versions of JAX print the same operations in other words.
    if traced.fingerprint != fingerprint and version == jax.__version__:
        raise ModelError(f"The {what} has changed in its module since the model was made. Make the model again.")
    return traced


def _second_derivative(graph: Any) -> Any:
    """A graph only names a user's rule for a derivative. That of its derivatives shows what the rule does."""

    def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: jax.jvp(function, operands, operands)

    function = functools.partial(jax.core.eval_jaxpr, graph.jaxpr, graph.consts)
    with float64(True):
        return jax.make_jaxpr(derivative(derivative(function)))(*(np.zeros(one.shape) for one in graph.in_avals))


def _bytes(constant: Any) -> bytes:
    is_key = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def _fingerprint(graph: Any) -> str:
    """A digest of the operations and of every constant, however deeply it is nested."""
    digest = hashlib.sha256(str(graph).encode())

    def visit(part: Any) -> None:
        for constant in getattr(part, "consts", ()):
            digest.update(_bytes(constant))
        for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
            for operand in equation.invars:
                if hasattr(operand, "val"):
                    digest.update(_bytes(operand.val))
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


def operands_read(function: Callable[..., Any], count: int) -> Host:
    """Whether each of so many numbers reaches the result of a function of them."""
    graph = jax.make_jaxpr(function)(*np.ones(count)).jaxpr
    return np.array(partial_eval.dce_jaxpr(graph, [True] * len(graph.outvars))[1], bool)
