"""Flows of individuals, against closed forms and the master equation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxeco as je
from jaxeco.random import flow

RUNS = 4000


def runs(model, times, count=RUNS, **options):
    first = model.species[0]
    return je.simulate_batch(
        model, times, {f"{first}_0": np.full(count, model.initial[first])}, **options
    ).values


def agrees(sample, mean, variance):
    """Within four standard errors in both."""
    error = np.std((sample - mean) ** 2) / np.sqrt(sample.size)
    return (
        abs(sample.mean() - mean) < 4 * np.sqrt(variance / sample.size)
        and abs(sample.var() - variance) < 4 * error
    )


@pytest.fixture(scope="module")
def birth_death():
    return je.ODE(lambda t, n, p: {"x": flow(p.b * n.x) - flow(p.d * n.x)}, {"x": 3}, {"b": 1, "d": 0.8})


@pytest.mark.parametrize(("b", "d", "founders"), [(1, 0.8, 3), (0.5, 0.4, 1), (1, 2, 200)])
def test_extinction_follows_the_birth_death_formula(birth_death, b, d, founders):
    times = np.linspace(0, 8, 5)
    risk = je.extinction_risk(birth_death.replace(b=b, d=d, x_0=founders), times, runs=RUNS).probability["x"]
    decay = np.exp(-(b - d) * times)
    exact = (d * (1 - decay) / (b - d * decay)) ** founders
    assert (np.abs(risk - exact) <= 4 * np.sqrt(exact * (1 - exact) / RUNS) + 1 / RUNS).all()


@pytest.mark.parametrize("founders", [20, 300, 10_000])
def test_leaps_keep_the_mean_and_the_variance(birth_death, founders):
    last, growth = runs(birth_death.replace(d=0.5, x_0=founders), np.linspace(0, 2, 5))[:, -1, 0], np.e
    assert (last % 1 == 0).all() and agrees(last, founders * growth, founders * 3 * growth * (growth - 1))


@pytest.mark.slow
def test_an_infection_is_one_event():
    def rates(t, n, p):
        infection, recovery = flow(p.beta * n.S * n.I), flow(n.I)
        return {"S": -infection, "I": infection - recovery, "R": recovery}

    model = je.ODE(rates, {"S": 12, "I": 2, "R": 0}, {"beta": 0.2})
    states = [(s, i) for s in range(13) for i in range(15 - s)]
    generator = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for to, rate in (((s - 1, i + 1), 0.2 * s * i), ((s, i - 1), i)):
            if rate:
                generator[row, [states.index(to), row]] += rate, -rate
    exact = np.bincount([s for s, _ in states], linalg.expm(2 * generator)[states.index((12, 2))])
    seen = np.bincount(runs(model, [0, 2])[:, -1, 0].astype(int), minlength=13)
    assert stats.chisquare(seen, exact * RUNS).pvalue > 0.001
    large = runs(model.replace(S_0=99_998, beta=3e-5), [0, 20])[:, -1]
    assert (large.sum(1) == 100_000).all() and large.min() >= 0 and (large % 1 == 0).all()
    assert (large[:, 2] < 100).mean() == pytest.approx(1 / 9, abs=0.02)  # the outbreaks that fail
    assert large[large[:, 2] > 100, 2].mean() == pytest.approx(94_048, rel=1e-3)  # the final size


@pytest.mark.slow
def test_a_brief_season_a_covariate_and_a_share_of_an_event():
    def rates(t, n, p):
        arrivals = flow(jnp.where((t % 1 > 0.3) & (t % 1 < 0.301), p.rush, 0) + p.rain)
        return {"x": arrivals, "y": 0.1 * arrivals, "z": -n.z}

    model = je.ODE(
        rates, {"x": 0, "y": 0, "z": 1}, {"rush": 1e3}, covariates={"rain": ([0, 1, 2], [0, 2, 0])}
    )
    for rush, mean in ((1e3, 4), (1e7, 20_002)):
        x, y, z = runs(model.replace(rush=rush), [0, 2], 1500)[:, -1].T
        assert agrees(x, mean, mean) and agrees(y, mean / 10, mean / 10) and (y % 1 == 0).all()
        np.testing.assert_allclose(z, np.exp(-2), rtol=0.01)


def test_unmarked_terms_and_events_keep_counts_whole():
    model = je.ODE(
        lambda t, n, p: [p.inflow - flow(n.x)],
        {"x": 0},
        {"inflow": 3},
        events=[je.Event(8, multiply={"x": 0.5}), je.Event(9, add={"x": -50})],
    )
    x = runs(model, [0, 8, 8.001, 9.001])[..., 0]
    assert (x % 1 == 0).all() and agrees(x[:, 1], 3, 3)
    assert x[:, 2].mean() == pytest.approx(1.5, abs=0.07) and x[:, 3].mean() < 0.01 and x.min() == 0


def test_delayed_births_keep_the_skeletons_mean():
    model = je.DDE(lambda t, n, past, p: [flow(past.tau.x) - flow(n.x / 2)], {"x": 4}, {"tau": 1}, ["tau"])
    last = runs(model, [0, 4], 2000)[:, -1, 0]
    assert last.mean() == pytest.approx(
        je.simulate(model.skeleton(), [0, 4])["x"][-1], abs=4 * stats.sem(last)
    )


def test_environmental_noise_adds_to_a_count(birth_death):
    logs = np.log(runs(birth_death.replace(x_0=1e7), [0, 3], 2000, process_noise=0.3)[:, -1, 0] / 1e7)
    assert agrees(logs, 0.6, 0.27)


def test_an_endless_run_says_so(birth_death):
    with pytest.raises(je.SolveError, match="max_steps"):
        je.simulate(birth_death.replace(b=1e6, d=1e6, x_0=1e12), [0, 100], max_steps=10)
