import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.analysis.bifurcations.boundary import stability_boundary
from jaxeco.analysis.equilibria.ensemble import checked_draws

M = je.models


def test_critical_delays(draws):
    vectors = draws(M.hutchinson(), 200, 0.4)
    values, kinds = stability_boundary(M.hutchinson(), vectors, "tau", (0, 2.5))
    exact = np.pi / 2 / vectors[:, 0]
    assert_allclose(values, np.where(exact < 2.5, exact, np.nan), rtol=1e-7)
    assert (kinds == np.where(exact < 2.5, "hopf", "")).all()


def test_the_nearer_of_two_boundaries(draws):
    model = M.rosenzweig_macarthur("stable")
    vectors = draws(model, 200, 0.15)
    _, K, a, h, e, m = vectors.T[:6]
    entry = m / (a * (e - m * h))
    hopf = 2 * entry + 1 / (a * h)
    values, kinds = stability_boundary(model, vectors, "K", (0.3, 25))
    assert_allclose(values, np.where(abs(K - hopf) < abs(K - entry), hopf, entry), rtol=1e-6)
    assert (kinds == np.where(abs(K - hopf) < abs(K - entry), "hopf", "transcritical")).all()


def test_flips_and_folds(draws):
    values, kinds = stability_boundary(M.ricker(), M.ricker().vector[None], "r", (1, 3))
    assert (values[0], kinds[0]) == (pytest.approx(2), "flip")
    harvested = je.ODE(lambda t, n, p: [n.x * (p.r - n.x) - p.H], {"x": 1}, {"r": 2, "H": 0.5})
    vectors = draws(harvested, 30, 0.1)
    values, kinds = stability_boundary(harvested, vectors, "H", (0.1, 3))
    assert_allclose(values, vectors[:, 0] ** 2 / 4, rtol=1e-6)
    assert set(kinds) == {"fold"}


def test_a_face_that_no_draw_has(draws):
    model = M.rosenzweig_macarthur().replace(m=2)
    values, kinds = stability_boundary(model, draws(model, 3, 0.01), "K", (1, 20))
    assert np.isnan(values).all() and set(kinds) == {""}
    with pytest.raises(je.ModelError, match="shape"):
        checked_draws(model, model.vector)
