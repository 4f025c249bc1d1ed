import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxeco as je
from jaxeco.core.results.result import plain

M = je.models


def assert_roots(found, *printed, digits=6):
    wanted = [z for root in printed for z in {complex(root), complex(root).conjugate()}]
    for root in wanted:
        gaps = np.maximum(abs(found.real - root.real), abs(found.imag - root.imag))
        assert gaps.min() <= 0.51 * 10.0**-digits, (root, found)


def test_holling_scavenger(at):
    found = je.equilibria(M.holling_scavenger("equilibria"))
    assert isinstance(found, list) and [point.stability for point in found] == ["unstable"] * 5
    assert [at(found, *s).description for s in [(0, 0, 0), (10, 0, 0), (0, 2, 1)]] == ["saddle"] * 3
    assert_roots(at(found, 4, 10, 0).eigenvalues, 0.04 + 0.149666j, 0.253455)
    assert_roots(at(found, 0.032109, 1.887425, 0.925135).eigenvalues, 0.054559 + 0.064237j, -0.173832)
    alone = at(je.equilibria(M.holling_scavenger("prey_only")), 10, 0, 0)
    assert (alone.stability, alone.description) == ("stable", "stable node")
    assert_roots(alone.eigenvalues, -1, -0.022727, -0.290909)
    rates = at(je.equilibria(M.holling_scavenger()), 5.25, 9.895833, 0).invasion_rates
    assert rates == {"scavenger": pytest.approx(-0.023875, abs=5e-7)}


@pytest.mark.parametrize(
    ("scenario", "state", "pair", "real", "digits"),
    [
        ("cycle", (9.812777, 0.571258, 25.054669), 0.033578 + 0.748963j, -7.12663, 6),
        ("focus", (10.726999, 0.114737, 25.072742), -0.024554 + 0.81115j, -0.88762, 5),
    ],
)
def test_refuge(at, scenario, state, pair, real, digits):
    found = je.equilibria(M.refuge_alternative_prey(scenario))
    edges = [(0, 0, 0), (100, 0, 0), (0, 1, 0), (100, 1, 0), (12.975779, 0, 25.093489)]
    assert [at(found, *s) for s in [*edges, state]] == list(found)
    assert_roots(found[-1].eigenvalues, pair, digits=digits)
    assert_roots(found[-1].eigenvalues, real, digits=5)


@pytest.mark.parametrize("figure", range(1, 6))
def test_intraguild_predation_is_never_stable(figure):
    origin, *pairs = je.equilibria(M.intraguild_predation(f"figure{figure}"))
    assert origin.description == "saddle"
    for point, frequency in zip(pairs, (0.761787, 0.998158), strict=True):
        assert_roots(point.eigenvalues, frequency * 1j)
        (rate,) = point.invasion_rates.values()
        assert point.stability == ("neutral" if rate < 0 else "unstable")
        assert not all(condition.holds for condition in point.conditions)


def test_delayed_scavenger(at):
    model = M.delayed_scavenger()
    for tau, root in [(1.7, -0.0042223 + 0.3499943j), (1.8, 0.0006701 + 0.3468600j)]:
        point = at(je.equilibria(model.replace(tau1=tau)), 0.208982, 0.752053, 0.297633)
        assert_roots(point.eigenvalues[:2], root, digits=7)
        assert point.description == ("stable spiral" if tau == 1.7 else "unstable spiral")
    assert (
        at(je.equilibria(M.delayed_scavenger("scavenger_free")), 0.208982, 0.752053, 0).stability == "stable"
    )
    stable = {
        "extinction": (0, 0, 0),
        "prey_only": (0.846154, 0, 0),
        "predator_free": (0.846154, 0, 1.453846),
    }
    for (scenario, state), tau in itertools.product(stable.items(), (1, 2, 20)):
        found = je.equilibria(M.delayed_scavenger(scenario).replace(tau1=tau))
        assert [point for point in found if point.stability == "stable"] == [at(found, *state)]


@pytest.mark.parametrize(
    ("scenario", "state", "stability", "moduli"),
    [
        ("coexistence", (0.275855, 5.218507, 0.425156), "stable", [0.971504, 0.814126, 0.814126]),
        ("predator_only", (0, 1, 0), "stable", [0.9301, 0.767, 0.1883]),
        ("prey_predator", (0.048258, 1.001834, 0), "stable", []),
        ("prey_scavenger", (0.978261, 0, 0.543478), "unstable", []),
        ("predator_scavenger", (0, 0.6875, 0.09375), "unstable", [1.045825]),
    ],
)
def test_discrete_scavenger(at, scenario, state, stability, moduli):
    model = M.discrete_scavenger(scenario)
    found = je.equilibria(model)
    point = at(found, *state)
    assert point.stability == stability
    assert_allclose(abs(point.eigenvalues)[: len(moduli)], moduli, atol=5e-7)
    assert at(found, 0, 0, model.params["d"] / model.params["g"]).present == ("scavenger",)
    for other in found:
        assert all(condition.holds for condition in other.conditions) == (other.stability == "stable")
    if scenario == "prey_scavenger":
        assert abs(point.leading_eigenvalue) == pytest.approx(28.25, abs=5e-3)


@pytest.mark.parametrize("count", range(2, 7))
def test_random_communities_have_the_equilibria_of_linear_algebra(states, count):
    rng, base = np.random.default_rng(count), M.generalised_lotka_volterra(count)
    for _ in range(6):
        r, units = rng.normal(0.5, 1, count), 10 ** rng.uniform(-3, 3, count)
        A = (rng.normal(0, 0.6, (count, count)) - np.eye(count)) / units
        wanted = []
        for size in range(count + 1):
            for face in map(list, itertools.combinations(range(count), size)):
                state = np.zeros(count)
                state[face] = np.linalg.solve(A[np.ix_(face, face)], -r[face])
                wanted += [state] * bool((state[face] > 0).all())
        found = je.equilibria(base.replace(r=r, A=A))
        assert_allclose(states(found), wanted, rtol=1e-8)
        for point, state in zip(found, wanted, strict=True):
            assert_allclose(point.jacobian, np.diag(r + A @ state) + state[:, None] * A, rtol=1e-7, atol=1e-9)
            assert all(condition.holds for condition in point.conditions) == (point.stability == "stable")


@pytest.mark.parametrize(
    ("unit", "start"), [(1, 1), (1e6, 1e6), (1e-6, 1e-6), (1e6, 0), (1e-6, 1e3), (1e9, 1e-2)]
)
@pytest.mark.parametrize("r", [0.5, 0.55952])
def test_several_on_one_face_in_any_unit_and_from_any_start(budworm, states, unit, start, r):
    found = je.equilibria(budworm.replace(u=unit, x_0=start, r=r))
    wanted = np.sort(np.roots([-r / 10, r, -r / 10 - 1, r]).real)
    assert_allclose(states(found)[:, 0] / unit, [0, *wanted], rtol=1e-9)
    assert [point.stability for point in found] == ["unstable", "stable"] * 2


@pytest.mark.parametrize(("prey", "predator", "time"), [(1e6, 1e6, 1), (1e-6, 1e-6, 1e7), (1e6, 1e-6, 1e-7)])
def test_units_change_nothing(states, prey, predator, time):
    model = M.rosenzweig_macarthur("stable")
    r, K, a, h, e, m = model.params.values()
    ratio = prey / predator
    scaled = model.replace(
        r=r / time, K=K * prey, a=a / predator / time, h=h * time / ratio, e=e / ratio, m=m / time
    )
    found, wanted = je.equilibria(scaled), je.equilibria(model)
    assert_allclose(states(found) / [prey, predator], states(wanted), rtol=1e-9)
    for one, other in zip(found, wanted, strict=True):
        assert_allclose(one.eigenvalues * time, other.eigenvalues, rtol=1e-8)
        assert one.description == other.description


@pytest.mark.parametrize(("r", "tau"), [(1, 1e-9), (1, 0.2), (1, 1.8), (1, 40), (1e6, 1e-6), (1e-5, 2e5)])
def test_delay_roots_are_lamberts(r, tau):
    roots = je.equilibria(M.hutchinson().replace(r=r, tau=tau))[-1].eigenvalues
    exact = np.array([lambertw(-r * tau, k) / tau for k in range(-30, 30)])
    assert_allclose(roots.real, np.sort(exact.real)[::-1][: len(roots)], rtol=1e-8)
    assert (roots.real > 0).sum() == (exact.real > 0).sum()


def test_species_that_do_not_vanish(states):
    origin, flies = je.equilibria(M.nicholson_blowflies())
    assert flies.state["adults"] == pytest.approx(680 * np.log(3.28 / 0.161))
    assert origin.invasion_rates["adults"] == pytest.approx(
        lambertw(3.28 * 14 * np.exp(0.161 * 14)).real / 14 - 0.161
    )
    model = M.flour_beetle_lpa()
    origin, beetles = je.equilibria(model)
    assert_allclose(model.evaluate(0.0, beetles.values), beetles.values)
    assert origin.invasion_rates["larvae"] == pytest.approx(
        np.log(max(abs(np.roots([1, -0.889, 0, -11.68 * 0.487]))))
    )
    island = je.ODE(lambda t, n, p: [p.i + n.x * (1 - n.x), n.y * (n.x - n.y)], {"x": 0, "y": 0}, {"i": 2})
    assert_allclose(states(je.equilibria(island)), [[2, 0], [2, 2]])
    assert len(je.equilibria(island.replace(i=0))) == 3


def test_many_stages_count_as_one_species():
    def step(t, n, p):
        return jnp.append(p.b * n[:][-1] / (1 + n[:][-1]), 0.9 * n[:][:-1])

    found = je.equilibria(je.Map(step, {f"age{i}": 1 for i in range(15)}, {"b": 20}))
    assert [point.values[-1] for point in found] == pytest.approx([0, 20 * 0.9**14 - 1])


def test_rates_that_are_nan_at_zero(states):
    def rates(t, n, p):
        eaten = n.x * n.y / (n.x + n.y)
        return [n.x * jnp.log(p.K / n.x) - eaten, eaten - n.y / 2]

    found = je.equilibria(je.ODE(rates, {"x": 1, "y": 1}, {"K": 50}))
    assert_allclose(states(found), [[0, 0], [50, 0], [50 * np.exp(-0.5)] * 2])
    assert found[0].stability == "unstable" and found[0].notes
    assert found[0].invasion_rates["y"] == pytest.approx(-0.5)
    assert found[1].invasion_rates == {"y": pytest.approx(0.5)}


def test_signed_states(states):
    model = je.ODE(lambda t, n, p: [n.x * (n.x + p.a) * (3 - n.x)], {"x": -1}, {"a": 2})
    assert_allclose(states(je.equilibria(model))[:, 0], [-2, 0, 3])


def test_a_continuum_is_reported_once():
    found = je.equilibria(M.competition().replace(a12=1, a21=1, K2=100))
    assert [point.continuum for point in found] == [0, 0, 0, 1]
    assert found[-1].values.sum() == pytest.approx(100) and found[-1].stability == "neutral"

    def sir(t, n, p):
        cases = p.b * n.S * n.I / (n.S + n.I + n.R)
        return [-cases, cases - n.I, n.I]

    found = je.equilibria(je.ODE(sir, {"S": 990, "I": 10, "R": 0}, {"b": 2}))
    assert [(point.present, point.continuum) for point in found] == [((), 0), (("S", "R"), 2)]
    assert "continuum" in str(found)


def test_a_conserved_total_gives_lines_of_equilibria():
    def sis(t, n, p):
        return [n.I - p.b * n.S * n.I, p.b * n.S * n.I - n.I]

    model = je.ODE(sis, {"S": 900, "I": 100}, {"b": 0.00306149})
    found = je.equilibria(model)
    assert [point.continuum for point in found] == [0, 1, 1]
    assert found[-1].state["S"] == pytest.approx(1 / 0.00306149)
    with pytest.warns(je.JaxecoWarning, match="total is conserved"):
        je.bifurcations(model, "b", (1e-4, 1e-2))


def test_an_equilibrium_on_a_threshold_is_not_listed_twice(states):
    found = je.equilibria(M.competition().replace(a12=1.25))
    assert_allclose(states(found), [[0, 0], [100, 0], [0, 80]])
    assert found[-1].stability == "neutral"


def test_forced_models_are_refused(seasonal):
    with pytest.raises(je.ModelError, match="reads the time"):
        je.equilibria(seasonal)
    with pytest.raises(je.ModelError, match="with_events"):
        je.equilibria(M.logistic().with_events([je.Event(1, add={"population": 1})]))
    rained = je.ODE(lambda t, n, p: [n.x * (p.rain - n.x)], {"x": 1}, covariates={"rain": ([0, 1], [1, 2])})
    with pytest.raises(je.ModelError, match="rain=value"):
        je.equilibria(rained)
    assert je.equilibria(rained.replace(rain=3))[-1].state == {"x": pytest.approx(3)}
    with pytest.raises(je.ModelError, match=r"je\.equilibrium\("):
        jax.jit(je.equilibria)(M.logistic())


def test_results_print_and_convert():
    found = je.equilibria(M.rosenzweig_macarthur("stable"))
    assert "stable spiral" in repr(found) and "Routh-Hurwitz" in str(found[-1])
    last = json.loads(json.dumps(plain(found), allow_nan=False))["equilibria"][-1]
    assert_allclose(last["polynomial"], [1, -np.trace(last["jacobian"]), np.linalg.det(last["jacobian"])])
