"""Uncertainty is not only local: other optima, plateaus and spikes show in tables, warnings and forecasts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import alarms, weak_series
from scipy import optimize, stats

import jaxeco as je
from jaxeco.core.results.diagnostics import Code
from jaxeco.report.page import findings
from jaxeco.report.page.figures import Figures

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def codes(result):
    return {one.code for one in result.diagnostics}


@pytest.fixture(scope="module")
def culled():
    return alarms.counts(alarms.CULLED, 25, 1, sigma=0.05)


@pytest.mark.parametrize(("seed", "guess"), [(0, 0.4), (1, 0.05), (2, 9), (3, 1)])
def test_two_equal_optima_are_both_shown_whatever_the_seed_and_the_guess(culled, seed, guess):
    with pytest.warns(je.JaxecoWarning, match="Another optimum, at cull = .* fits equally well"):
        fit = je.fit(alarms.CULLED.replace(cull=guess), culled, seed=seed)
    low, high = sorted(peak.estimates["cull"] for peak in fit.optima[:2])
    # Ricker's curve is a hump, and takes both culled populations to one value.
    pace = fit.estimates["r"] * je.simulate(fit.model, [0, 9])["x"][-1] / fit.estimates["K"]
    assert low == pytest.approx(0.4, rel=0.1) and high > 5
    assert low * np.exp(-pace * low) == pytest.approx(high * np.exp(-pace * high), rel=0.01)
    assert fit.intervals()["cull"] == pytest.approx((0.366, 6.67), rel=0.01) and "spans optima" in str(fit)
    assert fit.profile("cull").intervals["cull"] == pytest.approx(fit.intervals()["cull"], rel=0.01)
    assert fit.starts_at_best < fit.starts
    if not seed:
        sizes = fit.uncertainty.take(1000, np.random.default_rng(0))[:, 2]
        assert (sizes > 2).mean() == pytest.approx(0.5, abs=0.06) and not ((sizes > 1) & (sizes < 4)).any()


def test_a_sign_that_the_counts_cannot_tell_is_found_from_one_start():
    model = je.Map(lambda t, n, p: [n.x * (1 + p.a**2)], {"x": 5}, {"a": -0.3})
    fit = je.fit(model, je.simulate_counts(model, np.arange(12)), starts=1)
    low, high = fit.intervals()["a"]
    assert Code.RIVAL_OPTIMUM in codes(fit) and low == pytest.approx(-high, rel=0.02)


@pytest.mark.slow
def test_a_sampler_says_which_mode_it_missed(culled, tmp_path):
    with pytest.warns(je.JaxecoWarning, match="never visited 1 other mode, at .cull = "):
        posterior = je.sample(alarms.CULLED, culled, priors={"cull": "loguniform(0.01, 100)"}, chains=2)
    posterior.save(tmp_path / "posterior.nc")
    assert Code.MISSED_MODE in codes(je.load(tmp_path / "posterior.nc"))
    assert "never visited" in str(posterior.predict([30]))
    assert not je.sample(alarms.CULLED, culled, priors={"cull": "loguniform(0.01, 1)"}, chains=2).warnings


@pytest.mark.slow
def test_early_growth_of_an_epidemic_leaves_the_recovery_rate_open():
    def rates(t, n, p):
        return [-p.beta * n.S * n.I / 1e7, p.beta * n.S * n.I / 1e7 - p.gamma * n.I]

    cases = [30, 43, 68, 95, 130, 208, 334, 471, 585, 808, 1260, 1969]
    model = je.ODE(rates, {"S": 1e7, "I": 30}, {"beta": 1, "gamma": 0.5})
    with pytest.warns(je.JaxecoWarning, match="gamma is open below"):
        fit = je.fit(model, alarms.table(I=cases), fixed=["S_0"])
    assert fit.intervals()["gamma"][0] == 0
    with pytest.warns(je.JaxecoWarning, match="unreliable"):
        low, _, high = fit.predict([25]).band("I")[:, 0]
    assert low < 3000 and high > 362_000


def test_a_capacity_that_was_never_approached_is_open_above(tmp_path):
    counts = np.array([12, 15, 22, 25, 37, 44, 63, 75, 101])
    with pytest.warns(je.JaxecoWarning, match="K is open above"):
        fit = je.fit("ricker", alarms.table(population=counts), noise="lognormal")
    assert codes(fit) == {Code.POORLY_DETERMINED}
    assert "determine every" not in findings.identifiability(fit, Figures(tmp_path, None, False))

    def squares(capacity):
        def misses(free):
            logs = [free[1]]
            for _ in counts[1:]:
                logs.append(logs[-1] + free[0] * (1 - np.exp(logs[-1]) / capacity))
            return logs - np.log(counts)

        return 2 * optimize.least_squares(misses, [0.3, 2.5]).cost

    most = squares(fit.estimates["K"]) * (1 + stats.t.ppf(0.975, 6) ** 2 / 6)
    lowest = optimize.brentq(lambda capacity: squares(capacity) - most, 100, 900)
    assert squares(1e12) < most and fit.intervals()["K"] == pytest.approx((lowest, np.inf), rel=0.01)
    fit.save(tmp_path / "fit.nc")
    again = je.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    assert again.predict([12]).band("population") == pytest.approx(fit.predict([12]).band("population"))


def test_an_estimate_on_a_plateau_does_not_narrow_the_other_intervals():
    """These counts grow faster than exponentially, so K is infinite. A finite one allows a higher r."""
    logs = np.log([10, 13, 17, 21, 30, 38, 52, 66, 93, 121])
    fit = je.fit("ricker", alarms.table(population=np.exp(logs)), noise="lognormal")

    def squares(r):
        def misses(free):
            path = [free[1]]
            for _ in logs[1:]:
                path.append(path[-1] + r * (1 - np.exp(path[-1]) * free[0]))
            return path - logs

        return 2 * optimize.least_squares(misses, [1e-3, 2.3], bounds=([0, 0], 9), x_scale=[1e-3, 1]).cost

    most = squares(fit.estimates["r"]) * (1 + stats.t.ppf(0.975, 7) ** 2 / 7)
    ends = [optimize.brentq(lambda r: squares(r) - most, fit.estimates["r"], far) for far in (0.2, 0.4)]
    assert fit.estimates["K"] > 1e4
    assert fit.intervals()["r"] == pytest.approx(ends, abs=0.03 * np.ptp(ends))
    assert fit.profile("r").intervals["r"] == pytest.approx(ends, abs=0.01 * np.ptp(ends))


@pytest.mark.slow
def test_a_process_noise_that_is_estimated_as_nothing_still_widens_a_forecast():
    """The posterior is an independent way to the same band."""
    counts = alarms.counts(alarms.RICKER, 20, 0, sigma=0.15)
    fit = je.fit(alarms.RICKER, counts, process_noise=True)
    assert fit.estimates["process_population"] < 0.01 and Code.FEW_COUNTS in codes(fit)
    flat = {"process_population": "uniform(0, 2)", "sigma_population": "uniform(0.001, 2)"}
    posterior = je.sample(alarms.RICKER, counts, process_noise=True, priors=flat, chains=2)
    own, exact = (np.ptp(one.predict([25], draws=2000).band("population")) for one in (fit, posterior))
    assert own == pytest.approx(exact, rel=0.2)


def stock(t, n, p):
    return [n.P + p.r * n.P * (1 - n.P) - p.catch / p.K]


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_first_state_makes_no_spike(field_data, seed):
    model = je.Map(stock, {"P": 1}, {"r": 0.3, "K": 250, "q": 0.3}, covariates=["catch"])
    options = {"observe": {"cpue": je.Observed(of="q * K * P")}, "process_noise": True, "fixed": ["P_0"]}
    fit = je.fit(model, field_data / "tidy" / "albacore.csv", seed=seed, **options)
    assert fit.log_likelihood == pytest.approx(-64.866, abs=0.01) and fit.converged


@pytest.mark.slow
def test_exact_counts_from_a_fixed_first_state_are_a_spike_that_says_so():
    (fit,) = alarms.spiked(0)
    assert Code.SPIKE in codes(fit) and fit.estimates["process_population"] == pytest.approx(0.2, rel=0.3)


SCALED = {
    "as a detection": ({"r": 0.3, "K": 250}, {}, je.Observed("index", detection="estimate")),
    "as a parameter": ({"r": 0.5, "K": 400, "q": 0.1}, {}, je.Observed("index", of="q * stock")),
    "with no limits": (
        {"r": 0.2, "K": 300, "q": 0.3},
        dict.fromkeys("rKq", (-np.inf, np.inf)),
        je.Observed("index", of="q * stock"),
    ),
}


@pytest.mark.parametrize(
    "seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
)
def test_intervals_and_bands_do_not_depend_on_how_a_factor_is_written(seed):
    """A stock that is fished down and recovers. Each version has its own guess, seed and transforms."""
    catches = {"catch": (np.arange(31.0), np.interp(np.arange(31), [0, 6, 12, 16, 30], [15, 32, 22, 4, 8]))}
    truth = je.Map(weak_series.schaefer, {"stock": 250}, {"r": 0.3, "K": 250}, covariates=catches)
    index = alarms.table(index=0.25 * alarms.counts(truth, 26, seed, sigma=0.08)["stock"])
    answers = []
    for turn, (params, bounds, observed) in enumerate(SCALED.values()):
        model = je.Map(weak_series.schaefer, {"stock": 250}, params, covariates=catches, bounds=bounds)
        name = "index" if "q" in params else "stock"
        fit = je.fit(model, index, observe={name: observed}, seed=turn)
        forecast, intervals = fit.predict([30], draws=4000, seed=turn), fit.intervals()
        bands = forecast.band(name, counts=True), forecast.band("stock")
        factor = intervals.get("q") or intervals["detection_stock"]
        answers.append([intervals["r"], intervals["K"], factor, *(band[[0, 2], 0] for band in bands)])
    spread, width = np.ptp(answers, axis=0), np.diff(answers[0])
    assert (spread[:3] < 0.06 * width[:3]).all() and (spread[3:] < 0.15 * width[3:]).all(), spread / width


@pytest.mark.parametrize("seed", range(4))
def test_a_rate_and_its_inverse_have_one_interval(seed):
    """The logarithm of the counts is a straight line, so the interval is that of least squares."""
    by_time = je.Map(lambda t, n, p: [n.x * jnp.exp(-1 / p.lifetime)], {"x": 50}, {"lifetime": 10})
    counts = alarms.counts(by_time, 10, seed, sigma=0.3)
    line, fit = stats.linregress(counts.times, np.log(counts["x"])), je.fit(by_time, counts)
    rates = -line.slope + stats.t.ppf([0.975, 0.025], 8) * line.stderr
    assert 1 / np.array(fit.intervals()["lifetime"]) == pytest.approx(
        np.maximum(rates, 0), abs=0.15 * line.stderr
    )


def test_a_true_model_that_explains_little_gets_a_note(geometric):
    fit = je.fit(geometric, alarms.counts(geometric.replace(growth=1), 30, 0))
    assert not fit.warnings and any("explains little" in note for note in fit.notes)
    assert Code.LITTLE_EXPLAINED in codes(je.fit(geometric, alarms.wave(0)))


def test_short_series_of_true_growth_are_seldom_said_to_cycle(geometric):
    fits = [je.fit(geometric, alarms.counts(geometric, 9, seed, sigma=0.04), starts=1) for seed in range(40)]
    assert sum(bool(fit.warnings) for fit in fits) <= 2


@pytest.mark.slow
def test_an_epidemic_in_whole_counts_beats_a_random_walk(field_data):
    """pomp's model and estimates, with daily binomial steps. The time is in days."""

    def day(t, n, p):
        infected = je.random.binomial(n.S, 1 - jnp.exp(-p.beta * n.I / 38000 / 7))
        recovered = je.random.binomial(n.I, 1 - jnp.exp(-2 / 7))
        return [n.S - infected, n.I + infected - recovered, jnp.where(t % 7 == 0, 0, n.H) + recovered]

    cases = pd.read_csv(field_data / "tidy" / "consett_measles.csv").to_numpy()
    model = je.Map(day, {"S": 22361, "I": 1, "H": 0}, {"beta": 3.788, "share": 0.05785})
    fit = je.fit(
        model,
        pd.DataFrame({"time": 7 * cases[:, 0], "cases": cases[:, 1]}),
        observe={"cases": je.Observed(of="share * H", noise="negative_binomial")},
        fixed={"S_0": None, "I_0": None, "H_0": None, "sigma_cases": 10**-0.5},
        start=0,
        starts=2,
        particles=1000,
    )
    assert fit.log_likelihood == pytest.approx(-104.3, abs=1) and Code.NO_SKILL not in codes(fit)


def test_a_random_walk_of_whole_counts_is_scored_as_a_grid_filter_would():
    from jaxeco.checks.random_walk import gain_in_whole_counts

    rng, grid = np.random.default_rng(0), np.linspace(-3, 7, 600)
    counts = rng.poisson(np.exp(2 + np.cumsum(rng.normal(0, 0.2, 80))))
    step, belief, logs = stats.norm.pdf(grid[:, None], grid, 0.2) * np.diff(grid)[0], np.ones(600), []
    for count in counts:
        seen = stats.poisson.pmf(count, np.exp(grid)) * belief
        logs.append(np.log(seen.sum()))
        belief = step @ seen / seen.sum()
    assert abs(gain_in_whole_counts(counts[None], np.ones((1, 80)), np.array([logs]))) < 3


@pytest.mark.slow
def test_few_steps_are_begun_once_the_time_is_up_with_many_series(geometric, monkeypatch):
    """A dense step with 688 unknowns is dear, and a whole search takes thousands."""
    from jaxeco.estimation.descent import slices as slices_of_time
    from jaxeco.study.matrices import partition

    monkeypatch.setattr(partition, "_FEWEST_IN_BLOCKS", 1000)
    slices, advanced = [], slices_of_time._advanced

    def counting(advance, shared, legs, light):
        slices.append(int(np.minimum(legs[2], legs[0].stages.iterations.sum(1)).sum()))
        return advanced(advance, shared, legs, light)

    monkeypatch.setattr(slices_of_time, "_advanced", counting)
    counts = je.simulate_counts(geometric, [0, 1], series=686)
    assert je.fit(geometric, counts, time_limit=1e-3).timed_out and sum(slices) < 250
    with pytest.raises(je.FitError, match="time limit passed"):
        je.sample(geometric, counts, time_limit=1e-3)


@pytest.mark.slow
def test_a_random_models_posterior_has_no_pointwise_likelihood(tmp_path):
    counts = alarms.counts(alarms.RICKER, 20, 0, process_noise=0.2)
    posterior = je.sample(alarms.RICKER, counts, process_noise=True, chains=1, warmup=60, draws=20, starts=2)
    posterior.save(tmp_path / "posterior.nc")
    with xr.open_datatree(tmp_path / "posterior.nc", engine="h5netcdf") as saved:
        assert "posterior" in saved.children and "log_likelihood" not in saved.children
    assert "log_likelihood" not in posterior.to_datatree().children
