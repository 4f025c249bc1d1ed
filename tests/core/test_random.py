"""Draws and lags in a model's function: the skeleton, the runs, and what is refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco import random


@jax.jit
def _helper(n):
    return random.poisson(n)


def _every_family(t, n, p):
    fates = random.multinomial(20, [0.2, 0.5])
    pair = random.normal(jnp.zeros(2), p.sd)
    crowded = random.negative_binomial(mean=6, sigma=0.5)
    return [
        _helper(4.0),
        _helper(4.0),
        *fates,
        *pair,
        crowded,
        random.lognormal(1, p.sd),
        random.gamma(mean=2, sd=1),
    ]


@pytest.fixture(scope="module")
def everything():
    return je.Map(
        _every_family, dict.fromkeys("abcdefghi", 1), {"sd": 0.5}, scale={"e": "signed", "f": "signed"}
    )


def test_each_family_has_its_mean_and_covariance(everything):
    means = [4, 4, 4, 10, 0, 0, 6, np.exp(1.125), 2]
    np.testing.assert_allclose(je.simulate(everything.skeleton(), [0, 1]).values[1], means)
    drawn = je.simulate(everything, np.arange(20_001)).values[1:]
    covariance = np.diag([4, 4, 3.2, 5, 0.25, 0.25, 15, stats.lognorm(0.5, scale=np.e).var(), 1])
    covariance[2, 3] = covariance[3, 2] = -2
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((drawn.mean(0) - means) / sds).max() < 4 / np.sqrt(len(drawn))
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sds, sds)).max() < 0.06
    assert abs(np.corrcoef(drawn[1:, 0], drawn[:-1, 0])[0, 1]) < 0.03


def test_a_run_depends_on_its_seed_alone(tmp_path):
    model, times = je.models.stochastic_blowflies(), np.arange(0, 41, 4)
    run = je.simulate(model, times, seed=3).values
    assert (run % 1 == 0).all() and (run != je.simulate(model, times, seed=4).values).any()
    np.testing.assert_array_equal(
        je.simulate(pickle.loads(pickle.dumps(model)), np.arange(41), seed=3).values[::4], run
    )
    values = {"tau": np.resize([3, 14, 20], 150)}
    whole = je.simulate_batch(model, times, values, seed=1).values
    assert np.isfinite(whole).all() and len(np.unique(whole[:, -1])) > 140
    np.testing.assert_array_equal(je.simulate_batch(model, times, values, seed=1, chunk_size=7).values, whole)
    je.sweep(model, times, values, tmp_path, seed=1, chunk_size=64)
    np.testing.assert_array_equal(je.load_sweep(tmp_path).values, whole)
    with pytest.raises(je.JaxecoError, match="model"):
        je.sweep(model.skeleton(), times, values, tmp_path, seed=1, chunk_size=64)


def test_an_argument_that_the_mean_ignores_is_part_of_the_program():
    def with_sd(sd):
        return je.Map(lambda t, n, p: [random.gamma(mean=n.x, sd=sd)], {"x": 1})

    assert with_sd(0.1).spec.program != with_sd(0.2).spec.program


def test_a_branching_process_dies_out_as_its_generating_function_says():
    model = je.Map(lambda t, n, p: [random.poisson(p.R * n.x)], {"x": 2}, {"R": 0.95})
    risk, extinct = je.extinction_risk(model, np.arange(31), runs=20_000), [0.0]
    for _ in range(30):
        extinct.append(np.exp(0.95 * (extinct[-1] - 1)))
    np.testing.assert_allclose(risk.probability["x"], np.square(extinct), atol=0.012)
    assert risk.time("x") == np.argmax(np.square(extinct) >= 0.5) and risk.time("x", 0.99) == np.inf
    assert "50% by" in str(risk) and risk.to_dict()["time"]["x"]["50%"] == risk.time("x")
    counts = je.simulate_counts(model.replace(x_0=500), np.arange(5), sigma=0, series=2)
    assert (counts["x"][1:5] != counts["x"][6:]).any()


def test_continuous_draws_have_derivatives_and_whole_ones_refuse():
    walk = je.Map(lambda t, n, p: [n.x * random.lognormal(0, p.sd)], {"x": 1}, {"sd": 0.2})

    def last(model, **values):
        return je.simulate(model.replace(**values), [0, 9]).log_values[-1, 0]

    assert jax.grad(lambda sd: last(walk, sd=sd))(0.2) == pytest.approx(last(walk) / 0.2)
    with pytest.raises(je.ModelError, match="skeleton"):
        jax.grad(lambda P: last(je.models.stochastic_blowflies(), P=P))(3.0)


def test_lags_follow_a_plain_loop():
    def step(t, n, past, p):
        return [0.5 * n.x + 0.3 * past.short.x + 0.1 * past.long.x]

    options = {"step_length": 0.5, "history": lambda t, p: [2 - t], "events": [je.Event(2, add={"x": 1})]}
    model = je.Map(step, {"x": 1}, {"short": 0.5, "long": 1}, ["short", "long"], **options)
    for long in (0, 2, 5):
        x, seen = [2 + k / 2 for k in range(5, 0, -1)] + [1], []
        for k in range(10):
            seen.append(x[-1])
            x[-1] += k == 4
            x.append(0.5 * x[-1] + 0.3 * x[-2] + 0.1 * x[-1 - long])
        np.testing.assert_allclose(je.simulate(model.replace(long=long / 2), np.arange(10) / 2)["x"], seen)
    with pytest.raises(je.ModelError, match="whole number of its steps"):
        model.replace(long=0.7)
    with pytest.raises(je.ModelError, match="whole number of its steps"):
        je.simulate_batch(model, [0, 1], {"long": [1, 1.2]})
    assert not jax.jit(lambda long: je.simulate(model.replace(long=long), [0, 1]).ok)(4.0)


@pytest.mark.parametrize(
    ("kind", "function", "start", "words"),
    [
        (je.ODE, lambda t, n, p: [random.normal(0, 1)], 1, "no steps in which to draw"),
        (je.Map, lambda t, n, p: [random.flow(n.x)], 1, "is a map"),
        (je.ODE, lambda t, n, p: [-random.flow(n.x)], 0.3, "whole number"),
        (je.ODE, lambda t, n, p: [-(random.flow(n.x) ** 2)], 5, "whole rate inside"),
        (je.Map, lambda t, n, p: [jax.lax.fori_loop(0, 2, lambda _, x: random.poisson(x), n.x)], 1, "loop"),
    ],
)
def test_draws_that_make_no_sense_are_refused(kind, function, start, words):
    with pytest.raises(je.ModelError, match=words):
        kind(function, {"x": start})


def test_draws_outside_the_function_and_impossible_ones_are_explained():
    with pytest.raises(je.ModelError, match="numpy.random"):
        random.poisson(3)
    with pytest.raises(je.ModelError, match="history"):
        je.Map(
            lambda t, n, past, p: [n.x], {"x": 1}, {"k": 1}, ["k"], history=lambda t, p: [random.poisson(1)]
        )
    with pytest.raises(je.SolveError, match="add up to more than 1"):
        je.simulate(je.Map(lambda t, n, p: [random.multinomial(n.x, [0.7, 0.6])[1]], {"x": 9}), [0, 1])
    with pytest.raises(je.ModelError, match="Nothing in logistic is random"):
        je.extinction_risk(je.models.logistic(), [0, 1])


FILE = """
kind = "map"
species = {young = 30, old = 10}
parameters = {gamma = 0.4, tau = 2}
[helpers]
"stay, grow" = "multinomial(young, 0.3, gamma)"
[equations]
young = "stay + poisson(old(t - tau) * gamma(sd = 0.5, mean = 1))"
old = "grow + binomial(old(t - 1), 0.5)"
"""


def test_a_model_file_draws_as_python_does(tmp_path, command):
    def step(t, n, past, p):
        stay, grow = random.multinomial(n.young, [0.3, p.gamma])
        born = random.poisson(past.tau.old * random.gamma(mean=1, sd=0.5))
        return [stay + born, grow + random.binomial(past.one.old, 0.5)]

    (path := tmp_path / "stages.toml").write_text(FILE)
    python = je.Map(step, {"young": 30, "old": 10}, {"gamma": 0.4, "tau": 2, "one": 1}, ["tau", "one"])
    runs = [je.simulate(model, np.arange(20), seed=2).values for model in (je.read_model(path), python)]
    np.testing.assert_array_equal(*runs)
    assert "50% by" in command("simulate", path, "--until", 20, "--threshold", 1, "--runs", 100).out
    for old, new, words in [
        ("sd = 0.5, mean = 1", "1, 0.5", "To multiply"),
        ("sd = 0.5, mean = 1", "shape = 1, rate = 2", "mean = ..., sd = ..."),
        ("0.3, gamma)", "0.3, gamma, 0.1)", "a name for each probability"),
        ("binomial(old(t - 1), 0.5)", "multinomial(old, 0.1, 0.2)", "stands alone"),
    ]:
        path.write_text(FILE.replace(old, new))
        with pytest.raises(je.ModelError, match=words):
            je.read_model(path)
