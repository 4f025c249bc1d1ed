"""The particle likelihood, against exact filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxeco as je
from jaxeco import random
from jaxeco.study.particles.passes import one_pass

RICKER_COUNTS = np.array(
    [
        "3",
        "80",
        "2",
        "42",
        "36",
        "38",
        "24",
        "79",
        "1",
        "107",
        "0",
        "2",
        "98",
        "0",
        "1",
        "88",
        "1",
        "7",
        "225",
        "0",
        "0",
        "0",
        "0",
        "12",
        "143",
        "0",
        "0",
        "2",
        "122",
        "0",
        "5",
        "129",
        "0",
        "0",
        "15",
        "173",
        "0",
        "0",
        "0",
        "10",
        "168",
        "0",
        "0",
        "1",
        "13",
        "214",
        "0",
        "0",
        "0",
        "0",
    ],
    float,
)
SAMPLED = {"start": 0, "observe": {"N": je.Observed(noise="poisson", detection=10)}}


def is_near(value, exact):
    return 0 < value.error < 0.15 and abs(value - exact) < 4 * value.error


@pytest.fixture(scope="module")
def ricker():
    return je.Map(
        lambda t, n, p: [n.N * jnp.exp(p.r - n.N + random.normal(0, p.sd))], {"N": 7}, {"r": 3.8, "sd": 0.3}
    )


def ricker_data(counts=RICKER_COUNTS):
    return pd.DataFrame({"time": 1 + np.arange(len(counts)), "N": counts})


@pytest.mark.slow
def test_the_chaotic_ricker_gives_a_grid_filters_value_with_an_honest_error(ricker):
    likelihood = je.Likelihood(ricker, ricker_data(), **SAMPLED, particles=10_000)
    values = [likelihood.with_seed(seed)() for seed in range(16)]
    assert np.mean(values) == pytest.approx(-118.2815, abs=0.05) and values[0] == pytest.approx(
        -118.28, abs=0.15
    )
    assert 0.6 < np.mean([value.error for value in values]) / np.std(values) < 1.8
    assert likelihood() == values[0] and "±" in repr(values[0])
    assert jax.jit(lambda r: likelihood(r=r))(3.8) == pytest.approx(-118.2815, abs=0.3)
    with pytest.raises(je.ModelError, match="no derivative"):
        jax.grad(lambda r: likelihood(r=r))(3.8)


def test_a_collapse_names_its_census(ricker):
    counts = np.where(np.arange(50) == 23, 5000, RICKER_COUNTS)
    with pytest.warns(je.JaxecoWarning, match=r"collapsed at t = 24 \(N = 5000\)"):
        je.Likelihood(ricker, ricker_data(counts), **SAMPLED)()


@pytest.mark.slow
def test_the_filter_lowers_for_cuda_and_holds_only_the_present(ricker):
    def program(model, counts):
        study = je.Likelihood(model, ricker_data(counts), **SAMPLED)._study
        return jax.jit(one_pass).trace(study.packed, (study.unknowns.given, np.uint64(0)))

    flows = je.DDE(
        lambda t, n, past, p: [random.flow(past.tau.N) - random.flow(n.N)], {"N": 7}, {"tau": 1}, ["tau"]
    )
    for model in (
        flows,
        je.Map(lambda t, n, p: [random.binomial(n.N, random.gamma(mean=0.1, sd=0.01))], {"N": 7}),
    ):
        text = program(model, RICKER_COUNTS).lower(lowering_platforms=("cuda",)).as_text()
        assert "while" in text and "callback" not in text
    short, long = (
        program(ricker, np.tile(RICKER_COUNTS, copies)).lower().compile().memory_analysis().temp_size_in_bytes
        for copies in (1, 20)
    )
    assert long < 1.2 * short


def test_a_linear_gaussian_model_with_gaps_replicates_a_lag_and_a_covariate():
    def step(t, n, past, p):
        return [random.normal(0.5 * n.x - 0.3 * past.k.x + p.rain, 0.4)]

    model = je.Map(step, {"x": -1}, {"k": 2}, ["k"], covariates=["rain"])
    rng, frames, exact = np.random.default_rng(0), [], 0.0
    for name, length in (("A", 20), ("B", 12)):
        rain, terms = (
            rng.normal(size=length),
            [-np.eye(length + 1)[0]] * 3,
        )  # the mean, then each shock's part
        for t in range(length - 1):
            terms.append(
                0.5 * terms[-1] - 0.3 * terms[-3] + np.eye(length + 1)[[0, t + 1]].T @ [rain[t], 0.4]
            )
        mean, root = np.split(np.array(terms[2:]), [1], axis=1)
        counts, seen = (
            mean[:, 0] + root @ rng.normal(size=length) + 0.5 * rng.normal(size=length),
            np.arange(length) % 5 != 3,
        )
        covariance = (root @ root.T + 0.25 * np.eye(length))[np.ix_(seen, seen)]
        exact += stats.multivariate_normal(mean[seen, 0], covariance).logpdf(counts[seen])
        frames.append(
            pd.DataFrame(
                {"series": name, "time": range(length), "x": np.where(seen, counts, np.nan), "rain": rain}
            )
        )
    assert is_near(je.Likelihood(model, pd.concat(frames), noise="normal")(sigma_x=0.5), exact)


@pytest.mark.parametrize("kind", [je.Map, je.ODE])
@pytest.mark.slow
def test_particles_agree_with_the_gaussian_filter_where_that_is_exact(kind):
    def function(t, n, p):
        growth = jnp.stack([1 - 0.5 * jnp.log(n.a), 0.3 * jnp.log(n.a / n.b)])
        return n[:] * (jnp.exp(growth) if kind is je.Map else growth)

    model = kind(function, {"a": 3, "b": 9})
    counts = je.simulate_counts(
        model, [0, 1, 2, 4, 5, 8, 9, 10], sigma=0.2, process_noise=0.3, correlation=0.7
    )
    values = {"sigma_a": 0.2, "sigma_b": 0.2, "process_a": 0.3, "process_b": 0.3, "correlation_a_b": 0.7}
    options = {"process_noise": True, "correlation": True}
    exact = je.Likelihood(model, counts, **options)
    assert is_near(je.Likelihood(model, counts, **options, particles=10_000)(values), exact(values))
    assert abs(exact(values) - exact(values, correlation_a_b=-0.7)) > 1


@pytest.mark.slow
def test_flows_under_each_kind_of_noise_give_the_master_equations_value():
    model = je.ODE(lambda t, n, p: [random.flow(8.0) - random.flow(n.x)], {"x": 6})
    x = np.arange(1.0 * 40)
    generator = np.diag(np.full(39, 8.0), 1) + np.diag(x[1:], -1)
    step = linalg.expm(0.5 * (generator - np.diag(generator.sum(1))))
    data = pd.DataFrame(
        {
            "time": [0.5, 1, 1.5, 2],
            "a": [7, 9, 4, 8],
            "b": [3, 0, 9, 5],
            "c": [8.5, 11, 1, 7],
            "traps": [1, 1, 2, 1],
        }
    )
    belief, exact = 1.0 * (x == 6), 0.0
    with np.errstate(all="ignore"):
        for _, a, b, c, traps in data.to_numpy():
            logged = stats.lognorm(0.5, scale=x + 1)
            belief = belief @ step * stats.poisson.pmf(a, x) * (logged.pdf(c) if c >= 5 else logged.cdf(5))
            belief *= stats.nbinom.pmf(b, 4, 4 / (4 + 0.5 * traps * x))
            exact, belief = exact + np.log(belief.sum()), belief / belief.sum()
    observe = {
        "x": je.Observed("a", noise="poisson"),
        "b": je.Observed(of="x", noise="negative_binomial", detection=0.5, effort="traps"),
        "c": je.Observed(of="x + 1", noise="lognormal", limit=5),
    }
    assert is_near(je.Likelihood(model, data, observe=observe, start=0)(sigma_b=0.5, sigma_c=0.5), exact)


def test_particles_that_fail_are_reported():
    model = je.Map(lambda t, n, p: [random.normal(n.N, 5)], {"N": 7})
    with pytest.warns(je.JaxecoWarning, match=r"By t = 1, the runs of 8% .* \(NEGATIVE\)"):
        je.Likelihood(model, ricker_data([70, 80]), **SAMPLED)()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("ricker", {"particles": 100}, "Nothing in ricker is random"),
        ("stochastic_blowflies", {"particles": 2.5}, "whole number from 10"),
        ("stochastic_blowflies", {"particles": False}, "skeleton"),
        ("stochastic_blowflies", {"history": 5}, "too short"),
        ("ricker", {"process_noise": True, "correlation": True}, "two or more"),
    ],
)
def test_requests_that_make_no_sense_are_refused(model, options, words):
    observe = {getattr(je.models, model)().species[0]: "N"}
    with pytest.raises(je.ModelError, match=words):
        je.Likelihood(model, ricker_data(), observe=observe, **options)


def test_the_blowflies_give_pomps_value(field_data):
    """-1465.4, from nine passes of pypomp with 10,000 particles."""
    counts = je.read_counts(field_data / "tidy" / "nicholson_blowflies_pop1.csv")
    options = {"observe": {"adults": "count"}, "noise": "negative_binomial", "history": 14}
    value = je.Likelihood("stochastic_blowflies", counts, **options)(sigma_adults=0.026649)
    assert value == pytest.approx(-1465.4, abs=1)
