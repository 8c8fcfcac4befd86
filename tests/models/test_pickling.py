"""Models, results and errors travel to other processes, and models work in JAX's default precision."""

import copy
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sam_jax as sam
from tests.typed import TYPED, three_ways

COPIES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
BOWL = sam.GradientDiffusion(lambda x, p: -p["k"] * jnp.sum(x**2) / 2, ["k", "s"], 2, scale=lambda p: p["s"])


@pytest.mark.parametrize("name", ["Logistic", "CKLS", "Jacobi"])
def test_models_copy_and_work_in_single_precision(name):
    p, v = TYPED[name].params, TYPED[name].v0 * np.array([0.9, 1.0])
    built_in, *typed = three_ways(name)
    for model in (built_in, *typed, typed[1].with_boundaries(lower=(0, "reflecting"))):
        for twin in (make(model) for make in COPIES):
            assert (twin, hash(twin), repr(twin), twin.param_bounds) == (
                model,
                hash(model),
                repr(model),
                model.param_bounds,
            )
        assert twin.drift(jnp.asarray(v), p).dtype == np.float32
        np.testing.assert_allclose(jax.jit(twin.drift)(v, p), built_in.drift(v, p), rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(twin.diffusion(v[0], p), built_in.diffusion(v[0], p), rtol=1e-5)


def test_a_model_in_two_dimensions():
    twin = COPIES[-1](BOWL)
    assert twin == BOWL
    np.testing.assert_allclose(twin.drift(np.array([[1.0], [2.0]]), {"k": 3, "s": 0.5}), [[-3], [-6]])


def test_a_pickled_model_keeps_the_variables_that_it_was_made_with():
    models = [sam.Diffusion(lambda v, p: -rate * v, lambda v, p: p["s"], ["s"]) for rate in (1.0, 2.0)]  # noqa: B023
    assert [COPIES[-1](model).drift(1.0, {"s": 1.0}) for model in models] == [-1, -2]
    lock = threading.Lock()
    model = sam.Diffusion(lambda v, p: v * lock.locked(), lambda v, p: p["s"], ["s"])
    assert copy.deepcopy(model) == model
    with pytest.raises(sam.ModelError, match="drift cannot be pickled"):
        pickle.dumps(model)


@pytest.mark.parametrize("make", COPIES)
def test_results_and_errors(make):
    result = sam.fit(three_ways("Logistic")[2], sam.datasets.us_population())
    twin = make(result)
    assert twin.to_json() == result.to_json()
    assert sam.fit(twin.model, sam.datasets.us_population()).params == result.params
    assert str(make(sam.compare([result]))) == str(sam.compare([result]))
    for error in (sam.ModelError("Wrong."), sam.DataError("Bad."), sam.FitWarning("Look.")):
        assert (type(make(error)), str(make(error))) == (type(error), str(error))
