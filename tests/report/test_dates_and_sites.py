"""Dates on axes and in tables, sites in legends, long labels, and smooth bands."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.core.results.result import plain
from jaxeco.report.canvas import COLOURS
from jaxeco.study.observation.family import Family, family_named

SITES = ["north", "south"]


@pytest.fixture(scope="module")
def yearly(geometric):
    dates = [f"{year}-01-01" for year in range(2001, 2016)]
    tables = [
        pd.DataFrame({"site": site, "date": dates, "x": made["x"]})
        for seed, site in enumerate(SITES)
        for made in [je.simulate_counts(geometric, np.arange(15.0), seed=seed)]
    ]
    return je.fit(geometric, je.read_counts(pd.concat(tables), time_unit="year"))


def ticks(axes):
    axes.figure.draw_without_rendering()
    return dict(zip((one.get_text() for one in axes.get_xticklabels()), axes.get_xticks(), strict=True))


def test_dated_counts_are_forecast_by_date(yearly):
    later = yearly.predict(until="2021-01-01", series="north")
    assert later.to_frame()["date"].tolist() == list(pd.date_range("2001", "2021", freq="YS"))
    assert "2021-01-01" in str(later) and "count_lower and count_upper, a new count" in str(later)
    risk = later.risk(1000)
    assert "by 2021-01-01" in str(risk) and "2016-01-01" in str(risk)
    assert json.loads(json.dumps(plain([later, risk])))[0]["bands"]["date"][-1] == "2021-01-01"
    for result in (later, yearly, yearly.data, yearly.residuals(), yearly.check(draws=30), risk):
        marks = ticks(result.plot().axes[0])
        assert len(marks) > 1 and all(int(year) - 2001 == pytest.approx(at) for year, at in marks.items())


@pytest.mark.parametrize(
    ("spacing", "unit"),
    [("h", "hour"), ("D", "day"), ("3D", "week"), ("MS", "month"), ("ME", "year"), ("200D", "year")],
)
def test_times_turn_back_into_their_dates(spacing, unit):
    dates = pd.date_range("2023-01-31", periods=30, freq=spacing)
    counts = je.read_counts(pd.DataFrame({"date": dates, "x": np.arange(30) + 5}), time_unit=unit)
    np.testing.assert_array_equal(counts.calendar.dates(counts.times), dates)
    np.testing.assert_allclose(
        counts.calendar.times(dates.to_numpy("M8[s]").astype(float)), counts.times, atol=1e-9
    )
    assert 2 <= len(ticks(counts.plot().axes[0])) <= 9


def test_sites_have_a_legend_and_colours_of_their_own(yearly):
    for result in (yearly.data, yearly.residuals()):
        (legend,) = result.plot().legends
        colours = {line.get_color() for line in legend.get_lines()}
        assert [text.get_text() for text in legend.texts] == SITES
        assert len(colours) == 2 and colours.isdisjoint(COLOURS)


@pytest.mark.parametrize("length", [40, 300])
def test_a_long_label_stays_in_its_figure_and_any_cut_is_marked(length):
    names = [("hares_per_hectare_" * 20)[:length] + end for end in "ABC"]
    model = je.Map(lambda t, n, p: n[:], dict.fromkeys(names, 1))
    figure = je.simulate_batch(model, [0, 1], {f"{names[0]}_0": [1, 2]}).plot()
    figure.draw_without_rendering()
    for axes, name in zip(figure.axes, names, strict=True):
        shown = axes.get_ylabel().replace("\n", "")
        assert shown == name if length == 40 else "…" in shown and shown[-1] == name[-1]
        assert axes.yaxis.label.get_window_extent().height < figure.bbox.height / 3


def test_the_band_for_new_counts_is_smooth_and_is_a_regressions(regression):
    fit, line = regression
    times = np.arange(15.0)
    band = np.log(fit.predict(times).band("x", counts=True))
    residual = np.std(np.log(fit.data["x"]) - line.intercept - line.slope * times, ddof=2)
    half = stats.t.ppf(0.95, 13) * residual * np.sqrt(1 + 1 / 15 + (times - 7) ** 2 / 280)
    np.testing.assert_allclose((band[2] - band[0]) / 2, half, rtol=0.05)
    assert np.std(np.diff(band[2] - band[0] - 2 * half)) < 0.02 * half.mean()  # Fresh noise gives 0.08.


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 80.0, 1e6])
def test_inverted_counts_have_their_familys_quantiles(mean):
    first, second = np.random.default_rng(0).uniform(size=(2, 40_000))
    means, levels = np.full(first.shape, mean), [0.05, 0.5, 0.95]
    expected = {
        "normal": stats.norm(mean, 0.4),
        "lognormal": stats.lognorm(0.4, scale=mean),
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(0.4**-2, 1 / (1 + mean * 0.4**2)),
    }
    for name, law in expected.items():
        counts = family_named(name).inverted(means, 0.4, first, second)
        ends = law.ppf(levels)
        np.testing.assert_allclose((counts[:, None] <= ends).mean(0), law.cdf(ends), atol=0.01)
    heavy = np.log(family_named("student_t").inverted(means, 0.4, first, second) / mean)
    np.testing.assert_allclose(heavy, stats.t(4, scale=0.4).ppf(first), atol=1e-9)


def test_a_family_that_only_draws_has_common_noise_too():
    means = np.tile([1.0, 10.0], (4000, 1))
    noise = np.log(Family.inverted(family_named("lognormal"), means, 0.4, None, None) / means)
    np.testing.assert_allclose(noise[:, 0], noise[:, 1], atol=1e-12)
    assert noise.std() == pytest.approx(0.4, rel=0.05)
