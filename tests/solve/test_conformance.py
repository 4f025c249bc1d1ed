"""Our own loops against `diffrax.diffeqsolve`, in value and gradient, over the whole catalogue.

The reference shares nothing with the package but the model's function. It has no counterpart of a map.
"""

from functools import partial
from itertools import pairwise

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.models._public import CATALOGUE
from jaxeco.solve.integrate import integrate, integrate_block
from jaxeco.solve.settings import Settings

CONTINUOUS = [name for name, entry in sorted(CATALOGUE.items()) if entry.builder().step_length is None]
SETTINGS = Settings(1e-10)


def diffeqsolve(rates, start, end, state, saveat):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        start,
        end,
        None,
        state,
        saveat=saveat,
        stepsize_controller=diffrax.PIDController(rtol=1e-11, atol=1e-11),
        adjoint=diffrax.ForwardMode(),
        max_steps=2048,
    )


def reference(model, times, breaks):
    """Log abundances. A delay equation goes by the method of steps, from each of its `breaks` to the next."""
    first = jnp.log(model.initial_state)
    if not model.delays:
        return diffeqsolve(
            lambda t, y, _: model.evaluate(t, jnp.exp(y)) / jnp.exp(y),
            *times[[0, -1]],
            first,
            diffrax.SaveAt(ts=times),
        ).ys
    delays, pieces, state = model.delay_values, [], first

    def at(t):
        found = first
        for piece in pieces:
            within = jnp.where(t > piece.t1, piece.t1, jnp.where(t > piece.t0, t, piece.t0))
            found = jnp.where(t > piece.t0, piece.evaluate(within), found)
        return found

    def rates(t, y, _):
        return model.evaluate(t, jnp.exp(y), [jnp.exp(at(t - delay)) for delay in delays]) / jnp.exp(y)

    for ends in pairwise(breaks @ delays):
        # A new function each time, or diffrax would reuse its trace from before the last piece.
        pieces.append(diffeqsolve(partial(rates), *ends, state, diffrax.SaveAt(t1=True, dense=True)))
        state = pieces[-1].ys[0]
    return jax.vmap(at)(times)


def breaks_of(delays):
    """How often each delay occurs in each of their sums, in order, up to three of the shortest."""
    multiples = np.array(list(np.ndindex((4,) * len(delays))))
    multiples = multiples[multiples @ delays <= 3 * min(delays, default=0)]
    return multiples[np.argsort(multiples @ delays)]


def with_slopes(run, model, transform=jax.jacfwd):
    def twice(vector):
        return (run(model.with_vector(vector)),) * 2

    slopes, logs = jax.jit(transform(twice, has_aux=True))(model.vector)
    return logs, slopes * model.vector


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.slow]
            * (name in ("delayed_scavenger", "nicholson_blowflies", "hutchinson", "holling_scavenger")),
        )
        for name in CONTINUOUS
    ],
)
def test_our_loops_agree_with_diffeqsolve(name):
    model = CATALOGUE[name].builder()
    times = np.linspace(0, 2.9 * min(model.delay_values, default=1.5), 6)
    breaks = breaks_of(model.delay_values)
    logs, elasticities = with_slopes(lambda model: reference(model, times, breaks), model)

    differentiated = [
        with_slopes(lambda m: integrate(m, times, SETTINGS, control_tangents=True).log_values, model)
    ]
    if name in ("lotka_volterra", "holling_scavenger"):  # `test_reverse.py` has the other loops.
        backward = SETTINGS.reversed()
        differentiated.append(
            with_slopes(lambda m: integrate(m, times, backward).log_values, model, jax.jacrev)
        )
    for found_logs, found_elasticities in differentiated:
        np.testing.assert_allclose(found_logs, logs, atol=1e-7, rtol=0)
        np.testing.assert_allclose(found_elasticities, elasticities, atol=1e-6, rtol=1e-6)

    block = jax.jit(integrate_block)(model, np.tile(model.vector, (2, 1)), times, SETTINGS)
    for found_logs in (*block.log_values, je.simulate(model, times, rtol=1e-10).log_values):
        np.testing.assert_allclose(found_logs, logs, atol=1e-7, rtol=0)
