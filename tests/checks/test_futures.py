"""Scenarios and risks in forecasts, against arithmetic and closed forms."""

import json
import pickle
from importlib import import_module
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.checks.prediction import predict
from jaxeco.random import binomial, poisson

pytestmark = pytest.mark.filterwarnings("ignore:The model explains little")


def known(model, table, **options):
    """A fit in which nothing is in doubt."""
    fixed = {**dict.fromkeys(model.params), **{f"sigma_{name}": 1e-6 for name in model.species}}
    return je.fit(model, table, fixed=fixed, starts=1, **options)


@pytest.fixture(scope="module", params=[je.Map, je.ODE])
def watered(request):
    """x gains `rain + gift` in each unit of time. The rain is known for longer than the counts."""
    kind = request.param
    model = kind(
        lambda t, n, p: [n.x * (kind is je.Map) + p.rain + p.gift],
        {"x": 10},
        {"gift": 2},
        covariates=["rain"],
    )
    counts = np.where(np.arange(9) <= 3, 10 + 4.0 * np.arange(9), np.nan)
    return known(model, pd.DataFrame({"time": range(9), "x": counts, "rain": 2.0}))


@pytest.mark.parametrize("name", ["rain", "gift"])
@pytest.mark.parametrize("option", ["change", "covariates"])
def test_a_scenario_means_one_thing_for_parameters_and_covariates(watered, name, option):
    for given, gained in (
        (0, 0),
        (lambda old: 3 * old, 24),
        ({3: 1, 5: 4}, 10),
        ({5: 0}, 4),
        (([0, 9], [5, 5]), 20),
        (lambda old: old, 8),
    ):
        ahead = watered.predict([2, 3, 7], draws=4, **{option: {name: given}})["x"]
        np.testing.assert_allclose(ahead[0], [18, 22, 30 + gained], rtol=1e-5)


def test_a_policy_chooses_a_covariate_from_the_last_census(watered):
    def missed(run, p):
        return -jnp.sum((run["x"] - np.array([22, 25, 32])) ** 2)

    policy = je.optimise(
        watered, [3, 4, 5], {"rain": (0, 9)}, missed, schedule=2, covariates={"gift": 0}, draws=4, fresh=4
    )
    np.testing.assert_allclose(policy.values["rain"], [3, 7], atol=0.01)
    again = watered.predict([4, 5], change=policy.scenario | {"gift": 0}, draws=4)["x"]
    np.testing.assert_allclose(again[0], [25, 32], atol=0.01)


def test_mistakes_in_a_scenario_are_named(watered):
    for change, words in (
        ({"snow": 1}, "Unknown parameter or covariate"),
        ({"gift": [1, 2, 3]}, "table"),
        ({"gift": np.nan}, "finite"),
        ({"rain": {}}, "schedule"),
        ({"rain": {10: 1}}, "known up to 8"),
        ({"rain": lambda rain: rain / 2}, "known from 0 to 8"),
    ):
        with pytest.raises(je.ModelError, match=words):
            watered.predict([12], change=change, draws=4)
    with pytest.warns(je.JaxecoWarning, match="not the time"):
        watered.predict([2, 3, 7], change={"rain": lambda t: t}, draws=4)


def test_a_stock_that_runs_out_stays_at_0_until_it_is_fed(watered):
    ahead = watered.predict([3, 4, 6, 8], change={"gift": {3: -17, 6: 1}}, draws=4)
    np.testing.assert_allclose(ahead["x"][0], [22, 7, 0, 6], atol=1e-4)
    assert ahead.failed == 0 and ahead.emptied == {"x": 1} and "more was taken of x" in str(ahead)
    assert ahead.risk(0).probability["x"].tolist() == [0, 1, 1]


def test_a_harvest_of_more_than_there_is_ends_the_stock():
    model = je.Map(lambda t, n, p: [poisson(1.2 * n.x) - 4], {"x": 20})
    sizes, chances = np.arange(600), np.eye(600)[20]
    for _ in range(10):
        born = chances @ stats.poisson.pmf(sizes, 1.2 * sizes[:, None])
        chances = np.bincount(np.maximum(sizes - 4, 0), born, 600)
    risk = je.extinction_risk(model, range(11), runs=20_000)
    assert chances[0] == pytest.approx(0.392, abs=0.005) and not risk.failed and 0.3 < risk.emptied["x"] < 0.4
    assert risk.probability["x"][-1] == pytest.approx(chances[0], abs=0.014)
    with pytest.raises(je.SolveError, match="negative"):
        je.simulate(model.replace(x_0=0), range(11))
    inside = je.Map(lambda t, n, p: [binomial(n.x - 4, 1.0)], {"x": 10})
    assert je.extinction_risk(inside, range(4), runs=10).probability["x"].tolist() == [0, 0, 0, 1]


def test_an_event_that_overdraws_a_noisy_stock_ends_it():
    model = je.ODE(lambda t, n, p: [0 * n.x], {"x": 100}, events=[je.Event(1, add={"x": -80})])
    risk = je.extinction_risk(model, [0, 2], 0, process_noise=0.3)
    assert (
        risk.probability["x"][-1]
        == risk.emptied["x"]
        == pytest.approx(stats.norm.cdf(np.log(0.8) / 0.3), abs=0.026)
    )


@pytest.fixture(scope="module")
def seasonal():
    """It swings between 58 and 100, and is counted at its peaks."""
    swing = np.log(100 / 58) / 2
    model = je.ODE(lambda t, n, p: [-swing * 2 * jnp.pi * jnp.sin(2 * jnp.pi * t) * n.x], {"x": 100})
    return known(model, pd.DataFrame({"time": range(4), "x": 100.0}))


@pytest.mark.parametrize("years", [40, 120])
def test_a_forecast_keeps_each_runs_lowest_point(seasonal, years):
    ahead = seasonal.predict(until=3 + years, draws=4)
    risk = ahead.risk(70)
    assert risk.probability["x"][-1] == 1
    assert risk.time("x") == pytest.approx(
        3 + np.arccos(1 - 2 * np.log(0.7) / np.log(0.58)) / (2 * np.pi), abs=1e-3
    )
    assert [ahead.risk(level).probability["x"][-1] for level in (57.99, 58.01)] == [0, 1]


def test_times_that_the_user_gave_keep_their_meaning(seasonal):
    yearly = seasonal.predict(np.arange(3, 40), draws=4)
    risk = yearly.risk(70)
    assert risk.probability["x"][-1] == 0 and "between them, x has 1" in str(risk)
    assert yearly.risk(70, between=True).probability["x"][-1] == 1
    sent = pickle.loads(pickle.dumps(yearly))
    assert [sent.risk(level).probability["x"][-1] for level in (70, 101)] == [0, 1]


def test_crossings_between_times_follow_the_reflection_principle():
    model = je.ODE(lambda t, n, p: [-0.05 * n.x, -0.05 * n.y], {"x": 60, "y": 40})
    levels = {"x": 30, "x + y": 50, (lambda n, p: 2 * n.y): 40}
    risk = je.extinction_risk(model, [0, 10], levels, process_noise=0.2, correlation=1, between=True)
    gap, spread = np.log(2), 0.2 * np.sqrt(10)
    exact = stats.norm.cdf((0.5 - gap) / spread) + np.exp(0.1 * gap / 0.04) * stats.norm.cdf(
        (-0.5 - gap) / spread
    )
    assert list(risk.probability) == ["x", "x + y", "quantity"]
    np.testing.assert_allclose([shares[-1] for shares in risk.probability.values()], exact, atol=0.03)


def test_all_stages_together_die_out():
    model = je.Map(lambda t, n, p: [binomial(n.young, 0.5), binomial(n.adult, 0.8)], {"young": 2, "adult": 1})
    risk = je.extinction_risk(model, range(4), {"young + adult": 1}, runs=1e4)
    assert risk.probability["young + adult"][-1] == pytest.approx((1 - 0.5**3) ** 2 * (1 - 0.8**3), abs=0.02)


def test_odd_requests_for_a_risk_get_an_answer_or_a_reason():
    assert je.extinction_risk("ricker", range(5), process_noise=0.1, runs=1e3).runs == 1000
    for options, words in (
        ({"threshold": np.nan}, "finite"),
        ({"threshold": {}}, "Give a threshold"),
        ({"threshold": {"population + ghost": 1}}, "ghost"),
        ({"runs": 10**9}, "at most"),
        ({"runs": 2.5}, "whole number"),
        ({"run": 10}, "Did you mean 'runs'"),
    ):
        with pytest.raises(je.ModelError, match=words):
            je.extinction_risk("ricker", range(5), process_noise=0.1, **options)


def test_a_failure_leaves_the_past_alone_and_shows_in_the_figure(regression):
    fit, _ = regression
    plain = fit.predict([10, 14, 15, 16], draws=200)
    with pytest.warns(je.JaxecoWarning, match="100 of 200 predicted runs failed, the first by t = 16"):
        ahead = fit.predict(
            [10, 14, 15, 16], change={"growth": lambda g: np.where(g > np.median(g), 1e200, g)}, draws=200
        )
    np.testing.assert_array_equal(ahead.band("x")[:, :2], plain.band("x")[:, :2])
    assert any("failed runs" in text.get_text() for text in ahead.plot().legends[0].get_texts())
    with pytest.warns(je.JaxecoWarning, match="may be higher"):
        risk = ahead.risk(1)
    assert risk.undecided["x"].tolist() == [0, 0.5] and risk.plot().axes[0].collections


def test_the_command_manages_from_the_last_census(command, tmp_path):
    model = tmp_path / "m.toml"
    model.write_text(
        'kind = "map"\n[covariates]\nrain = {}\n[species]\nx = 10\n[parameters]\nh = 0\n'
        '[equations]\nx = "x + rain - h"'
    )
    table = pd.DataFrame({"time": range(9), "x": [10, 12, 14, 16, *[np.nan] * 5], "rain": 2.0})
    known(je.read_model(model), table).save(tmp_path / "fit.nc")
    asked = ["--until", 5, "--vary", "h=0:9", "--maximise", "h", "--keep", "x=10", "--future", "rain=0"]
    done = command("optimise", tmp_path / "fit.nc", *asked, "--draws", 50, "--fresh", 50, "--json")
    assert json.loads(done.out)["values"]["h"] == pytest.approx(3, abs=0.01)


def test_a_maps_last_recorded_catch_stands_unless_it_is_changed():
    model = je.Map(lambda t, n, p: [n.x - p.catch], {"x": 100}, covariates=["catch"])
    fit = known(model, pd.DataFrame({"time": range(3), "x": [100, 99, 97], "catch": [1, 2, 10]}))
    continued, replaced = (
        fit.predict([4], draws=4, **{way: {"catch": 5}}) for way in ("covariates", "change")
    )
    assert [continued["x"][0, 0], replaced["x"][0, 0]] == pytest.approx([82, 87], rel=1e-5)
    assert "recorded catch of 10" in str(continued)


@pytest.mark.slow
def test_the_albacores_projections_are_those_of_nuts_on_the_latent_states(field_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments" / "field")
    albacore = import_module("albacore")
    result = albacore.posterior(je.read_counts(field_data / "tidy" / "albacore.csv"))
    found = np.array([albacore.projection(result, quota) for quota in (15, 20, 25)])
    np.testing.assert_allclose(found, [[0.325, 0.47, 0.32], [0.325, 0, 0.89], [0.325, 0, 0.99]], atol=0.04)
    assert np.ptp(found[:, 0]) == 0 and found[0, 0] == pytest.approx(0.325, abs=0.01)


def test_the_plot_of_a_risk_at_every_moment_rises_between_the_times():
    walk = je.ODE(lambda t, n, p: [0 * n.x], {"x": 100})
    risk = je.extinction_risk(walk, [0, 10], 50, process_noise=0.2, between=True)
    times, shares = risk.plot().axes[0].lines[0].get_data()
    reflected = 2 * stats.norm.cdf(-np.log(2) / (0.2 * np.sqrt(times[1:])))
    assert times.size > 100 and shares[-1] == risk.probability["x"][-1]
    np.testing.assert_allclose(shares[1:], reflected, atol=0.03)


@pytest.mark.parametrize(
    "kind", ["map", *(pytest.param(k, marks=pytest.mark.slow) for k in ("noise", "flows"))]
)
def test_particles_remember_what_a_delay_longer_than_the_counts_will_read(kind):
    mark = je.random.flow if kind == "flows" else lambda rate: rate

    def rates(t, n, past, p):
        return [mark(past.tau.x * (1 + jnp.cos(2 * jnp.pi * t))) - mark(0.5 * n.x)]

    def step(t, n, past, p):
        return [n.x + rates(t, n, past, p)[0] / 8]

    given = {"x": 1e10}, {"tau": 8}, ["tau"]
    model = je.Map(step, *given, step_length=1 / 8) if kind == "map" else je.DDE(rates, *given)
    times = np.arange(15.0)
    plain = je.simulate(model.skeleton(), times)["x"]
    fixed = {"tau": None, "x_0": None} | ({} if kind == "flows" else {"process_x": 1e-9})
    counts = pd.DataFrame({"time": times[:7], "x": plain[:7]})
    options = {"process_noise": kind != "flows", "noise": "lognormal", "particles": 10}
    study = je.Likelihood(model, counts, fixed=fixed, **options)._study
    ahead = predict(study, 0, np.full((8, 1), 0.3), times, np.random.default_rng(0))
    np.testing.assert_allclose(ahead["x"][0], plain, rtol=0.003)
