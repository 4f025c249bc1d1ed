"""A policy's stated risk over a hundred years, against a walk in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


def test_a_limit_holds_in_every_season_of_a_long_run():
    def rates(t, n, p):
        return [n.x * (1 - n.x / 100 - p.h - 2 * jnp.sin(2 * jnp.pi * t))]

    model, options = je.ODE(rates, {"x": 100}, {"h": 0}), {"process_noise": 0.03}
    policy = je.optimise(
        model, [0, 100], {"h": (0, 0.8)}, lambda run, p: p.h, keep=45, draws=300, fresh=600, **options
    )
    rng, logs = np.random.default_rng(0), np.full(2000, np.log(100))
    lowest, step = logs.copy(), 0.002
    for t in np.arange(0, 100, step) + step / 2:
        logs += step * (1 - np.exp(logs) / 100 - policy.values["h"] - 2 * np.sin(2 * np.pi * t))
        logs += 0.03 * np.sqrt(step) * rng.standard_normal(logs.size)
        lowest = np.minimum(lowest, logs)
    true = np.mean(lowest < np.log(45))
    assert policy.feasible and 0.005 < true < 0.06 and policy.risk["x"] == pytest.approx(true, abs=0.03)
