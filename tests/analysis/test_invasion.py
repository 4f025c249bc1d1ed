"""Invasion rates on cycles and chaos, against SciPy and plain iteration, and what follows for permanence."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.checks.consequences import outlook

PERIOD = 21.592050  # of R and A


def on(found, *present):
    (one,) = (one for one in found if one.present == present)
    return one


def test_the_rate_is_that_on_the_cycle_and_never_at_the_equilibrium_within_it(two_consumers):
    found = je.invasion(two_consumers)
    cycle = on(found, "R", "A")
    assert (cycle.kind, cycle.period, cycle.rates) == (
        "cycle",
        approx(PERIOD),
        {"B": approx(0.144353, abs=1e-6)},
    )
    assert on(found, "R").rates == approx({"A": 1 / 3, "B": 0.74})
    assert found.permanent and (2, None) in found.graph and "unstable equilibrium of R, A" in str(found)
    assert je.invasion(two_consumers.replace(dB=0.45)).permanent is False


def test_draws_that_cycle_are_told_apart_by_their_own_rates(two_consumers):
    vectors = np.array([two_consumers.replace(dB=rate).vector for rate in (0.25, 0.3, 0.39, 0.42, 0.5)])
    found = outlook(two_consumers, vectors, 0.9)
    assert (found.invasion["B"], found.persistent, found.permanent, found.feasible) == (0.6, 0.6, 0.6, 0)


@pytest.mark.slow
def test_after_a_fit_all_three_are_sure_to_persist(two_consumers):
    fit = je.fit(two_consumers, je.simulate_counts(two_consumers, np.arange(60), sigma=0.05))
    found = fit.stability(draws=200)
    assert min(found.invasion["B"], found.persistent) > 0.95
    point = fit.tipping_point("dB", (0.21, 0.6), cycles=True, draws=20)
    assert set(point.kinds) == {"transcritical"} and np.median(point.values) == approx(0.4044, abs=0.01)


def residents(R, A):
    return [R * (1 - R / 5) - R * A / (1 + R), A * (R / (1 + R) - 0.5)]


@pytest.mark.slow
def test_a_staged_invader():
    def rates(R, A, J, B):
        return [*residents(R, A), 0.3 * R * B - 0.6 * J, 0.5 * J - 0.3 * B]

    times = PERIOD * np.array([20, 30])
    run = solve_ivp(
        lambda t, y: rates(*y), [0, times[1]], [2, 1, 1, 1], "DOP853", times, rtol=1e-10, atol=1e-30
    )
    rate = np.log(run.y[3, 1] / run.y[3, 0]) / np.ptp(times)
    model = je.ODE(
        lambda t, n, p: [rates(*n)[0] - n.R * n.B, *rates(*n)[1:]], {"R": 2, "A": 1, "J": 1, "B": 1}
    )
    assert on(je.invasion(model), "R", "A").rates == approx({"J": rate, "B": rate}, 1e-6)


@pytest.mark.slow
def test_an_invader_with_a_delay():
    def rates(t, n, past, p):
        R, A = residents(n.R, n.A)
        return [R - n.R * n.B, A, 0.2 * past.tau.R * past.tau.B - 0.26 * n.B]

    model = je.DDE(rates, {"R": 2, "A": 1, "B": 1e-80}, {"tau": 3}, ["tau"])
    run = je.simulate(model, PERIOD * np.array([0, 20, 30]), rtol=1e-10)
    rate = np.diff(run.log_values[1:, 2]) / (10 * PERIOD)
    assert on(je.invasion(model.replace(B_0=0.1)), "R", "A").rates["B"] == approx(rate[0], 1e-5)


def test_a_map_in_chaos():
    def step(t, n, p):
        return [n.x * jnp.exp(3 * (1 - n.x) - n.y), n.y * jnp.exp(0.7 * n.x**2 - 1 - n.y)]

    x, total = np.linspace(0.1, 2, 2000), 0
    for turn in range(1100):
        x = x * np.exp(3 * (1 - x))
        total += (turn >= 100) * (0.7 * x**2 - 1).mean() / 1000
    chaos = on(je.invasion(je.Map(step, {"x": 0.5, "y": 0.1})), "x")
    assert chaos.kind == "irregular" and abs(chaos.rates["y"] - total) < chaos.errors["y"] < 0.002


@pytest.mark.parametrize(("beta", "permanent"), [(1.1, True), (1.4, False)])
def test_rock_paper_scissors_is_permanent_as_may_and_leonard_say(beta, permanent):
    found = je.invasion(je.ODE(may_leonard, {"a": 0.3, "b": 0.2, "c": 0.1}, {"beta": beta}))
    assert found.permanent is permanent and {(1, 3), (3, 2), (2, 1)} <= set(found.graph)


def may_leonard(t, n, p):
    return n[:] * (1 - n[:] - 0.8 * jnp.roll(n[:], -1) - p.beta * jnp.roll(n[:], 1))


def test_growth_without_bound_is_an_outcome():
    survey = je.survey(je.models.holling_scavenger("equilibria"), starts=4)
    (reached,) = survey.attractors
    assert (reached.kind, survey.failed, survey.growth) == ("unbounded", 0, {"predator": approx(0.1)})
    assert reached.maximum == approx({"prey": 0, "predator": np.inf, "scavenger": 3})
    with pytest.raises(je.SolveError, match=r"predator grows without bound, at the rate 0\.1"):
        je.limit_cycle(survey.model)
    found = je.invasion(je.models.lotka_volterra())
    assert on(found, "prey").growth == approx({"prey": 0.55}) and found.permanent is None


def test_every_draw_of_a_map_is_seen_to_grow_without_bound(draws):
    model = je.models.nicholson_bailey()
    with warnings.catch_warnings(action="ignore", category=je.JaxecoWarning):
        found = outlook(model, draws(model, 20, 0.05), 0.9)
    assert (found.permanent, found.persistent) == (None, 0)


def power(t, n, p):
    return [p.r * n.x**p.k]


@pytest.mark.parametrize(("k", "rate"), [(0, 0), (1, 0.3), (2, np.inf)])
def test_growth_may_be_slower_or_faster_than_exponential(k, rate):
    assert je.survey(je.ODE(power, {"x": 1}, {"r": 0.3, "k": k}, scale="natural"), starts=2).growth == {
        "x": approx(rate)
    }


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "rate"), [(1, 1), (1.5, np.inf)])
def test_mutualists_that_grow_ever_stiffer_are_not_called_permanent(strength, rate):
    model = je.ODE(lambda t, n, p: n[:] * (1 - n[:] + p.a * n[:][::-1]), {"x": 1, "y": 2}, {"a": strength})
    assert je.survey(model, starts=4).growth == approx({"x": rate, "y": rate}, 1e-3)
    assert je.invasion(model).permanent is None


def test_a_species_that_immigrates_cannot_be_lost():
    model = je.ODE(lambda t, n, p: [1 - n.x], {"x": 2}, scale="natural")
    assert "No species can be absent" in str(je.invasion(model))
    assert outlook(model, np.tile(model.vector, (3, 1)), 0.9).permanent == 1
