"""The marginal likelihood, against normal theory where that is exact, and against quadrature elsewhere."""

import jax
import numpy as np
import pytest
from generated import sites
from generated.mixed import GROWTH, fit_visits, indicators, jars, marginal_fit, surveys, two_visits, visits
from scipy import optimize, special, stats

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
EFFECTS = {"r": "temp + food + (1 | jar)", "x_0": "(1 | jar)"}


def by_theory(frame):
    day, of_jars = frame.day.to_numpy()[:, None], indicators(frame.jar)
    fixed = np.column_stack(
        [day, np.ones(len(frame)), day[:, 0] * frame.temp, day[:, 0] * (frame.food == "rich")]
    )
    random = {"r_sd_jar": of_jars * day, "x_0_sd_jar": of_jars}
    return marginal_fit(frame.x, fixed, random), fixed, random


@pytest.fixture(scope="module")
def fit():
    return je.fit(GROWTH, jars(12, 0), effects=EFFECTS)


def test_a_linear_mixed_model_has_its_exact_optimum(fit):
    exact, found = by_theory(jars(12, 0))[0], fit.estimates
    assert fit.converged and fit.log_likelihood == pytest.approx(exact["log"], abs=1e-4)
    ours = [found["r"], np.log(found["x_0"]), found["r:temp"], found["r:food[rich]"]]
    np.testing.assert_allclose((ours - exact["beta"]) / exact["errors"], 0, atol=0.01)
    assert {name: found[name] for name in exact["spreads"]} == pytest.approx(exact["spreads"], rel=2e-3)
    assert fit.effective_parameters == 7 and "laplace_approximation" not in [
        one.code for one in fit.diagnostics
    ]


def test_the_covariance_is_that_of_the_exact_likelihood(fit):
    frame, names = jars(12, 0), list(fit.covariance)
    _, fixed, random = by_theory(frame)

    def log(values):
        p = dict(zip(names, values, strict=True))
        covariance = p["sigma_x"] ** 2 * np.eye(len(frame)) + sum(
            p[k] ** 2 * z @ z.T for k, z in random.items()
        )
        mean = fixed @ [p["r"], np.log(p["x_0"]), p["r:temp"], p["r:food[rich]"]]
        return stats.multivariate_normal(mean, covariance).logpdf(np.log(frame.x))

    best, steps = (
        np.array([fit.estimates[name] for name in names]),
        np.diag([fit.std_errors[name] / 100 for name in names]),
    )
    hessian = [
        [log(best + a + b) - log(best + a - b) - log(best - a + b) + log(best - a - b) for a in steps]
        for b in steps
    ]
    exact = np.linalg.inv(-np.array(hessian) / 4) / 100**2
    np.testing.assert_allclose(fit.covariance / np.outer(*[100 * np.diag(steps)] * 2), exact, atol=0.01)


def test_each_jars_value_is_its_best_linear_predictor(fit):
    frame = jars(12, 0)
    exact, fixed, random = by_theory(frame)
    spread, weights = exact["spreads"]["r_sd_jar"], np.linalg.solve(exact["covariance"], random["r_sd_jar"])
    units = frame.groupby("jar").first()
    own = np.column_stack([np.ones(12), np.zeros(12), units.temp, units.food == "rich"])
    predicted = own @ exact["beta"] + spread**2 * weights.T @ (np.log(frame.x) - fixed @ exact["beta"])
    # Henderson's error, which leaves out that of the variances.
    way = own - spread**2 * weights.T @ fixed
    of_beta = way @ np.linalg.inv(fixed.T @ np.linalg.solve(exact["covariance"], fixed)) @ way.T
    errors = np.sqrt(np.diag(spread**2 * np.eye(12) - spread**4 * random["r_sd_jar"].T @ weights + of_beta))
    table = fit.groups().to_frame().query("parameter == 'r'")
    np.testing.assert_allclose(table.estimate, predicted, atol=1e-4)
    assert ((table.std_error / errors > 0.99) & (table.std_error / errors < 1.3)).all()
    assert fit.estimates["r[j03]"] == table.estimate[3] and fit.intervals()["r[j03]"] == (
        table.lower[3],
        table.upper[3],
    )


@pytest.mark.slow
def test_the_likelihood_is_marginal_and_has_a_gradient(fit):
    frame, likelihood = jars(12, 0), je.Likelihood(GROWTH, jars(12, 0), effects=EFFECTS)
    assert set(likelihood.names) == set(fit.covariance)
    assert float(likelihood(fit.estimates)) == pytest.approx(fit.log_likelihood, abs=1e-6)
    point = {name: 1.3 * fit.estimates[name] for name in likelihood.names}
    _, fixed, random = by_theory(frame)

    def log(p):
        covariance = p["sigma_x"] ** 2 * np.eye(len(frame)) + sum(
            p[k] ** 2 * z @ z.T for k, z in random.items()
        )
        mean = fixed @ [p["r"], np.log(p["x_0"]), p["r:temp"], p["r:food[rich]"]]
        return stats.multivariate_normal(mean, covariance).logpdf(np.log(frame.x)) - np.log(frame.x).sum()

    value, gradient = jax.value_and_grad(likelihood)(point)
    assert value == pytest.approx(log(point), abs=1e-5)
    for name, at in point.items():
        slope = (log(point | {name: at + 1e-6}) - log(point | {name: at - 1e-6})) / 2e-6
        assert gradient[name] == pytest.approx(slope, rel=1e-4)


def test_a_spread_of_nothing_is_reported_as_0_with_one_side():
    frame = jars(12, 1, spread=0)
    assert by_theory(frame)[0]["spreads"]["r_sd_jar"] < 1e-4
    fit = je.fit(GROWTH, frame, effects=EFFECTS)
    low, high = fit.intervals()["r_sd_jar"]
    assert fit.converged and fit.estimates["r_sd_jar"] == low == 0 < high < 0.1
    assert "at 0; one-sided" in str(fit) and "r_sd_jar is estimated as 0" in str(fit) and not fit.warnings
    assert np.isfinite([error for name, error in fit.std_errors.items() if name != "r_sd_jar"]).all()
    assert np.ptp(fit.intervals()["r[j00]"]) < 6 * fit.std_errors["r[j00]"]
    new = fit.predict([7], unit={"temp": 15, "food": "poor"}).band("x")
    assert new[0] < np.exp(3 + 0.15 * 7) < new[2]


@pytest.mark.slow
def test_a_balanced_treatment_gets_the_t_interval_of_the_jars_means():
    frame = jars(8, 2, spread=0).assign(
        x=lambda f: f.x * np.exp(-0.01 * f.temp * f.day - 0.1 * f.day * (f.food == "rich"))
    )
    fit = je.fit(GROWTH, frame, effects={"x_0": "food + (1 | jar)"}, fixed={"r": 0})
    means = np.log(frame.x).groupby([frame.food, frame.jar]).mean()
    exact = stats.ttest_ind(means["rich"], means["poor"]).confidence_interval()
    np.testing.assert_allclose(fit.intervals()["x_0:food[rich]"], exact, atol=0.01 * (exact.high - exact.low))


def crossed_theory(frame):
    since, of_sites = (frame.year - 2000).to_numpy()[:, None], indicators(frame.site)
    random = {
        "x_0_sd_site": of_sites,
        "r_sd_site": of_sites * since,
        "r_sd_year": 1.0 * (np.arange(since.max()) < since),
    }
    fixed = np.column_stack([since, np.ones(len(frame))])
    return marginal_fit(frame.x, fixed, random)


@pytest.mark.slow
def test_years_that_sites_share_make_a_rate_vary_even_where_a_site_has_no_count():
    frame = surveys(10, 8, 0)
    fit = je.fit(GROWTH, frame, effects={"r": "(1 | site) + (1 | year)", "x_0": "(1 | site)"})
    exact = crossed_theory(frame)
    assert fit.log_likelihood == pytest.approx(exact["log"], abs=1e-3)
    assert {name: fit.estimates[name] for name in exact["spreads"]} == pytest.approx(
        exact["spreads"], rel=0.02
    )
    assert fit.std_errors["r"] == pytest.approx(exact["errors"][0], rel=0.03)
    # Each year ahead adds a new effect.
    site = frame.site[frame.year == 2007].iloc[0]
    ahead = fit.predict(np.arange(2007, 2019), series=site, draws=4000)
    steps = np.diff(np.log(ahead["x"]))
    spreads = fit.uncertainty.take(4000, np.random.default_rng(0))[:, fit.study.names.index("r_sd_year")]
    assert steps[:, 1:].var(1, ddof=1).mean() == pytest.approx(np.mean(spreads**2), rel=0.08)
    assert "drawn afresh" in str(ahead) and fit.model.params.keys() == {"r"}


@pytest.mark.slow
def test_nested_groups_and_correlated_effects_have_the_exact_likelihood():
    frame = jars(12, 3)
    effects = {"r": "(1 | p | jar)", "x_0": "(1 | p | jar) + (1 + temp | shelf)"}
    p = {
        "r": 0.2,
        "x_0": 18.0,
        "sigma_x": 0.25,
        "r_sd_jar": 0.07,
        "x_0_sd_jar": 0.3,
        "correlation_r_x_0_jar": -0.6,
    }
    p |= {"x_0_sd_shelf": 0.4, "x_0:temp_sd_shelf": 0.02, "correlation_x_0_x_0:temp_shelf": 0.5}

    def part(labels, columns, sizes, correlation):
        within = np.outer(sizes, sizes) * np.array([[1, correlation], [correlation, 1]])
        z = np.column_stack(columns)
        return (z @ within @ z.T) * (indicators(labels) @ indicators(labels).T)

    ones = np.ones(len(frame))
    covariance = 0.25**2 * np.eye(len(frame)) + part(frame.jar, [frame.day, ones], [0.07, 0.3], -0.6)
    covariance += part(frame.shelf, [ones, frame.temp], [0.4, 0.02], 0.5)
    exact = stats.multivariate_normal(np.log(18) + 0.2 * frame.day, covariance).logpdf(np.log(frame.x))
    assert float(je.Likelihood(GROWTH, frame, effects=effects)(p)) == pytest.approx(
        exact - np.log(frame.x).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "spread", "is_poor"), [(20, 0.5, False), (0.03, 3.0, True)])
def test_the_check_by_sampling_tells_the_error_that_quadrature_finds(mean, spread, is_poor):
    frame = two_visits(mean, spread, 0)
    fit = je.fit(GROWTH, frame, hierarchical=["x_0"], fixed={"r": 0}, noise="poisson", absent={})
    z, counts = np.linspace(-6, 6, 801), frame.x.to_numpy().reshape(-1, 2, 1)

    def log(free):
        terms = stats.poisson.logpmf(counts, np.exp(free[0] + np.exp(free[1]) * z)).sum(
            1
        ) + stats.norm.logpdf(z)
        return (special.logsumexp(terms, axis=1) + np.log(z[1] - z[0])).sum()

    ours, check = np.log([fit.estimates["x_0"], fit.estimates["x_0_sd"]]), fit._assessment.integration
    best = optimize.minimize(lambda free: -log(free), ours, method="Nelder-Mead").x
    assert (abs(best[1] - ours[1]) * np.exp(ours[1]) > fit.std_errors["x_0_sd"] / 3) == is_poor
    assert ("laplace_approximation" in [one.code for one in fit.diagnostics]) == is_poor
    assert not fit.residuals().has_pattern  # though each site's two residuals tend to be opposite
    assert check.excess == pytest.approx(log(ours) - fit.log_likelihood, rel=0.3, abs=4 * check.error)


@pytest.mark.slow
def test_crossed_groups_of_poisson_counts_agree_with_lme4():
    """The values are glmer's, from `experiments/crossed_design.py`."""
    fit = fit_visits(visits(15, 10, 0))
    assert fit.log_likelihood == pytest.approx(-306.8526, abs=1e-3)
    found = [fit.estimates[name] for name in ("r", "x_0", "x_0_sd_site", "q_sd_year")]
    assert [*found, fit.std_errors["r"]] == pytest.approx([0.01146, 5.81622, 0.66873, 0.18997, 0.02411], 2e-3)


@pytest.mark.slow
def test_sites_under_the_filter_agree_with_tmb():
    """The values and the standard errors of their logarithms are from `experiments/benchmarks/sites.R`."""
    fit = sites.fit(sites.counts(30))
    found = [fit.estimates[name] for name in ("r", "K", "K_sd", "process_population")]
    assert fit.converged
    np.testing.assert_allclose(
        np.log(np.divide(found, [0.41993, 33.3326, 0.54391, 0.18848])) / [0.116, 0.100, 0.132, 0.047],
        0,
        atol=0.2,
    )
