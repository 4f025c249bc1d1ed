import json
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxeco as je
from jaxeco.decisions.ascent import ascend

R, K, Q = 0.8, 100, 0.1
TIMES = np.linspace(0, 60, 241)


@pytest.fixture(scope="module")
def fishery():
    return je.ODE(
        lambda t, n, p: [n.x * (p.r * (1 - n.x / p.K) - p.h)], {"x": 80}, {"r": R, "K": K, "h": 0.1}
    )


@pytest.fixture(scope="module")
def thinned():
    """Its logarithm is a random walk under process noise."""
    return je.Map(lambda t, n, p: [n.x * p.g * jnp.exp(-p.h)], {"x": 100}, {"g": 1.2, "h": 0.1})


def discounted(run, p):
    return jnp.trapezoid(p.h * run["x"] * jnp.exp(-Q * run.times), run.times)


def test_the_ascent_agrees_with_scipy_on_random_quadratics():
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, target = rng.normal(size=(8, 5)), rng.normal(size=8)

        def height(x, matrix=matrix, target=target):
            return -np.sum((matrix @ x - target) ** 2), -2 * matrix.T @ (matrix @ x - target)

        top = ascend(height, rng.choice([0.0, 0.5, 1.0], 5), 500, 1e-13)
        np.testing.assert_allclose(
            top.shares, optimize.lsq_linear(matrix, target, (0, 1), "bvls").x, atol=1e-4
        )


def test_the_greatest_sustained_yield(fishery):
    policy = je.optimise(fishery, [0, 200], {"h": (0, 1)}, lambda run, p: p.h * run["x"][-1])
    assert policy.values == {"h": pytest.approx(R / 2, rel=1e-4)} and policy.outcome == pytest.approx(
        R * K / 4
    )
    assert policy.feasible and policy.converged and len(policy.plot().axes) == 2


def test_a_discounted_schedule_holds_the_stock_where_theory_says(fishery):
    policy = je.optimise(fishery, TIMES, {"h": (0, 1)}, discounted, schedule=20)
    np.testing.assert_allclose(policy.runs["x"][0, 80:160], K * (1 - Q / R) / 2, rtol=2e-3)
    assert policy.starts.tolist() == list(range(0, 60, 3)) and policy.values["h"][-1] > 0.8


@pytest.mark.slow
def test_a_schedule_keeps_to_a_level(fishery):
    policy = je.optimise(fishery, TIMES, {"h": (0, 1)}, discounted, schedule=10, keep=60)
    assert policy.runs["x"].min() >= 60 - 1e-9
    np.testing.assert_allclose(policy.values["h"][2:-1], R * (1 - 60 / K), rtol=0.01)


def test_the_stated_risk_is_the_true_one_and_within_its_limit(thinned):
    policy = je.optimise(thinned, [0, 1], {"h": (0, 2)}, lambda run, p: p.h, keep=60, process_noise=0.3)
    true = stats.norm.cdf(np.log(60), np.log(120) - policy.values["h"], 0.3)
    assert 0.03 < true < 0.05 and policy.risk["x"] == pytest.approx(true, abs=3 * policy.risk_error["x"])
    assert (np.diff(policy.trade_off.risks) >= 0).all() and policy.tested_on == 4000


def test_whole_individuals_need_no_derivative():
    model = je.Map(lambda t, n, p: [je.random.binomial(n.x, 1 - p.h)], {"x": 400}, {"h": 0.1})
    policy = je.optimise(model, [0, 1], {"h": (0, 1)}, lambda run, p: p.h * run["x"][1])
    assert policy.values["h"] == pytest.approx(0.5, abs=0.03) and policy.outcome == pytest.approx(
        100, rel=0.01
    )


def test_a_limit_that_cannot_be_met_is_said_to_be_so(thinned):
    with pytest.warns(je.JaxecoWarning, match="No policy .* meets the limits"):
        policy = je.optimise(thinned, [0, 1], {"h": (0.5, 2)}, lambda run, p: p.h, keep=90)
    assert not policy.feasible and "CANNOT BE MET" in str(policy) and policy.values["h"] == 0.5


def test_an_objective_that_is_flat_or_nowhere_finite_is_said_to_be_so(thinned):
    with pytest.warns(je.JaxecoWarning, match="does not change with h"):
        je.optimise(thinned, [0, 1], {"h": (0, 2)}, lambda run, p: run["x"][0])
    with pytest.warns(je.JaxecoWarning, match="Over 48% of these ranges"):
        je.optimise(thinned, [0, 1], {"h": (0, 2)}, lambda run, p: jnp.sqrt(1 - p.h) + p.h)
    with pytest.raises(je.SolveError, match="finite objective"):
        je.optimise(thinned, [0, 1], {"h": (0, 2)}, lambda run, p: jnp.log(-run["x"][1]))
    with pytest.raises(je.ModelError, match="one number"):
        je.optimise(thinned, [0, 1], {"h": (0, 2)}, lambda run, p: run["x"])


def test_an_objective_is_read_afresh(thinned):
    price = [0.3]

    def objective(run, p):
        return -((p.h - price[0]) ** 2)

    for price[0] in (0.3, 0.7):
        assert je.optimise(thinned, [0, 1], {"h": (0, 2)}, objective).values["h"] == pytest.approx(
            price[0], abs=1e-4
        )


def test_a_schedule_sets_the_amount_of_each_yearly_event():
    cull = je.Event(0, multiply={"x": "spared"})
    model = je.Map(lambda t, n, p: [2 * n.x], {"x": 8}, {"spared": 0.5}, period=1, events=[cull])
    wanted = np.array([8, 4, 6, 12])
    policy = je.optimise(
        model, range(4), {"spared": (0, 1)}, lambda run, p: -jnp.sum((run["x"] - wanted) ** 2), schedule=3
    )
    np.testing.assert_allclose(policy.values["spared"], [0.25, 0.75, 1], atol=1e-3)


def test_a_fit_is_managed_from_its_last_census_under_its_uncertainty(regression):
    fit, line = regression
    last = fit.predict([14], draws=20_000)["x"][:, 0]
    policy = je.optimise(
        fit, [14, 15], {"growth": (0.1, 2)}, lambda run, p: -p.growth, keep=12, probability=0.9
    )
    assert np.median(policy.runs["x"][:, 0]) == pytest.approx(
        np.exp(line.intercept + 14 * line.slope), rel=0.03
    )
    assert policy.risk["x"] == pytest.approx(np.mean(last * policy.values["growth"] < 12), abs=0.015)
    assert 0.07 < policy.risk["x"] < 0.11
    with pytest.raises(je.ModelError, match="data's clock"):
        je.optimise(fit, [-5, 15], {"growth": (0.1, 2)}, lambda run, p: p.growth)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hutchinson", "lagged"])
def test_a_fitted_delay_goes_on_from_its_own_past(name):
    lagged = je.Map(
        lambda t, n, past, p: [n[0] * jnp.exp(p.r * (1 - past.tau[0] / p.K))],
        {"population": 20},
        {"r": 0.5, "K": 100, "tau": 2},
        ["tau"],
    )
    model = lagged if name == "lagged" else je.models.hutchinson()
    with warnings.catch_warnings(action="ignore"):
        fit = je.fit(model, je.simulate_counts(model, np.arange(20), sigma=1e-4), starts=4)
    policy = je.optimise(
        fit, np.arange(19, 30), {"K": (50, 150)}, lambda run, p: run["population"][3], draws=50, fresh=50
    )
    expected = fit.predict([22], change=policy.values, draws=50)["population"].mean()
    assert policy.outcome == pytest.approx(expected, rel=2e-3)


def test_the_command(command, tmp_path):
    (tmp_path / "m.toml").write_text(
        'kind = "map"\n[species]\nx = 50\n[parameters]\nh = 0.1\n'
        '[equations]\nx = "x + 0.8 * x * (1 - x / 100) - h * x"'
    )
    asked = [
        "optimise",
        tmp_path / "m.toml",
        "--until",
        200,
        "--vary",
        "h=0:1",
        "--maximise",
        "h * x",
        "--over",
        "end",
    ]
    done = command(*asked, "--json", "--out", tmp_path)
    assert (
        json.loads(done.out)["values"]["h"] == pytest.approx(0.4, rel=1e-3)
        and (tmp_path / "policy.png").exists()
    )
    for option, words in ((["--keep", "y=1"], "Unknown species"), (["--vary", "x_0=-1:1"], "x_0 must be")):
        assert words in command(*asked, *option).err


def test_a_scheduled_hunt_earns_what_the_policy_says():
    hunts = [je.Event(year, multiply={"deer": "spared"}) for year in range(6)]
    model = je.ODE(
        lambda t, n, p: [0.6 * n.deer * (1 - n.deer / 100)], {"deer": 60}, {"spared": 1}, events=hunts
    )

    def earned(spared):
        deer, bag = 60, 0
        for share in spared:
            bag, deer = bag + (1 - share) * deer, 100 / (1 + (100 / (share * deer) - 1) * np.exp(-0.6))
        return bag + deer

    def bag_and_stock(run, p):
        return jnp.sum(((1 - p.spared) * run["deer"])[:-1]) + run["deer"][-1]

    policy = je.optimise(model, range(7), {"spared": (0.1, 1)}, bag_and_stock, schedule=6)
    assert policy.outcome == pytest.approx(earned(policy.values["spared"]), rel=1e-6)
    assert policy.outcome == pytest.approx(149.3, abs=0.05)


def test_a_trapezoid_gives_each_piece_its_own_time(fishery):
    def cost(run, p):
        return -jnp.trapezoid((p.h - 0.3) ** 2 - p.h * run.times / 10, run.times)

    policy = je.optimise(fishery, range(3), {"h": (0, 1)}, cost, schedule=2)
    np.testing.assert_allclose(policy.values["h"], [0.325, 0.375], atol=1e-4)


def test_a_quota_that_empties_the_stock_is_said_to():
    model = je.Map(lambda t, n, p: [n.x - p.catch], {"x": 10}, covariates=["catch"])
    with pytest.warns(je.JaxecoWarning, match="more of x than there is"):
        assert je.optimise(model, range(5), {"catch": (0, 9)}, lambda run, p: p.catch).emptied == {"x": 1}
    policy = je.optimise(
        model, range(5), {"catch": (0, 9)}, lambda run, p: jnp.sum(p.catch[:-1]), keep={"2 * x": 4}
    )
    assert policy.values["catch"] == pytest.approx(2) and policy.outcome == pytest.approx(8)
