import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.analysis.ensemble import equilibria_over, stability_boundary

M = je.models


def draws(model, count, spread):
    return model.vector * np.random.default_rng(1).lognormal(0, spread, (count, len(model.names)))


@pytest.mark.parametrize("name", ["holling_scavenger", "delayed_scavenger", "discrete_scavenger", "budworm"])
def test_each_draw_agrees_with_its_own_full_search(name, budworm):
    model = budworm if name == "budworm" else getattr(M, name)()
    vectors = draws(model, 100, 0.3)
    over = equilibria_over(model, vectors)
    for row in range(0, 100, 12):
        found = je.equilibria(model.with_vector(vectors[row]))
        assert over.feasible[row].sum() == len({point.present for point in found})
        for column in np.flatnonzero(over.feasible[row]):
            own = [point for point in found if ((point.values > 0) == over.faces[column]).all()]
            best = min(own, key=lambda point: point.growth)
            assert_allclose(over.states[row, column], best.values, rtol=1e-8)
            assert (over.growth[row, column], over.stability[row, column]) == (
                pytest.approx(best.growth),
                best.stability,
            )
            rates = [best.invasion_rates.get(species, np.nan) for species in model.species]
            assert_allclose(over.invasion_rates[row, column], rates, rtol=1e-7)
    assert np.isnan(over.states[~over.feasible]).all() and set(over.stability[~over.feasible]) <= {""}


def test_critical_delays():
    vectors = draws(M.hutchinson(), 200, 0.4)
    values, kinds = stability_boundary(M.hutchinson(), vectors, "tau", (0, 2.5))
    exact = np.pi / 2 / vectors[:, 0]
    assert_allclose(values, np.where(exact < 2.5, exact, np.nan), rtol=1e-7)
    assert (kinds == np.where(exact < 2.5, "hopf", "")).all()


def test_the_nearer_of_two_boundaries():
    model = M.rosenzweig_macarthur("stable")
    vectors = draws(model, 200, 0.15)
    _, K, a, h, e, m = vectors.T[:6]
    entry = m / (a * (e - m * h))
    hopf = 2 * entry + 1 / (a * h)
    values, kinds = stability_boundary(model, vectors, "K", (0.3, 25))
    assert_allclose(values, np.where(abs(K - hopf) < abs(K - entry), hopf, entry), rtol=1e-6)
    assert (kinds == np.where(abs(K - hopf) < abs(K - entry), "hopf", "transcritical")).all()


def test_flips_and_folds():
    values, kinds = stability_boundary(M.ricker(), M.ricker().vector[None], "r", (1, 3))
    assert (values[0], kinds[0]) == (pytest.approx(2), "flip")
    harvested = je.ODE(lambda t, n, p: [n.x * (p.r - n.x) - p.H], {"x": 1}, {"r": 2, "H": 0.5})
    vectors = draws(harvested, 30, 0.1)
    values, kinds = stability_boundary(harvested, vectors, "H", (0.1, 3))
    assert_allclose(values, vectors[:, 0] ** 2 / 4, rtol=1e-6)
    assert set(kinds) == {"fold"}


def test_a_face_that_no_draw_has():
    model = M.rosenzweig_macarthur().replace(m=2)
    values, kinds = stability_boundary(model, draws(model, 3, 0.01), "K", (1, 20))
    assert np.isnan(values).all() and set(kinds) == {""}
    with pytest.raises(je.ModelError, match="shape"):
        equilibria_over(model, model.vector)
