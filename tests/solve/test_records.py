"""Recorded quantities and initial formulas along a run, against closed forms and conservation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

TIMES = np.array([0, 1, 2, 4, 7.0])


def dying(flow=lambda rate: rate, **options):
    def rates(t, n, p):
        return {"x": -je.record("deaths", flow(p.m * n.x))}

    return je.ODE(rates, {"x": 100}, {"m": 0.3}, **options)


def test_a_rate_and_its_sum_in_each_interval():
    alive = 100 * np.exp(-0.3 * TIMES)
    np.testing.assert_allclose(je.simulate(dying(), TIMES)["deaths"], 0.3 * alive, rtol=1e-6)
    summed = je.simulate(dying(), TIMES, per_interval=["deaths"])
    np.testing.assert_allclose(summed["deaths"], [0, *-np.diff(alive)], rtol=1e-6)
    assert list(pickle.loads(pickle.dumps(summed)).to_frame()) == ["time", "x", "deaths"]


def test_a_sum_has_its_gradient_and_passes_events():
    model = dying(events=[je.Event(2, multiply={"x": 0.5})])

    def last_sum(m):
        return je.simulate(model.replace(m=m), TIMES, per_interval=["deaths"])["deaths"][-1]

    def exact(m):
        return 50 * (jnp.exp(-4 * m) - jnp.exp(-7 * m))

    np.testing.assert_allclose(jax.value_and_grad(last_sum)(0.3), jax.value_and_grad(exact)(0.3), rtol=1e-5)


def test_a_record_may_read_the_past():
    model = je.DDE(lambda t, n, past, p: [je.record("births", past.tau.x)], {"x": 1}, {"tau": 1}, ["tau"])
    times = [0, 0.5, 1.5, 2]
    np.testing.assert_allclose(je.simulate(model, times)["births"], [1, 1, 1.5, 2], rtol=1e-6)
    summed = je.simulate(model, times, per_interval=["births"])["births"]
    np.testing.assert_allclose(summed, [0, 0.5, 1.125, 0.875], rtol=1e-6)


def test_the_sum_of_a_flow_is_what_really_occurred():
    run = je.simulate(dying(je.random.flow), TIMES, per_interval=["deaths"], seed=2)
    assert run["deaths"][1:].tolist() == (-np.diff(run["x"])).tolist() and run["deaths"].sum() > 50


def test_so_is_a_maps_draw_in_one_run_and_in_a_batch():
    def step(t, n, p):
        return [n.x - je.record("deaths", je.random.binomial(n.x, p.m))]

    model = je.Map(step, {"x": 500}, {"m": 0.2})
    run = je.simulate(model, np.arange(6), seed=1)
    assert run["deaths"][:-1].tolist() == (-np.diff(run["x"])).tolist()
    batch = je.simulate_batch(model, TIMES, {"m": [0.1, 0.2, 0.3]}, per_interval=["deaths"])
    assert batch["deaths"][:, 1:].tolist() == (-np.diff(batch["x"])).tolist()
    with pytest.raises(je.ModelError, match="per_interval"):
        je.simulate_batch(model, TIMES, {"m": [0.1, 0.2, 0.3]})["deaths"]


def test_each_run_of_a_batch_records_with_its_own_parameters():
    rates = np.array([0.1, 0.5])
    exact = 100 * rates[:, None] * np.exp(-rates[:, None] * TIMES)
    np.testing.assert_allclose(je.simulate_batch(dying(), TIMES, {"m": rates})["deaths"], exact, rtol=1e-5)
    last = je.simulate_batch(dying(), TIMES, {"m": rates}, reduce=lambda run: run["deaths"][-1])
    np.testing.assert_allclose(last.values, exact[:, -1], rtol=1e-5)


def test_an_initial_formula_follows_its_parameters_everywhere():
    model = je.Map(lambda t, n, p: [p.s * n.B], {"B": "K / 2"}, {"K": 80, "s": 0.5})
    assert [model.replace(K=10).initial["B"], model.replace(B_0=3).replace(K=10).initial["B"]] == [5, 3]
    assert je.simulate_batch(model, [0, 1], {"K": [4, 8]})["B"].tolist() == [[2, 1], [4, 2]]
    assert jax.grad(lambda K: je.simulate(model.replace(K=K), [0, 1])["B"][1])(6.0) == 0.25


@pytest.mark.parametrize(
    ("step", "initial", "words"),
    [
        (lambda t, n, p: [je.record("x", n.x)], 1, "already names"),
        (lambda t, n, p: [je.record("a", n.x) + je.record("a", p.K)], 1, "recorded twice"),
        (lambda t, n, p: [jax.jit(lambda x: je.record("a", x))(n.x)], 1, "record it outside"),
        (lambda t, n, p: [n.x], "k", "initial value of x"),
        (lambda t, n, p: [n.x], "2 * x_0", "circle"),
    ],
)
def test_bad_records_and_formulas_are_refused(step, initial, words):
    with pytest.raises(je.ModelError, match=words):
        je.Map(step, {"x": initial}, {"K": 2})
