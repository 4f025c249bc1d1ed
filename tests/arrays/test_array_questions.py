import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxeco as je
from jaxeco.core.formulas.expressions import evaluate
from jaxeco.core.formulas.syntax import Node
from jaxeco.models.written.equations import written
from jaxeco.report.markup import typeset


def test_the_turtles():
    growth = je.asymptotic_growth(je.models.stage_matrix())
    found = (
        np.exp(growth.rate),
        growth.stages[1],
        growth.reproductive_values[-1],
        growth.elasticities["A"][-1, -1],
    )
    assert found == pytest.approx((0.945031, 0.669750, 587.669, 0.229523), rel=3e-6)
    assert np.sum(growth.elasticities["A"]) == pytest.approx(1)


def test_growth_when_rare_of_a_model_that_is_no_matrix():
    def step(t, n, p):
        return {"young": p.f * n.old * jnp.exp(-n.old), "old": p.s * (n.young + n.old)}

    growth = je.asymptotic_growth(je.Map(step, {"young": 1, "old": 1}, {"f": 3, "s": 0.5}))
    assert growth.factor == pytest.approx(1.5) and "while it is rare" in str(growth)
    assert growth.elasticities["f"] == pytest.approx(0.4) and growth.stages["young"] == pytest.approx(2 / 3)


def test_growth_in_continuous_time():
    matrix = np.array([[-1.2, 3], [0.4, -0.5]])
    growth = je.asymptotic_growth(je.ODE(lambda t, n, p: [p.A @ n.x], {"x": [1, 1]}, {"A": matrix}))
    late = expm(40 * matrix) @ [1, 1]
    np.testing.assert_allclose(growth.stages, late / late.sum())
    assert growth.rate == pytest.approx(np.log((expm(matrix) @ late)[0] / late[0]))


@pytest.mark.slow
@pytest.mark.parametrize("stages", [2, 10])
def test_a_chain_of_stages_loses_stability_where_a_distributed_delay_does(stages):
    def rates(t, n, p):
        before = jnp.append(n.x, n.z[:-1])
        return {"x": p.r * n.x * (1 - n.z[-1]), "z": stages / p.tau * (before - n.z)}

    model = je.ODE(rates, {"x": 0.5, "z": np.full(stages, 0.5)}, {"r": 1, "tau": 1})
    angle = np.pi / 2 / stages
    exact = stages * np.tan(angle) / np.cos(angle) ** stages
    points = je.bifurcations(model, "r", (1, 1.1 * exact)).points
    assert [point.value for point in points if point.kind.lower() == "hopf"] == pytest.approx(
        [exact], rel=1e-6
    )


def test_a_large_community_against_its_closed_form():
    rng = np.random.default_rng(0)
    effects, levels = rng.normal(0, 0.06, (30, 30)) - np.eye(30), rng.uniform(0.5, 2, 30)
    params = {"r": -effects @ levels, "A": effects}
    model = je.ODE(lambda t, n, p: [n.x * (p.r + p.A @ n.x)], {"x": np.ones(30)}, params)
    found, jacobian = je.resilience(model), levels[:, None] * effects
    np.testing.assert_allclose(found.state, levels)
    np.testing.assert_allclose(found.responses, -np.linalg.inv(jacobian), atol=1e-9)
    assert found.return_time == pytest.approx(-1 / np.linalg.eigvals(jacobian).real.max())
    assert found.reactivity == pytest.approx(np.linalg.eigvalsh(jacobian + jacobian.T)[-1] / 2)
    assert "not tried" in str(found) and len(found.plot().axes) == 3
    with pytest.warns(je.JaxecoWarning, match="too many species to try every subset"):
        (only,) = je.equilibria(model)
    np.testing.assert_allclose(only.state["x"], levels)


def test_a_maps_responses_are_those_of_a_steady_addition():
    model = je.models.gompertz_community()
    found, push = je.resilience(model), np.array([0, 1e-4, 0])
    state = np.asarray(found.state)
    for _ in range(200):
        state = model.evaluate(0, state) + push
    np.testing.assert_allclose((state - found.state) / 1e-4, found.responses[:, "N[species2]"], rtol=1e-4)


def test_a_risk_takes_a_sum():
    model = je.Map(lambda t, n, p: [je.random.binomial(n.x, p.s)], {"x": [2, 1, 1]}, {"s": 0.5})
    risk = je.extinction_risk(model, [0, 1], {"sum(x)": 1.5}, runs=4000)
    assert risk.probability["sum(x)"][-1] == pytest.approx(5 / 16, abs=0.025)


@pytest.mark.slow
def test_a_policy_takes_a_sum():
    model = je.ODE(
        lambda t, n, p: [n.x * (p.r * (1 - n.x / p.K) - p.h)],
        {"x": [10, 20]},
        {"r": 1, "K": [10, 20], "h": 0.1},
    )
    policy = je.optimise(
        model, [0, 60], {"h": (0, 1)}, lambda run, p: p.h * run["x"][-1].sum(), keep={"sum(x)": 18}
    )
    assert policy.values["h"] == pytest.approx(0.4, abs=0.02)


def test_a_sweep_keeps_its_labels(tmp_path):
    model = je.models.stage_matrix()
    je.sweep(model, [0, 1], {"A[small,hatchling]": [0, 1]}, tmp_path / "sweep")
    assert np.diff(je.load_sweep(tmp_path / "sweep")["N"][:, 1, 1]) == pytest.approx(2000)


def read_back(model, state):
    """What a reader would make of the equations with indices."""
    known = dict(model.with_vector(np.append(model.vector[: -len(state)], state)).params)
    known |= model.with_vector(np.append(model.vector[: -len(state)], state)).initial
    length, page = len(model.species.axes[0].labels), written(model)

    def value(node, at):
        if node.kind == "total":
            return sum(value(node.parts[0], at | {node.value: i}) for i in range(length))
        if node.kind == "call" and node.value == "if":
            return value(node.parts[1 if value(node.parts[0], at) else 2], at)
        if node.kind != "name":
            parts = tuple(Node("number", float(value(part, at))) for part in node.parts)
            return evaluate(node._replace(parts=parts), None)
        if node.value in at:
            return at[node.value] + 1
        name, *indices = re.split(r"[\[,]", node.value.rstrip("]"))
        places = [
            eval(index, {}, at) if index[0] in at and not index[1:2].isalpha() else index for index in indices
        ]
        if name == "delta":
            return places[0] == places[1]
        if name in known:
            return known[name][tuple(places)]
        helper = next(own for title, own in page.helpers.items() if title.partition("[")[0] == name)
        return value(helper, dict(zip("ij", places, strict=False)))

    return [
        value(formula, dict(zip("ij", at, strict=False)))
        for formula, shape in zip(page.equations.values(), model.species.shapes.values(), strict=True)
        for at in itertools.product(*map(range, shape))
    ]


def patches(function):
    rng = np.random.default_rng(0)
    params = {"A": rng.uniform(size=(4, 4)), "K": rng.uniform(size=4), "d": 0.3}
    return je.Map(function, {"x": dict.fromkeys(["north", "south", "east", "west"], 1), "y": 1}, params)


@pytest.mark.parametrize(
    "build",
    [
        je.models.stage_matrix,
        je.models.gompertz_community,
        je.models.metapopulation,
        lambda: patches(lambda t, n, p: [p.A.T @ n.x - p.A.sum(0) * n.x, n.x @ p.A @ n.x / n.y]),
        lambda: patches(lambda t, n, p: [jnp.roll(n.x, 1) + jnp.roll(n.x, -1), n.x[-1] * p.A[0, 2]]),
        lambda: patches(lambda t, n, p: [jnp.append(n.y, n.x[:-1]) / p.K, (n.x * n.x.sum()).mean()]),
        lambda: patches(lambda t, n, p: [(p.A * (1 - np.eye(4))) @ je.record("z", n.x**p.d), n.y]),
    ],
)
def test_equations_with_indices_read_back(build):
    model = build()
    state = np.random.default_rng(1).uniform(0.5, 2, len(model.species))
    assert len(written(model).equations) == len(model.species.shapes)
    np.testing.assert_allclose(read_back(model, state), model.evaluate(0, state))


def test_what_indices_cannot_say_is_written_by_element():
    model = patches(lambda t, n, p: [jnp.cumsum(n.x), n.y]).with_events([je.Event(1, add={"x": "K"})])
    text = re.sub("<.*?>", "", typeset(model))
    assert "xsouth(t+1)=xnorth+xsouth" in text and "xi→xi+Ki" in text


def test_many_patches_are_drawn_as_an_image():
    model = je.Map(lambda t, n, p: [n.x / 2, n.y], {"x": np.arange(1.0, 41), "y": 1})
    image, line, _ = je.simulate(model, [0, 1, 2]).plot().axes
    assert image.collections[0].get_array().shape == (40, 3) and len(line.lines) == 1
