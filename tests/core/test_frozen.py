"""A function is what it computed when it was given, whatever happens later to the variables that it reads."""

import pickle

import jax
import numpy as np
import pytest

import jaxeco as je

SETTING = {"harvest": 0.0}


def harvested(t, n, p):
    return [n.N * (1 - SETTING["harvest"])]


def test_models_built_in_a_loop_keep_their_own_constants():
    models = []
    for SETTING["harvest"] in (0, 0.5, 0):
        models.append(je.ODE(harvested, {"N": 1}))
    SETTING["harvest"] = 9
    ends = [je.simulate_batch(model, [0, 1], {"N_0": [1]})["N"][0, -1] for model in models]
    np.testing.assert_allclose(ends, np.exp([1, 0.5, 1]), rtol=1e-6)
    with pytest.raises(je.ModelError, match="has changed since the model was built"):
        pickle.dumps(models[0])


def test_a_summary_follows_the_variable_that_it_reads(geometric):
    def under(run):
        return run["x"].min() < threshold

    for threshold in (5, 50):
        found = je.simulate_batch(geometric, range(3), {"x_0": [1, 10, 100]}, reduce=under)
        assert found.values.tolist() == [True, threshold > 10, False]


def test_an_observed_quantity_follows_the_variable_that_it_reads(geometric):
    def seen(n, p):
        return share * n.x

    counts = je.simulate_counts(geometric, range(5), seed=0)
    for share in (1.0, 0.5):
        by_function = je.Likelihood(geometric, counts, observe={"x": je.Observed(of=seen)})
        by_detection = je.Likelihood(geometric, counts, observe={"x": je.Observed(detection=share)})
        assert by_function(sigma_x=0.1) == pytest.approx(by_detection(sigma_x=0.1))


@pytest.mark.parametrize("delays", [{"tau": 5.0}, {"tau": lambda t: 5.0}])
def test_a_value_among_the_delays_is_refused(delays):
    with pytest.raises(je.ModelError, match="Give each its value in params"):
        je.DDE(lambda t, n, past, p: [-past.tau.N], {"N": 1}, {"tau": 1}, delays)


@pytest.mark.parametrize("edit", ["rule", "stop"])
def test_a_variable_that_only_changes_a_derivative_counts(edit):
    def rates(t, n, p):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_, factor=factor: factor * tangent)
        stopped = (lambda x: x) if factor else jax.lax.stop_gradient
        return [(same if edit == "rule" else stopped)(n.x)]

    slope = jax.jit(lambda model: jax.jacfwd(lambda x: model.evaluate(0.0, x))(np.ones(1)))
    for factor in (1.0, 0.0):
        assert slope(je.ODE(rates, {"x": 1})) == factor
