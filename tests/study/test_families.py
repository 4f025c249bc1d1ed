"""Every family of noise that is in the package agrees with itself, and with each engine's use of it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxeco as je
from jaxeco.study.engines.quadrature import moments_after
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.family import Support, every_family

MEAN, TRIALS = 12.0, 40
FAMILIES = [family.out_of(TRIALS) for family in every_family().values() if not family.is_composition]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)


def sigma_of(family):
    return 3.0 if family.support is Support.REAL else 0.3


def density_of(family, counts, mean=MEAN, limit=None):
    return family.density(jnp.asarray(counts, float), mean, jnp.log(mean), sigma_of(family), limit)


def masses(family):
    """Counts, and the probability that each stands for."""
    if family.support is Support.WHOLE:
        counts, widths = np.arange(TRIALS + 1.0 if family.has_trials else 300.0), 1
    elif family.support is Support.POSITIVE:
        counts = MEAN * np.exp(np.linspace(-60, 60, 240_001))
        widths = counts * 5e-4
    else:
        counts, widths = MEAN + np.linspace(-600, 600, 240_001), 5e-3
    return counts, np.exp(density_of(family, counts).log) * widths


@each_family
def test_its_density_variance_and_information_agree(family):
    counts, mass = masses(family)
    scaled = np.log(counts) if family.support is Support.POSITIVE else counts
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    assert mass @ (scaled - mass @ scaled) ** 2 == pytest.approx(
        float(family.variance(MEAN, sigma_of(family))), rel=1e-3
    )
    density = density_of(family, counts)
    assert mass @ density.residual == pytest.approx(
        0, abs=1e-3
    ) and mass @ density.residual**2 == pytest.approx(1, abs=0.01)
    by_mean = jax.jvp(lambda mean: density_of(family, counts, mean), (MEAN,), (1.0,))[1]
    weights = np.broadcast_to(density.location_weight * by_mean.location**2, counts.shape)
    information = float(mass @ by_mean.log**2)
    if family.name == "beta_binomial":  # Its weight is a quasi-likelihood's, which the information bounds.
        assert 0.95 * information < mass @ weights < information
    else:
        assert mass @ weights == pytest.approx(information, rel=0.02)


@each_family
def test_its_draws_and_its_censoring_follow_its_density(family):
    counts, mass = masses(family)
    drawn = family.draw(np.full(20_000, MEAN), sigma_of(family), np.random.default_rng(0))
    for limit in (5, 9, 12, 20):
        under = mass[counts < limit].sum()
        if not family.has_trials:
            assert np.exp(density_of(family, 0.0, limit=limit).log) == pytest.approx(under, abs=1e-3)
        assert stats.binomtest(int((drawn < limit).sum()), drawn.size, under).pvalue > 1e-4
    assert np.isnan(family.draw(np.array([np.nan]), sigma_of(family), np.random.default_rng(0))).all()
    assert pickle.loads(pickle.dumps(family)) is every_family()[family.name]


@pytest.mark.parametrize(
    ("family", "limit"),
    [*((one, None) for one in FAMILIES), *((one, 6.0) for one in FAMILIES if not one.has_trials)],
    ids=repr,
)
def test_a_filters_update_is_scipys_integral(family, limit):
    channel, sigma = Channel("x", "x", family, 1.0, None, None, limit, None), sigma_of(family)
    centre = family.location_of(jnp.log(MEAN))
    update = jax.jit(lambda count, spread: moments_after(channel, count, centre, spread, sigma))
    z = np.linspace(-12, 12, 48_001)
    for count in (4.0, 11.0, 30.0):
        for spread in (0.05, 0.3):
            means = np.exp(family.log_mean_at(centre + spread * z))
            weights = np.exp(density_of(family, count, means, limit).log) * stats.norm.pdf(z)
            total, first, second = (integrate.simpson(weights * z**power, x=z) for power in range(3))
            density, shift, remaining = update(count, spread)
            expected = [np.log(total), first / total, second / total - (first / total) ** 2]
            assert [density.log, shift, remaining] == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@each_family
@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_it_is_fitted_filtered_drawn_and_saved(family, tmp_path):
    model, sigma = je.models.ricker().replace(r=0.5), sigma_of(family)
    seen = {"noise": family.name}
    if family.has_trials:
        seen["observe"], sigma = {"population": je.Observed(trials=400)}, 0.1
    counts = je.simulate_counts(model, np.arange(40.0), sigma=sigma, process_noise=0.1, seed=0, **seen)
    fit = je.fit(model, counts, process_noise=True, starts=4, **seen)
    assert fit.converged and fit.estimates["K"] == pytest.approx(100, rel=0.2)
    by_particles = je.Likelihood(model, counts, process_noise=True, particles=True, **seen)(fit.estimates)
    assert by_particles == pytest.approx(fit.log_likelihood, abs=0.5 + 3 * by_particles.error)
    assert fit.plot().axes and len(fit.check(draws=20).replicates) == 20
    fit.save(tmp_path / "fit.nc")
    assert str(je.load(tmp_path / "fit.nc")) == str(fit)


def test_a_formula_may_read_the_time_and_a_covariate():
    times, wind = np.arange(6.0), np.array([0.0, 1, 3, 2, 0, 1])
    model = je.Map(lambda t, n, p: {"x": p.growth * n.x}, {"x": 5}, {"growth": 1.2}, covariates=["wind"])
    means = 5 * 1.2**times * np.exp(-0.3 * wind) * (1 + 0.1 * times)
    frame = pd.DataFrame({"time": times, "seen": means * np.exp(0.02 * np.cos(3 * times)), "wind": wind})
    observe = {"seen": je.Observed(of="x * exp(-0.3 * wind) * (1 + 0.1 * t)")}
    exact = stats.lognorm(0.2, scale=means).logpdf(frame["seen"]).sum()
    faint = {"process_noise": True, "fixed": {"process_x": 1e-6}}
    for options in ({}, faint, faint | {"particles": 10}):
        likelihood = je.Likelihood(model, frame, observe=observe, **options)
        assert likelihood(sigma_seen=0.2) == pytest.approx(exact, abs=1e-4)
    fit = je.fit(model, frame, observe=observe, starts=2)
    ahead = fit.predict([2, 8], covariates={"wind": 4}, draws=50)
    np.testing.assert_allclose(
        ahead.expected["seen"] / ahead["x"], [[np.exp(-0.9) * 1.2, np.exp(-1.2) * 1.8]] * 50
    )
