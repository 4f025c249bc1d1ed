"""`solver=` with diffrax's solvers, wherever the option exists."""

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je

LOGISTIC, TIMES = je.models.logistic(), np.array([0, 0.3, 2.5, 7, 20])
EXACT = 100 / (1 + 9 * np.exp(-0.5 * TIMES))


class Counting(diffrax.Bosh3):
    """A solver of the user's own, which notes that it was used."""

    def step(self, *arguments, **options):
        USES.append(1)
        return super().step(*arguments, **options)


USES = []


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Dopri8(),
        "dopri5",
        "Heun",
        diffrax.Kvaerno4(),
        "KenCarp3",
        diffrax.HalfSolver(diffrax.Ralston()),
    ],
    ids=str,
)
def test_each_kind_of_solver_solves_an_ode_and_a_delay_equation(solver):
    np.testing.assert_allclose(
        je.simulate(LOGISTIC, TIMES, solver=solver, rtol=1e-8)["population"], EXACT, 2e-5
    )
    # By the method of steps, the log of Hutchinson's population is linear and then gains an exponential.
    run = je.simulate(
        je.models.hutchinson("stable"), [0, 0.4, 1.7], solver=solver, rtol=1e-8, history_size=2**14
    )
    np.testing.assert_allclose(np.log(run["population"] / 50), [0, 0.2, 1.2 - np.expm1(0.35)], atol=2e-5)


@pytest.mark.slow
def test_dopri8_gives_the_published_delay_run_and_its_derivatives():
    model, times = je.models.delayed_scavenger(), np.linspace(0, 100, 201)
    runs = [je.simulate(model, times, solver=solver).values for solver in ("explicit", diffrax.Dopri8())]
    np.testing.assert_allclose(*runs, atol=1e-6, rtol=0)

    def end(delays):
        changed = model.replace(tau1=delays[0], tau2=delays[1])
        return je.simulate(changed, [0, 100], rtol=1e-9, solver=diffrax.Dopri8()).values[-1]

    slopes = jax.jacrev(end)(np.array([1.7, 1.13])).T
    np.testing.assert_allclose(slopes, [[0.0131952, 1.0232703, 0.3054636], [0, 0, 0.0112266]], atol=1e-6)


def felt_crowding(t, n, past, p):
    return {"grazer": n.grazer * (1 - past.tau.felt / 100), "felt": 1e6 * (n.grazer - n.felt)}


def by_radau(tau, times):
    """SciPy's implicit method, one delay at a time."""
    pieces, state = [], [50, 20]

    def rates(t, y):
        return [y[0] * (1 - (pieces[-1](t - tau)[1] if pieces else 20) / 100), 1e6 * (y[0] - y[1])]

    for start in np.arange(0, times[-1] + 1e-9, tau):
        options = {"rtol": 1e-10, "atol": 1e-10, "max_step": 0.02, "dense_output": True}
        solved = solve_ivp(rates, (start, start + tau), state, "Radau", **options)
        pieces, state = [*pieces, solved.sol], solved.y[:, -1]
    return np.array([pieces[int(t / tau)](t) for t in times])


@pytest.mark.slow
def test_a_stiff_delay_equation_and_its_derivative_by_the_delay():
    model, times = je.DDE(felt_crowding, {"grazer": 50, "felt": 20}, {"tau": 1.8}, ["tau"]), np.arange(11.0)
    for solver in ("explicit", diffrax.Kvaerno5()):
        np.testing.assert_allclose(
            je.simulate(model, times, solver=solver).values, by_radau(1.8, times), 2e-5
        )
    slopes = je.sensitivity(model, times, solver="stiff", rtol=1e-7).derivatives["tau"][-1]
    np.testing.assert_allclose(slopes, (by_radau(1.8001, times) - by_radau(1.7999, times))[-1] / 2e-4, 1e-4)


@pytest.mark.slow
def test_a_stiff_run_has_its_derivative():
    """A fast stage that follows a slow decay, with rates a million times apart."""
    model = je.ODE(lambda t, n, p: [-p.k * n.a, 1e6 * (n.a - n.b)], {"a": 1, "b": 0}, {"k": 0.3})
    slope = jax.grad(lambda k: je.simulate(model.replace(k=k), [0, 10], solver="stiff")["b"][-1])(0.3)
    assert slope == pytest.approx(-10 * np.exp(-3), rel=1e-4)


def test_random_delays_with_an_event_match_the_default_solver():
    """Delays far shorter than a step make it read its own solution."""
    rng = np.random.default_rng(0)
    model = je.models.hutchinson().with_events([je.Event(2.2, add={"population": 30})])
    values = {"tau": np.append(10 ** rng.uniform(-3, 0.3, 20), 0), "r": rng.uniform(0.2, 1.2, 21)}
    expected = je.simulate_batch(model, TIMES, values, rtol=1e-11)
    for solver in ("Dopri8", "Kvaerno5"):
        runs = je.simulate_batch(model, TIMES, values, rtol=1e-8, solver=solver)
        np.testing.assert_allclose(runs.values, expected.values, rtol=2e-6)


def noisy_likelihood(**options):
    counts = je.Counts(TIMES, {"population": EXACT * [1, 1.1, 0.8, 1.2, 1]}, np.repeat("all", 5))
    likelihood = je.Likelihood(LOGISTIC, counts, process_noise=True, **options)
    return jax.value_and_grad(lambda r: likelihood(r=r, sigma_population=0.1, process_population=0.2))(0.5)


@pytest.mark.parametrize(
    "work",
    [
        lambda **solver: je.simulate_batch(LOGISTIC, TIMES, {"r": [0.5, 1]}, **solver).values,
        lambda **solver: je.simulate(LOGISTIC, TIMES[:3], process_noise=1e-5, **solver).values,
        lambda **solver: je.sensitivity(LOGISTIC, TIMES, **solver).derivatives["r"],
        lambda **solver: je.limit_cycle(je.models.rosenzweig_macarthur(), **solver).period,
        noisy_likelihood,
    ],
    ids=["batch", "noisy run", "sensitivity", "cycle", "filter"],
)
def test_the_chosen_solver_does_the_work(work):
    USES.clear()
    np.testing.assert_allclose(work(solver=Counting()), work(), rtol=1e-4)
    assert USES


@pytest.mark.slow
def test_two_solvers_take_their_own_steps_along_one_brownian_path():
    first, second = (
        je.simulate_batch(LOGISTIC, TIMES, {"r": np.full(2000, 0.5)}, process_noise=0.1, **solver).values[
            :, 1:
        ]
        for solver in ({}, {"solver": "Bosh3"})
    )
    apart, spread = np.log(first / second), np.log(first).std(0)
    assert (apart.std(0) < 0.3 * spread).all() and (np.abs(apart.mean(0)) < 0.02 * spread).all()
    np.testing.assert_allclose(np.log(second).std(0), spread, rtol=0.03)


@pytest.mark.parametrize("name", ["logistic", "hutchinson"])
def test_an_implicit_solver_works_in_float32(name):
    model, values = getattr(je.models, name)(), {"r": [0.5, 1]}
    runs = je.simulate_batch(model, TIMES[:4], values, solver="stiff", precision="float32")
    np.testing.assert_allclose(runs.values, je.simulate_batch(model, TIMES[:4], values).values, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
@pytest.mark.parametrize(
    ("solver", "saved"), [(diffrax.Dopri5(), diffrax.Dopri5()), (Counting(), "explicit")]
)
@pytest.mark.slow
def test_a_saved_fit_keeps_its_solver_or_says_that_it_cannot(solver, saved, tmp_path):
    fit = je.fit(LOGISTIC, je.simulate_counts(LOGISTIC, range(12)), solver=solver, starts=2)
    fit.save(tmp_path / "fit.nc")
    loaded = je.load(tmp_path / "fit.nc")
    assert loaded._study.packed.settings.solver == saved and loaded.estimates == fit.estimates
    assert any("solver of your own" in note for note in loaded.notes) == (saved == "explicit")


def test_a_sweep_resumes_only_with_the_same_solver(tmp_path):
    for solver in ("Dopri5", diffrax.Dopri5()):
        runs = je.sweep(LOGISTIC, TIMES, {"r": [0.5]}, tmp_path, solver=solver)
        np.testing.assert_allclose(runs["population"][0], EXACT, rtol=1e-5)
    with pytest.raises(je.DataError, match="differs in: settings"):
        je.sweep(LOGISTIC, TIMES, {"r": [0.5]}, tmp_path, solver="Dopri8")


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("Dopri9", "Did you mean 'Dopri[58]'.*Tsit5"),
        (diffrax.Dopri8, r"Call it: solver=diffrax.Dopri8\(\)"),
        (diffrax.Euler(), "does not estimate its error"),
        ("ShARK", "another form"),
        (diffrax.ReversibleHeun(), "unstable"),
        (None, "or a diffrax solver"),
    ],
)
def test_an_unsuitable_solver_is_refused(solver, words):
    with pytest.raises(je.ModelError, match=words):
        je.simulate(LOGISTIC, TIMES, solver=solver)


def test_a_first_order_solver_is_warned_of():
    with pytest.warns(je.JaxecoWarning, match="first order"):
        je.simulate(LOGISTIC, TIMES, solver=diffrax.HalfSolver(diffrax.Euler()))


@pytest.mark.parametrize(
    "arguments",
    [
        ("simulate", "logistic"),
        ("analyse", "logistic", "--cycle"),
        ("sensitivity", "logistic", "--until", 5),
        ("bifurcate", "logistic", "--vary", "r=0.5:1", "--orbits", "--size", 2),
    ],
    ids=lambda arguments: arguments[0],
)
def test_commands_take_a_solver_by_name(command, arguments):
    assert command(*arguments, "--solver", "dopri5").code == 0
    refused = command(*arguments, "--solver", "Euler")
    assert refused.code == 1 and "does not estimate its error" in refused.err
