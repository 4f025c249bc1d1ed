"""Studies with many unknowns, against a Kalman filter in NumPy and against published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from generated import gompertz
from scipy import stats

import jaxeco as je

NOISY = {"process_noise": True, "pool_noise": True}


def kalman(logs, m, B, first, sigma, process):
    """The log-likelihood of the counts. The first state has the mean of the process variances."""
    mean, covariance, total = np.log(first), np.mean(process**2) * np.eye(m.size), -np.nansum(logs)
    for census in logs:
        seen = np.isfinite(census)
        spread = covariance[np.ix_(seen, seen)] + sigma**2 * np.eye(seen.sum())
        total += stats.multivariate_normal(mean[seen], spread).logpdf(census[seen])
        gain = covariance[:, seen] @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (census - mean)[seen], covariance - gain @ covariance[seen]
        mean, covariance = m + B @ (mean - m), B @ covariance @ B.T + np.diag(process**2)
    return total


def of_vector(logs):
    size = logs.shape[1]
    ends = np.cumsum([size, size**2, size, 1])

    def value(vector):
        m, B, first, (sigma,), process = np.split(vector, ends)
        return kalman(logs, m, B.reshape(size, size), first, sigma, process)

    return value


@pytest.mark.slow
def test_the_filter_of_many_species_has_the_exact_value_and_gradient():
    counts = gompertz.counts(8, 12)
    counts.iloc[3, 2] = counts.iloc[7, 5] = np.nan
    exact, likelihood = (
        of_vector(np.log(counts.to_numpy()[:, 1:])),
        je.Likelihood(gompertz.model(8), counts, **NOISY),
    )
    rng = np.random.default_rng(0)
    vector = np.concatenate([np.full(8, 4), rng.normal(0, 0.2, 64), np.full(8, 50), rng.uniform(0.3, 0.9, 9)])
    value, gradient = jax.value_and_grad(
        lambda own: likelihood(dict(zip(likelihood.names, own, strict=True)))
    )(vector)
    way = 1e-6 * rng.standard_normal(vector.size)
    assert [value, 2 * gradient @ way] == pytest.approx(
        [exact(vector), exact(vector + way) - exact(vector - way)], 1e-6
    )


@pytest.mark.slow
def test_ten_species_reach_tmbs_optimum_with_the_exact_curvature():
    """TMB, with flat priors on the first states, finds a spectral radius of 0.850 and a sigma of 0.159."""
    counts = gompertz.counts(10)
    fit = je.fit(gompertz.model(10), counts, **NOISY)
    radius = np.abs(np.linalg.eigvals(fit.model.params["B"])).max()
    assert fit.converged and [radius, fit.estimates["sigma_pooled"]] == pytest.approx(
        [0.850, 0.159], abs=0.003
    )
    exact, best = of_vector(np.log(counts.to_numpy()[:, 1:])), np.array(list(fit.estimates.values()))
    assert fit.log_likelihood == pytest.approx(exact(best))
    # A tenth of a standard error away along any way, a normal likelihood has fallen by 0.005.
    way = np.linalg.cholesky(fit.covariance) @ np.full(best.size, 0.1 / np.sqrt(best.size))
    assert [exact(best + way), exact(best - way)] - exact(best) == pytest.approx([-0.005] * 2, rel=0.03)


@pytest.mark.slow
def test_the_filter_in_continuous_time_reverses_too():
    def rates(t, n, p):
        return n[:] * (p.parts.sum() - n[::-1] * jnp.array([1, -0.5]) - n[:])

    model = je.ODE(rates, {"x": 2, "y": 1}, {"parts": np.full(45, 1 / 45)})
    counts = je.simulate_counts(model, [0, 1, 2, 30], seed=0)
    likelihood, noise = (
        je.Likelihood(model, counts, **NOISY),
        {"sigma_pooled": 0.1, "process_x": 0.2, "process_y": 0.1},
    )
    gradient = jax.grad(lambda parts: likelihood(parts=parts, **noise))(model.params["parts"])
    ahead, behind = (likelihood(parts=model.params["parts"] + step / 45, **noise) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(gradient, (ahead - behind) / 2e-4, rtol=1e-4)
