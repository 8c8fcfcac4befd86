"""Moves far into a steep drift, against the stationary laws' closed forms."""

import numpy as np
import pytest

import sam_jax as sam
from tests.typed import TYPED

WELL, WELL_PARAMS = sam.models.DoubleWell(), TYPED["DoubleWell"].params

# The model, its stationary log density up to a constant, a far state, a step, and where paths from there end.
CASES = {
    "DoubleWell": (lambda v: ((v - 0.2) ** 2 - (v - 0.2) ** 4 / 2) / 0.49, 10.4, 0.2, (0.6, 3.2)),
    "IGBM": (lambda v: -12 * np.log(v) - 50 / v, 0.021, 0.3, (0.5, 2.4)),
    "CKLS": (lambda v: -1.5 * np.log(v) - 120 / v**0.5 - 20 * v**0.5, 0.03, 0.4, (0.8, 3.4)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The splitting method leaves")
@pytest.mark.optimised
@pytest.mark.study
def test_the_stationary_law_is_kept_far_in_its_tail(name):
    """∫ π(v) p(v, w) dv = π(w), where π(w) is under e⁻⁶⁰⁰."""
    (log_pi, w, t, (low, high)), (nodes, weights) = CASES[name], np.polynomial.legendre.leggauss(40)
    v = low + (nodes + 1) * (high - low) / 2
    value, error = sam.log_density(getattr(sam.models, name)(), TYPED[name].params, v, w, t)
    mass = weights * (high - low) / 2 * np.exp(log_pi(v) + value - log_pi(w))
    assert log_pi(w) < -600
    assert abs(mass.sum() - 1) < min(mass @ error, 0.005)


@pytest.mark.study
def test_a_move_past_every_method_is_refused():
    with pytest.raises(sam.ModelError, match=r"transition 0 cannot be computed.*far too unlikely"):
        sam.log_density(sam.models.CKLS(), TYPED["CKLS"].params, 0.8, 0.001, 0.4)


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning", "ignore:The splitting method leaves")
@pytest.mark.study
def test_diagnose_names_a_steep_outlier():
    values = sam.simulate(WELL, WELL_PARAMS, 1.0, np.arange(40) * 0.2)
    values[-1] = values[-2] + 30 * 0.7 * 0.2**0.5
    result = sam.fit(WELL, values, dt=0.2, fixed=WELL_PARAMS)
    assert result.diagnose().worst[0].where == "row 39"
    # So far out, the normal score is about √(−2 log density).
    density = sam.log_density(WELL, WELL_PARAMS, *values[-2:], 0.2).value
    assert result.residuals()[-1] == pytest.approx(np.sqrt(-2 * density), rel=1e-3)
