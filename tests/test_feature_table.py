"""Each cell of the manual's table of features is true: "yes" gives an answer, and "no" a refusal."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from sam_jax.runtime.precision import float64
from tests.cases import ROOT

TRUTH, TIMES = {"kappa": 1.0, "mu": 0.5, "sigma": 0.5}, np.arange(25) / 4
POSITIVE = {"kappa": (0, None), "sigma": (0, None)}


def scalar(level="mu", inputs=()):
    return sam.Diffusion.from_formula(f"kappa*({level} - v)", "sigma", params=POSITIVE, inputs=inputs)


def hidden(level="mu", inputs=()):
    return sam.Latent(scalar(level, inputs), sam.noise.Normal(sd="error"))


def system(pull, level="mu", inputs=()):
    lines = f"dx = kappa*({level} - x)*dt + sigma*dB1; dz = (x - {pull})*dt + .5*dB2"
    return sam.System.from_equations(f"{lines}; a ~ Normal(x, .1); b ~ Normal(z, .1)", params=POSITIVE, inputs=inputs)


def gradient(level="mu", inputs=()):
    def potential(x, p):
        shift = p["dose"] if inputs else 0.1 * p["t"] if "t" in level else 0
        return -p["kappa"] * jnp.sum((x - p["mu"] - shift) ** 2) / 2

    names = [*inputs, *["t"] * ("t" in level)]
    return sam.GradientDiffusion(
        potential, POSITIVE | {"mu": (None, None)}, 2, scale=lambda p: p["sigma"], inputs=names
    )


KINDS = {
    "Scalar": scalar,
    "With noise": hidden,
    "Linear system": functools.partial(system, "z"),
    "Nonlinear system": functools.partial(system, "z - .2*tanh(z)"),
    "Gradient": gradient,
}


class Case:
    """A small fit of one kind of model."""

    def __init__(self, kind):
        self.make, self.model = KINDS[kind], KINDS[kind]()
        self.v0 = 0.5 if kind in ("Scalar", "With noise") else np.full(2, 0.5)
        self.inputs = {"error": 0.1} if kind == "With noise" else {}
        self.column = {"column": "a"} if "system" in kind else {}
        self.values = sam.simulate(self.model, TRUTH, self.v0, TIMES, inputs=self.inputs)
        self.panel = [
            sam.simulate(self.model, TRUTH | {"mu": mu}, self.v0, TIMES, inputs=self.inputs, seed=mu) for mu in range(3)
        ]
        self.design = {"times": TIMES, "inputs": self.inputs or None}
        self.result = self.fit()

    def fit(self, model=None, values=None, **options):
        model, values = model or self.model, self.values if values is None else values
        return sam.fit(model, values, **self.design | options)

    def censored(self):
        written = np.where(self.values < 0.3, "<0.3", self.values.astype(str))
        model = sam.Latent(scalar(), sam.noise.Normal("error", censored="flag")) if self.inputs else self.model
        return self.fit(model, pd.DataFrame(written, columns=["a", "b"]) if self.column else written)

    def drawn(self):
        with float64(True):
            data = sam.Transitions(self.values[:-1], self.values[1:], np.diff(TIMES))
            return sam.draw(jax.random.key(0), self.model, data, draws=2, around=TRUTH)

    def log_prob(self):
        with float64(True):
            return sam.log_prob(self.model, TRUTH, self.values[0], self.values[1], 0.25)

    def pure_function(self):
        with float64(True):
            return sam.make_log_likelihood(self.model, self.values, around=TRUTH, **self.design)(TRUTH)

    def sample(self):
        with float64(True):
            return sam.sample(jax.random.key(0), self.model, TRUTH, self.v0, TIMES, self.inputs or None)


case_of = functools.cache(Case)
FEATURES = {
    "Inputs": lambda c: c.fit(c.make("mu + dose", ["dose"]), inputs=c.inputs | {"dose": 0.1 * np.sin(TIMES)}),
    "The time t": lambda c: c.fit(c.make("mu + .1*t")),
    "by=": lambda c: c.fit(values=c.panel, by=["mu"]),
    "random=": lambda c: c.fit(values=c.panel, random=["mu"], fixed={"kappa": 1, "sigma": 0.5}),
    "Censored values": Case.censored,
    'method="euler"': lambda c: c.fit(method="euler"),
    "fit_many": lambda c: sam.fit_many(c.model, c.panel, **c.design),
    "profile": lambda c: c.result.profile("sigma", values=[0.5]),
    "bootstrap": lambda c: sam.bootstrap(c.result, 3),
    "forecast": lambda c: c.result.forecast([1.0]),
    "residuals": lambda c: c.result.residuals(),
    "fitted": lambda c: c.result.fitted(),
    "diagnose": lambda c: c.result.diagnose(**c.column),
    "smooth": lambda c: c.result.smooth(),
    "filter": lambda c: c.result.filter(),
    "draw_states": lambda c: c.result.draw_states(2),
    "hitting_probability": lambda c: c.result.hitting_probability(2.0, [1.0]),
    "plot_coefficients": lambda c: c.result.plot_coefficients(),
    "bridge": lambda c: sam.bridge(c.model, TRUTH, c.v0, c.v0, [0, 0.5, 1]),
    "log_density": lambda c: sam.log_density(c.model, TRUTH, c.v0, c.v0, 1.0),
    "log_prob": Case.log_prob,
    "draw": Case.drawn,
    "sample": Case.sample,
    "make_log_likelihood": Case.pure_function,
}


def cells():
    text = (ROOT / "docs" / "limits.md").read_text()
    table = re.search(r"^\| Feature .*?\n\n", text, re.S | re.M).group().strip().splitlines()
    (_, *kinds), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table)
    return [
        (feature.replace("`", ""), kind, said)
        for features, *row in rows
        for feature in features.split(", ")
        for kind, said in zip(kinds, row, strict=True)
    ]


@pytest.mark.study
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("feature", "kind", "said"), cells())
def test_a_cell(feature, kind, said):
    case = case_of(kind)
    if said == "yes":
        assert FEATURES[feature](case) is not None
    else:
        with pytest.raises((sam.ModelError, sam.DataError)):
            FEATURES[feature](case)
