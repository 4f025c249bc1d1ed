import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxeco as je


def linear(t, n, p):
    return {"x": p.a * n.x + p.b}


MODEL = je.Map(linear, {"x": 1}, {"a": 1.5, "b": 0}, step_length=2)


def test_uneven_times_and_derivatives():
    times = [10, 12, 12, 20]
    np.testing.assert_allclose(je.simulate(MODEL, times)["x"], 1.5 ** np.array([0, 1, 1, 5]))

    def end(a):
        return je.simulate(MODEL.replace(a=a), times)["x"][-1]

    assert jax.grad(end)(1.5) == pytest.approx(5 * 1.5**4)
    assert jax.hessian(end)(1.5) == pytest.approx(20 * 1.5**3)


def test_a_time_between_steps_is_named():
    with pytest.raises(je.ModelError, match=r"13 falls between.*step_length"):
        je.simulate(MODEL, [10, 13])
    assert (
        jax.jit(lambda times: je.simulate(MODEL, times).status)(np.array([10, 13.0])) == je.Status.BAD_TIMES
    )


@pytest.mark.parametrize(
    ("change", "words"), [({"b": -0.6}, "step 5 .*negative"), ({"a": 1e100}, "step 4 .*overflow")]
)
def test_a_lost_orbit_says_at_which_step(change, words):
    with pytest.raises(je.SolveError, match=words):
        je.simulate(MODEL.replace(**change), [0, 2, 4, 40])


def test_events_follow_the_census_and_covariates_drive_the_step():
    model = je.Map(
        linear,
        {"x": 1},
        {"a": 2},
        covariates={"b": ([0, 1, 2], [0, 10, 100])},
        events=[je.Event(1, multiply={"x": 0.5})],
    )
    assert je.simulate(model, [0, 1, 2, 3])["x"].tolist() == [1, 2, 12, 124]


def test_the_risk_after_one_noisy_step_is_the_normal_tail():
    risk = je.extinction_risk(MODEL, [0, 2], 1.0, process_noise=0.4, runs=20_000)
    assert risk.probability["x"][-1] == pytest.approx(norm.cdf(-np.log(1.5) / 0.4), abs=0.01)


def test_noise_on_a_gompertz_ode_is_an_ornstein_uhlenbeck_process():
    model = je.ODE(lambda t, n, p: {"x": -p.r * n.x * jax.numpy.log(n.x)}, {"x": np.e}, {"r": 2.0})
    times = np.array([0, 0.25, 3])
    logs = je.simulate_batch(model, times, {"r": np.full(4000, 2.0)}, process_noise=0.3).log_values[..., 0]
    np.testing.assert_allclose(logs.mean(0), np.exp(-2 * times), atol=0.01)
    np.testing.assert_allclose(logs.var(0), 0.09 / 4 * (1 - np.exp(-4 * times)), rtol=0.08, atol=1e-12)
