"""Branches of cycles, against AUTO-07p, SciPy and closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.linalg import expm

import jaxeco as je
from jaxeco.analysis.bifurcations.cycle_boundary import cycle_boundary
from jaxeco.analysis.periodic.floquet import product_roots

M = je.models


def listed(points):
    return [(point.kind, point.value) for point in points]


@pytest.mark.slow
def test_the_food_chains_flips_and_folds_are_autos():
    diagram = je.bifurcations(M.hastings_powell(), "b1", (1.5, 2.6))
    points = diagram.cycle_points[:6]
    assert [point.kind for point in points] == ["flip", "flip", "fold", "fold", "flip", "flip"]
    assert_allclose(
        [p.value for p in points], [2.29088, 2.52357, 2.55466, 2.44661, 2.48781, 2.378], atol=1e-5
    )
    assert_allclose([p.period for p in points], [60.7672, 71.7502, 76.3967, 82.4407, 84.0492, 136.694], 5e-6)
    whole, prey_and_predator = diagram.cycles_at(2.2)
    assert (whole.period, whole.stability) == (approx(57.7923, abs=1e-4), "stable")
    assert prey_and_predator.invasion_rates["top_predator"] > 0  # Its Hopf point is out of range.
    doubled = diagram.cycle_branches[1]
    assert_allclose(doubled.values[[0, -1]], [2.29088, 2.52357], atol=1e-5)
    assert sum(branch.periods.min() == approx(2 * 60.7672) for branch in diagram.cycle_branches) == 1
    assert "period doubling" in str(pickle.loads(pickle.dumps(diagram))) and not diagram.cycle_notes


def allee(t, n, p):
    x, y = n[:] / p.u
    return p.u * jnp.array([x * (x - 0.5) * (1 - x) - x * y, (x - p.m) * y])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_cycle_ends_between_two_saddles_in_any_unit(unit, in_units):
    model = in_units(je.ODE(allee, {"x": 0.7, "y": 0.1}, {"m": 0.8, "u": 1}), unit)
    (end,) = je.bifurcations(model, "m", (0.6, 0.9)).cycle_points
    assert (end.kind, end.value, end.period) == ("homoclinic", approx(0.735442, abs=1e-6), np.inf)


def bautin(t, n, p):
    square = n.x**2 + n.y**2
    gain, turn = p.a + p.b * square - square**2, p.w - p.s * n.y
    return [gain * n.x - turn * n.y, turn * n.x + gain * n.y]


@pytest.fixture(scope="module")
def circle():
    return je.ODE(bautin, {"x": 0.5, "y": 0}, {"a": 0.1, "b": 1, "w": 1, "s": 0}, scale="signed")


def test_an_unstable_cycle_turns_stable_at_a_fold(circle):
    diagram = je.bifurcations(circle, "a", (-1, 1))
    assert listed(diagram.cycle_points) == [("fold", approx(-0.25, abs=1e-6))]
    cycles = diagram.cycles_at(-0.16)  # The squared radius is 0.2 or 0.8.
    assert [cycle.stability for cycle in cycles] == ["unstable", "stable"]
    for cycle, square in zip(cycles, (0.2, 0.8), strict=True):
        assert cycle.maximum["x"] == approx(square**0.5, 1e-5)
        assert cycle.growth == approx(2 * square * (1 - 2 * square), 1e-5)


def test_a_cycle_ends_where_equilibria_appear_on_it(circle):
    diagram = je.bifurcations(circle.replace(a=1, b=0, s=1), "w", (0.5, 2))
    assert listed(diagram.cycle_points) == [("homoclinic", approx(1, abs=1e-5))]


def test_draws_that_cycle_tip_at_their_own_fold_and_those_at_rest_at_a_subcritical_hopf_point(circle):
    b = np.random.default_rng(0).uniform(0.8, 1.2, 5)
    vectors = np.array([circle.replace(a=0.1, b=one).vector for one in b])
    values, kinds, notes = cycle_boundary(circle, vectors, "a", (-1, 1))
    assert_allclose(values, -(b**2) / 4, atol=1e-6)
    assert set(kinds) == {"fold"} and not notes
    vectors[:, 0] = -0.5
    assert set(cycle_boundary(circle, vectors, "a", (-1, 1)).kinds) == {"hopf"}
    vectors[:, 1] = -1
    assert np.isnan(cycle_boundary(circle, vectors, "a", (-1, 1)).values).all()


@pytest.mark.slow
def test_a_canard_that_passes_a_saddle_is_a_fold_and_no_homoclinic_end():
    """SciPy finds a cycle of finite period at a = 0.93353, and none at 0.93354."""

    def rates(t, n, p):
        eaten = n.x * n.y / (1 + p.a * n.x)
        return [n.x - eaten - n.x**2 / 100, eaten - n.y - 0.002 * n.y**2]

    diagram = je.bifurcations(je.ODE(rates, {"x": 5, "y": 2}, {"a": 0.9}), "a", (0.8, 1))
    assert (
        listed(diagram.cycle_points) == [("fold", approx(0.933535, abs=5e-6))]
        and len(diagram.cycle_branches) == 1
    )


@pytest.mark.slow
def test_a_torus_is_born_where_a_pair_of_multipliers_leaves_the_circle():
    def rates(t, n, p):
        first, second = 1 - n.x**2 - n.y**2, p.m + 1 - 2 * (n.x**2 + n.y**2) - n.v**2 - n.w**2
        return [first * n.x - n.y, n.x + first * n.y, second * n.v - 0.3 * n.w, 0.3 * n.v + second * n.w]

    model = je.ODE(rates, {"x": 1, "y": 0, "v": 0.1, "w": 0}, {"m": 0.5}, scale="signed")
    assert ("torus", approx(1, abs=1e-6)) in listed(je.bifurcations(model, "m", (0.2, 1.5)).cycle_points)


@pytest.mark.slow
def test_a_canard_has_no_false_flips_or_folds():
    model = je.ODE(
        lambda t, n, p: [100 * (n.x - n.x**3 / 3 - n.y), n.x - p.a],
        {"x": 1, "y": 1},
        {"a": 0.5},
        scale="signed",
    )
    diagram = je.bifurcations(model, "a", (0, 1.2))
    (branch,) = diagram.cycle_branches
    assert set(branch.stability) == {"stable"} and branch.complete and not diagram.cycle_points


def test_the_periodic_points_of_rickers_map():
    diagram = je.bifurcations(M.ricker(), "r", (1.5, 3.15))
    found = {(point.kind, point.period): point.value for point in diagram.cycle_points}
    mays = {("flip", 2): 2.526, ("flip", 4): 2.656, ("flip", 8): 2.685, ("fold", 3): 3.102}  # May 1976
    assert {key: found[key] for key in mays} == approx(mays, abs=5e-4)
    assert diagram.cycles_at(2) == []
    with pytest.raises(je.ModelError, match="one value of r"):
        diagram.cycles_at([2.1, 2.2])


@pytest.mark.parametrize("unit", [1, *(pytest.param(u, marks=pytest.mark.slow) for u in (1e-9, 1e9))])
def test_a_delay_cycle_and_its_multipliers(unit):
    model = M.delayed_scavenger()
    per_head = {name: model.params[name] / unit for name in ("alpha", "c1", "c2", "c3", "e2", "e3")}
    model = model.replace(**per_head, **{f"{name}_0": unit * x for name, x in model.initial.items()})
    whole, boundary = sorted(je.bifurcations(model, "tau1", (1, 2)).cycles_at(1.842), key=lambda c: c.growth)
    assert whole.amplitude["prey"] / unit == approx(0.09865, abs=1e-5) == boundary.amplitude["prey"] / unit
    # The scavenger's equation is logistic, so it returns at the rate at which it invades.
    rate = boundary.invasion_rates["scavenger"]
    assert rate == approx(0.1 * whole.mean["scavenger"] / unit, 1e-5)
    assert np.abs(whole.multipliers - np.exp(-rate * whole.period)).min() < 1e-5


@pytest.mark.slow
def test_a_delay_cycle_flips_where_runs_begin_to_alternate():
    def rates(t, n, past, p):
        return [2 * past.tau.x / (1 + past.tau.x**p.n) - n.x]

    model = je.DDE(rates, {"x": 0.5}, {"n": 6, "tau": 2}, ["tau"])  # Mackey and Glass
    flip = je.bifurcations(model, "n", (3, 8)).cycle_points[0]
    before, after = (je.limit_cycle(model.replace(n=flip.value + step)) for step in (-0.02, 0.02))
    assert flip.kind == "flip" and after.period == approx(2 * before.period, 1e-2)
    assert before.multipliers[:2] == approx([1, -1], abs=0.02)


def test_a_species_is_lost_from_a_cycle_where_it_stops_invading(two_consumers):
    diagram = je.bifurcations(two_consumers, "dB", (0.21, 0.6))
    (point,) = diagram.cycle_points
    assert (point.kind, point.invaders, point.value) == ("transcritical", ("B",), approx(0.404353, abs=1e-6))
    assert [len(branch.present) for branch in diagram.cycle_branches if branch.values.min() < 0.3] in (
        [2, 3],
        [3, 2],
    )


@pytest.mark.slow
def test_a_branch_that_cannot_be_followed_says_where_and_why():
    def rates(t, n, p):
        gain = p.m - (square := n.x**2 + n.y**2) + 1e-9 * jnp.sqrt(0.5 - square)
        return [gain * n.x - n.y, n.x + gain * n.y]

    model = je.ODE(rates, {"x": 0.1, "y": 0}, {"m": 0.1}, scale="signed")
    with pytest.warns(je.JaxecoWarning, match=r"At m = 0\.(4999|5).* no further: a run along it fails"):
        (branch,) = je.bifurcations(model, "m", (-1, 1)).cycle_branches
    assert not branch.complete


@pytest.mark.parametrize("seed", range(5))
def test_small_multipliers_survive_beside_a_huge_one(seed):
    rng = np.random.default_rng(seed)
    frames, rates = (
        rng.normal(size=(40, 3, 3)) + 3 * np.eye(3),
        [[2, 0, 0], [0, -0.01, 0.05], [0, -0.05, -0.01]],
    )
    factors = np.roll(frames, -1, 0) @ expm(rates) @ np.linalg.inv(frames)
    assert_allclose(product_roots(factors)[0], np.exp([80, -0.4 + 2j, -0.4 - 2j]), 1e-7)
