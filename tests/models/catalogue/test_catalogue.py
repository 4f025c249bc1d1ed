import functools
import json
import pickle
import re

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.models._public import CATALOGUE
from jaxeco.models.descriptions import describe
from jaxeco.models.lookup import find_model, rebuild

exp = np.exp


def _refuge(x, y, z, a1, a2, b1, b2, m, e1, e2_ratio, p, q, k, d):
    F, G = a1 * (1 - m) * x / (1 + b1 * (1 - m) * x), a2 * y / (1 + b2 * y)
    return p * x * (1 - x / k) - F * z, q * y * (1 - y) - G * z, e1 * F * z + e2_ratio * a2 * G * z - d * z


def _holling(x, y, z, alpha1, alpha2, alpha3, beta1, beta2, beta3, theta1, theta2, theta3, theta4):
    return (
        x * (1 - alpha1 * x) - beta1 * x * y / (1 + x) - theta1 * x * z / (1 + x),
        alpha2 * x * y / (1 + x) + beta2 * y * z / (1 + z) - theta2 * y,
        alpha3 * x * z / (1 + x) + beta3 * y * z / (1 + y) - theta3 * z - theta4 * z**2,
    )


def _intraguild(x, y, z, alpha, beta, gamma, sigma, kappa, xi, epsilon, mu, delta, rho, tau, phi):
    return (
        alpha * x + delta * x * y + rho * x * z - sigma * x,
        beta * y + tau * y * z - phi * x * y - kappa * y,
        gamma * z - mu * x * z - epsilon * y * z - xi * z,
    )


def _delayed(x, y, z, b, c1, alpha, Th, d1, h, e1, d2, c2, e2, e3, c3, d3, tau1, tau2):
    def H(prey):
        return alpha * prey / (1 + alpha * Th * prey)

    return (
        (b - d1 - h) * x - c1 * x**2 - H(x) * y,
        e1 * H(tau1[0]) * y - c2 * y**2 - d2 * y,
        e2 * d1 * tau2[0] * z + e3 * H(tau2[0]) * tau2[1] * z - c3 * z**2 - d3 * z,
    )


def _patches(*state, r, K, a, h, e, m, d, c):
    x, y = np.reshape(state, (2, -1))
    mixing, eaten = np.full((x.size, x.size), 1 / x.size) - np.eye(x.size), a * x * y / (1 + a * h * x)
    return np.append(r * x - r * x**2 / K - eaten + d * mixing @ x, e * eaten - m * y + c * mixing @ y)


# The published equations, written again in NumPy. A delay's argument is the state that long ago.
REFERENCE = {
    "holling_scavenger": _holling,
    "refuge_alternative_prey": _refuge,
    "intraguild_predation": _intraguild,
    "delayed_scavenger": _delayed,
    "discrete_scavenger": lambda x, y, z, a, b, c, d, e, f, g, r, s, h: (
        x + h * (a * x * (1 - x) - b * x * y - r * x * z),
        y + h * (c * y * (1 - y) + b * x * y - s * y * z),
        z + h * z * (-d + e * x + f * y + g * z),
    ),
    "lotka_volterra": lambda x, y, alpha, beta, gamma, delta: (
        alpha * x - beta * x * y,
        delta * x * y - gamma * y,
    ),
    "logistic": lambda x, r, K: (r * x - r * x**2 / K,),
    "theta_logistic": lambda x, r, K, theta: (r * x * (1 - (x / K) ** theta),),
    "competition": lambda x, y, r1, r2, K1, K2, a12, a21: (
        r1 * x * (K1 - x - a12 * y) / K1,
        r2 * y * (K2 - y - a21 * x) / K2,
    ),
    "generalised_lotka_volterra": lambda *x, r, A: [x[i] * (r[i] + sum(A[i] * x)) for i in range(len(x))],
    "rosenzweig_macarthur": lambda x, y, r, K, a, h, e, m: (
        r * x * (1 - x / K) - a * x * y / (1 + a * h * x),
        e * a * x * y / (1 + a * h * x) - m * y,
    ),
    "hastings_powell": lambda x, y, z, a1, b1, a2, b2, d1, d2: (
        x * (1 - x) - a1 * x * y / (1 + b1 * x),
        a1 * x * y / (1 + b1 * x) - a2 * y * z / (1 + b2 * y) - d1 * y,
        a2 * y * z / (1 + b2 * y) - d2 * z,
    ),
    "hutchinson": lambda x, r, K, tau: (r * x * (1 - tau[0] / K),),
    "nicholson_blowflies": lambda x, P, N0, delta, tau: (P * tau[0] * exp(-tau[0] / N0) - delta * x,),
    "ricker": lambda x, r, K: (x * exp(r - r * x / K),),
    "gompertz": lambda x, r, K: (K ** (1 - exp(-r)) * x ** exp(-r),),
    "beverton_holt": lambda x, R, K: (K * R * x / (K + (R - 1) * x),),
    "nicholson_bailey": lambda x, y, R, a, c: (R * x * exp(-a * y), c * x * (1 - exp(-a * y))),
    "flour_beetle_lpa": lambda L, P, A, b, cel, cea, cpa, mul, mua: (
        b * A * exp(-cel * L - cea * A),
        (1 - mul) * L,
        P * exp(-cpa * A) + (1 - mua) * A,
    ),
    "stage_matrix": lambda *x, A: np.dot(A, x),
    "gompertz_community": lambda *x, a, B: exp(a) * np.prod(np.power(x, B), axis=1),
    "metapopulation": _patches,
    "stochastic_blowflies": lambda x, P, N0, delta, tau, **_: (  # its skeleton
        P * tau[0] * exp(-tau[0] / N0) + exp(-delta) * x,
    ),
}
GOING_NEGATIVE = {"predator_only": 1, "prey_scavenger": 2, "predator_scavenger": 3}  # at this step
# Compiling a solver takes seconds, so these ODEs are run side by side as one system.
SIDE_BY_SIDE = (
    "refuge_alternative_prey",
    "lotka_volterra",
    "logistic",
    "theta_logistic",
    "competition",
    "generalised_lotka_volterra",
    "rosenzweig_macarthur",
    "hastings_powell",
)


def reference_run(model, times):
    """Iteration for a map; otherwise DOP853, by the method of steps where there are delays."""
    function, start, params = REFERENCE[model.name], np.array(model.initial_state), model.params
    if model.step_length:
        states = [start]
        for t in times[:-1]:  # Every lag reaches back to the history.
            past = {name: model.history_at(t - params[name]) for name in model.delays}
            states.append(function(*states[-1], **params | past))
        return np.array(states)
    stretch, pieces = min(model.delay_values, default=times[-1]), []

    def at(t):
        return start if t <= 1e-12 else pieces[min(int(t / stretch), len(pieces) - 1)](t)

    def rates(t, state):
        return function(*state, **params | {name: at(t - params[name]) for name in model.delays})

    for t in np.arange(0, times[-1], stretch):
        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-30, "dense_output": True}
        pieces.append(solve_ivp(rates, (t, t + stretch), at(t), **options).sol)
    return np.array([at(t) for t in times])


def run_alone(model, times):
    return je.simulate(model.skeleton(), times, rtol=1e-9).values


@functools.cache
def all_side_by_side():
    parts = [find_model(name) for name in SIDE_BY_SIDE]
    ends = np.cumsum([len(part.species) for part in parts])
    columns = {part.name: slice(end - len(part.species), end) for part, end in zip(parts, ends, strict=True)}

    def rates(t, n, p):
        each = [part.with_vector(p[part.name]).evaluate(t, n[columns[part.name]]) for part in parts]
        return [rate for found in each for rate in found]

    initial = {f"{part.name}_{name}": start for part in parts for name, start in part.initial.items()}
    whole = je.ODE(rates, initial, {part.name: part.vector for part in parts})
    assert whole.spec.log_scale == sum((part.spec.log_scale for part in parts), ())
    return whole, columns


def run_beside_others(model, times):
    whole, columns = all_side_by_side()
    starts = {f"{model.name}_{name}_0": start for name, start in model.initial.items()}
    return run_alone(whole.replace(**{model.name: model.vector}, **starts), times)[:, columns[model.name]]


def test_the_package_exports_the_whole_catalogue():
    assert set(CATALOGUE) == set(REFERENCE) <= set(je.models.__all__)
    assert find_model("lotka_volterra_competition") is je.models.lotka_volterra_competition()


@pytest.mark.parametrize("name", sorted(CATALOGUE))
def test_conformance(name):
    default = getattr(je.models, name)()
    told = describe(default)
    assert told["description"] and told["source"] and told["equations"] and all(told["scenarios"].values())
    for parameter, fields in told["parameters"].items():
        assert fields["meaning"] and re.search(rf"\b{parameter}\b", " ".join(told["equations"]))
    assert default.name == name and default is find_model(name, next(iter(told["scenarios"])))
    assert rebuild(default.spec.origin).spec == default.spec

    times = np.arange(11.0) * (default.step_length or (4 if name == "nicholson_blowflies" else 0.5))
    slopes = jax.jit(jax.jacrev(lambda v, x: default.with_vector(v).evaluate(0.0, x), argnums=(0, 1)))
    for scenario in told["scenarios"]:
        model = find_model(name, scenario)
        copy = pickle.loads(pickle.dumps(model))
        assert copy.spec == model.spec == default.spec and np.array_equal(copy.vector, model.vector)
        for state in (model.initial_state, 0 * model.initial_state, 1e-100 * model.initial_state):
            assert all(np.isfinite(part).all() for part in slopes(model.vector, state))
        if name == "discrete_scavenger" and scenario in GOING_NEGATIVE:
            with pytest.raises(je.SolveError, match=f"step {GOING_NEGATIVE[scenario]}.*negative"):
                je.simulate(model, times, rtol=1e-9)
            continue
        found = run_beside_others(model, times) if name in SIDE_BY_SIDE else run_alone(model, times)
        np.testing.assert_allclose(
            found, reference_run(model, times), rtol=1e-6, atol=1e-20, err_msg=scenario
        )


@pytest.mark.parametrize(
    ("scenario", "log10"),
    [
        ("figure1", (1.273813, -63.616688, -2.332590)),
        ("figure2", (0.840716, -21.953288, -1.041483)),
        ("figure3", (1.226440, -11.433796, 1.470973)),
        ("figure4", (1.099312, -0.428912, -1980.751449)),
        ("figure5", (1.176830, -1.946029, -138.443260)),
    ],
)
def test_intraguild_predation_at_50(scenario, log10):
    run = je.simulate(je.models.intraguild_predation(scenario), np.linspace(0, 50, 11), rtol=1e-9)
    np.testing.assert_allclose(run.log_values[-1] / np.log(10), log10, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "scenario", "states"),
    [
        (
            "holling_scavenger",
            "equilibria",
            [(10, 0, 0), (4, 10, 0), (0, 2, 1), (0.032109, 1.887425, 0.925135)],
        ),
        ("holling_scavenger", "coexistence", [(5.25, 9.895833, 0)]),
        ("holling_scavenger", "prey_only", [(10, 0, 0)]),
        ("holling_scavenger", "prey_predator", [(4, 10, 0)]),
        ("refuge_alternative_prey", "cycle", [(100, 1, 0), (12.975779, 0, 25.093489)]),
        ("refuge_alternative_prey", "cycle", [(9.812777, 0.571258, 25.054669)]),
        ("refuge_alternative_prey", "focus", [(10.726999, 0.114737, 25.072742)]),
        ("delayed_scavenger", "coexistence", [(0.208982, 0.752053, 0.297633)]),
        ("delayed_scavenger", "scavenger_free", [(0.208982, 0.752053, 0)]),
        ("delayed_scavenger", "extinction", [(0, 0, 0)]),
        ("delayed_scavenger", "prey_only", [(0.846154, 0, 0)]),
        ("delayed_scavenger", "predator_free", [(0.846154, 0, 1.453846)]),
        ("discrete_scavenger", "coexistence", [(0.275855, 5.218507, 0.425156), (0, 0, 7.5)]),
        ("discrete_scavenger", "predator_only", [(0, 1, 0)]),
        ("discrete_scavenger", "prey_predator", [(0.048258, 1.001834, 0)]),
        ("discrete_scavenger", "prey_scavenger", [(0.978261, 0, 0.543478)]),
        ("discrete_scavenger", "predator_scavenger", [(0, 0.6875, 0.09375)]),
    ],
)
def test_rates_vanish_at_the_stated_equilibria(name, scenario, states):
    model = find_model(name, scenario)
    for state in np.array(states, dtype=float):
        change = model.evaluate(0.0, state) - (state if model.step_length else 0)
        np.testing.assert_allclose(change, 0, atol=1e-5)


def test_all_three_persist_in_persistent_and_not_in_coexistence():
    times = np.linspace(0, 3000, 11)
    lasting = je.simulate(je.models.holling_scavenger("persistent"), times).values
    np.testing.assert_allclose(lasting[-2:], [(4.673142, 9.949598, 0.928067)] * 2, rtol=1e-4)
    assert je.simulate(je.models.holling_scavenger(), times)["scavenger"][-1] < 1e-20


def test_the_printed_forms_differ_by_the_misprinted_terms():
    x, y, z = state = np.array([2.0, 3.0, 5.0])
    for builder, difference in [
        (je.models.holling_scavenger, (0, 0.35 * y * (x - z) / (1 + z), 0.003 * z * (x - y) / (1 + y))),
        (je.models.discrete_scavenger, (0.1 * z * (x - 1), 0.1 * z * (y - 1), 0)),
    ]:
        printed = builder(as_printed=True)
        found = printed.evaluate(0.0, state) - builder().evaluate(0.0, state)
        np.testing.assert_allclose(found, difference, atol=1e-12)
        assert rebuild(printed.spec.origin).spec == printed.spec != builder().spec


def test_dimensional_parameters_give_the_dimensional_rates():
    names = ["A", "A1", "A2", "A3", *"BCDEFGHIJK"]
    values = np.random.default_rng(0).uniform(0.5, 3, 14)
    A, A1, A2, A3, B, C, D, E, F, G, H, crowding, J, K = values
    X, Y, Z = state = np.array([2.0, 3.0, 5.0])
    expected = (
        A * X - B * X**2 - C * X * Y / (A1 + X) - D * X * Z / (A1 + X),
        F * X * Y / (A1 + X) + G * Y * Z / (A3 + Z) - E * Y,
        J * X * Z / (A1 + X) + K * Y * Z / (A2 + Y) - H * Z - crowding * Z**2,
    )
    params = je.models.holling_scavenger_params(**dict(zip(names, values, strict=True)))
    model, units = je.models.holling_scavenger().replace(**params), np.array([A1, A2, A3])
    np.testing.assert_allclose(A * units * model.evaluate(0.0, state / units), expected)


@pytest.mark.parametrize("species", [1, 12, ["vole", "stoat"]])
def test_a_community_of_any_size_is_feasible_and_rebuilds(species):
    model = je.models.generalised_lotka_volterra(species)
    assert len(model.species) == (species if isinstance(species, int) else 2)
    assert (np.linalg.solve(model.params["A"], -model.params["r"]) > 0).all()
    assert model.bounds["A"] == model.bounds["r"] == (-np.inf, np.inf)
    assert json.loads(model.spec.origin.text) == {"species": list(model.species)}
    assert rebuild(model.spec.origin).spec == model.spec


@pytest.mark.parametrize("species", [0, 10**9, 2.5, "abc", ["a", "a"], [1, 2], []])
def test_a_community_needs_a_count_or_names(species):
    with pytest.raises(je.ModelError, match="species must be"):
        je.models.generalised_lotka_volterra(species)


def test_gompertz_stays_at_zero_which_is_unstable():
    model = je.models.gompertz()
    assert model.evaluate(0.0, np.zeros(1)) == 0
    assert jax.jit(jax.jacfwd(lambda x: model.evaluate(0.0, x)))(np.zeros(1)) > 1

    def total(vector):
        return je.simulate(model.with_vector(vector), np.arange(50.0)).values.sum()

    assert np.isfinite(jax.grad(total)(model.replace(population_0=0).vector)).all()


def test_bounds_and_scenario_names_are_enforced():
    with pytest.raises(je.ModelError, match="from 0 to 1"):
        je.models.refuge_alternative_prey().replace(m=1.2)
    with pytest.raises(je.ModelError, match="from 0 to inf"):
        je.models.discrete_scavenger("predator_only").replace(r=-0.1)
    with pytest.raises(je.ModelError, match="Did you mean 'focus'"):
        je.models.refuge_alternative_prey("focsu")
