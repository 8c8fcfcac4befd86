"""The delta method, against its formula and against a fit in the derived parameter itself."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import sam_jax as sam

CIR = sam.models.CIR()
PARAMS = {"kappa": 0.5, "mu": 5.0, "sigma": 0.5}


@pytest.fixture(scope="module")
def panel():
    return [*sam.simulate(CIR, PARAMS, 5.0, np.arange(60.0), paths=6)]


def test_a_half_life_has_the_error_of_a_fit_that_estimates_it(panel):
    found = sam.fit(CIR, panel, dt=1).derived(lambda p: jnp.log(2) / p["kappa"])
    direct = sam.fit(CIR.substitute(kappa="log(2)/life", params={"life": (0, None)}), panel, dt=1)
    assert (found.value, found.se) == pytest.approx((direct.params["life"], direct.bse["life"]), rel=1e-3)
    assert found.conf_int(0.9) == pytest.approx(found.value + 1.644854 * found.se * np.array([-1, 1]))
    assert f"{found.value:.5g}" in str(found)


@pytest.mark.parametrize("cov", ["observed", "robust", "hac"])
def test_an_array_of_logarithms_gives_the_intervals_of_the_parameters(panel, cov):
    result = sam.fit(CIR, panel, dt=1, fixed={"mu": 5.0})
    limits = result.derived(lambda p: jnp.log(jnp.array([*p.values()])), cov=cov).conf_int()
    assert pytest.approx(np.array([*result.conf_int(cov=cov).values()])) == np.exp(limits).T


def test_groups_can_be_compared_and_a_bad_function_is_refused(panel):
    result = sam.fit(CIR, panel[:2], dt=1, by=["sigma"])
    contrast = np.array([(name == "sigma[0]") - (name == "sigma[1]") for name in result.params])
    found = result.derived(lambda p: p["sigma[0]"] - p["sigma[1]"])
    assert found.se == pytest.approx(np.sqrt(contrast @ result.cov_params() @ contrast))
    with pytest.raises(sam.ModelError, match="kappa"):
        result.derived(lambda p: p["kapa"])
    with pytest.raises(sam.ModelError, match=r"jax\.numpy"):
        result.derived(lambda p: math.log(p["kappa"]))


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
def test_what_reads_an_unidentified_parameter_has_no_interval(panel):
    result = sam.fit(CIR.substitute(mu="a + b"), panel, dt=1)
    assert result.derived(lambda p: 2 * p["a"]).conf_int() == (-np.inf, np.inf)
    assert np.isfinite(result.derived(lambda p: 2 * p["sigma"]).se)
