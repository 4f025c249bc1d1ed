import itertools
import json

import numpy as np
import pytest

import jaxeco as je


@pytest.fixture(scope="module")
def decay():
    return je.ODE(lambda t, n, p: [-p.k * n.x], {"x": 10}, {"k": 0.7})


@pytest.mark.parametrize("end", [10, 1000])
def test_decay_is_best_seen_at_the_start_and_after_one_lifetime(decay, end):
    plan = je.best_schedule(decay, (0, end), count=2, noise="normal", sigma=0.1)
    np.testing.assert_allclose(plan.times, [0, 1 / 0.7], atol=2e-3)
    assert plan.errors["k"] == pytest.approx(0.01 * np.sqrt(1 + np.e**2), rel=1e-3)


def test_a_map_gets_the_best_of_all_its_schedules(geometric):
    """On the log scale it is a regression on time."""

    def variance(times):
        design = np.column_stack([np.ones(len(times)), times])
        return np.linalg.inv(design.T @ design)[1, 1]

    plan = je.best_schedule(geometric, (0, 9), 4, parameters=["growth"], gap=2)
    allowed = (times for times in itertools.combinations(range(10), 4) if np.diff(times).min() >= 2)
    assert variance(plan.times) == pytest.approx(min(map(variance, allowed)))
    assert plan.gain == pytest.approx(variance([0, 3, 6, 9]) / variance(plan.times), rel=1e-4)
    assert plan.errors["growth"] == pytest.approx(0.1 * np.sqrt(variance(plan.times)), rel=1e-4)


def test_it_counts_the_species_that_tells():
    model = je.Map(lambda t, n, p: [p.a * n.x, p.b * n.y], {"x": 5, "y": 5}, {"a": 1.1, "b": 1.1})
    plan = je.best_schedule(model, (0, 6), 4, parameters=["b"], at_once=1)
    assert plan.species == [("y",)] * 4 and plan.times.tolist() == [0, 0, 6, 6]
    assert len(plan.plot().axes) == 2


def test_further_censuses_add_to_those_of_a_fit(regression):
    fit = regression[0]
    plan = je.best_schedule(fit, (14, 20), 3, parameters=["growth"])
    times = np.append(np.arange(15.0), plan.times)
    expected = plan.present_errors["growth"] * np.sqrt(15 * np.var(times[:15]) / (18 * np.var(times)))
    assert plan.times.tolist() == [20] * 3 and plan.errors["growth"] == pytest.approx(expected, rel=1e-4)


def test_what_no_schedule_can_tell_is_said():
    model = je.Map(lambda t, n, p: [p.a * p.b * n.x], {"x": 5}, {"a": 1.1, "b": 1})
    with pytest.warns(je.JaxecoWarning, match="would not determine a, b"):
        je.best_schedule(model, (0, 6), 4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"span": (5, 5)}, "span is"),
        ({"count": 0}, "count must"),
        ({"gap": 9}, "do not fit"),
        ({"at_once": 2}, "from 1 to 1"),
        ({"parameters": ["kk"]}, "Did you mean 'k'"),
        ({"parameters": ["k"], "fixed": ["k"]}, "k is fixed"),
    ],
)
def test_a_mistake_is_named(decay, options, words):
    with pytest.raises(je.ModelError, match=words):
        je.best_schedule(decay, **{"span": (0, 10), "count": 3} | options)


def test_the_command(command, tmp_path):
    done = command("schedule", "beverton_holt", "--until", 20, "--count", 3, "--json", "--out", tmp_path)
    assert json.loads(done.out)["gain"] > 1 and (tmp_path / "schedule.png").exists()


def test_few_counts_of_a_cycle_are_warned_of():
    with pytest.warns(je.JaxecoWarning, match="a faster cycle may pass"):
        je.best_schedule("lotka_volterra", (0, 20), 10, at_once=1)
