import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.core.files import atomic, write_csv


def growth(t, n, p):
    return {"hare": p.rate * n.hare}


def build(function=growth, initial=None, **options):
    return je.ODE(function, initial or {"hare": 3}, {"rate": 0.5}, **options)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: build(lambda n, p: n), r"function of \(t, n, p\).*takes \(n, p\)"),
        (lambda: build(initial={"hare": 1, "lynx": 1}), "returns nothing for lynx"),
        (lambda: build(lambda t, n, p: {"hares": 0.0}), "Did you mean 'hare'"),
        (lambda: build(lambda t, n, p: {"hare": p.rte}), "Did you mean 'rate'"),
        (lambda: build(lambda t, n, p: {"hare": n.har}), "Did you mean 'hare'"),
        (lambda: build(lambda t, n, p: None), "`return` missing"),
        (lambda: build(lambda t, n, p: {"hare": 1.0 if n.hare > 1 else 0.0}), "jnp.where"),
        (lambda: build(lambda t, n, p: {"hare": math.exp(n.hare)}), "jax.numpy"),
        (lambda: build(lambda t, n, p: {"hare": np.exp(n.hare)}), "jax.numpy"),
        (lambda: build(bounds={"rate": (1, 2)}), "from 1 to 2, not 0.5"),
        (lambda: build(bounds={"rate": (2, 1)}), "lowest, highest"),
        (lambda: build(bound={}), "Did you mean 'bounds'"),
        (lambda: build().replace(rat=1), "Did you mean 'rate'"),
        (lambda: build().replace(hare=1), "hare_0"),
        (lambda: build().replace(hare_0=-1), "signed"),
        (lambda: build().replace(rate="fast"), "must be a number"),
        (lambda: build().replace(rate=np.nan), "finite"),
        (lambda: build().replace(rate=[1, 2]), "simulate_batch"),
        (lambda: je.DDE(lambda t, n, past, p: n[:], {"x": 1}, {"tau": 1}, ["tua"]), "Did you mean 'tau'"),
        (lambda: je.DDE(lambda t, n, past, p: n[:], {"x": 1}, {"tau": -1}, ["tau"]), "from 0"),
        (lambda: je.Map(growth, {"hare": 1}, {"rate": 1}, step_length=0), "positive"),
        (lambda: build(events=[je.Event(1, add={"hair": 1})]), "Did you mean 'hare'"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(je.ModelError, match=words):
        make()


def test_a_model_is_an_immutable_pytree():
    model = build()
    changed = model.replace(rate=2, hare_0=5)
    assert (model.params, model.initial, changed.params, changed.initial) == (
        {"rate": 0.5},
        {"hare": 3},
        {"rate": 2},
        {"hare": 5},
    )
    with pytest.raises(je.ModelError, match="replace"):
        model.rate = 1
    slope = jax.grad(lambda m: m.evaluate(0.0, m.initial_state)[0])(model)
    assert (slope.params["rate"], slope.initial["hare"]) == (3, 0.5)
    assert pickle.loads(pickle.dumps(je.models.ricker())).spec == je.models.ricker().spec


@pytest.mark.parametrize(
    ("rate", "logged"),
    [
        (lambda n, p: p.r * n.x * (1 - n.x), True),
        (lambda n, p: p.r * n.x * jnp.log(2 / n.x), True),
        (lambda n, p: -p.r * n.x + p.arrivals, False),
        (lambda n, p: -p.r * jnp.sqrt(n.x), False),
        (lambda n, p: p.r * n[:].at[0].mul(2.0)[0], True),
    ],
)
def test_the_log_scale_is_chosen_where_the_rate_vanishes(rate, logged):
    model = je.ODE(lambda t, n, p: {"x": rate(n, p)}, {"x": 1}, {"r": 1, "arrivals": 0})
    assert model.spec.log_scale == (logged,)


def test_the_scale_can_be_overridden():
    assert build(scale="natural").spec.log_scale == (False,)


def test_array_parameters_are_replaced_whole_or_by_element():
    model = je.ODE(lambda t, n, p: n[:] * (p.A @ n[:]), {"a": 1, "b": 2}, {"A": np.eye(2)})
    assert model.replace(**{"A[0, 1]": 5}).params["A"].tolist() == [[1, 5], [0, 1]]
    assert model.names[:2] == ("A[0,0]", "A[0,1]")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (target := tmp_path / "kept.txt").write_text("old")
    with pytest.raises(RuntimeError), atomic(target) as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_formulas_stay_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", ["=1+1", "n"], [["@SUM(A1)", -2.5]])
    assert (tmp_path / "a.csv").read_text() == "'=1+1,n\n'@SUM(A1),-2.5\n"


def test_a_model_built_after_a_global_changed_does_not_reuse_old_code():
    outside = {"number": 2.0, "array": np.ones(40)}

    def step(t, n, p):
        return {"x": outside["number"] * (outside["array"] * n.x).max()}

    def next_state():
        return je.simulate(je.Map(step, {"x": 1}), [0, 1])["x"][1]

    assert next_state() == 2
    outside["number"] = 3.0
    assert next_state() == 3
    outside["array"] = np.arange(40.0)
    assert next_state() == 3 * 39
    assert je.Map(step, {"x": 1}).spec == je.Map(step, {"x": 5}).spec
