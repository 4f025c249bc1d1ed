"""A model with draws is analysed as its skeleton, and a map with lags as if its past were species."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


@pytest.fixture(scope="module")
def lagged():
    return je.Map(lambda t, n, past, p: [p.r * n.x * (1 - past.k.x)], {"x": 0.4}, {"r": 1.5, "k": 1}, ["k"])


def test_the_blowflies_skeleton_has_its_closed_forms():
    model = je.models.stochastic_blowflies()
    p, found = model.params, je.equilibria(model)
    survival = np.exp(-p["delta"])
    level = p["N0"] * np.log(p["P"] / (1 - survival))
    roots = np.roots([1, -survival, *[0] * 13, -(1 - survival) * (1 - level / p["N0"])])
    assert found[1].state["adults"] == pytest.approx(level)
    assert found[1].growth == pytest.approx(np.log(np.abs(roots).max()))
    assert (
        str(found).count("skeleton") == 1 and "skeleton" in str(found[1]) and found.to_dict()["of_skeleton"]
    )
    assert "skeleton" not in str(je.equilibria(model=model.skeleton()))


def test_the_delayed_logistic_meets_a_torus_at_2(lagged):
    """Maynard Smith (1968); the eigenvalues have modulus sqrt(r - 1)."""
    (point,) = je.bifurcations(lagged, "r", (1.2, 2.2)).points
    assert (point.kind, point.criticality) == ("neimark_sacker", "supercritical")
    assert (point.value, point.frequency) == pytest.approx((2, np.pi / 3))
    assert jax.grad(lambda r: je.equilibrium(lagged.replace(r=r)).growth)(1.5) == pytest.approx(1)
    assert je.sensitivity(lagged).growth == pytest.approx({"r": 1})


@pytest.mark.slow
def test_cycles_and_exponents_are_those_of_the_unfolded_map(lagged):
    unfolded = je.Map(lambda t, n, p: [p.r * n.x * (1 - n.y), n.x], {"x": 0.4, "y": 0.4}, {"r": 2.185})
    ours, theirs = je.limit_cycle(lagged.replace(r=2.185)), je.limit_cycle(unfolded)
    assert ours.period == theirs.period == 7
    np.testing.assert_allclose(np.abs(ours.multipliers), np.abs(theirs.multipliers), rtol=1e-6)
    exponents = je.lyapunov_exponents(lagged.replace(r=2.185)).exponents
    np.testing.assert_allclose(exponents, np.log(np.abs(theirs.multipliers)) / 7, atol=1e-3)


def test_what_cannot_follow_a_lag_says_so(lagged):
    with pytest.raises(je.ModelError, match="cannot vary smoothly"):
        je.bifurcations(lagged, "k", (1, 5))
    with pytest.raises(je.ModelError, match="species of its own"):
        je.bifurcation_curves(lagged, {"r": (1, 2), "k": (1, 2)})
    seasonal = je.Map(
        lambda t, n, past, p: [past.k.x * (2 + jnp.cos(jnp.pi * t))], {"x": 1}, {"k": 1}, ["k"], period=2
    )
    with pytest.raises(je.ModelError, match="species of its own"):
        je.equilibria(seasonal)
