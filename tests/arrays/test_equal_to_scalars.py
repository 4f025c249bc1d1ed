"""A model with arrays is the same model as one with a species for each element."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from generated.patches import twins
from scipy import stats
from scipy.integrate import solve_ivp

import jaxeco as je

TIMES = np.arange(6.0)
slow = pytest.mark.slow


def flattened(model):
    """The same function, with no array species."""
    names = [name.replace("[", "_").rstrip("]") for name in model.species]
    params = {name: np.asarray(value) for name, value in model.params.items()}

    def function(t, n, p):
        vector = jnp.concatenate([*(jnp.ravel(p[name]) for name in params), n[:]])
        return model.with_vector(vector).evaluate(t, n[:])

    return type(model)(function, dict(zip(names, model.initial_state, strict=True)), params)


def pair_of(case):
    if isinstance(case, tuple):
        return twins(*case)
    model = getattr(je.models, case)()
    return model, flattened(model)


CASES = [("map", 1), "stage_matrix", "gompertz_community"]
CASES += [
    pytest.param(case, marks=slow) for case in [("ode", 0), ("delay", 2), ("switch", 3), "metapopulation"]
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_runs_gradients_and_likelihoods(case):
    found = []
    for model in (both := pair_of(case)):

        def run(vector, model=model):
            return je.simulate(model.with_vector(vector), TIMES, rtol=1e-10).values

        counts = je.simulate_counts(both[1], TIMES, seed=1)
        slopes = jax.grad(lambda vector: jnp.log(run(vector)).sum())(jnp.asarray(model.vector))
        found.append(
            (run(model.vector), slopes, je.Likelihood(model, counts, pool_noise=True)(sigma_pooled=0.1))
        )
    for of_arrays, of_scalars in zip(*found, strict=True):
        np.testing.assert_allclose(of_arrays, of_scalars, rtol=1e-5, atol=1e-7)


@slow
@pytest.mark.parametrize("kind", ["map", "ode"])
def test_the_filters_likelihood(kind):
    arrays, scalars = twins(kind, 4)
    counts = je.simulate_counts(scalars, TIMES, process_noise=0.1, seed=1)
    one, other = (je.Likelihood(model, counts, process_noise=True) for model in (arrays, scalars))
    noise = [
        {name: 0.15 for name in own.names if name.startswith(("sigma", "process"))} for own in (one, other)
    ]
    assert float(one(noise[0])) == pytest.approx(float(other(noise[1])), rel=1e-6)


@pytest.mark.parametrize(
    "kind", ["draws", pytest.param("flows", marks=slow), pytest.param("ode", marks=slow)]
)
def test_distributions(kind):
    options = {"process_noise": 0.2} if kind == "ode" else {}
    one, other = (
        np.asarray(
            je.simulate_batch(model, TIMES[:4], {"a": np.full(3000, 0.004)}, seed=seed, **options).values[
                :, -1
            ]
        )
        for seed, model in enumerate(twins(kind, 5))
    )
    assert stats.ks_2samp(one, other).pvalue.min() > 0.001
    np.testing.assert_allclose(np.corrcoef(one.T), np.corrcoef(other.T), atol=0.1)


def test_noise_is_correlated_along_an_axis_alone():
    start = {patch: {"young": 1, "old": 1} for patch in "abc"}
    table = pd.DataFrame(start).T.rename_axis(index="patch", columns="stage")
    model = je.Map(lambda t, n, p: {"x": p.g * n.x}, {"x": table}, {"g": 1})
    options = {"process_noise": {"x": 0.3}, "correlation": {"patch": 0.6}, "seed": 0}
    steps = np.log(je.simulate_batch(model, [0, 1], {"g": np.ones(4000)}, **options).values[:, 1])
    np.testing.assert_allclose(np.corrcoef(steps.T), np.kron(0.6 + 0.4 * np.eye(3), np.eye(2)), atol=0.06)


@slow
def test_500_patches_match_scipy():
    model, times = je.models.metapopulation(500), np.linspace(0, 60, 13)
    capacity = np.linspace(14, 7, 500)

    def rates(t, state):
        prey, predator = state.reshape(2, -1)
        eaten = 0.5 * prey * predator / (1 + 0.25 * prey)
        growth = prey * (1 - prey / capacity) - eaten + 0.05 * (prey.mean() - prey)
        return np.append(growth, 0.5 * eaten - 0.3 * predator + 0.1 * (predator.mean() - predator))

    exact = solve_ivp(rates, (0, 60), np.repeat([5.0, 2], 500), "DOP853", times, rtol=1e-11, atol=1e-13).y.T
    run = je.simulate(model, times, rtol=1e-9)
    np.testing.assert_allclose(run.values, exact, rtol=1e-6)
    assert run["prey"].shape == (13, 500) and run["predator[patch500]"][-1] == run.values[-1, -1]


def test_the_program_does_not_grow_with_an_axis():
    def lines(patches):
        model = je.models.metapopulation(patches)
        return str(jax.make_jaxpr(lambda own: je.simulate(own, TIMES).values)(model)).count(" = ")

    assert lines(400) == lines(8)


def test_labels_decide_the_order():
    moves = pd.DataFrame([[0, 1], [2, 0]], ["south", "north"], ["south", "north"])
    params = {"K": pd.Series({"south": 3, "north": 7}), "M": moves}
    model = je.Map(lambda t, n, p: {"x": p.K * n.x + p.M @ n.x}, {"x": {"north": 10, "south": 1}}, params)
    run = je.simulate(model, [0, 1])
    assert run["x"][1].tolist() == [72, 13] and run["x[south]"][1] == 13
    assert model.replace(K={"south": 0, "north": 1}, **{"x_0[south]": 5}).evaluate(
        0, np.ones(2)
    ).tolist() == [3, 1]
    assert run.to_xarray()["x"][1].sel({model.species.axes[0].name: "south"}) == 13
    assert run.to_frame()["x[north]"].tolist() == [10, 72]


@pytest.mark.parametrize(
    ("initial", "params", "message"),
    [
        ({"x": np.ones(5001)}, {}, "up to 5,000 states"),
        ({"x": np.ones((2, 2, 2))}, {}, "one or two axes"),
        ({"x": {"north": 1, "south": 2}}, {"K": {"north": 1, "South": 2}}, "Spell the labels alike"),
        ({"x": {"a,b": 1}}, {}, "comma"),
    ],
)
def test_bad_arrays_are_refused(initial, params, message):
    with pytest.raises(je.ModelError, match=message):
        je.ODE(lambda t, n, p: {"x": -n.x}, initial, params)
