"""Whatever a process does before or at its first use of jaxeco."""

import pytest

SOLVE = """
import warnings, jaxeco as je
with warnings.catch_warnings(record=True) as caught:
    run = je.simulate(je.ODE(lambda t, n, p: [-n.x], {"x": 1}), [0, 1])
print(run.values.dtype, sum("JAX was already running" in str(one.message) for one in caught))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "variables", "expected"),
    [
        ("import jax", {}, "float64 0"),
        ("import jax", {"JAX_ENABLE_X64": "0"}, "float32 0"),
        ("import jaxeco, jax; jax.config.update('jax_enable_x64', False)", {}, "float32 0"),
    ],
)
def test_the_users_precision_wins(tmp_path, start, before, variables, expected):
    assert start(tmp_path, before + SOLVE, **variables).communicate()[0].strip() == expected


@pytest.mark.slow
def test_the_slow_code_of_a_late_import_is_not_used_after_a_restart(tmp_path, start):
    late = start(tmp_path, "import jax; jax.numpy.ones(1)" + SOLVE).communicate()[0]
    slow_code = len(list(tmp_path.rglob("*.entry")))
    timely = start(tmp_path, SOLVE).communicate()[0]
    assert (late, timely) == ("float64 1\n", "float64 0\n")
    assert len(list(tmp_path.rglob("*.entry"))) == 2 * slow_code


FIRST = """
import jax, numpy as np, jaxeco as je
def end(r):
    return je.simulate(je.ODE(lambda t, n, p: [p.r * n.x], {"x": 1}, {"r": r}), np.array([0, 2.0]))["x"][-1]
print(np.sum(%s), end(0.5))
"""


@pytest.mark.parametrize(
    ("call", "factor"), [("jax.grad(end)(0.5)", 2), ("jax.jit(jax.vmap(end))(np.full(3, 0.5))", 3)]
)
def test_a_transform_may_come_first(tmp_path, start, call, factor):
    transformed, plain = map(float, start(tmp_path, FIRST % call).communicate()[0].split())
    assert (transformed, plain) == pytest.approx((factor * 2.718281828, 2.718281828), rel=1e-5)


@pytest.mark.slow
def test_no_module_computes_with_jax_while_it_is_imported(tmp_path, start):
    script = """
import importlib, pkgutil, jax, jaxeco
def import_all():
    for module in pkgutil.walk_packages(jaxeco.__path__, "jaxeco."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
print(len(jax.make_jaxpr(import_all)().eqns))
"""
    assert start(tmp_path, script).communicate()[0] == "0\n"
