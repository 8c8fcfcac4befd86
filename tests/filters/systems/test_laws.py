"""Censored values, `StudentT` and `Bernoulli` in a system: against SciPy's laws, and a plain filter on a grid."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import sam_jax as sam

TIMES = np.arange(1, 41) / 2
DECAY = "dA = -k*A*dt; A(0) = a; "


def system(equations, names, **options):
    return sam.System.from_equations(equations, params=dict.fromkeys(names.split(), (0, None)), **options)


def plain_terms(law, y, flags):
    """A count that is at or above y lies above y − 1."""
    counts = hasattr(law.dist, "pmf")
    density = law.logpmf(y) if counts else law.logpdf(y)
    return np.select([flags < 0, flags > 0], [law.logcdf(y), law.logsf(y - counts)], density)


LAWS = {
    "Normal(A, c*A)": lambda A, c: stats.norm(A, c * A),
    "LogNormal(A, c)": lambda A, c: stats.lognorm(c, scale=A),
    "StudentT(A, 1, 10*c)": lambda A, c: stats.t(10 * c, A),
    "NegativeBinomial(A, 1/c)": lambda A, c: stats.nbinom(1 / c, 1 / (1 + c * A)),
}


@pytest.mark.parametrize("typed", LAWS)
def test_limits_on_both_sides_have_the_maximum_of_a_plain_sum(typed):
    def law(k, a, c):
        return LAWS[typed](a * np.exp(-k * (TIMES - TIMES[0])), c)

    readings = law(0.2, 60, 0.25).rvs(random_state=0)
    y, flags = np.clip(readings, 3, 45), 1.0 * (readings >= 45) - (readings <= 3)
    model = system(f"{DECAY}y ~ {typed}", "k a c", censored={"y": "flag"})
    result = sam.fit(model, pd.DataFrame({"time": TIMES, "y": y, "flag": flags}))
    best = optimize.minimize(lambda z: -plain_terms(law(*np.exp(z)), y, flags).sum(), np.log([0.2, 60, 0.25]))
    assert result.method == "ode" and result.llf == pytest.approx(-best.fun, abs=1e-5)
    assert (np.abs([*result.params.values()] - np.exp(best.x)) < 0.01 * np.array([*result.bse.values()])).all()
    chances, fitted = special.ndtr(result.residuals()[:, 0]), law(**result.params)
    assert (chances <= fitted.cdf(y) + 1e-9)[flags <= 0].all() and (chances >= fitted.cdf(y - 1) - 1e-9)[
        flags >= 0
    ].all()


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
def test_signs_need_no_flag_and_stay_through_saving_and_the_bootstrap(tmp_path):
    model, truth = system(f"{DECAY}y ~ LogNormal(A, c)", "k a c"), {"k": 0.2, "a": 60, "c": 0.25}
    readings = sam.simulate(model, truth, None, TIMES)[:, 0]
    table = pd.DataFrame({"time": TIMES, "y": np.where(readings < 3, "<3", readings.astype(str))})
    result = sam.fit(model, table)
    p = result.params
    law = stats.lognorm(p["c"], scale=p["a"] * np.exp(-p["k"] * (TIMES - TIMES[0])))
    assert result.llf == pytest.approx(plain_terms(law, np.maximum(readings, 3), -1 * (readings < 3)).sum(), abs=1e-6)
    result.save(tmp_path / "fit.json")
    for passed in (None, model):
        assert sam.load(tmp_path / "fit.json", model=passed).residuals() == pytest.approx(result.residuals())
    replicates = sam.bootstrap(result, 20).estimates["k"]
    assert abs(replicates.mean() - p["k"]) < 4 * result.bse["k"] / 20**0.5
    assert sam.fit_many(model, [table[:10], table])[1].llf == pytest.approx(result.llf)
    strains = sam.fit(model, [table[:10], table], by={"k": "strain"}, inputs={"strain": ["a", "b"]})
    assert strains.fitted().censored.sum() == -(readings < 3).sum()


HIDDEN = "d{x} = k*({level} - {x})*dt + s*dB{n}; {x}(0) ~ Normal({level}, 1)"
SEEN = {
    "Normal({x}, 0.4)": lambda x: stats.norm(x, 0.4),
    "StudentT({x}, 0.6, 4)": lambda x: stats.t(4, x, 0.6),
    "Bernoulli(1/(1 + exp(-{x})))": lambda x: stats.bernoulli(special.expit(x)),
}


def grid_llf(law, y, flags, k, s):
    x = np.linspace(-8, 8, 801)
    moves = stats.norm.pdf(x[:, None], x * np.exp(-k), s * np.sqrt(-np.expm1(-2 * k) / (2 * k))) * (x[1] - x[0])
    mass, total = stats.norm.pdf(x) * (x[1] - x[0]), 0.0
    for value, flag in zip(y, flags, strict=True):
        mass = mass * np.exp(plain_terms(law(x), value, flag))
        total += np.log(mass.sum())
        mass = moves @ mass / mass.sum()
    return total


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
@pytest.mark.parametrize(
    "chosen", [[0], [2], *(pytest.param(two, marks=pytest.mark.study) for two in ([0, 1], [1, 2]))]
)
def test_hidden_states_have_the_likelihood_of_a_plain_filter(chosen):
    """One state is filtered on chains, and two take a mean over paths."""
    typed, laws = zip(*([*SEEN.items()][j] for j in chosen), strict=True)
    lines = [f"{HIDDEN}; y{n} ~ {one}".format(x=f"x{n}", n=n, level=0) for n, one in enumerate(typed)]
    model, truth = system(lines, "k s"), {"k": 0.5, "s": 1.0}
    y = sam.simulate(model, truth, None, np.arange(30))
    flags = -1 * (y < -0.5) * (np.array(chosen) == 0)
    table = pd.DataFrame(np.where(flags, "<-0.5", y.astype(str)), columns=model.observed)
    result = sam.fit(model, table, dt=1, fixed=truth)
    y = np.where(flags, -0.5, y)
    exact = sum(grid_llf(*one, **truth) for one in zip(laws, y.T, flags.T, strict=True))
    assert abs(result.llf - exact) < result.numerical_error + 4 * result.llf_mc_se + 1e-4 < 0.5


def test_draws_follow_students_law():
    model = system("dx = -k*x*dt; x(0) = 0; y ~ StudentT(x + 1, 2, nu)", "k nu")
    with jax.enable_x64():
        traced = sam.sample(jax.random.key(0), model, {"k": 1, "nu": 3}, None, np.arange(2000))
    with pytest.warns(sam.ApproximationWarning):
        drawn = sam.simulate(model, {"k": 1, "nu": 3}, None, np.arange(2000))
    assert all(stats.kstest(one[:, 0], stats.t(3, 1, 2).cdf).pvalue > 0.001 for one in (traced, drawn))


@pytest.mark.parametrize(
    ("law", "censored", "y", "message"),
    [
        ("Bernoulli(A)", None, ["0", "1", "2", "1"], "gives 0 or 1"),
        ("Exact(A)", None, ["1", "<1", "2", "1"], "cannot hold censored values"),
        ("Normal(A, 1)", {"z": "flag"}, ["1", "3", "2", "1"], "observed column 'z'"),
        ("Normal(A, 1)", {"y": "k"}, ["1", "3", "2", "1"], "is taken"),
        ("Normal(A, 1)", {"y": "flag"}, ["1", "3", "2", "1"], "'flag' is missing"),
        ("Normal(A, 1)", None, ["<1"] * 4, "Every value is censored"),
    ],
)
def test_bad_input(law, censored, y, message):
    with pytest.raises((sam.DataError, sam.ModelError), match=message):
        sam.fit(system(f"{DECAY}y ~ {law}", "k a", censored=censored), pd.DataFrame({"y": y}), dt=1)
