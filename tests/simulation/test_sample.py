"""`sam.sample` under `jit(vmap(...))`, against closed forms and against the samplers of `simulate`."""

import jax
import numpy as np
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax import models

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")]

TIMES = np.array([0.0, 0.3, 1.5])
LEVEL = 1e-4  # Of each test of a law. There are about fifty.


def positive(names):
    return dict.fromkeys(names.split(), (0, None))


def sampled(model, params, v0, inputs=None, paths=2000, times=TIMES):
    """Everything but the model is traced."""
    many = jax.vmap(lambda key, *rest: sam.sample(key, model, *rest), (0, None, None, None, None))
    return np.asarray(jax.jit(many)(jax.random.split(jax.random.key(0), paths), params, v0, times, inputs))


def test_a_square_root_process_has_its_noncentral_law():
    kappa, sigma = 0.7, 0.5
    unit = sigma**2 * -np.expm1(-kappa * 1.5) / (4 * kappa)
    levels = np.array([0.1, 5000.0])  # The first reaches 0, and the second has a huge Poisson mean.
    keys = jax.random.split(jax.random.key(0), 2000)

    def last(key, mu):
        return sam.sample(key, models.CIR(), {"kappa": kappa, "mu": mu, "sigma": sigma}, mu, TIMES)[-1]

    for mu, values in zip(levels, jax.vmap(jax.vmap(last, (0, None)), (None, 0))(keys, levels), strict=True):
        law = stats.ncx2(4 * kappa * mu / sigma**2, mu * np.exp(-kappa * 1.5) / unit, scale=unit)
        assert stats.kstest(np.asarray(values), law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("model", "inputs", "switch"),
    [
        (sam.Diffusion.from_formula("k*(u - v)", "s", inputs=["u"]), {"u": np.array([0.0, 3.0, 9.0])}, 0.3),
        (sam.Diffusion.from_formula("k*(3*(t > 0.77) - v)", "s"), None, 0.77),
        (sam.System.from_equations("dx = k*(3*(t > 0.77) - x)*dt + s*dB; y = x"), None, 0.77),
    ],
    ids=["input", "step", "system"],
)
def test_a_level_that_switches_gives_a_normal_law(model, inputs, switch):
    values = sampled(model, {"k": 2.0, "s": 0.2}, 1.0, inputs).reshape(-1, 3)
    law = stats.norm(np.exp(-3) - 3 * np.expm1(-2 * (1.5 - switch)), 0.1 * np.sqrt(-np.expm1(-6)))
    assert (values[:, 0] == 1).all() and stats.kstest(values[:, -1], law.cdf).pvalue > LEVEL


PREY = "dh = h*(a - l)*dt + s*h*dB1; dl = l*(h - 1)*dt + s*l*dB2; y ~ Poisson(100*h); z ~ LogNormal(l + y/100, 0.05)"
DOSED = "dx = -k*x*dt + s*dB1; du = (x - u)*dt; x += dose; x(0) ~ Normal(1, 0.3); u(0) = 0; y ~ Normal(u, 0.05)"
LAGGED = "dx = (2*(t > lag) - x)*dt + s*dB; x(0) ~ Normal(1, 0.1); y ~ Normal(x, 0.05)"
LAPLACE = sam.noise.Noise(lambda y, v, p: -abs(y - v), None, lambda key, v, p: v + jax.random.laplace(key))
EFFECTS = {"delta": 0.5, "c": 50.0, "sigma": 0.1, "k": 9.0, "sd(c)": 0.5, "sd(v0)": 0.4, "corr(c,v0)": 0.6}
CASES = {
    "effects": (sam.Latent(models.Gompertz(), sam.noise.NegativeBinomial(), initial="estimate"), EFFECTS, 5.0, None),
    "own noise": (sam.Latent(models.BrownianMotion(), LAPLACE), {"mu": 0.5, "sigma": 0.0}, 0.0, None),
    "prey": (
        sam.System.from_equations(PREY, params=positive("h l")),
        {"a": 2.0, "s": 0.15},
        {"h": 2.0, "l": 1.0},
        None,
    ),
    "dosed": (sam.System.from_equations(DOSED, inputs=["dose"]), {"k": 1.0, "s": 0.3}, None, {"dose": [np.nan, 4, 0]}),
    "lagged": (sam.System.from_equations(LAGGED), {"lag": 0.9, "s": 0.2}, None, None),
}
SLOW = {
    "from an end": (models.CKLS(), {"kappa": 0.5, "mu": 0.3, "sigma": 0.8, "gamma": 0.4}, 0.0, None),
    "seasons": (models.CIR().substitute(mu="2 + cos(2*pi*t)"), {"kappa": 2.0, "sigma": 0.4}, 1.0, None),
    "trials": (
        sam.Latent(models.Jacobi(), sam.noise.Binomial()),
        {"kappa": 0.5, "mu": 0.3, "sigma": 0.3},
        0.5,
        {"n": 9},
    ),
    "plane": (sam.GradientDiffusion(lambda x, p: -p["a"] * (x @ x - 1) ** 2, ["a"], 2), {"a": 0.7}, np.ones(2), None),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=pytest.mark.study) for name in SLOW)])
def test_it_has_the_law_of_simulate(name):
    model, params, v0, inputs = (CASES | SLOW)[name]
    other = sam.simulate(model, params, v0, TIMES, paths=2000, inputs=inputs)
    values = sampled(model, params, v0, inputs)
    assert values.shape == other.shape
    assert stats.ks_2samp(values.round(9), other.round(9)).pvalue.min() > LEVEL


def test_bad_arguments_are_refused_or_give_nan_inside_a_trace():
    key, model, params = jax.random.key(0), models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 0.0, "sigma": 1.0}
    assert np.isnan(sam.sample(key, model, params | {"sigma": -1.0}, 0.0, TIMES)).all()
    assert np.isnan(sampled(model, params, 0.0, paths=1, times=TIMES[::-1])).all()
    for arguments, message in [
        ((0, model, params, 0.0, TIMES), "JAX key"),
        ((key, model, params, [0.0, 1.0], TIMES), "one state"),
        ((key, model, params, 0.0, TIMES[::-1]), "increasing"),
        ((key, model, {"mu": 0.0}, 0.0, TIMES), "lacks kappa"),
        ((key, *CASES["dosed"][:3], TIMES, {"dose": [1, 2]}), "each of the 3 times"),
    ]:
        with pytest.raises((sam.ModelError, sam.DataError), match=message):
            sam.sample(*arguments)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_function_that_cannot_be_traced_names_the_one_that_can(transform):
    model, params = models.BrownianMotion(), {"mu": 0.0, "sigma": 1.0}
    for call, instead in [
        (lambda y: sam.fit(model, y, dt=1), "make_log_likelihood gives"),
        (lambda y: sam.fit_many(model, [y, y], dt=1), "make_log_likelihoods"),
        (lambda y: sam.make_log_likelihood(model, y, dt=1, around=params), "make_log_likelihoods"),
        (lambda y: sam.simulate(model, params | {"mu": y[0]}, 0.0, TIMES), "sam.sample"),
        (lambda y: sam.log_density(model, params, y, y, 1.0), "sam.log_prob"),
    ]:
        with pytest.raises(sam.ModelError, match=f"outside jit.*{instead}"):
            transform(call)(np.eye(4))
