"""Bifurcation curves, against their defining equations and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxeco as je

M = je.models


def bazykin(t, n, p):
    x, y = n[:] / p.u
    eaten = x * y / (1 + p.alpha * x)
    return p.u * jnp.array([x - eaten - x**2 / 100, eaten - y - p.delta * y**2])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e6, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_bazykins_special_points_in_any_unit(unit, in_units):
    model = in_units(je.ODE(bazykin, {"x": 3, "y": 2}, {"alpha": 0.3, "delta": 0.3, "u": 1}), unit)
    found = je.bifurcation_curves(model, {"alpha": (0.1, 1), "delta": (0.001, 0.6)})
    assert [point.kind for point in found.points] == ["bogdanov_takens", "bogdanov_takens", "cusp"]
    expected = [(0.453624, 0.175128), (0.860705, 0.0060588), (0.901233, 0.0035684)]
    assert_allclose([list(point.values.values()) for point in found.points], expected, 1e-5)
    assert sorted(curve.kind for curve in found.curves) == ["fold", "hopf", "hopf", "transcritical"]
    points = je.bifurcations(model, "delta", (0.001, 0.6)).points
    assert [point.value for point in points] == approx([0.228509, 0.263743, 0.436544], abs=1e-6)


def test_a_bautin_point_and_the_share_of_draws_beyond_a_curve(hopf_form):
    found = je.bifurcation_curves(hopf_form, {"m": (-1, 0.7), "s": (-1.3, 1)})
    (point,) = found.points
    assert (point.kind, point.values) == ("bautin", approx({"m": 0, "s": 0}, abs=1e-6))
    draws = np.array([hopf_form.replace(m=m).vector for m in (-0.2, 0.1, 0.2, 0.9)])
    (near,) = found.with_draws(draws).nearness
    assert (near.beyond, near.distance) == (0.25, approx(0.25 / 1.7))


def test_the_hopf_curve_in_a_delay_and_a_rate():
    (curve,) = je.bifurcation_curves(M.hutchinson(), {"r": (0.3, 2), "tau": (0, 3)}).curves
    assert_allclose(curve.values["r"] * curve.values["tau"], np.pi / 2, 1e-7)
    assert sorted(curve.values["tau"][[0, -1]]) == approx([np.pi / 4, 3]) and curve.changes_stability.all()


@pytest.mark.slow
def test_a_maps_curves_meet_in_resonances():
    """The trace is a and the determinant b at the origin, whose stability triangle is Jury's."""
    model = je.Map(
        lambda t, n, p: [p.a * n.x - p.b * n.y - n.x**3, n.x],
        {"x": 0.1, "y": 0},
        {"a": 0, "b": 0.5},
        scale="signed",
    )
    found = je.bifurcation_curves(model, {"a": (-2.5, 0.9), "b": (0, 1.4)})
    curves = {curve.kind: curve.values for curve in found.curves if not curve.states.round(9).any()}
    assert_allclose(curves["flip"]["a"], -1 - curves["flip"]["b"], atol=1e-7)
    assert_allclose(curves["neimark_sacker"]["b"], 1, atol=1e-7)
    assert ("resonance", approx({"a": -2, "b": 1}, abs=1e-6)) in [(p.kind, p.values) for p in found.points]


@pytest.mark.slow
def test_the_curves_of_annual_cycles(seasonal_predator):
    found = je.bifurcation_curves(seasonal_predator, {"eps": (0, 0.5), "b0": (0.3, 0.6)})
    curves = {curve.kind: curve.values for curve in found.curves}
    assert curves["flip"]["b0"].max() == approx(0.491674, abs=1e-6)
    order = np.argsort(curves["neimark_sacker"]["eps"])
    assert np.interp(0.1, *(v[order] for v in curves["neimark_sacker"].values())) == approx(
        0.333893, abs=1e-5
    )
    assert [point.kind for point in found.points] == ["resonance"]


@pytest.mark.parametrize(
    ("ranges", "words"),
    [({"r": (0, 1)}, "exactly two"), ({"r": (0, 1), "population_0": (1, 2)}, "initial value")],
)
def test_bad_requests(ranges, words):
    with pytest.raises(je.ModelError, match=words):
        je.bifurcation_curves(M.hutchinson(), ranges)
