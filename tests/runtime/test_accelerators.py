"""Every kernel that a fit can run is exported for CUDA, in the form that it takes on an accelerator."""

import ast
import functools

import jax
import numpy as np
import pytest

import sam_jax as sam
from sam_jax.filters.systems import packing
from sam_jax.runtime import blocks
from sam_jax.runtime.compile import Kernel
from sam_jax.runtime.precision import float64
from tests.cases import PAPER_BOX, ROOT, noisy_case, series

pytestmark = pytest.mark.study

LOGISTIC, CIR = sam.models.Logistic(), sam.models.CIR()
COUNTS = sam.Latent(LOGISTIC, sam.noise.Poisson())
RATES = {"kappa": 1.0, "mu": 0.3, "sigma": 1.0}
PACKAGES = ("core", "engine", "densities", "filters", "likelihoods", "fitting", "models")

TRACED_TRIPS = {"Stepping", "sam_jax.densities.stepping"}
"""The one density here whose loop has a traced length. Its number of steps in time ranges from 8 to 216."""


def fits():
    short, sparse = series("logistic_paper")[0][:101], series("logistic_sparse")[0][:321]
    p, counts = {"delta": 1.0, "c": 1000.0, "sigma": 0.5}, np.round(sparse[:40])
    sam.fit(LOGISTIC, short, dt=1, method="sam", draws=8, bounds=PAPER_BOX)
    sam.fit(LOGISTIC, sam.datasets.logistic_paper())
    sam.fit(LOGISTIC, [10.0, 20.0, 5e4], dt=1, fixed=p, method="guided")
    sine = {"params": ["m"], "phi_bounds": sam.PhiBounds(lambda p: -0.5, lambda v, p: 0.625)}
    sam.fit(
        sam.Diffusion(lambda v, p: jax.numpy.sin(v - p["m"]), lambda v, p: 1.0, **sine),
        [0, 1],
        dt=1,
        fixed={"m": 0},
        method="euler",
    )
    sam.fit(sam.models.OrnsteinUhlenbeck(), np.exp(np.arange(30) / 9) + np.arange(30) % 2 / 99, dt=1)
    sam.fit(sam.models.BrownianMotion().substitute(mu="mu*t^0.5"), short, dt=1)
    sam.fit(LOGISTIC, sparse, dt=2)
    sam.fit(sam.Diffusion.from_formula("kappa*(mu - v)", "sigma*sqrt(v)", (0, None)), sam.datasets.tbill())
    sam.fit(LOGISTIC.substitute(c="c + u", inputs=["u"]), short[:3], dt=1, inputs={"u": [0, 1, 2]}, fixed=p).residuals()
    sam.fit(CIR, sam.datasets.tbill())
    sam.fit(CIR, [0.1, 0.01, 0.3, 0.02], dt=0.2, fixed=RATES, method="guided")
    sam.fit(CIR.substitute(mu="mu + t/9"), [0.0, 0.01, 0.3, 0.02], dt=0.5, fixed=RATES).residuals()
    sam.fit(sam.models.OrnsteinUhlenbeck().substitute(mu="mu*cos(t)"), short / 1000, dt=1).summary()
    wells = sam.GradientDiffusion(lambda x, p: (p["a"] * x**2 / 2 - x**4 / 4).sum(), ["a"], 2)
    sam.fit(wells, [[1, 1], [0.8, 1.2], [0.9, 0.7]], dt=0.1, fixed={"a": 1})
    sam.fit(sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal()), short, dt=1).summary()
    sam.fit(**noisy_case(0))
    sam.fit(COUNTS, [[10, 16, 30, 41.0]] * 4, dt=1, fixed={"c": 100, "sigma": 0.05})
    sam.fit(COUNTS, counts, dt=2, fixed=p, method="spectral").summary()
    student = sam.noise.Noise(
        lambda y, v, p: jax.scipy.stats.t.logpdf(y, 4, v, p["s"]),
        {"s": (0, None)},
        lambda key, v, p: v + jax.random.t(key, 4),
    )
    normal = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.norm.logpdf(y, v, p["s"]), {"s": (0, None)})
    sam.fit(sam.Latent(sam.models.OrnsteinUhlenbeck(), normal), [1, 0.6, 2, 1.5], dt=1, fixed=RATES | {"s": 0.001})
    sam.fit(
        sam.Latent(CIR, student), [1, 0.6, 2, 1.5, 0.4], dt=1, fixed={"kappa": 1, "mu": 1, "sigma": 0.5}
    ).residuals()
    sam.fit(sam.System.from_equations("dx = (1 - k*x)*dt + dB; y ~ Normal(x, 1)"), short[:9] / 700, dt=1).smooth()
    bent = sam.System.from_equations("dx = -k*x^3*dt + dB; y ~ Normal(x, 1)")
    sam.fit(bent, short[:9] / 700, dt=1, fixed={"k": 0.1}).smooth()
    sam.fit(bent, short[:9] / 700, dt=1, fixed={"k": 0.1}, method="guided")
    solved = sam.System.from_equations("dx = -k*x^3*dt; x(0) = 1; y ~ Normal(x, 1)")
    sam.fit(solved, short[:9] / 700, dt=1, fixed={"k": 0.1})
    with float64(True):
        sam.log_prob(LOGISTIC, p, 1.0, 1.0, 1.0, return_error=True)
        f = sam.make_log_likelihood(CIR, sam.datasets.tbill(), around=RATES)
        f(RATES), f.sandwich(RATES)


def loops(graph):
    """Whether it holds a loop whose length is traced."""
    return any(
        equation.primitive.name == "while" or any(map(loops, jax.tree.leaves(equation.params)))
        for equation in getattr(getattr(graph, "jaxpr", graph), "eqns", ())
    )


def kind(argument):
    """What a static argument changes about a kernel's operations, apart from the model and the sizes."""
    if type(argument) is tuple:
        return " ".join(part.__name__ for part in argument if isinstance(part, type))
    return getattr(argument, "kind", type(argument)).__name__ * (not isinstance(argument, sam.models.base.Model))


@pytest.fixture(scope="module")
def calls():
    recorded, call = {}, Kernel.__call__

    def recording(self, *arguments):
        shapes = jax.tree.map(lambda part: jax.ShapeDtypeStruct(np.shape(part), jax.numpy.result_type(part)), arguments)
        kinds = (*map(kind, self._static), *(type(one).__name__ for one in arguments if "Draws" in type(one).__name__))
        recorded.setdefault(
            (self.function.__name__, self.function.__module__, *kinds), (self.function, self._static, shapes)
        )
        return call(self, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.warns(sam.FitWarning):
        patch.setattr(Kernel, "__call__", recording)
        patch.setattr(packing, "on_a_cpu", lambda: False)
        fits()
    return recorded


def test_those_fits_run_every_kernel(calls):
    declared = set()
    for path in (path for package in PACKAGES for path in (ROOT / "sam_jax" / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef) and any("kernel(" in ast.unparse(one) for one in node.decorator_list):
                declared.add((node.name, ".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert not (missed := sorted(declared - {key[:2] for key in calls})), str(missed)
    filters = {
        "LinearForm",
        "ChainFilter",
        "MeshFilter",
        "LocalFilter",
        "FlowFilter",
        "MovingFilter",
        "SystemChain",
        "ExtrapolatedForm",
    }
    assert filters <= {name for key in calls for name in key}


@np.errstate(all="ignore")
def test_each_is_exported_with_no_callback_and_no_traced_loop(calls, monkeypatch):
    monkeypatch.setattr(blocks, "on_a_cpu", lambda: False)
    waiting = set()
    with float64(True):
        for key, (function, static, shapes) in calls.items():
            jitted = jax.jit(functools.partial(function, *static))
            waiting |= {key} if loops(jitted.trace(*shapes).jaxpr) else set()
            assert "callback" not in jitted.trace(*shapes).lower(lowering_platforms=("cuda",)).as_text(), key
    assert [key for key in waiting if not TRACED_TRIPS & set(key)] == []
