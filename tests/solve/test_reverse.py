"""Reverse mode gives what forward mode does, on every loop and through every transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxeco as je
from jaxeco.solve.integrate import integrate
from jaxeco.solve.settings import Settings

TIMES = np.array([0, 1, 1, 4, 9.0])
RAIN = {"rain": (np.arange(10.0), np.cos(np.arange(10.0)))}
CULL = je.Event(3, multiply={"x": "spared"}, add={"y": 0.1})
START, PARAMS = {"x": 0.5, "y": 0.2}, {"r": 0.9, "spared": 0.6}


def rates(n, crowding, p):
    return jnp.stack([n.x * (p.r * (1 + 0.2 * p.rain) - crowding - n.y), n.y * (n.x - 0.4)])


def delayed(kind, tau):
    def function(t, n, past, p):
        change = rates(n, past.tau.x, p)
        return n[:] + change if kind is je.Map else change

    return kind(function, START, PARAMS | {"tau": tau}, ["tau"], covariates=RAIN, events=[CULL])


def switched():
    def function(t, n, p):
        return rates(n, jnp.where(t % 2 < p.spared, n.x, 2 * n.x), p)

    restock = je.Event(when=lambda t, n, p: n.y - 0.21, multiply={"y": "spared"})
    return je.ODE(function, START, PARAMS, covariates=RAIN, events=[restock])


@pytest.mark.parametrize(
    ("models", "rtol"),
    [
        pytest.param(lambda: [delayed(je.Map, 2)], 1e-6, id="a map with a lag"),
        # The short delay needs sweeps, and more steps than the tape or the ring holds.
        pytest.param(lambda: [delayed(je.DDE, tau) for tau in (0.7, 0.003)], 1e-13, id="delays"),
        pytest.param(lambda: [switched()], 1e-9, id="switches", marks=pytest.mark.slow),
    ],
)
def test_each_loop_has_the_gradient_of_forward_mode(models, rtol):
    (model, *others), settings = models(), Settings(rtol, history_size=256)

    def total(vector, settings):
        return (integrate(model.with_vector(vector), TIMES, settings).values ** 2).sum()

    forward, backward = jax.jit(jax.jacfwd(total)), jax.jit(jax.grad(total))
    for vector in (one.vector for one in (model, *others)):
        expected = forward(vector, settings)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(backward(vector, settings.reversed()), expected, rtol=1e-6, atol=1e-9)


PARTS = np.linspace(0, 0.01, 45)


def growth(rate, kind=je.Map):
    """Its logarithm grows by that function of 45 parameters."""

    def function(t, n, p):
        return [n.x * (jnp.exp(rate(p.parts)) if kind is je.Map else rate(p.parts))]

    model = kind(function, {"x": 1}, {"parts": PARTS})
    return lambda parts: je.simulate(model.replace(parts=parts), TIMES, rtol=1e-10)["x"]


@pytest.mark.parametrize("kind", [je.Map, pytest.param(je.ODE, marks=pytest.mark.slow)])
def test_a_run_with_many_parameters_takes_every_transform(kind):
    def exact(parts):
        return jnp.exp(parts.sum() * TIMES)

    def summed(run):
        return lambda parts: jax.vmap(run)(jnp.stack([parts, parts / 2])).sum()

    run = growth(jnp.sum, kind)
    for transform in (jax.jacfwd, jax.jacrev, lambda own: jax.hessian(summed(own))):
        np.testing.assert_allclose(
            jax.jit(transform(run))(PARTS), jax.jit(transform(exact))(PARTS), rtol=1e-6
        )


@pytest.mark.parametrize(
    "rate",
    [
        pytest.param(
            lambda parts: jnp.where(parts[0] > 1, jnp.sqrt(parts[0] - 1), parts.sum()), id="NaN not taken"
        ),
        pytest.param(
            lambda parts: lax.while_loop(
                lambda x: x[0] < 1, lambda x: (x[0] + 1, x[1] + parts.sum()), (0, 0.0)
            )[1],
            id="a loop of the user's",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_forward_mode_takes_over_where_reverse_mode_has_no_answer(rate):
    run = growth(rate)
    np.testing.assert_allclose(jax.grad(lambda parts: run(parts)[-1])(PARTS), 9 * np.exp(9 * PARTS.sum()))
