"""Forecasts and pictures in the user's own time, and results as tables."""

import datetime
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sam_jax as sam
from sam_jax.analysis.pictures import coefficient_bands
from sam_jax.runtime.precision import float64
from tests.typed import kms

OU = sam.models.OrnsteinUhlenbeck()
VALUES = sam.simulate(OU, kms(0.3, 5.0, 1.0), 5.0, np.arange(120.0))


def dated(freq, **options):
    dates = pd.date_range("2024-01-01", periods=120, freq=freq, unit="ns")
    return sam.fit(OU, pd.Series(VALUES, dates, name="level"), **options)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure


@pytest.mark.parametrize(
    "horizon",
    [
        pd.Timedelta(days=30),
        datetime.timedelta(30),
        np.timedelta64(30, "D"),
        "30 days",
        "2024-05-29",
        datetime.date(2024, 5, 29),
        pd.Timestamp("2024-05-29"),
        np.datetime64("2024-05-29"),
        30 / 365.25,
    ],
)
def test_a_horizon_may_be_a_duration_or_a_date(horizon):
    forecast = dated("D").forecast(horizon, paths=100)
    assert (forecast.horizons[-1], forecast.times[-1]) == (pytest.approx(30 / 365.25), np.datetime64("2024-05-29"))
    assert forecast.summary().splitlines()[-1].startswith("2024-05-29")
    assert dated("D").forecast([horizon], paths=100).horizons == pytest.approx([30 / 365.25])


def test_horizons_in_other_calendars():
    monthly = dated("ME").forecast(["2034-02-28", "2034-12-31"], paths=100)
    assert (monthly.horizons.tolist(), str(monthly.times[0])[:10]) == (pytest.approx([1 / 6, 1]), "2034-02-28")
    trading = dated("B", dt=1 / 252).forecast("28 days", paths=100)
    assert trading.horizons[-1] * 252 == pytest.approx(20, rel=0.02)
    yearly = sam.fit(OU, sam.datasets.tbill()).forecast(["2012-01-01", pd.Timedelta(days=1461)], paths=100)
    assert yearly.times == pytest.approx([2012, 2013.5])
    result = dated("D")
    assert result.hitting_probability(7, ["2024-05-29"]) == pytest.approx(result.hitting_probability(7, [30 / 365.25]))
    for fit, horizon, message in (
        (result, "2020-01-01", "after the last observation"),
        (result, "soon", "a number, a date"),
        (sam.fit(OU, VALUES, dt=1), "30 days", "has no dates"),
    ):
        with pytest.raises(sam.DataError, match=message):
            fit.forecast(horizon)


def test_an_hourly_series_gets_a_calendar():
    result = dated("h")
    for figure in (result.plot(), result.forecast("2 days", paths=100).plot(), result.diagnose().plot()):
        axes = drawn(figure).axes[0]
        assert np.array(axes.get_xlim()) == pytest.approx(19723 + 3, abs=5)  # matplotlib's days since 1970.
        assert "Jan" in "".join(text.get_text() for text in [*axes.get_xticklabels(), axes.xaxis.get_offset_text()])


def test_a_panel_has_names_and_colours():
    table = pd.DataFrame({"pond": np.repeat(["_a", "$b", "c"], 40), "t": np.tile(np.arange(40), 3), "v": VALUES})
    axes = drawn(sam.fit(OU, sam.as_series(table, time="t", group="pond")).plot()).axes[0]
    assert [text.get_text().strip() for text in axes.get_legend().get_texts()][1:] == ["$b", "_a", "c"]
    assert len({line.get_color() for line in axes.lines}) == 3


def test_every_plot_takes_axes():
    result = dated("D")
    profile, region = result.profile("sigma", values=[20.0]), result.level_set(["kappa", "sigma"], 0.5, rays=4)
    things = (result, result.diagnose(), result.forecast(0.1, paths=100), profile, region)
    for plot in (result.plot_coefficients, *(thing.plot for thing in things)):
        ax = (figure := Figure()).subplots()
        assert (drawn(plot(ax=ax)), len(figure.axes), ax.has_data()) == (figure, 1, True)
    assert all(ax.has_data() for ax in result.plot(ax=Figure().subplots(3)).axes)
    with pytest.raises(sam.ModelError, match="matplotlib axes"):
        result.plot(ax="left")


def test_the_band_of_the_drift_is_that_of_the_regression():
    result = sam.fit(OU, VALUES, dt=1, method="euler")
    with float64(True):
        states, ((middle, low, high), _) = coefficient_bands(result._fitted(), 0.95)
    line, covariance = np.polyfit(VALUES[:-1], np.diff(VALUES), 1, cov="unscaled")
    design = np.stack([states, states**0])
    spread = result.params["sigma"] * np.sqrt(np.einsum("in,ij,jn->n", design, covariance, design))
    np.testing.assert_allclose([middle, (high - low) / 2], [line @ design, 1.96 * spread], atol=1e-3)


def test_a_track_from_a_file():
    bowl = sam.GradientDiffusion(lambda x, p: -p["k"] * jnp.sum(x**2) / 2, {"k": (0, None)}, 2)
    rows = "".join(f"{t},{x:.4f},{y:.4f}\n" for t, (x, y) in enumerate(VALUES.reshape(2, -1).T - 5))
    result = sam.fit(
        bowl, sam.read_series(io.StringIO("t,east,north\n" + rows), value=["east", "north"]), method="euler"
    )
    track = drawn(result.plot()).axes[0]
    assert (track.get_xlabel(), track.get_ylabel(), len(track.lines[0].get_xdata())) == ("east", "north", 60)
    assert result.forecast([1.0], paths=200).to_frame().shape == (1, 13)


def test_results_as_tables():
    result, held = dated("D"), dated("D", fixed={"mu": 9.0})
    row = result.to_frame().loc["mu"]
    assert row.tolist() == [result.params["mu"], result.bse["mu"], 0, *result.conf_int()["mu"]]
    forecast = result.forecast(["2024-06-01"], paths=100)
    assert forecast.to_frame().loc["2024-06-01", "50%"] == forecast.quantiles[2, 0]
    assert sam.compare({"held": held, "free": result}).to_frame().aic.to_dict() == {
        "free": result.aic,
        "held": held.aic,
    }


@pytest.mark.study
@pytest.mark.parametrize("model", [OU, sam.Latent(OU, sam.noise.Normal())], ids=["exact", "noisy"])
def test_many_series_get_small_panels_and_can_be_chosen(model):
    ponds = [f"Pond {k}" for k in range(1, 13)]
    table = pd.DataFrame({"pond": np.repeat(ponds, 10), "t": np.tile(np.arange(10), 12), "v": VALUES})
    fixed = {"tau": 0.3} if model != OU else {}
    result = sam.fit(model, sam.as_series(table, time="t", group="pond"), fixed=fixed)
    for plot in (result.plot, *([result.smooth().plot] if fixed else [])):
        figure = drawn(plot())
        assert [axes.get_title("left") for axes in figure.axes[:12]] == ponds
        assert all(len(axes.lines) == 1 for axes in figure.axes[:12])
        key = [text.get_text() for text in figure.legends[0].get_texts()]
        assert f"{'hidden state' if fixed else 'given the value before'}, 2.5% to 97.5%" in key
        two = drawn(plot(series=["Pond 1", "Pond 11"])).axes[0]
        key = [text.get_text().strip() for text in two.get_legend().get_texts()]
        assert [name for name in key if name.startswith("Pond")] == ["Pond 1", "Pond 11"]
        assert len({line.get_color() for line in two.lines}) == 2
        assert ("hidden state" in two.get_legend().get_texts()[0].get_text()) == bool(fixed)
        one = drawn(plot(series="Pond 3")).axes[0]
        assert (one.collections[-1].get_offsets()[:, 1] if fixed else one.lines[0].get_ydata()).tolist() == [
            *VALUES[20:30]
        ]
        with pytest.raises(sam.DataError, match="Unknown series 'Pond 13'"):
            plot(series="Pond 13")
