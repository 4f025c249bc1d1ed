"""Random runs resolve what plain ones do: seasons, thresholds, crossings, whole counts and short delays."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxeco as je
from jaxeco.random import binomial, flow, poisson
from jaxeco.solve.chance.environment import checked_environment


def last_of(model, times, count, **options):
    first = model.species[0]
    copies = {f"{first}_0": np.full(count, model.initial[first])}
    return je.simulate_batch(model, times, copies, **options).values[:, -1]


def is_near(share, exact, count):
    return abs(share - exact) < 4 * np.sqrt(exact * (1 - exact) / count)


def test_flows_follow_a_smooth_season_with_no_period_and_any_times():
    def rates(t, n, p):
        return [flow(0.05 * (1 + jnp.cos(2 * jnp.pi * t)) * n.x) - flow(0.05 * n.x)]

    last = last_of(je.ODE(rates, {"x": 1000}), [0, 100], 300)[:, 0]
    assert last.mean() == pytest.approx(1000, abs=4 * stats.sem(last)) and last.std() == pytest.approx(
        100, rel=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("date", [lambda t: t % 1, lambda t: t - jnp.floor(t), lambda t: t])
def test_a_brief_smooth_pulse_is_found_however_its_date_is_written(date):
    def births(t):
        return 0.2 * jnp.exp(200 * (jnp.cos(2 * jnp.pi * (date(t) - 0.5)) - 1)) / special.i0e(200)

    counts = je.ODE(lambda t, n, p: [flow(births(t) * n.x) - flow(0.2 * n.x)], {"x": 1e6})
    assert last_of(counts, [0, 60], 60).mean() == pytest.approx(1e6, rel=0.003)
    for noise in (None, 1e-9):
        assert je.simulate(counts.skeleton(), [0, 60], process_noise=noise)["x"][-1] == pytest.approx(
            1e6, rel=1e-3
        )


@pytest.mark.slow
def test_extinction_in_a_switched_season_is_kendalls():
    opening = np.arcsin(0.9) / (2 * np.pi)
    birth = 0.1 / (0.5 - 2 * opening)

    def rates(t, n, p):
        return [flow(jnp.where(jnp.sin(2 * jnp.pi * t) > 0.9, birth, 0) * n.x) - flow(0.1 * n.x)]

    t = np.linspace(0, 1, 20_001)
    decline = 0.1 * t - birth * np.clip(t - opening, 0, 0.5 - 2 * opening)
    deaths = 30 * integrate.trapezoid(0.1 * np.exp(decline), t)
    exact = (deaths / (1 + deaths)) ** 10
    risk = je.extinction_risk(je.ODE(rates, {"x": 10}), [0, 30]).probability["x"][-1]
    assert exact == pytest.approx(0.053, abs=5e-4) and is_near(risk, exact, 4000)


def harvested(n, crowd):
    return [n.x * (1 - crowd / 100 - 10 * (n.x > 60))]


def test_a_noisy_delay_slides_along_its_threshold():
    model = je.DDE(lambda t, n, past, p: harvested(n, past.tau.x), {"x": 20}, {"tau": 1}, ["tau"])
    np.testing.assert_allclose(je.simulate(model, [0, 5, 20], process_noise=1e-9)["x"][1:], 60, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.05, 0.3])
def test_noise_at_a_threshold_gives_the_stationary_distribution(sd):
    last = last_of(je.ODE(lambda t, n, p: harvested(n, n.x), {"x": 60}), [0, 8], 2000, process_noise=sd)[:, 0]
    logs = np.linspace(0, 5, 500_001)
    potential = logs - np.exp(logs) / 100 - 10 * np.maximum(logs - np.log(60), 0)
    density = special.softmax(2 * potential / sd**2)
    assert last.mean() == pytest.approx(density @ np.exp(logs), abs=4 * stats.sem(last) + 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ode", "dde"])
def test_particles_with_little_noise_give_the_plain_likelihood(kind):
    model = je.ODE(lambda t, n, p: harvested(n, n.x), {"x": 20}) if kind == "ode" else two_delays()
    times = np.linspace(0, 12 if kind == "ode" else 150, 13)
    counts = je.simulate_counts(model, times, sigma=0.1)
    held = {"fixed": {**dict.fromkeys([*model.params, "x_0"]), "sigma_x": 0.1}}
    exact = stats.lognorm.logpdf(counts["x"], 0.1, scale=je.simulate(model, times)["x"]).sum()
    found = je.Likelihood(model, counts, process_noise=True, particles=100, **held)(process_x=1e-9)
    assert found == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_an_event_counts_crossings_between_steps():
    ending = je.Event(when=lambda t, n, p: 50 - n.x, multiply={"x": 0})
    model = je.ODE(lambda t, n, p: [0 * n.x], {"x": 100}, events=[ending])
    risk = je.extinction_risk(model, [0, 10], process_noise=0.2, runs=10_000).probability["x"][-1]
    assert is_near(risk, 2 * stats.norm.cdf(-np.log(2) / (0.2 * np.sqrt(10))), 10_000)


@pytest.mark.slow
def test_leaps_do_not_stride_over_a_level():
    """A walk of single births and deaths from 200 reaches 149 with the gambler's chance."""
    model = je.ODE(lambda t, n, p: [flow(1.01 * n.x) - flow(n.x)], {"x": 200})
    risk = je.extinction_risk(model, [0, 300], 150, between=True, runs=1500).probability["x"][-1]
    assert is_near(risk, 1.01**-51, 1500)


def test_whole_counts_stay_whole_under_environmental_noise():
    model = je.Map(lambda t, n, p: [poisson(0.2 * n.x) + binomial(n.x, 0.9)], {"x": 2})
    lost = 0
    for _ in range(20):
        lost = np.exp(0.2 * (lost - 1)) * (0.1 + 0.9 * lost)
    risk = je.extinction_risk(model, range(21), process_noise=1e-6, runs=20_000).probability["x"][-1]
    assert is_near(risk, lost**2, 20_000)

    def stages(t, n, p):
        return {"young": poisson(0.6 * n.old), "old": n.young + binomial(n.old, 0.4), "food": n.food}

    last = last_of(je.Map(stages, {"young": 3, "old": 5, "food": 10}), [0, 1], 20_000, process_noise=0.3)
    assert (last[:, :2] % 1 == 0).all() and (last[:, 2] % 1 != 0).all()
    np.testing.assert_allclose(last.mean(0), np.array([3, 5, 10]) * np.exp(0.045), rtol=0.02)


def two_delays(scale=1, mark=lambda rate: rate):
    def rates(t, n, past, p):
        return [mark(1.5 * n.x) - mark(n.x * (1.4 * past.short.x + 0.1 * past.long.x) / (100 * scale))]

    return je.DDE(rates, {"x": 20 * scale}, {"short": 1, "long": 100}, ["short", "long"])


def test_a_short_delay_beside_a_long_one():
    model, times = two_delays(), np.linspace(0, 300, 31)
    plain = je.simulate(model, times).values
    np.testing.assert_allclose(je.simulate(model, times, process_noise=1e-9).values, plain, rtol=1e-4)


@pytest.mark.slow
def test_very_many_individuals_follow_both_delays_and_a_threshold():
    model, times = two_delays(1e10, flow), np.linspace(0, 150, 31)
    np.testing.assert_allclose(
        je.simulate(model, times).values, je.simulate(model.skeleton(), times).values, rtol=0.01
    )
    sliding = je.ODE(lambda t, n, p: [flow(n.x) - flow(3 * n.x * (n.x > 6e9))], {"x": 2e9})
    np.testing.assert_allclose(je.simulate(sliding, [0, 2, 5])["x"][1:], 6e9, rtol=0.005)


def test_an_event_that_noise_would_fire_without_end_is_warned_of():
    cull = je.Event(when=lambda t, n, p: n.prey - 200, multiply={"predator": 0.9})
    model = je.models.lotka_volterra().with_events([cull])
    with pytest.warns(je.JaxecoWarning, match="waits on prey"):
        checked_environment(model, 0.1, None)
    assert checked_environment(model, {"predator": 0.1}, None)
