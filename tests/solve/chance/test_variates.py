"""The samplers against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxeco.compiling.logarithm import vector_log
from jaxeco.solve.chance import streams, variates
from jaxeco.solve.chance.gamma import gamma_quantile
from jaxeco.solve.chance.lattice import Lane

SHARES = (np.arange(200_000) + 0.5) / 200_000
MANY = np.asarray(streams.spread(np.uint64(0), (100_000,)))
poisson_quantile, binomial_quantile = jax.jit(variates.poisson_quantile), jax.jit(variates.binomial_quantile)


def largest_gap(quantiles, distribution):
    """Between the two distribution functions."""
    values, counts = np.unique(quantiles, return_counts=True)
    return np.abs(counts.cumsum() / counts.sum() - distribution.cdf(values)).max()


@pytest.mark.parametrize(
    "mean", [0.0, 1e-3, 0.7, 5.0, 8.0, 10.0, 11.99, 12.0, 13.5, 15.5, 20.0, 40.0, 1e3, 1e9]
)
def test_poisson_probabilities(mean):
    assert largest_gap(poisson_quantile(SHARES, mean), stats.poisson(mean)) < 1e-4


def test_binomial_probabilities():
    rng = np.random.default_rng(0)
    cases = [(0, 0.3), (1, 0.5), (24, 0.5), (7, 0.0), (1e14, 1e-14)]
    cases += [(n, p) for n in range(15, 45, 2) for p in (0.3, 0.5)]
    scattered = zip(np.round(10 ** rng.uniform(0, 5, 25)), 0.5 * 10 ** rng.uniform(-3, 0, 25), strict=True)
    for n, p in [*cases, *scattered]:
        assert largest_gap(binomial_quantile(SHARES, float(n), float(p)), stats.binom(n, p)) < 1e-4, (n, p)


def test_a_likely_success_and_a_fraction_of_a_trial():
    draw = jax.jit(variates.binomial)
    assert largest_gap(draw(MANY, 30.0, 0.9), stats.binom(30, 0.9)) < 0.005
    assert (draw(MANY, 30.0, 1.0) == 30).all()
    drawn = np.asarray(draw(MANY, 2.5, 0.6))
    assert drawn.max() == 2.5 and drawn.mean() == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("sd", [0.01, 0.75, 1.0, 1.35, 4.0])
def test_gamma(sd):
    drawn = jax.jit(variates.gamma)(MANY, np.full(MANY.size, 3.0), np.full(MANY.size, 3 * sd))
    assert stats.kstest(drawn, stats.gamma(sd**-2, scale=3 * sd**2).cdf).pvalue > 0.001


def test_gamma_quantiles_far_into_both_tails():
    """For larger shapes, SciPy's own series stops short beyond 4.5 standard deviations."""
    shapes = np.concatenate([np.geomspace(1e-6, 1e6, 49), [3.999, 4.0]])[:, None]
    shares = special.ndtr(np.linspace(-5, 5, 101))
    quantiles = np.asarray(jax.jit(gamma_quantile)(shares, shapes))
    reached, is_positive = special.gammainc(shapes, quantiles * shapes), quantiles > 0
    assert (special.gammaincinv(shapes, shares)[~is_positive] < 1e-290).all()
    misses = np.where(is_positive, np.abs(reached - shares), 0)
    assert misses.max() < 2e-5
    assert (misses < 0.15 * np.minimum(shares, 1 - shares)).all()
    assert np.isfinite(gamma_quantile(np.array([2.0**-53, 1 - 2.0**-53]), shapes)).all()


def test_gamma_has_the_derivative_of_its_distribution():
    def mean_square(sd):
        return (variates.gamma(MANY, jnp.ones(MANY.size), jnp.full(MANY.size, sd)) ** 2).mean()

    assert jax.jit(jax.jacfwd(mean_square))(0.5) == pytest.approx(1, rel=0.03)  # of 1 + sd^2


def test_impossible_arguments_give_nan():
    one, stream = jnp.ones(()), np.uint64(1)
    assert np.isnan(variates.poisson(stream, -one))
    assert np.isnan(
        [variates.binomial(stream, n * one, p * one) for n, p in ((3, 1.1), (3, -0.1), (-1, 0.5))]
    ).all()
    assert np.isnan([variates.gamma(stream, -one, one), variates.normal(stream, one, -one)]).all()
    assert variates.gamma(stream, 2 * one, 0 * one) == 2


def test_normal_quantiles_and_logarithms():
    shares = np.concatenate([SHARES, 10.0 ** -np.arange(1, 17), 1 - 10.0 ** -np.arange(1, 16)])
    np.testing.assert_allclose(jax.jit(streams.normal_quantile)(shares), special.ndtri(shares), rtol=2e-9)
    values = np.concatenate([np.geomspace(1e-300, 1e300, 9999), 1 + np.geomspace(1e-15, 1, 99), [1, np.inf]])
    np.testing.assert_allclose(vector_log(values), np.log(values), rtol=1e-15)
    np.testing.assert_equal(np.asarray(vector_log(np.array([0, -1, np.nan]))), [-np.inf, np.nan, np.nan])


def test_streams_are_splitmix64_and_their_branches_are_unrelated():
    assert MANY[:2].tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]  # its published outputs for seed 0
    first, second = streams.branch(MANY, 0), streams.branch(MANY, 1)
    shares = np.array([streams.uniform(one) for one in (MANY, np.roll(MANY, 1), first, second)])
    cells = np.histogramdd(shares.T, bins=6, range=[(0, 1)] * 4)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.001


@pytest.mark.parametrize("particles", [2, 100, 1000, 4000])
def test_a_lattice_is_random_for_each_particle_and_even_among_them(particles):
    draws = np.arange(3, 7)
    shifts = MANY[: 200 * draws.size].reshape(200, 1, -1)
    shares = np.asarray(
        streams.uniform(Lane(jnp.arange(particles)[:, None], particles).streams(shifts, draws))
    )
    assert stats.kstest(shares[:, -1].ravel(), "uniform").pvalue > 0.001
    means = (2 * shares).prod(-1).mean(1)
    by_chance = ((4 / 3) ** draws.size - 1) / particles
    assert abs(means.mean() - 1) < 4 * means.std() / np.sqrt(means.size)
    assert particles < 100 or means.var() < by_chance / 2


@pytest.mark.parametrize("sd", [2.0, 0.6, 0.4, 1e-3, 1e-5, 2e-7])
def test_each_gamma_draw_has_the_derivative_of_its_quantile(sd):
    few = MANY[:20]

    def exact(sd):
        return stats.gamma.ppf(streams.uniform(few), sd**-2, scale=sd**2)

    expected = (exact(1.001 * sd) - exact(0.999 * sd)) / (0.002 * sd)
    found = jax.jit(jax.jacfwd(lambda sd: variates.gamma(few, jnp.ones(20), jnp.full(20, sd))))(sd)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)
