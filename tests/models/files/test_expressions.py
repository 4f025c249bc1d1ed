import math
import pickle

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.core.formulas.expressions import compile_expression

VALUES = {"x": 3.0, "y": 2.0, "lambda": 0.5, "α": 4.0, "P. aurelia": 7.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * x^2 + 1", 19),
        ("-x^2", -9),
        ("y^x^y", 512),
        ("y**-1 * x", 1.5),
        ("(-y)^x", -8),
        ("x - y - 1", 0),
        ("12 / x / y", 2),
        ("lambda * α", 2),
        ("1e-2 + .5 + 5.", 5.51),
        ("x² − y × 2", 5),
        ("x +\n y", 5),
        ("min(x, y, 9) + max(x, y)", 5),
        ("ln(exp(x)) + sqrt(α) + cos(pi) + mod(7, x)", 5),
        ("if(x > y and y > 5, 1, 2) + ifelse(x < y or y == 2, 10, 20)", 12),
        ("(1 < y <= x) - (1 < x < y) + (x != y)", 2),
        ("holling_ii(x, y, lambda)", 1.5),
        ("P. aurelia", 7),
        ("`P. aurelia` / y", 3.5),
        ("x / (y - 2)", math.inf),
        ("x" + " + x" * 499, 1500),
    ],
)
def test_values(text, expected):
    assert compile_expression(text, list(VALUES))(VALUES) == pytest.approx(expected)


def test_random_formulas_agree_with_python():
    rng = np.random.default_rng(0)

    def formula(depth):
        if depth == 0:
            return rng.choice(["x", "y", "1.5", "x^2", "y^-x", "-x^y"])
        text = f"{formula(depth - 1)} {rng.choice(list('+-*/'))} {formula(rng.integers(depth))}"
        return f"({text})" if rng.random() < 0.4 else text

    values = {"x": 1.37, "y": 0.83}
    for text in (formula(4) for _ in range(100)):
        try:
            expected = eval(text.replace("^", "**"), dict(values))
        except ZeroDivisionError:
            continue
        assert compile_expression(text, ["x", "y"])(values) == pytest.approx(expected), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * lamda", r"Unknown name 'lamda'. Did you mean 'lambda'\?.*\n    x \* lamda\n        \^$"),
        ("epx(x)", "Did you mean 'exp'"),
        ("2x", r"Is a \* missing"),
        ("y(1 - x)", r"write y \* \("),
        ("0,5 * x", "decimals with a point"),
        ("(x + y", "closing bracket"),
        ("", "ends too soon"),
        ("exp", "is a function"),
        ("log(x, 2)", r"Write log\(x\)"),
        ("x if y else 1", r"Write if\(condition"),
        ("x.real", r"Unexpected '\.'"),
        ("open('file')", "Unknown function 'open'"),
        ("9^9^9^9", "not a finite number"),
        ("x * (1 / 0)", "not a finite number"),
        ("(" * 4000 + "x" + ")" * 4000, "nests more than"),
        ("-" * 4000 + "x", "nests more than"),
        ("x^" * 4000 + "x", "nests more than"),
        ("exp(" * 1000 + "x" + ")" * 1000, "nests more than"),
        ("x+" * 9000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_point_to_the_cause(text, message):
    with pytest.raises(je.ModelError, match=message):
        compile_expression(text, list(VALUES))


def test_jumbled_text_is_parsed_or_refused_in_our_words():
    rng, parsed = np.random.default_rng(0), 0
    pieces = [*"xy()+-*/^,<.1 `", "if(", "exp(", "and", "e9"]
    for _ in range(3000):
        try:
            parsed += bool(compile_expression("".join(rng.choice(pieces, rng.integers(1, 8))), ["x", "y"]))
        except je.ModelError:
            continue
    assert 50 < parsed < 1000


def test_an_expression_is_a_value_that_works_on_arrays():
    total = compile_expression("larvae + pupae", ["larvae", "pupae", "adults"])
    assert {total} == {
        compile_expression("larvae + pupae", ["pupae", "larvae"]),
        pickle.loads(pickle.dumps(total)),
    }
    assert total.names == ("larvae", "pupae")
    np.testing.assert_array_equal(total({"larvae": [1, 2], "pupae": np.array([3, 4])}), [4, 6])
    with pytest.raises(je.ModelError, match="needs values for larvae, pupae"):
        total({"larvae": 1})


def test_the_deepest_expression_pickles():
    deep = compile_expression("exp(" * 59 + "x" + ")" * 59, ["x"])
    assert pickle.loads(pickle.dumps(deep)).tree == deep.tree


@pytest.mark.parametrize(("text", "slope"), [("if(x > 0, x * log(x), 2 * x)", 2), ("x * (1 - x^y)", 1)])
def test_gradients_at_zero(text, slope):
    formula = compile_expression(text, ["x", "y"])
    assert jax.jit(jax.grad(formula))({"x": 0.0, "y": 0.5}) == {"x": slope, "y": 0}
