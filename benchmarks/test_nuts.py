"""A sampler on the pure core."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests.cases import FITS, series
from tests.oracles import vector


def test_nuts_with_flat_priors_recovers_the_standard_errors():
    model, truth = sam.models.Logistic(), FITS["logistic_paper"]
    data, centre, bse = (
        sam.Transitions.from_series(series("logistic_paper")[0], dt=1.0),
        *map(vector, (truth["params"], truth["bse"])),
    )
    with float64(True):
        xi = sam.draw(jax.random.key(0), model, data, draws=1, around=truth["params"])

        def log_posterior(z):
            return sam.log_likelihood(model, data, xi, dict(zip(model.param_names, centre + z * bse, strict=True)))

        nuts = blackjax.nuts(log_posterior, 0.7, jnp.ones(3))

        def advance(state, key):
            state, _ = nuts.step(key, state)
            return state, state.position

        samples = jax.lax.scan(advance, nuts.init(jnp.zeros(3)), jax.random.split(jax.random.key(1), 2000))[1]
    np.testing.assert_allclose(np.asarray(samples).std(axis=0), 1, atol=0.15)
