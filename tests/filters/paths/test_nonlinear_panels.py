"""Nonlinear systems with random effects, and the substeps that a dose needs."""

import numpy as np
import pytest

import sam_jax as sam
from sam_jax.runtime.precision import in_float64
from tests.filters.paths.test_nonlinear_systems import GROWTH, MIRRORED, TRUTH, errors_of, positive

pytestmark = pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")

DRUG = "dg = -ka*g*dt; dC = (ka*g - V*C/(K + C))*dt + s*C*dB; y ~ LogNormal(C, tau); g(0) = 400; C(0) = 5"


@pytest.mark.study
@in_float64
def test_the_gap_after_a_dose_gets_enough_substeps():
    """Rows without values shorten the steps by hand."""
    drug, p = positive(DRUG, "ka V K s tau C"), {"ka": 0.6, "V": 40.0, "K": 80.0, "s": 0.06, "tau": 0.08}
    values, close = sam.simulate(drug, p, None, np.arange(14.0))[:, 0], np.full(13 * 32 + 1, np.nan)
    close[::32] = values
    uneven, even = sam.fit(drug, values, dt=1, fixed=p), sam.fit(drug, close, dt=1 / 32, fixed=p)
    assert abs(uneven.llf - even.llf) < errors_of(uneven) + errors_of(even) < 0.1


@pytest.mark.study
def test_a_panel_of_growth_curves_gives_back_its_truth():
    system = positive(f"{GROWTH}; y ~ LogNormal(N, tau)", "delta c sigma tau N")
    truth = TRUTH | {"delta": 0.8, "sd(c)": 0.4}
    panel = sam.simulate(system, truth, [20.0], np.arange(8.0), paths=12)
    result = sam.fit(system, [*panel], dt=1, random=["c"], fixed={"tau": 0.15})
    assert result.converged and errors_of(result) < 0.15
    assert all(abs(result.params[name] - truth[name]) <= 3 * result.bse[name] for name in truth)


@pytest.mark.study
@pytest.mark.parametrize("effects", [["m", "k"], ["m", "k", "s", "tau"]])
@pytest.mark.filterwarnings("ignore:The Monte Carlo:sam_jax.FitWarning")
def test_on_a_linear_system_several_effects_give_kalmans_likelihood(effects):
    system = positive("dx = k*(m - x)*dt + s*dB; y ~ Normal(x, tau); x(0) ~ Normal(0, 1)", "k s tau")
    truth = {"k": 0.5, "m": 2.0, "s": 0.5, "tau": 0.3} | {f"sd({name})": 0.3 for name in effects}
    panel = [*sam.simulate(system, truth, None, np.arange(10.0), paths=4)]
    options = {"dt": 1, "random": effects, "fixed": {name: truth[name] for name in truth if name not in effects}}
    drawn, exact = (sam.fit(system, panel, method=one, draws=8, **options) for one in ("guided", "auto"))
    assert abs(drawn.llf - exact.llf) < errors_of(drawn) + errors_of(exact)
    assert errors_of(drawn) < 1.5 * errors_of(exact) + 0.01  # The paths add none to that of the effects.


@pytest.mark.study
def test_a_panel_with_mirror_images_gets_no_likelihood():
    system, p = positive(MIRRORED, "k"), {"k": 0.3, "sd(k)": 0.3}
    with pytest.warns(sam.FitWarning):
        result = sam.fit(system, [*sam.simulate(system, p, None, np.arange(20.0), paths=3)], dt=1, random=["k"])
    assert np.isnan(result.llf) and any("other modes" in one and "of series" in one for one in result.warnings)
