"""A sampler on the pure core."""

import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import sam_jax as sam
from sam_jax.runtime.precision import float64
from sam_jax.runtime.threads import serial_blas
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


def test_nuts_for_ckls_on_the_treasury_bills_matches_quadrature_and_meets_no_nan():
    """The priors are normal in the logarithms. The quadrature is Gauss and Hermite's, around the posterior's mode."""
    model, prior, width = sam.models.CKLS(), np.log([0.1, 5.0, 0.6, 0.5]), np.array([1.0, 0.5, 1.0, 1.0])
    with float64(True), serial_blas():
        f = sam.make_log_likelihood(model, sam.datasets.tbill())

        def log_posterior(x):
            return f(dict(zip(model.param_names, jnp.exp(x), strict=True))) - (((x - prior) / width) ** 2).sum() / 2

        loss = jax.jit(jax.value_and_grad(lambda x: -log_posterior(x)))
        mode = optimize.minimize(loss, prior, jac=True, bounds=prior[:, None] + np.outer([2, 1, 0.15, 0.15], [-1, 1])).x
        curvature = np.array([loss(mode + step)[1] - loss(mode - step)[1] for step in 0.01 * np.eye(4)]) / 0.02
        root = np.linalg.cholesky(np.linalg.inv(curvature))

        def whitened(z):
            return log_posterior(mode + root @ z)

        nuts = blackjax.nuts(whitened, 0.6, jnp.ones(4))

        def advance(state, key):
            state, info = nuts.step(key, state)
            return state, (state.position, info.is_divergent)

        z, lost = jax.lax.scan(advance, nuts.init(jnp.zeros(4)), jax.random.split(jax.random.key(0), 1000))[1]
        rule = np.polynomial.hermite_e.hermegauss(7)
        nodes, weights = (np.array([*itertools.product(part, repeat=4)]) for part in rule)
        logs = np.asarray(jax.lax.map(whitened, nodes)) + (nodes**2).sum(axis=1) / 2
        errors = np.sqrt(blackjax.ess(z[None]) ** -1)
    z, lost, weights = np.asarray(z), np.asarray(lost), weights.prod(axis=1)
    assert not lost.any() and weights[np.isnan(logs)].sum() < 1e-3 * weights.sum()
    weights *= np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    mean = np.average(nodes, axis=0, weights=weights)
    sd = np.sqrt(np.average((nodes - mean) ** 2, axis=0, weights=weights))
    print("misses of the means, in sd:", (z.mean(axis=0) - mean) / sd, "ratios of the sd:", z.std(axis=0) / sd, errors)
    assert (np.abs(z.mean(axis=0) - mean) < 4 * sd * errors).all()
    assert (np.abs(z.std(axis=0) / sd - 1) < 4 * errors).all()
