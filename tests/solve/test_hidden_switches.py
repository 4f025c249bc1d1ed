"""However a switch is written, it is followed or warned of; and nothing smooth is."""

import operator
import re
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats

import jaxeco as je
from jaxeco.core.program import primitives

pytestmark = pytest.mark.filterwarnings("error")

# Whether x is above y.
COMPARED = {
    "argmax": lambda x, y: jnp.argmax(jnp.array([[y, x], [x, y]]), axis=1)[0],
    "argmin": lambda x, y: jnp.argmin(jnp.array([[[x, y]], [[y, x]]]), axis=0)[0, 0],
    "copysign": lambda x, y: (1 + jnp.copysign(1, x - y)) / 2,
    "equal to the largest": lambda x, y: (jnp.array([[x, y]]) == jnp.array([[x, y]]).max(1, keepdims=True))[
        0, 0
    ],
    "checkpoint": jax.checkpoint(lambda x, y: x > y),
    "complex": lambda x, y: jnp.real((x - y) * (1 + 1j)) > 0,
    "heaviside": lambda x, y: jnp.heaviside(x - y, 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=[pytest.mark.slow] * (form != "argmax")) for form in COMPARED]
)
def test_the_time_of_a_switch_has_a_derivative(form):
    """x passes y at log(2) / r, and z grows from then on."""
    model = je.ODE(
        lambda t, n, p: [p.r * n.x, 0 * n.y, n.z * COMPARED[form](n.x, n.y)],
        {"x": 1, "y": 2, "z": 1},
        {"r": 1},
    )
    last = jax.value_and_grad(lambda r: jnp.log(je.simulate(model.replace(r=r), [0, 2])["z"][-1]))(1.0)
    assert last == pytest.approx((2 - np.log(2), np.log(2)), rel=1e-5) and model.switches.jumps_on_state


def pulse(t):
    return jnp.where((t > 37.2) & (t < 37.201), 1000.0, 0.0)


def tents(t):
    """Two of unit area each, by choices along two axes."""
    sides = 1000 - 1e6 * jnp.array([1, -1])[:, None, None] * (t - jnp.array([[37.2], [61.7]]))
    return jnp.stack([sides.min(axis=(0, 2)), jnp.zeros(2)], 1).max(axis=1).sum()


@pytest.mark.parametrize(
    ("rate", "area"),
    [(jax.checkpoint(pulse), 1), (jax.custom_batching.sequential_vmap(pulse), 1), (tents, 2)],
    ids=["checkpoint", "custom_vmap", "axes"],
)
def test_a_brief_pulse_is_found(rate, area):
    model = je.ODE(lambda t, n, p: [n.N * rate(t)], {"N": 1})
    assert je.simulate(model, [0, 100])["N"][-1] == pytest.approx(np.exp(area), rel=1e-5)


@pytest.mark.slow
def test_each_of_an_array_of_switches_has_its_own_time():
    rates = np.array([1.0, 0.5, 2.0, 2.0])

    def function(t, n, p):
        leader = jnp.argmax(jnp.stack([jnp.full(4, 2.0), n[:4]], axis=1), axis=1)
        return jnp.concatenate([p.r * n[:4], n[4:] * leader])

    model = je.ODE(function, dict.fromkeys("abcdefgh", 1), {"r": rates})
    slopes = jax.jacfwd(lambda r: jnp.log(je.simulate(model.replace(r=r), [0, 2]).values[-1, 4:]))(rates)
    np.testing.assert_allclose(slopes, np.diag(np.log(2) / rates**2), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_open", [operator.gt, operator.ge])
@pytest.mark.parametrize("opening", [2.75, 3])
def test_seasons_that_open_at_once_each_have_their_own_derivative(is_open, opening):
    def rates(t, n, p):
        return n[:] * (p.rain - np.array([0.3, 0.5]) * is_open(t, p.opening))

    rain = {"rain": (range(6), np.zeros(6))}  # Its readings make the solver stop at 3 as well.
    model = je.ODE(rates, {"a": 1, "b": 1}, {"opening": np.full(2, opening)}, covariates=rain)
    slopes = jax.jacfwd(lambda dates: jnp.log(je.simulate(model.replace(opening=dates), [0, 5]).values[-1]))
    np.testing.assert_allclose(slopes(np.full(2, 1.0 * opening)), np.diag([0.3, 0.5]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["log", "natural"])
def test_events_that_fall_at_once_each_have_their_own_derivative(scale):
    """Each stock reaches 2 at log(2) / r, is cut to 0.75, and grows on until 1.2."""
    culls = [
        je.Event(
            when=lambda t, n, p, name=name, i=i: n[name] - p.level[i], multiply={name: 0.25}, add={name: 0.25}
        )
        for i, name in enumerate("ab")
    ]
    numbers = {"r": np.ones(2), "level": np.full(2, 2.0)}
    model = je.ODE(lambda t, n, p: p.r * n[:], {"a": 1, "b": 1}, numbers, events=culls, scale=scale)

    def exact(own):
        return (own["level"] + 1) / 4 * jnp.exp(1.2 * own["r"]) / own["level"]

    found = jax.jacfwd(lambda own: je.simulate(model.replace(**own), [0, 1.2]).values[-1])(numbers)
    for name, slopes in jax.jacfwd(exact)(numbers).items():
        np.testing.assert_allclose(found[name], slopes, atol=1e-5)


@pytest.mark.slow
def test_switches_on_the_past_that_fall_at_once_each_have_their_own_derivative():
    def rates(t, n, past, p):
        return jnp.concatenate([p.r * n[:2], n[2:] * (past.lag[:2] > 2)])

    model = je.DDE(rates, dict.fromkeys("abcd", 1), {"r": np.ones(2), "lag": 0.5}, ["lag"])
    slopes = jax.jacfwd(lambda r: jnp.log(je.simulate(model.replace(r=r), [0, 2]).values[-1, 2:]))(np.ones(2))
    np.testing.assert_allclose(slopes, np.log(2) * np.eye(2), atol=1e-5)


def with_own_slope(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda tangent, *_: 0 * tangent)
    return wrapped


def with_own_reverse(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda t: (function(t), None), lambda _, cotangent: (0 * cotangent,))
    return wrapped


HIDDEN = [
    (with_own_slope(pulse), "its own derivative"),
    (with_own_reverse(pulse), "its own derivative"),
    (lambda t: jax.pure_callback(np.sign, jax.ShapeDtypeStruct((), float), t), "back to Python"),
    (lambda t: lax.while_loop(lambda k: k < t, lambda k: k + 1, 0.0), "inside a loop"),
    (lambda t: lax.map(lambda at: jnp.maximum(0, 1 - (t - at) ** 2), jnp.arange(3.0)).sum(), "inside a loop"),
    (lambda t: lax.map(lambda k: lax.cond(k > 0, pulse, jnp.sin, t), jnp.arange(2)).sum(), "inside a loop"),
    (lambda t: jnp.nan_to_num(jnp.sqrt(t - 1.3)), "turns NaN"),
    (lambda t: jnp.isfinite(jnp.arccos(100 * (t - 1.3))), "turns NaN"),
    (lambda t: jnp.median(jnp.array([t, 1, 2])), "JAX's sort"),
    (lambda t: lax.cummax(jnp.array([t, 1]))[1], "JAX's cummax"),
    (lambda t: jnp.ones(2).at[0].max(t)[0], "JAX's scatter"),
    (lambda t: jnp.arctan2(jnp.sin(t), jnp.cos(t)), "JAX's atan2"),
]


@pytest.mark.parametrize(("rate", "place"), HIDDEN)
def test_a_switch_that_cannot_be_followed_is_warned_of(rate, place):
    with pytest.warns(je.JaxecoWarning, match=f"{place}.*cannot find the switch") as caught:
        je.ODE(lambda t, n, p: [n.N * rate(t)], {"N": 1})
    assert caught[0].filename == __file__


def test_the_warning_is_for_conditions_and_histories_too_but_not_for_what_cannot_change():
    hidden = with_own_slope(pulse)
    model = je.ODE(lambda t, n, p: [n.N * hidden(p.r)], {"N": 1}, {"r": 1})
    je.Map(lambda t, n, p: [n.N * hidden(t)], {"N": 1})
    with pytest.warns(je.JaxecoWarning, match="An event's when may switch"):
        model.with_events([je.Event(when=lambda t, n, p: hidden(t) - 1, add={"N": 1})])
    with pytest.warns(je.JaxecoWarning, match="history .* switches with time"):
        je.DDE(lambda t, n, past, p: [-past.d.N], {"N": 1}, {"d": 1}, ["d"], history=lambda t, p: [hidden(t)])


def matrix(x):
    return jnp.array([[2 + x, 0.5], [0.5, 3]])


SMOOTH = [
    *(getattr(jax.nn, name) for name in ["softplus", "sigmoid", "log_sigmoid", "silu", "gelu", "mish"]),
    *(
        getattr(special, name)
        for name in ["expit", "logit", "ndtr", "log_ndtr", "gammaln", "erf", "i0", "expi"]
    ),
    *(
        getattr(jnp, name)
        for name in ["sinc", "i0", "arcsinh", "log10", "log2", "exp2", "cbrt", "arccos", "tan"]
    ),
    lambda x: jnp.logaddexp(x, 1) + jnp.logaddexp2(x, 1) + special.xlogy(x, x) + special.xlog1py(x, x),
    lambda x: jax.nn.softmax(jnp.array([x, 1]))[0] + special.logsumexp(jnp.array([x, 1])),
    lambda x: stats.norm.cdf(x) + stats.gamma.cdf(x, 2) + stats.beta.cdf(x, 2, 3),
    lambda x: jnp.linalg.solve(matrix(x), jnp.ones(2))[0] + jnp.linalg.inv(matrix(x)).sum(),
    lambda x: (
        jnp.linalg.det(matrix(x)) + jnp.linalg.det(x * jnp.eye(5)) + jnp.linalg.cholesky(matrix(x)).sum()
    ),
    lambda x: linalg.expm(matrix(x)).sum() + jnp.linalg.norm(matrix(x)),
    lambda x: jnp.polyval(jnp.ones(3), x) + jnp.convolve(x * jnp.ones(3), jnp.ones(2)).cumsum().prod(),
    lambda x: lax.fori_loop(0, 3, lambda i, total: total + (i > 1) * x**2, 0.0),
    lambda x: jnp.abs(jnp.fft.fft(jnp.array([x, 2]))).sum(),
    lambda x: jnp.nan_to_num(x * jnp.log(x) / (1 + x)) + jnp.linalg.slogdet(matrix(x))[1],
    with_own_slope(jnp.sin),
]


@pytest.mark.slow
def test_smooth_and_followed_functions_earn_no_warning():
    for function in [*SMOOTH, jax.nn.relu, jax.nn.relu6, lambda x: lax.clamp(0.0, x, 1.0)]:
        with warnings.catch_warnings(action="error"):
            model = je.ODE(lambda t, n, p, function=function: [function(n.N)], {"N": 0.5})
        assert model.evaluate(0.0, np.array([0.5]))[0] == pytest.approx(function(jnp.array(0.5)))


# These may jump or turn a corner, and so are warned of.
UNFOLLOWED = """approx_top_k atan2 atan2pi bitcast_convert_type cummax cummin eig eigh geqp3 geqrf
    hessenberg householder_product nextafter ormqr qr reduce_precision reduce_window_m.. scatter-m(ax|in)
    schur select_and_.* sort svd top_k tridiagonal"""
# These hold code that cannot be read, and are warned of too.
OPAQUE = """(pure|io)_callback ffi_call call_exported call_hi_primitive.* core_map cudnn_fusion
    custom_jvp_call_jaxpr custom_lin custom_partitioning linear_call remat_opt run_state shard_map"""
# These take no real number, or have no place in a model: bits, generators, references and many devices.
ELSEWHERE = """after_all all_.* axis_index box_.* check clz create_.* dim_as_value dimension_size .*_edtype
    empty.* dot_product_attention.* .*_ref freeze get swap addupdate inspect_sharding iota.* .*layout.*
    log_(extend|read) lu_pivots_to_permutation mulhi new_.*
    p(broadcast|max|min|permute|recv|reduced|send|sum|vary|xor).* philox.* (un)?pin platform_index
    population_count ragged_.* random_.* raw_bits reduce_(and|or|xor|scatter.*) reshard .*reduced_.* rng_.*
    scaled_.* shape_assertion shift_.* threefry.* tie unreachable with_memory_space_constraint zeros_like
    .*_async_(start|done)"""

LIST_PRIMITIVES = """
import gc, jax, jax.scipy.special, jax.extend.core
print(*{one.name for one in gc.get_objects() if isinstance(one, jax.extend.core.Primitive)})
"""


def test_every_primitive_of_jax_is_classed():
    names = subprocess.check_output([sys.executable, "-c", LIST_PRIMITIVES], text=True).split()
    warned_of = re.compile("|".join(f"{UNFOLLOWED} {OPAQUE} {ELSEWHERE}".split()))
    assert len(names) > 200
    assert [name for name in names if primitives.is_classed(name) == bool(warned_of.fullmatch(name))] == []
