"""The program that runs equals the function as written, in value and gradient, for any sign and size."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.core.program.frozen import Frozen, Signature
from jaxeco.core.program.primitives import GUARD

LAYOUT = Signature(("n", "p"), ("x", "y"), (), (("a", ()), ("b", ())))
OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": jnp.divide,
    "**": jnp.power,
    "neg": operator.neg,
    "sqrt": jnp.sqrt,
    "rsqrt": lambda u: lax.rsqrt(jnp.asarray(u)),
    "square": jnp.square,
    "cube": lambda u: u**3,
    "exp": jnp.exp,
    "log": jnp.log,
    "cos": jnp.cos,
    "sigmoid": jax.nn.sigmoid,
    "relu": jax.nn.relu,
    "checkpoint": jax.checkpoint(lambda u: u * 1.0),
    "guarded": lambda u: lax.cond(u > 0, jnp.sqrt, lambda u: u, u),
}
BINARY = ("+", "-", "*", "/", "**")
UNARY = [name for name in OPERATIONS if name not in BINARY]


def expressions(names):
    numbers = st.sampled_from([1.0, 2.0, 0.5, -1.0, -0.5, 1.5, 3.0])
    return st.recursive(
        st.sampled_from(names) | numbers,
        lambda parts: (
            st.tuples(st.sampled_from(UNARY), parts) | st.tuples(st.sampled_from(BINARY), parts, parts)
        ),
        max_leaves=4,
    )


@st.composite
def cancelling(draw):
    """Random parts, in the forms that are rewritten."""
    u, c, d = ("*", "x", draw(expressions("xyab"))), draw(expressions("ab")), draw(expressions("xyab"))
    c = draw(st.sampled_from(["a", ("-", "a", "b"), c]))
    near_one = draw(
        st.sampled_from(
            [
                ("exp", u),
                ("cos", u),
                ("*", 2.0, ("sigmoid", u)),
                ("**", c, u),
                ("**", ("+", 1.0, u), c),
                ("/", c, ("+", c, u)),
                ("/", ("sqrt", ("+", ("square", c), u)), c),
                ("*", ("rsqrt", ("-", ("square", c), u)), c),
                ("/", ("**", ("+", ("square", c), u), 1.5), ("cube", c)),
            ]
        )
    )
    mean = ("/", ("+", near_one, 3.0), 4.0)
    near_one = draw(st.sampled_from([near_one, mean, ("**", near_one, "b"), ("*", near_one, ("exp", "y"))]))
    forms = [
        ("-", 1.0, near_one),
        ("log", near_one),
        (draw(st.sampled_from("+-")), ("*", d, near_one), d),
        (draw(st.sampled_from("+-")), ("sqrt", ("+", ("square", c), u)), c),
    ]
    return (
        "+",
        draw(st.sampled_from(forms)),
        ("*", 0.5, draw(st.sampled_from([0.0, ("guarded", "y"), ("relu", "y")]))),
    )


def evaluate(expression, known):
    """A part that stands twice is computed once, as if it had a name."""
    if expression not in known:
        if not isinstance(expression, tuple):
            return jnp.asarray(expression)
        name, *parts = expression
        known[expression] = OPERATIONS[name](*(evaluate(part, known) for part in parts))
    return known[expression]


def points():
    rng = np.random.default_rng(0)
    scattered = rng.choice([-1, 1], (400, 4)) * 10 ** rng.uniform(-2.5, 0.7, (400, 4))
    special = rng.choice([0, 1, -1, 2, -2], scattered.shape)
    return np.where(rng.random(scattered.shape) < 0.15, special, scattered)


def check(expression):
    def function(n, p):
        return evaluate(expression, {"x": n.x, "y": n.y, "a": p.a, "b": p.b})

    def derivatives(function):
        def at(point):
            return function(*LAYOUT.named([point[:2], *point[2:]]))

        return jax.vmap(lambda point: jnp.hstack([at(point), jax.jacfwd(at)(point), jax.grad(at)(point)]))

    frozen = Frozen(function, LAYOUT, "f", by_species=False)
    written, here = jax.jit(derivatives(function)), points()
    expected, found = np.asarray(written(here)), np.asarray(jax.jit(derivatives(frozen))(here))
    # How far the written form moves when its inputs are rounded shows how many digits it has.
    jolts = 1 + 1e-12 * np.random.default_rng(1).normal(size=(4, *here.shape))
    with np.errstate(all="ignore"):
        noise = np.nan_to_num(np.abs([written(here * jolt) - expected for jolt in jolts])).max(0)
        size = 1 + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(1, keepdims=True)
        is_equal = np.abs(found - expected) <= 1e-9 * size + np.minimum(noise, 1e-3 * size)
    is_defined = np.isfinite(expected) & np.isfinite(expected[:, :1])
    assert is_equal[is_defined].all(), here[(is_defined & ~is_equal).any(1)][:3]
    np.testing.assert_array_equal(found[~is_defined[:, 0], 0], expected[~is_defined[:, 0], 0])
    return GUARD in str(frozen.program)


def check_many(count):
    rewritten = []

    @settings(max_examples=count, derandomize=True, database=None, deadline=None)
    @given(cancelling())
    def one(expression):
        rewritten.append(check(expression))

    one()
    assert np.mean(rewritten) > 0.5


def test_random_expressions_keep_their_values_and_gradients():
    check_many(8)


@pytest.mark.slow
def test_many_random_expressions_keep_their_values_and_gradients():
    check_many(30)


@pytest.mark.parametrize("supply", [3, -1])
def test_the_root_of_a_square_is_not_the_number_itself(supply):
    def rates(t, n, p):
        b = p.K - p.S
        return [n.x * ((jnp.sqrt(b**2 + 0.4 * n.x) - b) / 2 - 1 - n.x / 2)]

    def plain(t, x, b=1 - supply):
        return x * ((np.sqrt(b**2 + 0.4 * x) - b) / 2 - 1 - x / 2)

    last = je.simulate(je.ODE(rates, {"x": 1}, {"K": 1, "S": supply}), [0, 10])["x"][-1]
    assert last == pytest.approx(solve_ivp(plain, (0, 10), [1], rtol=1e-11, atol=1e-16).y[0, -1], rel=1e-5)
    assert supply != 3 or last == pytest.approx(2.21, abs=0.005)


@pytest.mark.parametrize(
    ("form", "slope"),
    [
        (lambda x, b: 1 - jnp.exp(b * x), 2),
        (lambda x, b: jnp.log(1 - b * x), 2),
        (lambda x, b: 1 - (1 + x / b) ** -b, 1),
        (lambda x, b: jnp.sqrt(b**2 + x) + b, 0.25),
        (lambda x, b: jax.checkpoint(lambda x: 1 - 2.0**-x)(x), np.log(2)),
        (lambda x, b: lax.cond(b < 0, lambda: 1 - jnp.exp(-x), lambda: x / 2), 1),
    ],
)
def test_a_rewritten_difference_keeps_its_digits_and_adds_no_switch(form, slope):
    model = je.ODE(lambda t, n, p: [form(n.x, p.b)], {"x": 1}, {"b": -2})
    assert model.evaluate(0.0, np.array([1e-40]))[0] / 1e-40 == pytest.approx(slope)
    assert model.switches is None
