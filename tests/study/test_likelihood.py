import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxeco as je

TIMES = np.array([0, 1, 1, 2, 4, 5, 6.0])
COUNTS = np.array([3, 7, 5, np.nan, 2, 20, 31])
AREA = np.array([1, 2, 1, np.nan, 0.1, 1, 1.5])
SEEN = ~np.isnan(COUNTS)


def two_stages(t, n, p):
    return {"young": p.growth * n.young, "old": n.old}


STAGES = je.Map(two_stages, {"young": 4, "old": 2}, {"growth": 1.3})
MEAN = 4 * 1.3**TIMES
FRAME = pd.DataFrame({"time": TIMES, "Young": COUNTS, "area": AREA})


def nbinom(mean, sigma):
    return stats.nbinom(sigma**-2, 1 / (1 + mean * sigma**2))


class LogStudent:
    """A count whose logarithm has SciPy's t distribution."""

    def __init__(self, mean, sigma):
        self.of_logs = stats.t(4, np.log(mean), sigma)

    def logpdf(self, counts):
        return self.of_logs.logpdf(np.log(counts)) - np.log(counts)

    def logcdf(self, counts):
        return self.of_logs.logcdf(np.log(counts))


FAMILIES = {
    "lognormal": lambda mean, sigma: stats.lognorm(sigma, scale=mean),
    "normal": stats.norm,
    "poisson": lambda mean, sigma: stats.poisson(mean),
    "negative_binomial": nbinom,
    "student_t": LogStudent,
}


def log_density(family, mean, sigma, counts=COUNTS, limit=None):
    law = FAMILIES[family](mean, sigma)
    whole = hasattr(law, "logpmf") and family in ("poisson", "negative_binomial")
    logs = law.logpmf(counts) if whole else law.logpdf(counts)
    return logs if limit is None else np.where(counts < limit, law.logcdf(limit - whole), logs)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("limit", [None, 5])
def test_each_family_is_scipys_with_effort_detection_and_limit(family, limit):
    observed = je.Observed(noise=family, effort="area", detection=0.8, limit=limit)
    likelihood = je.Likelihood(STAGES, FRAME, observe={"young": observed})
    found = likelihood({} if family == "poisson" else {"sigma_young": 0.7})
    assert found == pytest.approx(
        log_density(family, MEAN * AREA * 0.8, 0.7, limit=limit)[SEEN].sum(), rel=1e-10
    )


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_student_t_resists_two_gross_outliers():
    model = je.models.ricker().replace(r=0.5)
    times = np.arange(30.0)
    counts = je.simulate(model, times)["population"] * np.random.default_rng(0).lognormal(0, 0.1, 30)
    frame = pd.DataFrame({"time": times, "population": np.where(np.isin(times, [14, 22]), 30, 1) * counts})
    robust, plain = (je.fit(model, frame, noise=noise, starts=2) for noise in ("student_t", "lognormal"))
    assert robust.converged and robust.estimates["K"] == pytest.approx(100, rel=0.05)
    assert plain.estimates["K"] > 125


@pytest.mark.parametrize("total", ["young + old", lambda n, p: n.young + n.old])
def test_a_total_with_known_standard_errors(total):
    likelihood = je.Likelihood(STAGES, FRAME, observe={"all": je.Observed("young", of=total, se="area")})
    assert likelihood() == pytest.approx(stats.norm.logpdf(COUNTS, MEAN + 2, AREA)[SEEN].sum())


@pytest.mark.parametrize(
    ("counts", "family"),
    [([1.5, 2], "lognormal"), ([0, 2], "negative_binomial"), ([0, 2.5], "normal"), ([-1, 2], "normal")],
)
def test_the_default_noise_suits_the_data_and_is_reported(counts, family):
    study = je.Likelihood(STAGES, pd.DataFrame({"time": [0, 1], "young": counts}))._study
    assert f"Noise for young: {family}" in study.notes[0]


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        ([0, 2], {"noise": "lognormal"}, "0 at time 0.*negative_binomial.*detection limit"),
        ([1, 2.5], {"noise": "poisson"}, "2.5 at time 1.*whole numbers.*effort"),
        ([1, -9], {"noise": "lognormal"}, "no negative values"),
        ([1, 2], {"noise": "poison"}, "Did you mean 'poisson'"),
        ([1, 2], {"observe": {"young": "yong"}}, "Did you mean 'young'"),
        ([1, 2], {"observe": {"yong": "young"}}, "from species to column"),
        ([1, 2], {"observe": {"young": None}}, "--observe"),
        ([1, 2], {"fixed": ["grwth"]}, "Did you mean 'growth'"),
        ([1, 2], {"fixed": ["sigma_young"]}, "a value to fix it at"),
        ([1, 2], {"history": 3}, "no delays"),
        ([1, 2], {"seperate": []}, "Did you mean 'separate'"),
        ([1, 2], {"priors": {"growth": "normal(1)"}}, r"normal\(loc, scale\)"),
        ([1, 2], {"priors": {"growth": "normal(1, -1)"}}, "must be positive"),
        ([1, 2], {"priors": {"growth": "uniform(-2, -1)"}}, "wholly outside"),
        ([1, 2], {"priors": {"growth": "__import__('os')"}}, "prior of growth"),
        ([1, np.nan], {}, "two different times"),
    ],
)
def test_a_bad_request_names_the_cause_and_the_cure(counts, options, words):
    with pytest.raises(je.JaxecoError, match=words):
        je.fit(STAGES, pd.DataFrame({"time": [0, 1], "young": counts}), **options)


def kalman(times, counts, step, start, first_variance, sigma):
    """A scalar Kalman filter on log counts; `step(dt)` gives the intercept, slope and variance of a move."""
    mean, variance, total, before = np.log(start), first_variance, 0.0, times[0]
    for t, count in zip(times, counts, strict=True):
        intercept, slope, added = step(t - before)
        mean, variance, before = intercept + slope * mean, slope**2 * variance + added, t
        if not np.isnan(count):
            spread = variance + sigma**2
            total += stats.norm.logpdf(np.log(count), mean, np.sqrt(spread)) - np.log(count)
            mean, variance = mean + variance / spread * (np.log(count) - mean), variance * sigma**2 / spread
    return total


def gompertz_rates(t, n, p):
    return {"population": p.r * n.population * jax.numpy.log(p.K / n.population)}


@pytest.mark.parametrize("continuous", [False, True])
def test_the_gompertz_state_space_likelihood_is_a_kalman_filters(continuous):
    model = (
        je.ODE(gompertz_rates, {"population": 10}, {"r": 1, "K": 9}) if continuous else je.models.gompertz()
    )
    rng = np.random.default_rng(0)
    times = np.cumsum([0, *rng.choice([0, 1, 1, 1, 3], 40)]) * (0.7 if continuous else 1)
    counts = np.where(np.arange(41) % 7 == 3, np.nan, 50 * rng.lognormal(0, 0.4, 41))
    likelihood = je.Likelihood(model, pd.DataFrame({"time": times, "population": counts}), process_noise=True)
    for r, k, start, process, sigma in np.exp(rng.normal([-1, 4, 3, -1.5, -1.5], 0.7, (10, 5))):

        def step(dt, r=r, k=k, process=process):
            slope, rate = np.exp(-r * dt), 2 * r if continuous else 1 - np.exp(-2 * r)
            return (1 - slope) * np.log(k), slope, process**2 * (1 - slope**2) / rate

        exact = kalman(times, counts, step, start, process**2 * (0.7 if continuous else 1), sigma)
        found = likelihood(r=r, K=k, population_0=start, process_population=process, sigma_population=sigma)
        assert found == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "count"), [("poisson", 0), ("poisson", 400), ("negative_binomial", 30), ("normal", 9.5)]
)
def test_one_noisy_step_with_other_noise_matches_numerical_integration(family, count):
    frame = pd.DataFrame({"time": [0, 1], "young": [4, count]})
    sigma = {} if family == "poisson" else {"sigma_young": 0.5}
    options = {"noise": family, "process_noise": ["young"], "fixed": ["young_0", "old_0"]}
    found = je.Likelihood(STAGES, frame, **options)(process_young=0.8, **sigma)
    grid = np.linspace(-8, 10, 20_001)
    joint = np.exp(log_density(family, np.exp(grid), 0.5, count)) * stats.norm.pdf(grid, np.log(5.2), 0.8)
    assert found == pytest.approx(
        log_density(family, 4, 0.5, 4) + np.log(integrate.trapezoid(joint, grid)), abs=1e-3
    )


@pytest.mark.slow
def test_reverse_mode_for_many_parameters_matches_finite_differences():
    model, rng = je.models.generalised_lotka_volterra(7), np.random.default_rng(0)
    frame = pd.DataFrame(
        {"time": [0, 0.5, 0.5, 2, 5], **{name: rng.lognormal(-1, 0.3, 5) for name in model.species}}
    )
    likelihood = je.Likelihood(model, frame, pool_noise=True, rtol=1e-11)
    point = {**model.params, f"{model.species[2]}_0": 0.3, "sigma_pooled": 0.4}
    gradient = jax.grad(likelihood)(point)
    for name, value in point.items():
        way = rng.standard_normal(np.shape(value))
        change = likelihood(point | {name: value + 1e-5 * way}) - likelihood(
            point | {name: value - 1e-5 * way}
        )
        assert np.sum(gradient[name] * way) == pytest.approx(float(change) / 2e-5, rel=1e-5)


def test_the_likelihood_works_inside_a_numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    likelihood = je.Likelihood(STAGES, FRAME, noise="poisson")

    def own():
        numpyro.factor("counts", likelihood(young_0=numpyro.sample("start", dist.Gamma(2, 0.5))))

    run = numpyro.infer.MCMC(numpyro.infer.NUTS(own), num_warmup=200, num_samples=1500, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    conjugate = stats.gamma(2 + COUNTS[SEEN].sum(), scale=1 / (0.5 + MEAN[SEEN].sum() / 4))
    assert run.get_samples()["start"].mean() == pytest.approx(conjugate.mean(), abs=0.2 * conjugate.std())
