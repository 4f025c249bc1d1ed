import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxeco as je

# Means and standard deviations of posteriordb's hudson_lynx_hare-lotka_volterra.
REFERENCE = {
    "alpha": (0.54686, 0.06305),
    "beta": (0.027747, 0.004155),
    "gamma": (0.80010, 0.08937),
    "delta": (0.024086, 0.003528),
    "prey_0": (34.035, 2.917),
    "predator_0": (5.9359, 0.5306),
    "sigma_prey": (0.24806, 0.04326),
    "sigma_predator": (0.25102, 0.04359),
}


@pytest.mark.slow
def test_the_lynx_hare_posterior_is_posteriordbs(lynx_hare):
    priors = {
        **dict.fromkeys(("alpha", "gamma"), dist.TruncatedNormal(1, 0.5, low=0)),
        **dict.fromkeys(("beta", "delta"), dist.Normal(0.05, 0.05)),
        **dict.fromkeys(("prey_0", "predator_0"), dist.LogNormal(np.log(10), 1)),
        **dict.fromkeys(("sigma_prey", "sigma_predator"), "lognormal(-1, 1)"),
    }
    post = je.sample(**lynx_hare, priors=priors)
    summary = post.summary()
    for name, (mean, sd) in REFERENCE.items():
        assert post.draws[name].shape == (4, 1000)
        assert abs(summary[name]["mean"] - mean) < 0.1 * sd and summary[name]["sd"] == pytest.approx(
            sd, rel=0.1
        )
        assert summary[name]["r_hat"] < 1.01
    assert post.divergences == post.failed_solves == 0 and post.warnings == post.residuals().warnings


def capped(t, n, p):
    return {"x": jnp.where(p.growth > p.cap, jnp.nan, p.growth * n.x)}


MODEL = je.Map(capped, {"x": 5}, {"growth": 1, "cap": 10})
FRAME = pd.DataFrame({"time": range(8), "x": [4, 7, 3, 6, 9, 5, 4, 6]})
OPTIONS = {"noise": "poisson", "fixed": ["cap"], "priors": {"x_0": dist.Gamma(2, 0.5)}, "warmup": 300}


@pytest.fixture(scope="module")
def post():
    return je.sample(MODEL, FRAME, **OPTIONS)


@pytest.fixture(scope="module")
def grid(post):
    """The same posterior by brute force: the grid, each count's log probability, and the log weights."""
    growth, start = np.meshgrid(np.exp(np.linspace(-0.5, 0.5, 300)), np.linspace(0.5, 20, 300))
    pointwise = stats.poisson.logpmf(
        FRAME["x"].to_numpy(), start[..., None] * growth[..., None] ** np.arange(8)
    )
    weights = (
        pointwise.sum(-1) + stats.gamma.logpdf(start, 2, scale=2) + stats.norm.logpdf(np.log(growth), 0, 2)
    )
    return {"growth": growth, "x_0": start}, pointwise, weights - special.logsumexp(weights)


def test_a_small_posterior_matches_a_grid_and_prints_its_priors(post, grid):
    for name, values in grid[0].items():
        mean = (np.exp(grid[2]) * values).sum()
        sd = np.sqrt((np.exp(grid[2]) * (values - mean) ** 2).sum())
        assert post.draws[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert post.draws[name].std() == pytest.approx(sd, rel=0.08)
    assert "gamma(2, 0.5)" in str(post.summary()) and "(default)" in post.priors["growth"]


def test_loo_matches_exact_leave_one_out(post, grid):
    exact = -special.logsumexp(grid[2][..., None] - grid[1], axis=(0, 1)).sum()
    assert je.compare({"only": post}).scores["only"]["elpd"] == pytest.approx(exact, abs=0.15)
    assert set(post.to_datatree().children) == {
        "posterior",
        "sample_stats",
        "log_likelihood",
        "observed_data",
    }


def test_a_seed_repeats_and_failed_solves_are_counted_apart(post):
    assert np.array_equal(je.sample(MODEL, FRAME, **OPTIONS).draws["growth"], post.draws["growth"])
    with pytest.warns(je.JaxecoWarning) as caught:
        walled = je.sample(MODEL.replace(cap=1.1), FRAME, **OPTIONS)
    assert walled.failed_solves > 50 and walled.divergences == 0 and walled.draws["growth"].max() < 1.1
    assert any("could not be solved" in str(one.message) for one in caught)


def test_short_chains_are_called_unconverged():
    with pytest.warns(je.JaxecoWarning) as caught:
        short = je.sample(MODEL, FRAME, **OPTIONS, draws=6)
    assert not short.converged and "do not agree" in str(caught[0].message)


def test_predictive_checks_pass_a_good_model_and_catch_a_bad_prior(post):
    assert not post.check().warnings
    priors = {"x_0": "lognormal(log(500), 0.1)", "growth": "uniform(0.99, 1.01)"}
    check = je.prior_check(MODEL, FRAME, noise="poisson", fixed=["cap"], priors=priors)
    assert "mean of x" in check.warnings[0] and np.median(check.replicates) == pytest.approx(500, rel=0.05)
