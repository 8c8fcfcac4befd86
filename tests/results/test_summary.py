"""What a summary explains."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import sam_jax as sam
from tests.typed import kms

OU = sam.models.OrnsteinUhlenbeck()
PONDS = [f"Pond {k}" for k in (1, 2, 11, 10, 3)]
PATHS = sam.simulate(OU, kms(1, 5, 1), 5.0, np.arange(40), paths=5)


def words(result):
    return " ".join(result.summary().split())


def test_intervals_are_called_walds_and_a_wide_one_points_to_the_profile():
    bills = words(sam.fit(sam.models.CIR(), sam.datasets.tbill()))
    assert "Wald 2.5%" in bills and "profile('kappa')" in bills
    assert "profile" not in words(sam.fit(OU, list(PATHS), dt=1))


def test_the_nile_explains_its_count_and_its_tau():
    model = sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal())
    text = words(sam.fit(model, sam.datasets.nile(), fixed={"mu": 0}))
    assert "100 observations" in text and "nobs is 99, since llf is given the first" in text
    assert "tau is the standard deviation of an observation" in text


@pytest.mark.parametrize("layout", ["long", "wide", "wide file"])
def test_groups_are_listed_as_in_the_data(layout):
    wide = pd.DataFrame({"t": np.arange(40)} | dict(zip(PONDS, PATHS, strict=True)))
    panel = {
        "long": lambda: sam.as_series(wide.melt("t"), time="t", group="variable"),
        "wide": lambda: sam.as_series(wide, time="t", wide=True),
        "wide file": lambda: sam.read_series(io.StringIO(wide.to_csv(index=False)), wide=True),
    }[layout]()
    result = sam.fit(OU, panel, by=["mu"])
    for shown in (result, sam.load(io.StringIO(result.to_json()))):
        assert re.findall(r"^mu\[(.*)\]", shown.summary(), re.M) == PONDS
    assert list(result.params)[1:-1] == [f"mu[{pond}]" for pond in sorted(PONDS)]
