"""A verdict on a community is tried before it is given, and says what it leaves out."""

import jax.numpy as jnp
import numpy as np
import pytest
from generated import communities
from scipy import optimize

import jaxeco as je
from jaxeco.checks.consequences import outlook

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def around(model, spread=0.01, count=20):
    return model.vector * np.random.default_rng(0).lognormal(0, spread, (count, len(model.names)))


def medians(found, species):
    return [(row["role"], row["state"][species][1]) for row in found.equilibria]


def test_a_disease_that_takes_its_host_with_it_is_not_permanent():
    model = communities.model_of("frequency").replace(r=0.5, a=1.5, d=0.4)
    found = je.invasion(model)
    assert (found.permanent, found.persistent) == (False, False) and "no derivative" in str(found)
    over_draws = outlook(model, around(model), 0.9)
    assert over_draws.persistent == over_draws.permanent == 0
    milder = je.invasion(model.replace(a=0.6))
    assert (milder.permanent, milder.persistent) == (None, True) and "no derivative" in milder.verdict


@pytest.mark.parametrize("floor", [None, 1e-3])
def test_a_fished_stock_collapses_from_under_its_boundary(floor):
    """The albacore's estimates. Its equilibria solve r P (1 - P) = catch / K."""

    def step(t, n, p):
        left = n.P + p.r * n.P * (1 - n.P) - p.catch / p.K
        return [left if floor is None else jnp.maximum(left, floor)]

    model = je.Map(step, {"P": 1}, {"r": 0.319724, "K": 243.366, "catch": 15})
    found = outlook(model, around(model, 1e-4), 0.9)
    rows = [("floor", floor)] * bool(floor) + [("boundary", 0.2608), ("", 0.7392)]
    assert medians(found, "P") == [(role, pytest.approx(size, rel=1e-3)) for role, size in rows]
    assert (found.persistent, found.permanent) == (1, None if floor else 0)
    assert ("floor" if floor else "constant rate") in found.notes[-1]
    assert found.eigenvalue[1] == pytest.approx(1 + 0.319724 * (1 - 2 * 0.7392), rel=1e-3)
    overfished = outlook(model, around(model.replace(catch=25)), 0.9)
    assert overfished.persistent == overfished.stable == 0


def test_each_stable_state_of_the_budworm_has_its_row_even_where_some_draws_lack_it():
    def rate(x, r=0.5):
        return r * x * (1 - x / 10) - x**2 / (1 + x**2)

    model = je.ODE(lambda t, n, p: [rate(n.x, p.r)], {"x": 3}, {"r": 0.5})
    low, middle, high = (optimize.brentq(rate, *ends) for ends in ((0.1, 1), (1, 4), (4, 10)))
    vectors = np.column_stack([np.linspace(0.3, 0.7, 101), np.ones(101)])
    found = outlook(model, np.repeat(vectors[50:51], 3, 0), 0.9)
    rows = [("", 0), ("", low), ("boundary", middle), ("", high)]
    assert medians(found, "x") == [(role, pytest.approx(size)) for role, size in rows]
    slope = (rate(high + 1e-6) - rate(high - 1e-6)) / 2e-6
    assert found.equilibria[-1]["return_time"][1] == pytest.approx(-1 / slope) and found.alternative == 1
    # The folds are at r = 0.384 and 0.560.
    _, refuge, _, outbreak = outlook(model, vectors, 0.9).equilibria
    assert (refuge["feasible"], outbreak["feasible"]) == pytest.approx((0.65, 0.79), abs=0.015)
    assert refuge["state"]["x"][2] < 1.2 and outbreak["state"]["x"][0] > 4.7


@pytest.mark.slow
def test_listed_culls_are_used_or_said_to_be_left_out():
    culls = [je.Event(year + 0.5, multiply={"x": "keep"}) for year in range(40)]
    model = je.ODE(
        lambda t, n, p: [p.r * n.x * (1 - n.x / p.K)],
        {"x": 90},
        {"r": 0.5, "K": 100, "keep": 0.5},
        events=culls,
    )
    fit, ended = (
        je.fit(model, je.simulate_counts(model, np.arange(years), sigma=0.05), fixed=["keep"])
        for years in (41, 48)
    )
    found = fit.stability(draws=50)
    assert found.persistent == found.permanent == 0 and "taken to go on" in str(found)
    assert fit.tipping_point("keep", (0.1, 1), draws=20).values == pytest.approx(np.exp(-0.5), abs=0.005)
    with pytest.warns(je.JaxecoWarning, match="without its 40 events"):
        answers = ended.stability(draws=50), ended.tipping_point("r", (0.1, 1), draws=5)
    assert all("without its 40 events" in str(answer) for answer in answers)


def test_a_multivariate_gompertz_has_one_equilibrium_and_its_return_rate():
    matrix = np.array([[0.6, -0.2, 0.1], [0.2, 0.5, -0.1], [-0.1, 0.1, 0.7]])
    model = je.Map(
        lambda t, n, p: jnp.exp(p.m + p.B @ (jnp.log(n[:]) - p.m)),
        dict.fromkeys("abc", 5),
        {"m": np.full(3, 2), "B": matrix},
    )
    assert [point.values for point in je.equilibria(model)] == [pytest.approx(np.exp([2, 2, 2]))]
    vectors = around(model, 0.05, 101)
    found = outlook(model, vectors, 0.9)
    radii = np.quantile(
        np.abs(np.linalg.eigvals(vectors[:, 3:12].reshape(-1, 3, 3))).max(1), [0.05, 0.5, 0.95]
    )
    assert (
        len(found.equilibria) == 1
        and found.persistent == 1
        and not any("failed" in note for note in found.notes)
    )
    assert found.eigenvalue == pytest.approx(radii) and found.return_time == pytest.approx(-1 / np.log(radii))


def test_a_map_that_overshoots_through_zero_is_not_permanent(logistic_map):
    assert [je.invasion(logistic_map.replace(r=r)).permanent for r in (3.2, 4.3)] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ratio", "harvest", "floor"])
def test_no_verdict_on_a_generated_community_is_refuted(name):
    found = [communities.judged(name, seed) for seed in range(2)]
    assert [one for one in found if one["refuted"] or one["persistent"] is None] == []
