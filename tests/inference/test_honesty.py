"""Intervals, bands and warnings mean what they say."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxeco as je
from jaxeco.checks.calendar import calendar_warnings
from jaxeco.study.building import build_study

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def test_the_tables_intervals_and_the_bands_are_those_of_least_squares(geometric):
    counts = je.simulate_counts(geometric, np.arange(8.0), sigma=0.2)
    fit, logs = je.fit(geometric, counts), np.log(counts["x"])
    line, reach = stats.linregress(counts.times, logs), stats.t.ppf([0.025, 0.975], 6)
    squares = ((logs - line.intercept - line.slope * counts.times) ** 2).sum()
    assert np.log(fit.intervals()["growth"]) == pytest.approx(line.slope + reach * line.stderr, abs=1e-5)
    assert fit.intervals()["sigma_x"] == pytest.approx(
        np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 6)), rel=1e-4
    )
    band = np.log(fit.predict([0], draws=40_000).band("x", 0.95)[[0, 2], 0])
    assert band == pytest.approx(line.intercept + reach * line.intercept_stderr, abs=0.01)


def test_bands_follow_a_curved_ridge():
    """The counts fix a + b, which is curved on the log scale; the state after a step is that sum."""
    model = je.Map(lambda t, n, p: [p.a + p.b * (1 + 0.004 * t)], {"x": 2}, {"a": 1, "b": 1})
    counts = je.simulate_counts(model, np.arange(21), sigma=0.02, noise="normal")
    fit = je.fit(model, counts, noise="normal", fixed={"x_0": 2, "sigma_x": 0.02})
    low, _, high = fit.predict([10]).band("x")[:, 0]
    assert high - low == pytest.approx(2 * 1.645 * 0.02 / np.sqrt(20), rel=0.15)


@pytest.mark.slow
def test_the_wildebeests_bands_agree_with_the_posteriors(field_data):
    def step(t, n, p):
        return [n.abundance * (1 + p.r * (1 - n.abundance / (p.k * p.rain))) - p.catch]

    model = je.Map(step, {"abundance": 0.3}, {"r": 0.1, "k": 1.0}, covariates=["rain", "catch"])
    options = {
        "data": field_data / "tidy" / "serengeti_wildebeest.csv",
        "observe": {"abundance": je.Observed(se="abundance_se")},
    }
    results = je.fit(model, **options), je.sample(model, **options)
    bands, exact = (result.predict().band("abundance") for result in results)
    assert np.abs((bands - exact) / (exact[2] - exact[0])).max() < 0.3


@pytest.mark.slow
def test_autocorrelation_is_judged_by_what_it_does_to_the_intervals(geometric, lynx_hare_fit):
    noise = signal.lfilter([0.1], [1, -0.53], np.random.default_rng(0).normal(size=2000))
    fit = je.fit(geometric.replace(growth=1), pd.DataFrame({"time": np.arange(2000), "x": 5 * np.exp(noise)}))
    assert fit.residuals().too_narrow["x"] == pytest.approx(np.sqrt(1.53 / 0.47), rel=0.05)
    assert any("too narrow, by a factor of about 1.8" in message for message in fit.warnings)
    assert any("autocorrelated (prey 0.57)" in message for message in lynx_hare_fit.warnings)


@pytest.mark.slow
def test_a_mechanism_that_adds_nothing_to_a_random_walk_is_named():
    model, times = je.models.ricker().replace(r=1.5), np.arange(80)
    walk = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.1, 80)))
    idle = je.fit(model, pd.DataFrame({"time": times, "population": walk}), process_noise=True)
    assert any("adds nothing" in message for message in idle.warnings)
    real = je.fit(model, je.simulate_counts(model, times, sigma=0.02, process_noise=0.1), process_noise=True)
    assert not any("adds nothing" in message for message in real.warnings)
    logs, expected = np.log([real.residuals().counts.ravel(), real.residuals().expected.ravel()])
    skill = 1 - np.linalg.norm((logs - expected)[1:]) / np.linalg.norm(np.diff(logs))
    assert real.residuals().skill["population"] == pytest.approx(skill) and "over no change" in str(
        real.residuals()
    )
    assert "one step ahead" in [text.get_text() for text in real.plot(None).legends[0].get_texts()]


@pytest.mark.parametrize("process_noise", [False, True])
@pytest.mark.slow
def test_counts_that_cycle_under_a_model_that_cannot_are_named(geometric, process_noise):
    times, rng = np.arange(80), np.random.default_rng(0)
    counts = pd.DataFrame(
        {"time": times, "x": np.exp(np.sin(2 * np.pi * times / 9.5) + rng.normal(0, 0.2, 80))}
    )
    fit = je.fit(geometric, counts, process_noise=process_noise)
    assert any("counts cycle, with a period of about 9." in message for message in fit.warnings)


def test_random_walks_are_seldom_taken_for_cycles(geometric):
    from jaxeco.checks.rhythms import find_rhythm

    rng = np.random.default_rng(0)
    tracks = [signal.lfilter([0.1], [1, -memory], rng.normal(size=60)) for memory in (0, 0.7, 1) * 40]
    studies = (
        build_study(geometric, pd.DataFrame({"time": np.arange(60), "x": np.exp(one)}), {}) for one in tracks
    )
    assert np.mean([find_rhythm(study).is_clear for study in studies]) < 0.06


def test_a_ridge_leaves_the_other_estimates_standing():
    model = je.Map(
        lambda t, n, p: [n.x * p.a * p.b, n.y * p.c], {"x": 5, "y": 5}, {"a": 1, "b": 1.1, "c": 0.9}
    )
    fit = je.fit(model, je.simulate_counts(model, np.arange(12), sigma=0.1))
    assert fit.identifiability.inseparable == (("a", "b"),) and np.isfinite(fit.intervals()["c"]).all()
    for gain, off_ridges, stands in ((0.02, 1e-6, True), (0.02, 0.02, False), (3, 1e-6, False)):
        stopped = je.Fit(fit._study, fit._optimum._replace(gain=gain, gain_off_ridges=off_ridges), 0)
        assert stopped.converged == stands and ("Do not use" in str(stopped)) != stands


@pytest.mark.slow
def test_posteriors_with_a_count_that_no_parameter_affects_are_compared(geometric):
    counts = je.simulate_counts(geometric, np.arange(15), noise="poisson")
    options = {"noise": "poisson", "fixed": ["x_0"], "chains": 2, "draws": 500}
    free, wrong = (
        je.sample(geometric, counts, priors={"growth": prior}, **options)
        for prior in ("normal(1, 1)", "normal(1, 0.001)")
    )
    scores = je.compare({"free": free, "wrong": wrong}).scores
    assert list(scores) == ["free", "wrong"] and scores["free"]["effective_parameters"] == pytest.approx(
        1, abs=0.8
    )


def maturing(t, n, p):
    return {"eggs": -p.rate * n.eggs, "adults": p.rate * n.eggs - p.death * n.adults}


@pytest.mark.parametrize("process_noise", [False, True])
@pytest.mark.slow
def test_a_run_starts_before_the_first_count_and_from_zero(process_noise, tmp_path):
    model, times = je.ODE(maturing, {"eggs": 100, "adults": 0}, {"rate": 1, "death": 1}), np.arange(2.0, 14)
    adults = 100 * 0.5 / 0.3 * (np.exp(-0.2 * times) - np.exp(-0.5 * times))
    noise = np.random.default_rng(0).lognormal(0, 0.005, (2, 12))
    parts = [
        pd.DataFrame({"series": name, "time": times + start, "adults": adults * own})
        for name, start, own in zip("AB", (0, 30), noise, strict=True)
    ]
    options = {"fixed": ["eggs_0"], "process_noise": process_noise and ["adults"]}
    fit = je.fit(model, pd.concat(parts), start={"A": 0, "B": 30}, **options)
    assert [fit.estimates["rate"], fit.estimates["death"]] == pytest.approx([0.5, 0.2], rel=0.02)
    assert fit.fixed["adults_0"] == 0
    fit.save(tmp_path / "fit.nc")
    early = je.load(tmp_path / "fit.nc", model).predict([30, 31], series="B").band("adults")[1]
    assert early == pytest.approx([0, 100 * 0.5 / 0.3 * (np.exp(-0.2) - np.exp(-0.5))], rel=0.02, abs=0.01)


def test_a_blank_first_row_is_noted_and_a_late_start_refused(geometric):
    counts = pd.DataFrame(
        {
            "time": np.arange(9),
            "x": [np.nan, *5 * 1.1 ** np.arange(1, 9) * (1 + 0.01 * jnp.cos(np.arange(8) * 2))],
        }
    )
    assert any("start=0" in note for note in je.fit(geometric, counts).notes)
    assert je.fit(geometric, counts, start=0).estimates["x_0"] == pytest.approx(5, rel=0.02)
    with pytest.raises(je.DataError, match="after the first count"):
        je.fit(geometric, counts, start=3)


def test_a_species_with_few_counts_keeps_its_own_degrees_of_freedom():
    model = je.Map(lambda t, n, p: [p.a * n.x, p.b * n.y], {"x": 5, "y": 5}, {"a": 1.1, "b": 1.05})
    counts, times = je.simulate_counts(model, np.arange(40), sigma=0.2), np.arange(40)
    fit = je.fit(
        model, pd.DataFrame({"time": times, "x": np.where(times < 5, counts["x"], np.nan), "y": counts["y"]})
    )
    assert any("Few counts are left to estimate sigma_x," in message for message in fit.warnings)
    for name, species, size in (("a", "x", 5), ("b", "y", 40)):
        line = stats.linregress(times[:size], np.log(counts[species][:size]))
        exact = line.slope + stats.t.ppf([0.025, 0.975], size - 2) * line.stderr
        assert np.log(fit.intervals()[name]) == pytest.approx(exact, abs=1e-4)


def test_seasons_are_matched_to_the_calendar_or_warned_of():
    model = je.ODE(lambda t, n, p: [p.a * jnp.cos(2 * jnp.pi * t) * n.x], {"x": 5}, {"a": 1}, period=1)
    days = np.arange(100, 900, 45)
    counts = 20 * np.exp(3 * np.sin(2 * np.pi * days / 365.25) / (2 * np.pi) + 0.001 * (-1) ** days)
    frame = pd.DataFrame({"date": np.datetime64("2015-01-01") + days, "x": counts})

    def doubts(**options):
        return " ".join(calendar_warnings(build_study(model, je.read_counts(frame, **options), {})))

    assert 'time_unit="year"' in doubts() and "origin=2015" in doubts()
    assert not doubts(time_unit="year", origin="2015-04-11")
    with pytest.warns(je.JaxecoWarning, match="Time 0 is the earliest date, 2015-04-11"):
        je.fit(model, je.read_counts(frame, time_unit="year"), starts=2)
    fit = je.fit(model, je.read_counts(frame, time_unit="year", origin=2015), starts=2)
    assert fit.estimates["a"] == pytest.approx(3, rel=0.01)
    for wrong, source in (("soon", frame), (2015, frame.assign(date=days / 7))):
        with pytest.raises(je.DataError, match="origin="):
            je.read_counts(source, origin=wrong)
