import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.estimation.curvature import by_differences
from jaxeco.study.hessian import hessian_at

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def test_differences_of_the_gradient_give_the_exact_hessian(lynx_hare_fit):
    packed, optimum = lynx_hare_fit._study.packed, lynx_hare_fit._optimum
    differenced = by_differences(packed, optimum.free, optimum.information)
    ratios = np.linalg.eigvals(np.linalg.solve(hessian_at(packed, optimum.free), differenced))
    assert ratios == pytest.approx(1, abs=1e-5)


def test_a_kink_is_not_taken_for_curvature():
    """The counts decline, which the model cannot, so the optimum lies on the kink at a = 0."""
    model = je.Map(lambda t, n, p: [n.x * jnp.exp(jnp.abs(p.a))], {"x": 1}, {"a": -0.1})
    counts = pd.DataFrame({"time": range(4), "x": [1, 0.9, 0.8, 0.7]})
    fit = je.fit(model, counts, fixed={"x_0": 1, "sigma_x": 0.1}, starts=2)
    assert abs(fit.estimates["a"]) < 1e-5
    assert by_differences(fit._study.packed, fit._optimum.free, fit._optimum.information) is None
