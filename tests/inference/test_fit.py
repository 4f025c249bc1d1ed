import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

# SciPy's maximum-likelihood estimates for the lynx and hare (DOP853 at 1e-11).
BEST = -122.92595
ESTIMATES = [0.540014, 0.027156, 0.796599, 0.023702, 34.5992, 5.84374, 0.21838, 0.22008]


def test_lynx_and_hare(lynx_hare_fit):
    fit = lynx_hare_fit
    assert fit.log_likelihood == pytest.approx(BEST, abs=1e-4)
    np.testing.assert_allclose(list(fit.estimates.values()), ESTIMATES, rtol=5e-5)
    assert fit.converged and fit.starts_at_best > 3 and fit.identifiability.ok and not fit.warnings
    assert fit.model.params["alpha"] == fit.estimates["alpha"]


def test_twenty_bad_guesses_all_reach_the_optimum_without_recompiling(lynx_hare, lynx_hare_fit, compilations):
    rng, model = np.random.default_rng(0), lynx_hare["model"]
    for seed in range(20):
        guess = model.replace(
            **dict(zip(model.names, model.vector * 10 ** rng.uniform(-1, 1, 6), strict=True))
        )
        assert je.fit(**lynx_hare | {"model": guess}, seed=seed).log_likelihood == pytest.approx(
            BEST, abs=1e-3
        )
    assert not compilations


@pytest.mark.parametrize("unit", [1000, 1e-6])
def test_the_unit_and_the_time_origin_do_not_matter(lynx_hare, lynx_hare_fit, unit):
    frame = lynx_hare["data"].to_frame()
    fit = je.fit(**lynx_hare | {"data": frame.assign(count=frame["count"] * unit, time=frame["time"] + 1e9)})
    factors = np.array([1, 1 / unit, 1, 1 / unit, unit, unit, 1, 1])
    for name in ("estimates", "std_errors"):
        scaled = np.array(list(getattr(fit, name).values())) / factors
        np.testing.assert_allclose(scaled, list(getattr(lynx_hare_fit, name).values()), rtol=1e-4)


def competition(t, n, p):
    return {
        "caudatum": n.caudatum * (p.r1 + p.a11 * n.caudatum + p.a12 * n.aurelia),
        "aurelia": n.aurelia * (p.r2 + p.a21 * n.caudatum + p.a22 * n.aurelia),
    }


def test_gauses_mixture_needs_no_informed_guess(field_data):
    counts = je.read_counts(field_data / "tidy" / "gause_competition_volume.csv").select("Mixture")
    for guess in (0, -1):
        params = {"r1": 1, "r2": 1, **dict.fromkeys(("a11", "a12", "a21", "a22"), guess)}
        fit = je.fit(
            je.ODE(competition, {"caudatum": 1, "aurelia": 1}, params),
            counts,
            noise="normal",
            pool_noise=True,
        )
        residuals = fit.residuals()
        assert np.sum((residuals.counts - residuals.expected) ** 2) <= 3874.3


def geometric(t, n, p):
    return {"x": p.growth * n.x}


GEOMETRIC, TIMES = je.Map(geometric, {"x": 5}, {"growth": 1.1}), np.arange(15.0)


@pytest.fixture(scope="module")
def regression():
    """On the log scale this fit is a linear regression, so all its answers are known."""
    counts = je.simulate_counts(GEOMETRIC, TIMES, sigma=0.2, seed=1)
    return je.fit(GEOMETRIC, counts), stats.linregress(TIMES, np.log(counts["x"]))


def test_estimates_errors_and_both_intervals_are_the_regressions(regression):
    fit, line = regression
    growth, exact = np.exp(line.slope), np.exp(line.slope + stats.t.ppf([0.05, 0.95], 13) * line.stderr)
    assert fit.estimates["growth"] == pytest.approx(growth, rel=1e-6)
    assert fit.std_errors["growth"] == pytest.approx(growth * line.stderr * np.sqrt(13 / 15), rel=1e-4)
    np.testing.assert_allclose(fit.profile(level=0.9)["growth"].interval, exact, rtol=2e-4)
    np.testing.assert_allclose(fit.intervals(0.9)["growth"], exact, rtol=2e-3)


def test_the_bootstrap_and_the_bands_agree_with_theory(regression):
    fit, _ = regression
    assert fit.bootstrap(400).std_errors["growth"] == pytest.approx(fit.std_errors["growth"], rel=0.12)
    prediction, sigma = fit.predict([7], draws=20_000), fit.estimates["sigma_x"]
    low, _, high = np.log(prediction.band("x")[:, 0])
    assert high - low == pytest.approx(2 * 1.645 * sigma / np.sqrt(15), rel=0.03)
    low, _, high = np.log(prediction.band("x", counts=True)[:, 0])
    assert high - low == pytest.approx(2 * 1.645 * sigma * np.sqrt(1 + 1 / 15), rel=0.05)


def test_a_changed_parameter_acts_only_after_the_data(regression):
    fit, _ = regression
    plain, halved = (
        fit.predict([10, 14, 17], **change)["x"] for change in ({}, {"change": {"growth": lambda g: g / 2}})
    )
    np.testing.assert_allclose(halved, plain * [1, 1, 1 / 8])


def test_a_schedule_is_judged_before_there_are_data():
    planned = je.identifiability(GEOMETRIC, TIMES, sigma=0.2)
    assert planned.ok and planned.precision["growth"] == pytest.approx(0.2 / np.sqrt(15 * TIMES.var()))


def test_births_and_deaths_are_named_as_inseparable():
    model = je.models.intraguild_predation("figure3")
    counts = je.simulate_counts(model, np.linspace(0, 6, 61), sigma=0.05)
    with pytest.warns(je.JaxecoWarning, match="inseparable"):
        fit = je.fit(model, counts, starts=8)
    assert set(map(frozenset, fit.identifiability.inseparable)) == set(
        map(frozenset, [("alpha", "sigma"), ("beta", "kappa"), ("gamma", "xi")])
    )


def test_a_ceiling_never_reached_has_an_open_profile_and_no_standard_error():
    model = je.Map(
        lambda t, n, p: {"x": p.growth * n.x / (1 + n.x / p.ceiling)},
        {"x": 5},
        {"growth": 1.1, "ceiling": 1e3, "idle": 1},
    )
    frame = pd.DataFrame(
        {"time": TIMES, "x": 5 * np.exp(0.1 * TIMES + 0.001 * TIMES**2 + 0.05 * (-1) ** TIMES)}
    )
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = je.fit(model, frame)
    assert "do not depend on idle" in str(caught[0].message) and "ceiling" in str(caught[1].message)
    assert np.isnan(fit.std_errors["ceiling"]) and np.isfinite(fit.std_errors["growth"])
    profile = fit.profile("ceiling")["ceiling"]
    assert profile.open == (False, True) and 50 < profile.interval[0] < profile.interval[1] == np.inf


def test_a_wandering_series_points_to_process_noise():
    frame = pd.DataFrame({"time": TIMES, "x": np.exp(0.3 * TIMES + np.sin(TIMES / 2))})
    with pytest.warns(je.JaxecoWarning, match="strongly autocorrelated.*process noise"):
        je.fit(GEOMETRIC, frame)


def test_an_unconverged_fit_says_so(monkeypatch):
    from jaxeco.inference import descent

    route = descent.direct_route
    for module in ("descent", "search", "matching"):
        monkeypatch.setattr(
            f"jaxeco.inference.{module}.direct_route",
            lambda start, _, *rest, **more: route(start, 1, *rest, **more),
        )
    monkeypatch.setattr("jaxeco.inference.fit.polish", lambda objective, point: point)
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = je.fit(GEOMETRIC, je.simulate_counts(GEOMETRIC, TIMES, sigma=0.01), starts=2)
    assert not fit.converged and "NOT CONVERGED" in str(fit) and "did not converge" in str(caught[0].message)


def test_an_impossible_count_is_reported_with_its_time():
    with pytest.raises(je.FitError, match="at t = 0, x is 3 where the model expects 0"):
        je.fit(GEOMETRIC, pd.DataFrame({"time": TIMES, "x": TIMES + 3}), fixed={"x_0": 0})


def test_a_delay_is_recovered_with_the_data_as_history():
    truth = je.models.hutchinson()
    counts = je.simulate_counts(truth, np.arange(0, 40, 0.25), sigma=0.01)
    fit = je.fit(truth.replace(r=0.5, K=200, tau=0.9), counts, history=5, starts=6)
    for name, value in truth.params.items():
        assert fit.estimates[name] == pytest.approx(value, rel=0.01)
