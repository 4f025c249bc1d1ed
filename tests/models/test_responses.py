import jax
import numpy as np
import pytest

from jaxeco.models import responses

# Each as a function of prey, predator, attack, handling and one more parameter, beside its formula.
CASES = {
    "i": (lambda n, p, a, h, c: responses.holling_i(n, a), lambda n, p, a, h, c: a * n),
    "ii": (lambda n, p, a, h, c: responses.holling_ii(n, a, h), lambda n, p, a, h, c: n / (1 / a + h * n)),
    "iii": (
        lambda n, p, a, h, c: responses.holling_iii(n, a, h),
        lambda n, p, a, h, c: n**2 / (1 / a + h * n**2),
    ),
    "hill": (
        lambda n, p, a, h, c: responses.holling_iii(n, a, h, c),
        lambda n, p, a, h, c: n**c / (1 / a + h * n**c),
    ),
    "interference": (responses.beddington_deangelis, lambda n, p, a, h, c: a * n / (1 + a * h * n + c * p)),
    "ratio": (
        lambda n, p, a, h, c: responses.ratio_dependent(n, p, a, h),
        lambda n, p, a, h, c: a * (n / p) / (1 + a * h * n / p),
    ),
}


def value_and_slopes(response, points):
    return jax.jit(jax.vmap(jax.value_and_grad(lambda point: response(*point))))(np.array(points))


@pytest.mark.parametrize("name", CASES)
def test_a_response_matches_its_formula_and_is_safe_at_zero(name):
    response, formula = CASES[name]
    points = np.random.default_rng(0).lognormal(0, 0.4, size=(30, 5))
    points[:5, :2] *= 1e-100
    edges = [(n, p, 2, 0.5, c) for n in (0, 1e-250) for p in (0, 1e-250, 1) for c in (0.5, 1, 2.5)]
    values, slopes = value_and_slopes(response, [*points, *edges])
    np.testing.assert_allclose(values[:30], formula(*points.T), rtol=1e-12)
    by_complex_step = np.array([formula(*(points + 1e-20j * points * e).T).imag / 1e-20 for e in np.eye(5)]).T
    np.testing.assert_allclose((slopes[:30] * points - by_complex_step) / values[:30, None], 0, atol=1e-9)
    assert np.isfinite(slopes).all() and (values[30:39] == 0).all()


def test_the_slope_of_type_iii_at_zero_depends_on_its_exponent():
    _, slopes = value_and_slopes(CASES["hill"][0], [(0, 1, 2, 0.5, c) for c in (0.5, 1, 2.5)])
    assert slopes[0, 0] > 1e20 and slopes[1, 0] == 2 and slopes[2, 0] == 0
