"""A fit finds the best of several maxima, names a close rival, and does not depend on the units."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sam_jax as sam
from benchmarks.panel_sweep import system_case
from benchmarks.random_series import two_rates
from sam_jax.models.dimensions import dimensions
from sam_jax.runtime.precision import float64
from tests.cases import HIDDEN, REFERENCE, hidden
from tests.oracles import assert_matches
from tests.typed import kms, three_ways

WELL = sam.models.DoubleWell()
NOISY_WELL = next(case for case in json.loads((REFERENCE / "noisy_sweep.json").read_text()) if "Well" in case["model"])


def test_a_quick_oscillator_is_not_taken_for_noise():
    arguments, truth = system_case(20022)
    assert sam.fit(**arguments).llf > sam.fit(**arguments, fixed=truth).llf


def test_a_drug_with_two_rates():
    model, panel, _ = hidden("oral_dose")
    result = sam.fit(model, panel)
    assert_matches(result, HIDDEN["oral_dose"])
    assert "Second maximum  5.1 lower, at ka = 0.108" in result.summary()


def test_two_rates_with_no_noise_with_groups_and_in_a_batch():
    model = hidden("oral_dose")[0].dynamics
    p = {"ka": 1.5, "volume": 0.5, "ke": 0.1, "sigma": 0.5}
    design = {"times": [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], "inputs": {"dose": 4.5}}
    paths = list(sam.simulate(model, p, 0.0, **design, paths=6))
    mirrored = p | {"ka": 0.1, "ke": 1.5, "volume": 0.5 / 15}
    for options in ({}, {"by": ["volume"]}):
        found = [sam.fit(model, paths, **design, **options, start=start).llf for start in (p, mirrored)]
        assert found[0] > found[1] + 1
        assert sam.fit(model, paths, **design, **options).llf == pytest.approx(found[0], abs=1e-4)
    many = sam.fit_many(model, [paths[:3], paths[3:]], times=np.array(design["times"]), inputs=design["inputs"])
    assert many[1].llf == pytest.approx(sam.fit(model, paths[3:], **design, start=p).llf, abs=1e-4)


def test_a_complete_start_is_respected():
    model, panel, _ = hidden("oral_dose")
    result = sam.fit(model, panel, start={"ka": 0.1, "volume": 0.04, "ke": 1.5, "sigma": 1.6, "tau": 0.2})
    assert result.llf == pytest.approx(-128.51, abs=0.01) and "Second maximum" not in result.summary()
    with pytest.warns(sam.FitWarning) as caught:
        sam.fit(sam.models.OrnsteinUhlenbeck(), sam.datasets.us_population(), start=kms(0.01, 300, 3))
    assert "Only the given start was tried" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning")
@pytest.mark.parametrize(
    "guess", [pytest.param(True, marks=pytest.mark.study), False], ids=["its own guess", "a start on the ridge"]
)
@pytest.mark.optimised
def test_a_double_well_on_long_steps(guess, monkeypatch):
    p = {"a": 1.44, "b": 0.108, "mu": -5.0, "sigma": 1.8}
    values = sam.simulate(WELL, p, -1.0, 25.0 * np.arange(301), tol=0.01)
    if not guess:
        monkeypatch.setattr(type(WELL), "guess", lambda *_: {"a": -0.04, "b": 1e-9, "mu": -5.0, "sigma": 1.0})
    result = sam.fit(WELL, values, dt=25)
    assert result.converged and result.llf == pytest.approx(sam.fit(WELL, values, dt=25, start=p).llf, abs=0.01)


@pytest.mark.parametrize("model", [WELL, sam.Latent(WELL, sam.noise.Normal())], ids=["exact", "noisy"])
@pytest.mark.optimised
@pytest.mark.study
def test_a_double_well_in_any_unit(model):
    values, times = np.array(NOISY_WELL["values"], float), np.array(NOISY_WELL["times"])
    fits = {unit: sam.fit(model, unit * values, times=times / unit**0.5) for unit in (1, 10, 1e-6)}
    llfs = [fit.llf + fit.nobs * np.log(unit) for unit, fit in fits.items()]
    assert all(fit.converged for fit in fits.values()) and np.ptp(llfs) < 0.01
    assert model == WELL or llfs[0] > NOISY_WELL["llf_at_least"] - 0.01


@settings(max_examples=10)
@given(st.floats(-8, 8), st.floats(-5, 5))
def test_a_typed_model_has_one_fit_in_all_units(log_value, log_time):
    model, bills = three_ways("CIR")[2], sam.datasets.tbill()
    value, time, plain = 10**log_value, 10**log_time, sam.fit(sam.models.CIR(), bills, method="euler")
    found = sam.fit(model, value * bills.values, dt=time / 4, method="euler").params
    converted = kms(found["kappa"] * time, found["mu"] / value, found["sigma"] * (time / value) ** 0.5)
    assert all(abs(converted[name] - plain.params[name]) < 0.01 * plain.bse[name] for name in found)


@pytest.mark.parametrize(
    ("model", "value", "rate"),
    [
        (WELL, [0, -2, 1, 1], [1, 1, 0, 0.5]),
        (sam.models.CIR(), [0, 1, 0.5], [1, 0, 0.5]),
        (sam.models.Hyperbolic(), None, [1, 0.5]),
        (sam.models.Sine(), None, None),
        (hidden("oral_dose")[0].dynamics, [0, -1, 0, 1], [1, 0, 1, 0.5]),
    ],
)
def test_the_dimensions_of_parameters(model, value, rate):
    with float64(True):
        assert [own if own is None else own.tolist() for own in dimensions(model)[:2]] == [value, rate]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::sam_jax.ApproximationWarning", "ignore::sam_jax.FitWarning")
@pytest.mark.optimised
def test_values_that_stay_in_one_of_two_wells():
    p = {"a": 0.15, "b": 1.5, "mu": -1.0, "sigma": 0.05}
    paths = sam.simulate(WELL, p, -0.68, 0.3 * np.arange(130), paths=6)
    found, from_truth = (sam.fit_many(WELL, paths, dt=0.3, start=start) for start in (None, p))
    assert all(own.llf > other.llf - 0.02 for own, other in zip(found, from_truth, strict=True))


def test_a_further_start_stays_on_its_own_hill():
    """An undamped first step from the second start crosses over to the maximum with the two rates swapped."""
    case = two_rates(20009)
    assert case.fit().llf == pytest.approx(case.fit(start=case.params).llf, abs=1e-4)
