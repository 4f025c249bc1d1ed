import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je

TIMES = 1900 + np.array([0, 0.1, 0.1, 2.5, 7, 20])
LOGISTIC = je.models.logistic()


def logistic(r, k, start):
    return k / (1 + (k / start - 1) * jnp.exp(-r * (TIMES - 1900)))


def test_random_logistic_curves_match_the_closed_form_without_recompiling(compilations):
    rng = np.random.default_rng(0)
    cases = [
        (r, k, start, logistic(r, k, start))
        for r, k, start in np.exp(rng.normal([0, 3, 2], [1, 8, 2], (20, 3)))
    ]
    cases = [case for case in cases if case[2] < 1e3 * case[1]]
    je.simulate(LOGISTIC, TIMES)
    compilations.clear()
    for r, k, start, exact in cases:
        run = je.simulate(LOGISTIC.replace(r=r, K=k, population_0=start), TIMES, rtol=1e-9)
        np.testing.assert_allclose(run["population"], exact, rtol=1e-7)
        assert run.ok and run.status == je.Status.OK
    assert not compilations


def test_every_transform_works_through_replace_and_simulate():
    def numeric(x):
        return je.simulate(LOGISTIC.replace(r=x[0], K=x[1], population_0=x[2]), TIMES, rtol=1e-10)[
            "population"
        ][4]

    def everything(function):
        return jax.jit(jax.vmap(lambda x: (jax.value_and_grad(function)(x), jax.hessian(function)(x))))

    # The second start is an equilibrium, where steps that suit the run are far too long for its derivatives.
    points = np.array([[0.5, 100, 10], [1.5, 100, 100]])
    found, exact = everything(numeric)(points), everything(lambda x: logistic(*x)[4])(points)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-9)


def mixed(t, n, p):
    return {
        "fed": p.feed * n.absent - n.fed,
        "absent": p.r * n.absent,
        "dying": -1000 * n.dying,
        "arriving": 2 - n.arriving,
    }


MIXED = je.ODE(mixed, {"fed": 0, "absent": 0, "dying": 1, "arriving": 0}, {"feed": 1, "r": 300})


def test_absent_stays_zero_rare_stays_accurate_and_immigrants_arrive():
    run = je.simulate(MIXED, [0, 5], rtol=1e-9)
    assert run["absent"][1] == run["fed"][1] == 0
    assert run.log_values[1, 2] == pytest.approx(-5000)
    assert run["arriving"][1] == pytest.approx(2 * (1 - np.exp(-5)), rel=1e-8)


def explosive(t, n, p):
    return {"x": p.r * n.x**2}


def test_a_failure_raises_outside_a_transform_and_is_flagged_inside():
    model = je.ODE(explosive, {"x": 1}, {"r": 0.5})
    with pytest.raises(je.SolveError, match=r"(?s)t = (2|1\.9999).*State: x = .*r = 0\.5"):
        je.simulate(model, [0, 1, 3])
    run = jax.jit(lambda model: je.simulate(model, [0, 1, 3]))(model)
    assert not run.ok and run.status != 0
    np.testing.assert_allclose(run["x"], [1, 2, np.nan], rtol=1e-5)


def robertson(t, n, p):
    slow, fast = 0.04 * n.a - 1e4 * n.b * n.c, 3e7 * n.b**2
    return {"a": -slow, "b": slow - fast, "c": fast}


def test_a_stiff_model_is_solved_by_default_and_a_named_explicit_solver_points_to_the_cure():
    model, times = je.ODE(robertson, {"a": 1, "b": 0, "c": 0}), [0, 1, 1e4]
    with pytest.raises(je.SolveError, match='solver="stiff"'):
        je.simulate(model, times, solver="Tsit5")
    reference = solve_ivp(
        lambda t, y: model.evaluate(t, y), (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-14
    )
    np.testing.assert_allclose(je.simulate(model, times).values, reference.y.T, rtol=1e-4)


def driven(t, n, p):
    return {"x": n.x * (p.rain - p.hunt), "late": -0.1 * n.late}


DRIVEN = je.ODE(
    driven,
    {"x": 10, "late": 0},
    covariates={"rain": ([0, 2, 6], [0, 1, 0]), "hunt": ([0, 3, 6], [0, 0.5, 0.5])},
    interpolation={"hunt": "step"},
    events=[je.Event(4, multiply={"x": 0.5}), je.Event(2, add={"late": 3}), je.Event(4, add={"x": -1})],
)


@pytest.mark.parametrize("lean", [False, True])
def test_covariates_and_events_match_the_closed_form(lean):
    times = [0, 2, 4, 6]
    run = (
        je.simulate_batch(DRIVEN, times, {"x_0": [10]}, rtol=1e-9)
        if lean
        else je.simulate(DRIVEN, times, rtol=1e-9)
    )
    at_four = 10 * np.exp(1 + 1.5 - 0.5)
    np.testing.assert_allclose(
        run["x"].ravel(), [10, 10 * np.e, at_four, (at_four / 2 - 1) * np.exp(0.5 - 1)], rtol=1e-7
    )
    np.testing.assert_allclose(run["late"].ravel(), [0, 0, 3 * np.exp(-0.2), 3 * np.exp(-0.4)], rtol=1e-7)


def test_removing_more_than_there_is_fails():
    with pytest.raises(je.SolveError, match="t = 4: an abundance became negative"):
        je.simulate(DRIVEN.replace(x_0=0.01), [0, 2, 4, 6])


def test_a_pulse_in_time_is_not_stepped_over_or_ignored():
    def pulsed(t, n, p):
        return {"x": jnp.where((t > 50) & (t < 52), 1.0, 0.0)}

    model = je.ODE(pulsed, {"x": 1})
    assert je.simulate(model, np.arange(101))["x"][-1] == pytest.approx(3, rel=1e-3)
    assert je.simulate(model.replace(x_0=0), [0, 100])["x"][-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.simulate(LOGISTIC, 50), "list the output times"),
        (lambda: je.simulate(LOGISTIC, [3, 1]), "ascending"),
        (lambda: je.simulate(LOGISTIC, [0, 1], rtol=0), "rtol"),
        (lambda: je.simulate(LOGISTIC, [0, 1], solver="stif"), "Did you mean 'stiff'"),
        (lambda: je.simulate(je.models.logistic, [0, 1]), "Call it first"),
        (lambda: je.simulate(DRIVEN, [0, 7]), "rain is known from 0 to 6"),
    ],
)
def test_a_bad_request_is_named(call, words):
    with pytest.raises(je.ModelError, match=words):
        call()


def test_the_lean_loops_use_diffraxs_method():
    import diffrax

    from jaxeco.solve.loops import tsit5

    table = diffrax.Tsit5.tableau
    for ours, theirs in zip(
        (tsit5.NODES[1:], tsit5.ERROR, *tsit5.STAGES), (table.c, table.b_error, *table.a_lower), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
    piece = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7))
    for x in (0.1, 0.4, 0.8, 1.0):
        np.testing.assert_allclose(
            x ** np.arange(1, 5) @ np.array(tsit5.DENSE), piece.evaluate(x), atol=1e-13
        )
