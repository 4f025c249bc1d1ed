import numpy as np
import pandas as pd
import pytest

import jaxeco as je


def pair(t, n, p):
    return {"a": n.a * p.growth * p.rain, "b": n.b * p.other}


MODEL = je.Map(pair, {"a": 1, "b": 1}, {"growth": 1.5, "other": 1.5}, covariates=["rain"])


def series(name, times, growth, start, b, rng, halved=None):
    steps, rain = np.arange(times[-1] + 1), rng.uniform(0.7, 1.3, times[-1] + 1)
    a = start * np.cumprod([1, *(growth * rain[:-1])]) * np.where(steps > (halved or 99), 0.5, 1)
    counts = {"a": a, "b": b * 0.9**steps}
    seen = {
        key: np.where(np.isin(steps, times), values * rng.lognormal(0, 0.005, steps.size), np.nan)
        for key, values in counts.items()
    }
    return pd.DataFrame({"series": name, "time": steps + 100 * len(name), "rain": rain, **seen})


@pytest.mark.slow
def test_series_with_their_own_times_parameters_drivers_and_species():
    rng = np.random.default_rng(0)
    frame = pd.concat(
        [series("x", range(12), 1.2, 5, 40, rng, halved=4), series("alone", [0, 2, 3, 7], 1.05, 50, 0, rng)]
    )
    fit = je.fit(MODEL, frame, separate=["growth"], events={"x": [je.Event(104, multiply={"a": 0.5})]})
    truth = {
        "growth[x]": 1.2,
        "growth[alone]": 1.05,
        "other": 0.9,
        "a_0[x]": 5,
        "a_0[alone]": 50,
        "b_0[x]": 40,
    }
    assert {name: fit.estimates[name] for name in truth} == pytest.approx(truth, rel=0.01)
    assert fit.fixed == {"b_0[alone]": 0} and "b absent from series alone." in fit.notes
    assert fit.models["alone"].params["growth"] == fit.estimates["growth[alone]"]
    with pytest.raises(je.ModelError, match="series="):
        fit.predict()
    with pytest.raises(je.ModelError, match="rain is known from 500 to 507"):
        fit.predict([510], series="alone")
    at_end, later = fit.predict([508, 510], series="alone", covariates={"rain": 2})["a"].T
    assert np.median(later / at_end) == pytest.approx((2 * 1.05) ** 2, rel=0.01)


def geometric(t, n, p):
    return {"x": p.growth * n.x}


def test_the_program_does_not_grow_with_the_number_of_series():
    import jax

    model = je.Map(geometric, {"x": 5}, {"growth": 1.1})

    def size(count):
        frame = pd.DataFrame(
            {"series": np.repeat(np.arange(count), 2), "time": np.tile([0, 1], count), "x": 2.0}
        )
        likelihood = je.Likelihood(model, je.read_counts(frame, series="series"), separate=["growth"])
        return str(jax.make_jaxpr(jax.grad(lambda g: likelihood(growth=g, sigma_x=0.1)))(1.0)).count(" = ")

    assert size(10) == size(200)


@pytest.mark.slow
def test_partial_pooling_matches_the_conjugate_posterior():
    """With the spreads known, a random intercept model is normal, and its posterior is linear algebra."""
    rng, sizes = np.random.default_rng(0), [2, 2, 3, 12, 20, 40]
    logs = [rng.normal(2, 0.3) + rng.normal(0, 0.5, size) for size in sizes]
    frame = pd.concat(
        pd.DataFrame({"series": f"s{i}", "time": range(len(row)), "x": np.exp(row)})
        for i, row in enumerate(logs)
    )
    priors = {"x_0": "lognormal(1, 2)", "x_0_sd": "uniform(0.2999, 0.3001)"}
    model = je.Map(geometric, {"x": 5}, {"growth": 1})
    post = je.sample(
        model, frame, hierarchical=["x_0"], fixed={"growth": 1, "sigma_x": 0.5}, priors=priors, warmup=400
    )
    contrasts = np.column_stack([np.eye(6), -np.ones(6)])
    covariance = np.linalg.inv(np.diag([*np.array(sizes) / 0.25, 1 / 4]) + contrasts.T @ contrasts / 0.09)
    mean, sd = covariance @ [*(row.sum() / 0.25 for row in logs), 1 / 4], np.sqrt(np.diag(covariance))
    draws = np.log([post.draws[name].ravel() for name in [*(f"x_0[s{i}]" for i in range(6)), "x_0"]])
    np.testing.assert_allclose((draws.mean(1) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(1), sd, rtol=0.07)


@pytest.fixture(scope="module")
def noisy_fit():
    model = je.models.gompertz()
    counts = je.simulate_counts(
        model.replace(population_0=100, r=0.3), np.arange(300), sigma=0.1, process_noise=0.2, seed=1
    )
    return je.fit(model, counts, process_noise=True, starts=6)


def test_process_noise_is_recovered(noisy_fit):
    for name, truth in {"r": 0.3, "K": 100, "process_population": 0.2, "sigma_population": 0.1}.items():
        assert abs(noisy_fit.estimates[name] - truth) < 3 * noisy_fit.std_errors[name]


def test_smoothed_states_are_the_gaussian_conditional_and_forecasts_widen(noisy_fit):
    values = noisy_fit.estimates
    r, k, start, sigma, process = values.values()
    steps = np.arange(300)
    response = np.tril(np.exp(-r * np.abs(steps[:, None] - steps)))
    prior_mean, prior = np.log(k) + np.exp(-r * steps) * np.log(start / k), process**2 * response @ response.T
    gain = prior @ np.linalg.inv(prior + sigma**2 * np.eye(300))
    smooth = prior_mean + gain @ (np.log(noisy_fit.data["population"]) - prior_mean)
    prediction = noisy_fit.predict([100, 200, 299, 300, 302, 310])
    logs = np.log(prediction["population"])
    np.testing.assert_allclose(logs[:, :3].mean(0), smooth[[100, 200, 299]], atol=0.02)
    assert logs[:, 0].std() == pytest.approx(np.sqrt(np.diag(prior - gain @ prior)[100]), rel=0.2)
    assert (np.diff(logs[:, 2:].std(0)) > 0).all()
    assert 0 < prediction.risk(70).probability["population"][-1] < 1


@pytest.mark.slow
def test_hundreds_of_series_share_one_rate():
    truth = je.Map(geometric, {"x": 5}, {"growth": 1.1})
    counts = je.simulate_counts(truth, range(6), series=250)
    slope = np.polyfit(counts.times, np.log(counts["x"]), 1)[0]
    assert je.fit(truth, counts, starts=4).estimates["growth"] == pytest.approx(np.exp(slope), rel=1e-6)
