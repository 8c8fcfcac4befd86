"""Values that are only limits: their likelihood, their residuals, and how they are read."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sam_jax as sam
from sam_jax.cli import main
from sam_jax.models.censoring import censored_like
from tests.cases import HIDDEN, REFERENCE
from tests.fine_filter import fine_llf
from tests.oracles import assert_matches

OU, NOISE = sam.models.OrnsteinUhlenbeck(), sam.noise.Normal(censored="censored")
MODEL, TRUTH = sam.Latent(OU, NOISE, "stationary"), HIDDEN["censored"]
TIMES, VALUES, FLAGS = np.loadtxt(REFERENCE / "censored.csv", delimiter=",", skiprows=1, unpack=True)
WRITTEN = [f"{' ><'[int(flag)]}{value}".strip() for flag, value in zip(FLAGS, VALUES, strict=True)]


@pytest.fixture(scope="module")
def result():
    return sam.fit(MODEL, sam.read_series(REFERENCE / "censored.csv", value="value"))


def test_the_reference_fit(result, tmp_path):
    assert_matches(result, TRUTH)
    result.save(tmp_path / "fit.json")
    assert sam.load(tmp_path / "fit.json").model == MODEL


def test_residuals_are_normal_and_plots_mark_the_limits(result):
    scores = result.residuals()
    assert stats.kstest(scores, "norm").pvalue > 0.01 and "no sign of misfit" in result.summary()
    assert scores[FLAGS < 0].std() > 0.3  # Read at the limit, they would crowd together.
    marks = {one.get_label(): len(one.get_offsets()) for one in result.smooth().plot().axes[0].collections}
    assert (marks["censored: at or below"], marks["data"]) == ((FLAGS < 0).sum(), (FLAGS == 0).sum())


def test_the_command_reads_limits(result, tmp_path, capsys):
    path = tmp_path / "levels.csv"
    pd.DataFrame({"time": TIMES, "level": WRITTEN}).to_csv(path, index=False)
    command = ["fit", str(path), "--model", "ou", "--noise", "normal", "--initial", "stationary"]
    assert main(command) == 2 and "--censored" in capsys.readouterr().err
    assert main([*command, "--censored"]) == 0
    assert f"{result.llf:.3f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "read",
    [
        lambda: sam.read_series(io.StringIO("day;level\n1;<0,5\n2;1,25\n3;\n4;≥ 100\n5;7\n")),
        lambda: sam.read_series(io.StringIO("level\n<0.5\n1.25\nNA\n>=100\n7\n")),
        lambda: sam.read_series(io.StringIO("<0.5\n1.25\nNA\n>100\n7\n")),
        lambda: sam.read_series(io.StringIO("level\n>-5\n-12.5\nNA\n<-1000\n-70\n"), scale=-0.1),
        lambda: sam.as_series(pd.Series(["<0.5", 1.25, None, ">100", "7"])),
        lambda: sam.as_series(pd.DataFrame({"day": range(5), "y": ["< 0.5", "1.25", "", ">100", "7"]}), time="day"),
        lambda: sam.as_series(["<0.5", 1.25, np.nan, ">100", 7]),
    ],
)
def test_limits_are_read_into_values_and_flags(read):
    series = read()
    np.testing.assert_allclose(series.values, [0.5, 1.25, np.nan, 100, 7])
    assert series.censored.tolist() == [-1, 0, 0, 1, 0] and "2 censored" in series.describe()
    for model in (OU, sam.Latent(OU, sam.noise.Normal())):
        with pytest.raises(sam.DataError, match=r"Normal\(censored="):
            sam.fit(model, series, dt=1)


def test_limits_keep_to_their_rows_in_a_wide_file_that_runs_backwards():
    series = sam.read_series(io.StringIO("day,a,b\n3,1,>9\n2,<1,4\n1,2,5\n"), wide=True)
    seen = MODEL.observe(series)
    assert (seen.values.tolist(), seen.columns["censored"].tolist()) == ([2, 1, 1, 5, 4, 9], [0, -1, 0, 0, 0, 1])


def test_censored_counts_against_a_fine_filter():
    """A count of "<2" is at most 1."""
    model, p = (
        sam.Latent(sam.models.Logistic(), sam.noise.Poisson(censored="flag")),
        {"delta": 0.8, "c": 5, "sigma": 0.6},
    )
    written, times = ["4", "<2", "<=2", "3", ">8", ">=8", "6", "<2"], np.arange(8.0)
    truth = fine_llf(model, p, times, [4, 1, 2, 3, 9, 8, 6, 1], flags=[0, -1, -1, 0, 1, 1, 0, -1])
    assert sam.fit(model, written, times=times, fixed=p).llf == pytest.approx(truth, abs=5e-4)


def test_a_diffuse_law_starts_from_the_first_measured_value():
    seen = sam.Latent(OU, NOISE).observe([["<1", "<1", 2, "<1", 3], [4, 5, 6]], dt=1, inputs={"censored": 0})
    assert (seen.values.tolist(), seen.steps.tolist()) == ([2, 1, 3, 4, 5, 6], [0, 1, 1, 0, 1, 1])
    assert "were left out: 2" in seen.doubts[0]


@pytest.mark.parametrize(
    ("flags", "message"), [([0, 2, 0], "no meaning: 2 in row 1"), ([-1, -1, 1], "Every value is censored")]
)
def test_bad_flags_are_named(flags, message):
    with pytest.raises(sam.DataError, match=message):
        sam.fit(MODEL, [1.0, 2.0, 3.0], dt=1, inputs={"censored": flags})


def test_a_flag_of_one_for_values_below_a_limit_is_doubted():
    assert "Check its sign" in MODEL.observe(VALUES, times=TIMES, inputs={"censored": FLAGS != 0}).doubts[0]


def test_replicates_of_the_bootstrap_have_the_limits_of_the_data():
    drawn = MODEL.observe([1.5, 0.5, 2.5, 0.0, 12, 1.2], dt=1, inputs={"censored": 0})
    replicate = censored_like(MODEL.observe([2, "<1", 3, "<1", 4, ">9"], dt=1), drawn, ["censored"])
    assert replicate.values.tolist() == [1.5, 1, 2.5, 1, 9, 1.2]
    assert replicate.columns["censored"].tolist() == [0, -1, 0, -1, 1, 0]


@pytest.mark.filterwarnings("ignore::sam_jax.FitWarning")
@pytest.mark.parametrize("values", [[2, "<1", 3, "<2", 4, 5], [2, "<1", 3, 0.8, 4, 5]])
def test_the_bootstrap_guesses_no_limit(values):
    result = sam.fit(
        MODEL, values, dt=1, fixed=dict.fromkeys(MODEL.param_names[1:], 1.0), bounds={MODEL.param_names[0]: (1, 2)}
    )
    with pytest.raises(sam.DataError, match=r"limit differs between rows, as row 3.*profile"):
        sam.bootstrap(result, 5)
