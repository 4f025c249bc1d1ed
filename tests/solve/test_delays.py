import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxeco as je


def decay(t, n, past, p):
    return {"x": -p.a * past.tau.x}


LINEAR = je.DDE(
    decay,
    {"x": 1},
    {"a": 1, "tau": 1, "before": 1},
    ["tau"],
    history=lambda t, p: {"x": p.before},
    scale="signed",
)
TIMES = np.array([0, 0.7, 2.2, 4.1])


def by_steps(t, a, tau, before, start):
    """The method of steps in closed form: a constant history, plus the response to the jump at 0."""

    def series(shift):
        k = np.arange(1, 45)
        return ((-a * jnp.maximum(t[:, None] - (k - shift) * tau, 0)) ** k / special.factorial(k)).sum(1)

    return before * (1 + series(1)) + (start - before) * (1 + series(0))


@pytest.mark.parametrize("tau", [1.0, 0.37, 0.013, 1e-9, 0.0, 50.0])
def test_any_delay_matches_the_method_of_steps(tau):
    run = je.simulate(LINEAR.replace(tau=tau, before=2), TIMES, rtol=1e-10)
    np.testing.assert_allclose(run["x"], by_steps(TIMES, 1, tau, 2, 1), atol=2e-9)


def test_derivatives_are_right_in_both_modes_across_a_jump_in_the_history():
    def run(x):
        return je.simulate(LINEAR.replace(a=x[0], tau=x[1], before=x[2], x_0=x[3]), TIMES, rtol=1e-10)["x"][
            1:
        ]

    both = jax.jit(lambda x: (jax.jacfwd(run)(x), jax.jacrev(run)(x)))
    exact = jax.jit(jax.jacfwd(lambda x: by_steps(TIMES[1:], *x)))
    for point in np.array([[1, 1, 2, 1], [0.8, 0.02, 0.5, 1], [1, 0, 2, 1], [1, 9, 2, 1]]):
        for found in both(point):
            np.testing.assert_allclose(found, exact(point), atol=1e-6)


@pytest.mark.slow
def test_the_published_system_and_its_derivatives_by_both_delays():
    model = je.models.delayed_scavenger()

    def end(delays):
        return je.simulate(model.replace(tau1=delays[0], tau2=delays[1]), [0, 100], rtol=1e-10).values[-1]

    delays = np.array([1.7, 1.13])
    np.testing.assert_allclose(end(delays), [0.1412974125, 0.8945225629, 0.3482042404], atol=1e-7, rtol=0)
    for found in jax.jit(lambda x: (jax.jacfwd(end)(x), jax.jacrev(end)(x)))(delays):
        np.testing.assert_allclose(
            found.T, [[0.0131952, 1.0232703, 0.3054636], [0, 0, 0.0112266]], atol=1e-5, rtol=0
        )


def test_a_small_buffer_is_an_error_and_a_sufficient_one_wraps_around():
    times, model = [0, 200.0], LINEAR.replace(a=np.pi / 2)
    with pytest.raises(je.SolveError, match="history_size"):
        je.simulate(model, times, rtol=1e-12, history_size=16)
    small = je.simulate(model, times, rtol=1e-5, history_size=16)
    # At a = pi/2 only a cycle of period 4 remains. The transform's residue at s = i a is i / (1 + i a).
    assert small["x"][-1] == pytest.approx(2 * (1j / (1 + 1j * np.pi / 2)).real, abs=2e-3)


def test_a_tabulated_history_and_an_event():
    model = je.DDE(
        decay, {"x": 1}, {"a": 1, "tau": 1}, ["tau"], history={"x": ([9, 9.5, 10], [0, 1, 1])}, scale="signed"
    )
    model = model.with_events([je.Event(10.25, add={"x": 2})])
    at_one = 1 - 0.75 + 2
    # From 11 on, the rate is minus the solution one unit earlier: 1 - s^2, then 2 more after the event.
    at_end = at_one - (0.5 - 0.5**3 / 3 + 2 * 0.25)
    np.testing.assert_allclose(
        je.simulate(model, [10, 11, 11.5], rtol=1e-10)["x"], [1, at_one, at_end], rtol=1e-9
    )
    with pytest.raises(je.SolveError, match="does not cover"):
        je.simulate(model.replace(tau=2), [10, 11, 11.5])


def test_a_constant_history_matches_the_method_of_steps_for_random_delays():
    model = je.DDE(decay, {"x": 1}, {"a": 1, "tau": 1}, ["tau"], scale="signed")
    rng = np.random.default_rng(0)
    for a, tau in zip(rng.uniform(0.2, 1.5, 30), 10 ** rng.uniform(-2.5, 0.3, 30), strict=True):
        for rtol in (1e-6, 1e-10):
            run = je.simulate(model.replace(a=a, tau=tau), TIMES, rtol=rtol)
            np.testing.assert_allclose(run["x"], by_steps(TIMES, a, tau, 1, 1), atol=5 * rtol, rtol=0)


def test_runs_under_vmap_equal_the_same_runs_alone_and_fail_alone():
    model = LINEAR.replace(before=2).with_events([je.Event(1.5, add={"x": 1})])
    delays = np.array([[0.0, 0.02, 0.37], [1.0, -1.0, 9.0]])

    def run(tau):
        return je.simulate(model.replace(tau=tau), TIMES, rtol=1e-10)

    runs = jax.vmap(jax.vmap(run))(delays)
    np.testing.assert_array_equal(runs.ok, delays >= 0)
    for tau, found in zip(delays[delays >= 0], runs["x"][delays >= 0], strict=True):
        kick = np.where(TIMES > 1.5, by_steps(TIMES - 1.5, 1, tau, 0, 1), 0)
        np.testing.assert_allclose(found, by_steps(TIMES, 1, tau, 2, 1) + kick, atol=1e-8)


def test_many_stops_are_ordered_as_few_are():
    times = np.linspace(0.05, 4, 40)
    model = LINEAR.with_events([je.Event(time, add={"x": 0.1}) for time in times])
    kicks = sum(np.where(time < TIMES, by_steps(TIMES - time, 1, 1, 0, 0.1), 0) for time in times)
    run = je.simulate(model, TIMES, rtol=1e-10)
    np.testing.assert_allclose(run["x"], by_steps(TIMES, 1, 1, 1, 1) + kicks, atol=1e-8)


def test_an_absent_species_stays_absent_and_a_dying_one_keeps_its_logarithm():
    def rates(t, n, past, p):
        return {"absent": n.absent * (9 + past.tau.absent), "dying": -n.dying * (9 + past.tau.absent)}

    run = je.simulate(je.DDE(rates, {"absent": 0, "dying": 1}, {"tau": 1}, ["tau"]), [0, 500])
    np.testing.assert_array_equal(run.values[-1], [0, 0])
    assert run.log_values[-1, 1] == pytest.approx(-4500)
