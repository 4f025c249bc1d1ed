"""What works in NumPy, and would quietly mean something else once JAX has traced it."""

import itertools
import random
import threading
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxeco as je

RNG, CALLS = np.random.default_rng(0), itertools.count(1)
TABLE = jnp.array([0.1, 0.2, -0.1, 0.3])


def catastrophe():
    return 0.5 if RNG.random() < 1e-6 else 1.0


@pytest.mark.parametrize(
    "factor",
    [
        lambda: jnp.exp(np.random.normal(0, 0.3)),
        lambda: 1 + np.random.poisson(1e-6),
        lambda: np.random.default_rng().uniform(size=3).sum(),
        lambda: 1.0 - (random.random() < 1e-6),
        catastrophe,
        lambda: next(CALLS),
    ],
)
def test_two_answers_for_one_input_are_refused(factor):
    with pytest.raises(je.ModelError, match="two answers for one input.*je.random"):
        je.Map(lambda t, n, p: [n.N * factor()], {"N": 10})


def test_a_generator_on_an_object_is_found():
    class Weather:
        rng = np.random.default_rng(0)

        def step(self, t, n, p):
            return [n.N * (self.rng.random() > 1e-6)]

    settings = {"weather": Weather()}
    for step in (
        Weather().step,
        partial(Weather.step, Weather()),
        lambda t, n, p: settings["weather"].step(t, n, p),
    ):
        with pytest.raises(je.ModelError, match="two answers for one input"):
            je.Map(step, {"N": 10})


def test_every_function_of_the_users_must_give_one_answer(geometric):
    def noise():
        return np.random.uniform(0.5, 1)

    counts = je.simulate_counts(geometric, range(5), seed=0)
    uses = [
        lambda: je.DDE(
            lambda t, n, past, p: [-past.d.x], {"x": 1}, {"d": 1}, ["d"], history=lambda t, p: [noise()]
        ),
        lambda: geometric.with_events([je.Event(when=lambda t, n, p: n.x - noise(), multiply={"x": 0.5})]),
        lambda: je.Likelihood(geometric, counts, observe={"x": je.Observed(of=lambda n, p: n.x * noise())}),
        lambda: je.simulate_batch(geometric, [0, 1], {"x_0": [1]}, reduce=lambda run: run["x"][-1] * noise()),
        lambda: je.optimise(geometric, [0, 1], {"growth": (1, 2)}, lambda run, p: run["x"][-1] * noise()),
    ]
    for use in uses:
        with pytest.raises(je.ModelError, match="two answers for one input"):
            use()


def test_numbers_from_a_generator_that_is_seeded_anew_are_one_answer():
    def step(t, n, p):
        np.random.seed(1)
        return [n.N * np.random.uniform() * np.random.default_rng(2).uniform()]

    expected = 10 * np.random.RandomState(1).uniform() * np.random.default_rng(2).uniform()
    assert je.simulate(je.Map(step, {"N": 10}), [0, 1])["N"][-1] == pytest.approx(expected)


def test_the_draws_of_another_thread_are_not_the_functions():
    done = threading.Event()

    def draw():
        while not done.wait(1e-4):
            random.random()

    threading.Thread(target=draw).start()
    try:
        models = [je.Map(lambda t, n, p: [2 * n.N], {"N": 1}) for _ in range(20)]
    finally:
        done.set()
    assert je.simulate(models[-1], [0, 3])["N"][-1] == 8


def growing(kind, rate):
    function = (
        (lambda t, n, p: [n.N * rate(t, p)])
        if kind is je.ODE
        else lambda t, n, p: [n.N * jnp.exp(rate(t, p))]
    )
    return kind(function, {"N": 1}, {"table": np.asarray(TABLE), "r": 1})


@pytest.mark.parametrize("kind", [je.ODE, je.Map])
def test_a_table_serves_to_its_very_end_and_no_further(kind):
    model = growing(kind, lambda t, p: p.table[t.astype(int)])
    assert je.simulate(model, [0, 4])["N"][-1] == pytest.approx(np.exp(0.5), rel=1e-6)
    for times in ([0, 5], [2000, 2003], [-7, -6]):
        with pytest.raises(je.SolveError, match="index beyond the end.*covariates"):
            je.simulate(model, times)
    assert je.simulate_batch(model, [0, 5], {"N_0": [1, 2]}).status.all()


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, p: TABLE[jnp.array([0, 1]) + t.astype(int)].sum(),
        lambda t, p: jnp.outer(TABLE, TABLE)[0, t.astype(int)],
        lambda t, p: jnp.where(TABLE[t.astype(int)] > 0, 0.1, 0.2),
        lambda t, p: jnp.array([1, 2])[t.astype(int)] / 10,
        lambda t, p: lax.cond(t > 1, lambda: TABLE[t.astype(int)], lambda: 0.0),
        lambda t, p: lax.fori_loop(0, 2, lambda i, total: total + TABLE[i + t.astype(int)], 0.0),
        lambda t, p: lax.while_loop(lambda s: s[0] < t, lambda s: (s[0] + 1, s[1] + TABLE[s[0]]), (0, 0.0))[
            1
        ],
        lambda t, p: jnp.ones(2) @ TABLE[np.arange(2) + t.astype(int)],
        lambda t, p: jnp.where(t > 3, p.table[4], 0),
    ],
)
def test_any_index_out_of_range_ends_the_run(rate):
    with pytest.raises(je.SolveError, match="index beyond the end"):
        je.simulate(growing(je.Map, rate), [0, 6])


@pytest.mark.parametrize("index", [4, -5, np.arange(4) + 1])
def test_a_fixed_index_out_of_range_is_refused_at_once(index):
    with pytest.raises(je.ModelError, match="index beyond the end"):
        growing(je.ODE, lambda t, p: p.table[index].sum())


@pytest.mark.parametrize("kind", [je.ODE, je.Map])
def test_an_index_out_of_range_in_a_condition_ends_the_run(kind):
    event = je.Event(when=lambda t, n, p: n.N - 100 * (1 + TABLE[t.astype(int)]), multiply={"N": 0.5})
    with pytest.raises(je.SolveError, match="index beyond the end"):
        je.simulate(growing(kind, lambda t, p: 0.1).with_events([event]), [0, 6])


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t, p: jnp.where(t < 4, p.r * TABLE[t.astype(int)], 0), 0.5),
        (lambda t, p: (t < 4) * p.r * TABLE[t.astype(int)], 0.5),
        (lambda t, p: p.r * ((t < 4) & (TABLE[t.astype(int)] > 0)), 3),
        (lambda t, p: lax.cond(t < 4, lambda: p.r * TABLE[t.astype(int)], lambda: 0.0), 0.5),
        (lambda t, p: p.r * jnp.where(jnp.arange(6) < 4, TABLE[jnp.arange(6)], 0).sum(), 3),
        (lambda t, p: p.r * TABLE[t.astype(int) % 4], 0.8),
        (
            lambda t, p: (
                p.r * lax.fori_loop(0, 6, lambda i, total: total + jnp.where(i < 4, TABLE[i], 0), 0.0)
            ),
            3,
        ),
        (lambda t, p: p.r * jnp.array([1, 1, 0.0]) @ TABLE[jnp.arange(3) + 2], 1.2),
        (lambda t, p: p.r * TABLE[jnp.arange(3) + 2].at[-1].set(0).cumsum()[-1], 1.2),
        (lambda t, p: p.r * jnp.zeros(4).at[t.astype(int) % 4].set(0.1).sum(), 0.6),
        (lambda t, p: p.r * TABLE[-1 - t.astype(int) // 2], 0.8),
        (lambda t, p: p.r * TABLE.at[t.astype(int)].get(mode="clip"), 1.1),
        (lambda t, p: p.r * jnp.interp(t, jnp.arange(4.0), TABLE), 1.1),
    ],
)
def test_an_index_that_is_kept_in_range_or_left_out_is_fine(rate, total):
    model = growing(je.Map, rate)
    value, slope = jax.value_and_grad(lambda r: jnp.log(je.simulate(model.replace(r=r), [0, 6])["N"][-1]))(
        1.0
    )
    assert (value, slope) == pytest.approx((total, total))


@pytest.mark.filterwarnings("ignore:The history")
def test_random_runs_and_histories_read_a_table_to_its_very_end():
    def rate(t):
        return jnp.abs(TABLE)[t.astype(int)]

    births = je.ODE(lambda t, n, p: [je.random.flow(n.N * rate(t))], {"N": 10_000})
    assert je.simulate(births, [0, 4])["N"][-1] == pytest.approx(10_000 * np.exp(0.7), rel=0.03)

    def history(t, p):
        return [jnp.array([0.2, 0.3])[jnp.floor(t + 2).astype(int)]]

    late = je.DDE(lambda t, n, past, p: [past.d.N], {"N": 1}, {"d": 2}, ["d"], history=history)
    for noise in (None, 1e-9):
        assert je.simulate(late, [0, 2], process_noise=noise)["N"][-1] == pytest.approx(1.5, rel=1e-3)


def test_a_fit_or_a_forecast_beyond_the_table_names_covariates():
    counts = pd.DataFrame({"year": range(2000, 2004), "N": [1, 1.1, 1.3, 1.2]})
    model = je.Map(lambda t, n, p: [n.N * jnp.exp(p.r * TABLE[t.astype(int)])], {"N": 1}, {"r": 1})
    with pytest.raises(je.FitError, match="covariates"):
        je.fit(model, counts)
    with warnings.catch_warnings(action="ignore"), pytest.raises(je.SolveError, match="covariates"):
        je.fit(model, counts.assign(year=range(4))).predict(until=6)


def test_a_write_beyond_the_end_is_warned_of():
    def ageing(t, n, p):
        return jnp.zeros(2).at[np.array([1, 2])].set(n[:])

    with pytest.warns(je.JaxecoWarning, match="may write beyond the end"):
        model = je.Map(ageing, {"young": 3, "old": 2})
    assert je.simulate(model, [0, 1]).values[-1].tolist() == [0, 3]
    with pytest.warns(je.JaxecoWarning, match="may write beyond the end"):
        model = growing(je.Map, lambda t, p: jnp.zeros(4).at[t.astype(int)].add(1, mode="drop").sum())
    assert je.simulate(model, [0, 6])["N"][-1] == pytest.approx(np.exp(4))


def _nested(draw):
    return lambda x: jax.vmap(jax.vmap(draw))(x.reshape(2, 2)).ravel()


@pytest.mark.parametrize("over", [jax.vmap, lambda draw: jax.vmap(jax.jit(draw)), jnp.vectorize, _nested])
def test_each_element_of_a_vmap_has_its_own_draw(over):
    def step(t, n, p):
        shared = je.random.normal(0, 1)
        return shared + over(lambda x: x + je.random.normal(0, p.sd))(n[:])

    model = je.Map(step, dict.fromkeys("abcd", 0), {"sd": 2}, scale="signed")
    ends = je.simulate_batch(model, [0, 1], {"sd": np.full(20_000, 2)}, seed=0).values[:, -1]
    np.testing.assert_allclose(np.cov(ends.T), 1 + 4 * np.eye(4), atol=0.2)
    np.testing.assert_allclose(jax.jacfwd(lambda x: model.evaluate(0.0, x))(np.ones(4)), np.eye(4))


def with_arrivals():
    return je.Map(lambda t, n, p: [je.random.poisson(n.N) + je.random.poisson(5.0)], {"N": 10})


def test_a_model_keeps_its_draws_or_is_refused_however_jax_is_set_when_it_is_built():
    with jax.disable_jit():
        model = with_arrivals()
    ends = je.simulate_batch(model, [0, 1], {"N_0": np.full(20_000, 10)}, seed=0)["N"][:, -1]
    assert (ends.mean(), ends.var()) == pytest.approx((15, 15), rel=0.04)
    with jax.ensure_compile_time_eval(), pytest.raises(je.ModelError, match="loses draws"):
        with_arrivals()


def test_a_model_that_is_built_in_a_transform_keeps_a_constant_flow():
    def end(rate, seed):
        model = je.ODE(
            lambda t, n, p: [je.random.flow(5.0) - je.random.flow(p.m * n.N)], {"N": 0}, {"m": rate}
        )
        return je.simulate(model, np.array([0, 2.0]), seed=seed)["N"][-1]

    ends = jax.jit(jax.vmap(end))(np.zeros(4000), np.arange(4000))
    assert (ends.mean(), ends.var()) == pytest.approx((10, 10), rel=0.08)
