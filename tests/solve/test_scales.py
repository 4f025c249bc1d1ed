"""Deep troughs, unlike units, and rates far apart."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxeco as je

TRACKING = je.ODE(
    lambda t, n, p: [p.r * n.x * (1 - n.y), p.fast * (n.x - n.y)], {"x": 0.1, "y": 0}, {"r": 0.8, "fast": 1e7}
)


def logistic(r, t):
    return 1 / (1 + 9 * np.exp(-r * t))


def test_an_epidemic_returns_from_a_deep_trough_on_time():
    mu = 1 / (70 * 365)

    def rates(s, e, i):
        return [mu * (1 - s) - 0.4 * s * i, 0.4 * s * i - (1 / 14 + mu) * e, e / 14 - (1 / 7 + mu) * i]

    times, start = np.arange(0, 65 * 365, 5.0), {"S": 0.998, "E": 0.001, "I": 0.001}
    infected = je.simulate(je.ODE(lambda t, n, p: rates(*n[:]), start), times)["I"]
    logs = solve_ivp(
        lambda t, x: rates(*np.exp(x)) / np.exp(x),
        times[[0, -1]],
        np.log([*start.values()]),
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-11,
    )
    np.testing.assert_allclose(np.log(infected), logs.y[2], atol=0.01)
    assert times[1000 + infected[1000:].argmax()] / 365 == pytest.approx(59.0, abs=0.06)
    assert infected.min() == pytest.approx(4e-85, rel=0.1, abs=0)


@pytest.mark.parametrize("unit", [1e-16, 1, 1e12])
def test_a_state_that_starts_at_zero_is_right_in_any_unit(unit):
    def rates(t, n, p):
        return [0.5 * n.cells * (1 - n.cells / 1e9), p.unit * n.cells - 5 * n.signal]

    run = je.simulate(je.ODE(rates, {"cells": 1e7, "signal": 0}, {"unit": unit}), [0, 48])
    assert run["signal"][-1] / unit == pytest.approx(2e8, rel=1e-5)


def test_a_long_chain_of_empty_stages_fills_as_poisson_says():
    model = je.ODE(lambda t, n, p: jnp.append(0, n[:-1]) - n[:], {f"s{i}": float(i == 0) for i in range(12)})
    run = je.simulate(model, [0, 0.01, 5])
    np.testing.assert_allclose(run.values[1:], stats.poisson.pmf(range(12), [[0.01], [5]]), rtol=1e-4)


def test_a_saturating_loss_survives_on_the_way_to_extinction():
    def rates(t, n, p):
        return [3 * n.x * (1 - n.x) - n.x * n.y - 0.9 * (1 - jnp.exp(-5 * n.x)), n.y * (3 * n.x - 1)]

    run = je.simulate(je.ODE(rates, {"x": 0.35, "y": 0.35}), [0, 90, 100])
    assert run.values[-1].max() < 1e-30
    np.testing.assert_allclose(np.diff(run.log_values[1:], axis=0)[0] / 10, [3 - 4.5, -1], rtol=1e-6)


def test_a_stage_that_is_too_rare_to_follow_is_named():
    model = je.ODE(lambda t, n, p: [n.b - 9 * n.a, n.a - 9 * n.b], {"a": 1, "b": 1})
    with pytest.warns(je.JaxecoWarning, match="counts as extinct"):
        je.simulate(model, [0, 100])


@pytest.mark.slow
def test_the_default_solver_turns_implicit_for_a_stiff_run_and_its_gradient():
    assert je.simulate(TRACKING, [0, 5])["y"][-1] == pytest.approx(logistic(0.8, 5), rel=1e-5)
    slope = jax.grad(lambda r: je.simulate(TRACKING.replace(r=r), [0, 5])["x"][-1])(0.8)
    assert slope == pytest.approx(5 * logistic(0.8, 5) * (1 - logistic(0.8, 5)), rel=1e-4)


@pytest.mark.slow
def test_only_the_stiff_runs_of_a_batch_turn_implicit():
    rates = np.linspace(0.5, 1, 24)
    values = {"r": rates, "fast": np.resize([1e7, 1e9, 1e4], 24)}
    runs = je.simulate_batch(TRACKING, [0, 5], values, reduce=lambda run: run["x"][-1])
    np.testing.assert_allclose(runs.values, logistic(rates, 5), rtol=1e-3)


def test_a_gradient_of_a_failed_run_says_so():
    exploding = je.ODE(lambda t, n, p: [p.r * n.x**2], {"x": 1}, {"r": 1})
    with pytest.warns(je.JaxecoWarning, match="derivatives mean nothing"):
        jax.grad(lambda r: je.simulate(exploding.replace(r=r), [0, 2])["x"][-1])(1.0)
    with pytest.raises(je.SolveError, match="x grew without bound"):
        je.simulate(exploding, [0, 2])


def test_a_second_opinion_finds_a_smooth_pulse_that_was_stepped_over():
    model = je.ODE(
        lambda t, n, p: [-n.x * jnp.exp(-(((t - 4.321) / p.width) ** 2)) / p.width],
        {"x": 1},
        {"width": 0.002},
    )
    with pytest.warns(je.JaxecoWarning, match=f"x = {np.exp(-np.sqrt(np.pi)):.5f}"[:-1]):
        je.simulate(model, [0, 10], check=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        je.simulate(model.replace(width=1), [0, 10], check=True)


def test_derivatives_stay_right_while_a_fast_process_limits_the_steps():
    model = TRACKING.replace(fast=2000).with_events([je.Event("r", multiply={"x": 0.5})])

    def last(values, **options):
        return je.simulate(model.replace(**values), [0, 6], **options)["y"][-1]

    found = jax.grad(last)({"r": 0.8, "fast": 2000.0})
    above, below = (last({"r": 0.8 + step}, rtol=1e-11) for step in (1e-4, -1e-4))
    assert found["r"] == pytest.approx((above - below) / 2e-4, rel=1e-3) and abs(2000 * found["fast"]) < 1e-3
