"""Environmental noise with delays, and correlated between species."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.random import flow
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.runs import walk_of
from jaxeco.solve.chance.streams import spread
from jaxeco.solve.settings import Settings


def test_without_noise_a_delay_equation_follows_its_solver():
    model = je.models.hutchinson().with_history({"population": ([-2, 0], [90, 20])})
    model, times = model.with_events([je.Event(7, multiply={"population": 0.5})]), np.arange(31)
    np.testing.assert_allclose(
        je.simulate(model, times, process_noise=0).values, je.simulate(model, times).values, rtol=1e-4
    )


def test_a_delayed_gompertz_has_its_stationary_variance():
    """For dx = -b x(t - 1) dt + dW it is (1 + sin b) / (2 b cos b) (Küchler and Mensch 1992)."""
    model = je.DDE(lambda t, n, past, p: [-n.x * jnp.log(past.tau.x)], {"x": 1}, {"tau": 1}, ["tau"])
    logs = je.simulate(model, np.arange(40_000), process_noise=0.2).log_values[50:]
    assert logs.var() == pytest.approx(0.04 * (1 + np.sin(1)) / (2 * np.cos(1)), rel=0.04)


def test_a_past_too_long_to_keep_is_refused():
    model = je.DDE(
        lambda t, n, past, p: [flow(200 * past.tau.x) - flow(300 * n.x)], {"x": 100}, {"tau": 14}, ["tau"]
    )
    with pytest.raises(je.SolveError, match="history_size"):
        je.simulate(model, [0, 1])


@pytest.mark.slow
def test_the_walk_agrees_with_the_sde_solver_of_diffrax():
    model, sizes, times = je.models.lotka_volterra(), np.array([0.3, 0.2]), jnp.array([0.0, 6])
    walk = walk_of(jax.tree.map(jnp.asarray, model), Environment(sizes), times, Settings())

    def ours(stream):
        return walk.read(
            walk.advance(walk.begin(jnp.asarray(model.initial_state), 0, stream), *times, stream)
        )[1]

    def theirs(key):
        path = diffrax.UnsafeBrownianPath((2,), key, diffrax.SpaceTimeLevyArea)
        drift = diffrax.ODETerm(lambda t, x, _: model.evaluate(t, jnp.exp(x)) / jnp.exp(x))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda *_: jnp.diag(sizes), path))
        start = jnp.log(model.initial_state)
        return diffrax.diffeqsolve(
            terms, diffrax.ShARK(), 0, 6, 0.05, start, adjoint=diffrax.ForwardMode()
        ).ys[0]

    found = jax.jit(jax.vmap(ours))(spread(np.uint64(0), (3000,)))
    expected = jax.jit(jax.vmap(theirs))(jax.random.split(jax.random.key(0), 3000))
    assert stats.ks_2samp(np.asarray(found), np.asarray(expected)).pvalue.min() > 0.001


@pytest.mark.parametrize("kind", ["map", "ode", "dde"])
def test_kicks_have_the_given_correlations(kind):
    start = dict.fromkeys("abc", 1)
    model = {
        "map": lambda: je.Map(lambda t, n, p: n[:], start),
        "ode": lambda: je.ODE(lambda t, n, p: 0 * n[:], start),
        "dde": lambda: je.DDE(lambda t, n, past, p: 0 * past.tau[:], start, {"tau": 1}, ["tau"]),
    }[kind]()
    sizes = {"a": 0.1, "b": 0.2, "c": 0.1}
    for given, wanted in (({("b", "a"): -0.6}, [-0.6, 0, 0]), (1, [1, 1, 1])):
        steps = np.diff(
            je.simulate(model, np.arange(3000), process_noise=sizes, correlation=given).log_values, axis=0
        )
        np.testing.assert_allclose(np.corrcoef(steps.T)[np.triu_indices(3, 1)], wanted, atol=0.07)
        np.testing.assert_allclose(steps.std(0), [0.1, 0.2, 0.1], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"correlation": 0.5}, "Give process_noise"),
        ({"process_noise": 0.1, "correlation": -0.8}, "No noise has"),
        ({"process_noise": 0.1, "correlation": np.eye(2)}, "3 by 3"),
        ({"process_noise": 0.1, "correlation": {"prey": 0.5}}, "pairs"),
        ({"process_noise": 0.1, "correlation": {("prey", "ghost"): 0.5}}, "Unknown species"),
    ],
)
def test_impossible_correlations_are_refused(options, words):
    with pytest.raises(je.ModelError, match=words):
        je.simulate(je.models.holling_scavenger(), [0, 1], **options)
