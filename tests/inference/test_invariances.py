"""An answer must not depend on a parameter's sign, unit or distant bounds, or on the order of the series."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.study.parameters.transform import Transform

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def decay(t, n, p):
    return [n.x * jnp.exp(p.r * p.unit)]


def cultures(rates, order):
    noise = np.random.default_rng(0).normal(0, 0.03, (len(rates), 10))
    counts = 1000 * np.exp(np.outer(rates, np.arange(10)) + noise)
    return pd.concat(
        pd.DataFrame({"series": f"s{place}", "time": np.arange(10), "x": counts[i]})
        for place, i in enumerate(order)
    )


@pytest.mark.slow
@pytest.mark.parametrize("rates", [np.linspace(-0.2, -0.9, 8), np.linspace(-0.51, -0.59, 8)])
@pytest.mark.parametrize(
    ("unit", "bounds", "direction"),
    [(1, None, 1), (1, None, -1), (-1e-4, (-np.inf, np.inf), 1), (1, (-1e6, 50), -1)],
)
def test_a_pooled_parameter_has_the_mean_and_spread_of_its_series(rates, unit, bounds, direction):
    model = je.Map(
        decay, {"x": 1}, {"r": -0.1, "unit": unit}, bounds={"unit": (-9, 9), "r": bounds or (-np.inf, np.inf)}
    )
    counts = cultures(rates, range(8)[::direction])
    post = je.sample(model, counts, hierarchical=["r"], fixed=["unit"], chains=2, warmup=400, draws=600)
    assert post.estimates["r"] * unit == pytest.approx(-0.55, abs=0.07 * rates.std() + 0.003)
    assert post.estimates["r_sd"] * abs(unit) == pytest.approx(rates.std(ddof=1), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [{"K": (0, 1e6)}, {"K": (-1e9, 1e9)}, {"K": (-1e4, np.inf), "r": (1e-9, 1e5)}]
)
def test_distant_bounds_leave_the_default_priors_harmless(bounds):
    def ricker(t, n, p):
        return [n.x * jnp.exp(p.r * (1 - n.x / p.K))]

    counts = je.simulate_counts(je.Map(ricker, {"x": 10}, {"r": 0.8, "K": 100}), np.arange(12), sigma=0.05)
    free, bounded = (
        je.sample(je.Map(ricker, {"x": 10}, {"r": 1, "K": 30}, bounds=own), counts, chains=2)
        for own in ({}, bounds)
    )
    assert bounded.estimates == pytest.approx(free.estimates, rel=0.04)
    assert bounded.estimates["K"] == pytest.approx(free.estimates["K"], abs=0.3) and not bounded._prior_led()


@pytest.mark.parametrize("seed", range(6))
def test_the_coordinates_invert_and_have_their_stated_derivatives(seed):
    rng = np.random.default_rng(seed)
    low, high = np.sort(rng.choice([-1, 1], (2, 60)) * 10 ** rng.uniform(-3, 9, (2, 60)), axis=0)
    low[:20], high[10:30] = -np.inf, np.inf
    transform, free = Transform(low, high, 10 ** rng.uniform(-3, 3, 60)), rng.normal(size=60)
    values, slopes, bends = transform.expand(free)
    assert ((values > low) & (values < high)).all()
    assert transform.free(values) == pytest.approx(free, abs=1e-5)
    _, (first, second, _) = jax.jvp(transform.expand, (free,), (np.ones(60),))
    assert np.allclose(first, slopes, rtol=1e-9) and np.allclose(second / slopes, bends / slopes, atol=1e-9)


def grid_filter(logs, limit, sigma):
    """The exact likelihood of the Gompertz model below, on a fine grid of log abundances."""
    grid = np.linspace(-3, 3, 2401)
    step = stats.norm.pdf(grid[:, None], 0.6 * grid, 0.4) * (grid[1] - grid[0])
    belief, total = stats.norm.pdf(grid, 0, 0.4) * (grid[1] - grid[0]), 0
    for value in logs:
        seen = (
            stats.norm.cdf(limit, grid, sigma)
            if value < limit
            else stats.norm.pdf(value, grid, sigma) / np.exp(value)
        )
        total += np.log(seen @ belief)
        belief = step @ (seen * belief / (seen @ belief))
    return total


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("sigma", [0.003, 0.03, 0.3])
def test_the_filter_matches_a_grid_when_a_quarter_of_the_counts_are_under_a_limit(sigma, unit):
    model = je.Map(lambda t, n, p: [p.K * (n.x / p.K) ** 0.6], {"x": unit}, {"K": unit})
    counts = je.simulate_counts(model.replace(K=1, x_0=1), np.arange(60), sigma=sigma, process_noise=0.4)["x"]
    limit = np.quantile(counts, 0.25)
    table = pd.DataFrame({"time": np.arange(60), "x": counts * unit})
    likelihood = je.Likelihood(
        model, table, observe={"x": je.Observed(limit=limit * unit)}, process_noise=True
    )
    exact = grid_filter(np.log(counts), np.log(limit), sigma) - 45 * np.log(unit)
    assert likelihood(sigma_x=sigma, process_x=0.4) == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("family", ["normal", "poisson", "negative_binomial"])
def test_one_count_under_a_sharp_limit_has_its_probability_in_every_family(family):
    model = je.Map(lambda t, n, p: [p.K], {"x": 500}, {"K": 500})
    observe = {"x": je.Observed(limit=400, noise=family)}
    options = {"observe": observe, "process_noise": True, "fixed": ["x_0"], "start": 0}
    likelihood = je.Likelihood(model, pd.DataFrame({"time": [1], "x": [3]}), **options)
    means = 500 * np.exp(0.8 * stats.norm.ppf(np.linspace(0, 1, 200_001)[1:-1]))
    sigma, under = {
        "normal": ({"sigma_x": 2}, stats.norm.cdf(400, means, 2)),
        "poisson": ({}, stats.poisson.cdf(399, means)),
        "negative_binomial": ({"sigma_x": 0.1}, stats.nbinom.cdf(399, 100, 100 / (100 + means))),
    }[family]
    assert likelihood(process_x=0.8, **sigma) == pytest.approx(np.log(under.mean()), abs=1e-3)
