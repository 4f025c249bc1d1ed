"""Small models that several files use. Sharing them shares their compiled code."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


@pytest.fixture(scope="session")
def budworm():
    """The spruce budworm of Ludwig, Jones and Holling, with abundance in units of `u`."""

    def rates(t, n, p):
        return [p.r * n.x * (1 - n.x / (p.K * p.u)) - p.u * n.x**2 / (p.u**2 + n.x**2)]

    return je.ODE(rates, {"x": 1}, {"r": 0.5, "K": 10, "u": 1})


@pytest.fixture(scope="session")
def hopf_form():
    """dz/dt = (m + 2i) z + s z |z|^2, whose cycle has radius sqrt(-m/s) and period pi."""

    def rates(t, n, p):
        gain = p.m + p.s * (n.x**2 + n.y**2)
        return [gain * n.x - 2 * n.y, 2 * n.x + gain * n.y]

    return je.ODE(rates, {"x": 1, "y": 0}, {"m": 0.25, "s": -1}, scale="signed")


@pytest.fixture(scope="session")
def seasonal():
    return je.ODE(lambda t, n, p: [n.x * (p.r * (1 + 0.5 * jnp.sin(t)) - n.x)], {"x": 1}, {"r": 0.7})


@pytest.fixture(scope="session")
def states():
    return lambda found: np.array([point.values for point in found])


@pytest.fixture(scope="session")
def at():
    """The one equilibrium of a list that has this state, to six decimals."""

    def find(found, *state):
        (point,) = (point for point in found if np.abs(point.values - state).max() < 5.1e-7)
        return point

    return find


@pytest.fixture(scope="session")
def draws():
    """Scattered copies of a model's vector."""

    def scatter(model, count, spread):
        return model.vector * np.random.default_rng(1).lognormal(0, spread, (count, len(model.names)))

    return scatter


@pytest.fixture(scope="session")
def two_consumers():
    """Armstrong and McGehee's: B can invade the cycle of R and A, but not their equilibrium."""

    def rates(t, n, p):
        eaten = n.R / (1 + n.R)
        return [
            n.R * (1 - n.R / p.K) - eaten * n.A - p.b * n.R * n.B,
            n.A * (eaten - p.dA),
            n.B * (p.b * n.R - p.dB),
        ]

    return je.ODE(rates, {"R": 2, "A": 1, "B": 0.5}, {"K": 5, "b": 0.2, "dA": 0.5, "dB": 0.26})


@pytest.fixture(scope="session")
def seasonal_predator():
    """Rinaldi and Muratori's, in units of `u`."""

    def rates(t, n, p):
        x, y = n[:] / p.u
        eaten = 2 * x / (p.b0 * (1 + p.eps * jnp.sin(2 * np.pi * t)) + x)
        return 2 * np.pi * p.u * jnp.array([x * (1 - x) - eaten * y, y * (eaten - 1)])

    return je.ODE(rates, {"x": 0.4, "y": 0.2}, {"b0": 0.6, "eps": 0.5, "u": 1}, period=1)


@pytest.fixture(scope="session")
def in_units():
    """A model whose abundances are in units of `u`, with that changed."""
    return lambda model, u: model.replace(u=u, **{f"{name}_0": u * x for name, x in model.initial.items()})
