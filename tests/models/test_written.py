import re
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.models._public import CATALOGUE
from jaxeco.models.files.read import parse_model
from jaxeco.models.written import breaking
from jaxeco.models.written.equations import written
from jaxeco.models.written.lines import equations_html
from jaxeco.models.written.mathml import symbol
from jaxeco.report.markup import typeset

FUNCTIONS = {"if": lambda test, then, otherwise: then if test else otherwise, "max": max, "min": min}
FUNCTIONS |= {"mod": np.mod, "interpolate": np.interp, "softplus": lambda x: np.logaddexp(x, 0)}
FUNCTIONS |= dict.fromkeys(["poisson", "gamma", "normal", "flow"], lambda mean, *_: mean)
FUNCTIONS["binomial"] = np.multiply
WITH_INDICES = {"stage_matrix", "gompertz_community", "metapopulation"}  # read back in tests/arrays


def as_python(element):
    """What a reader would make of the typeset formula, as Python."""
    parts, text = [as_python(part) for part in element], (element.text or "").replace("\xa0", " ")
    match element.tag:
        case "mfrac" | "span" if element.tag == "mfrac" or element.get("class") == "fraction":
            return f"(({parts[0]})/({parts[1]}))"
        case "span" if element.get("class") == "cases":
            return f"({' else '.join(parts)})"
        case "msup":
            return f"{parts[0]}**({parts[1]})"
        case "msub" | "mi":
            return f"known[{''.join(element.itertext())!r}]"
        case "msqrt":
            return f"np.sqrt({parts[0]})"
        case "mspace":
            return "*"
        case "mtext" if text in ("mean ", "sd ", "if ", "otherwise", " otherwise"):
            return ""
        case "mtext" if text in (" and ", " or ", " if "):
            return text
        case "mtext":
            return f"functions.get({text.lower()!r}, getattr(np, {text!r}, None))"
        case "mtable":
            rows = [[as_python(cell) for cell in row] for row in element]
            return " ".join(f"({value}) if ({test}) else" if test else f"({value})" for value, test in rows)
        case "mrow" if parts[:1] == ["|"]:
            return f"abs({parts[1]})"
        case "mrow" if len(parts) == 2 and parts[0].startswith("known") and parts[1].startswith("("):
            return f"known[{''.join(element.itertext())!r}]"
        case "mrow" if parts[1:] == ["known['π']"]:
            return f"{parts[0]}*np.pi"
    return "".join(parts) or text.translate(
        str.maketrans("−·×[]{}", "-**()()") | {8804: "<=", 8805: ">=", 61: "==", 8800: "!=", 94: "**"}
    )


def read_back(model, t, state, lagged):
    def letters(name):
        return re.sub("<.*?>", "", symbol(name))

    known = {letters(name): value for name, value in zip(model.names, model.vector, strict=True)} | {"t": t}
    for i, name in enumerate(model.species):
        known[letters(name)] = state[i]
        known |= {
            f"{letters(name)}(t−{letters(delay)})": lagged[j, i] for j, delay in enumerate(model.delays)
        }
    page = ElementTree.fromstring(equations_html(model).replace("<wbr>", ""))
    lines = [line for line in page if line.tag == "div"]

    def value(line):
        right = "".join(map(as_python, line[1:])).lstrip("=∼")
        return eval(right, {"known": known, "np": np, "functions": FUNCTIONS})

    for line in lines[len(state) :]:
        known["".join(line[0].itertext())] = value(line)
    return [value(line) for line in lines[: len(state)]]


def agrees(model, trials=3):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        t, state, lagged = (
            rng.uniform(0, 3),
            *(rng.uniform(0.2, 2, (n, len(model.species))) for n in (1, len(model.delays))),
        )
        expected = model.evaluate(t, state[0], lagged)
        np.testing.assert_allclose(read_back(model, t, state[0], lagged), expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("name", sorted(set(CATALOGUE) - WITH_INDICES))
def test_the_typeset_catalogue_reads_back_as_its_functions(name):
    agrees(getattr(je.models, name)().without_history())  # A long table in one is cut short.


@pytest.fixture(params=[15, 4.5], ids="pieces of {} em".format)
def any_width(request, monkeypatch):
    monkeypatch.setattr(breaking, "_WIDEST", request.param)


def shared_part(n, p):
    eaten = p.a * n.x * n.y / (1 + p.a * p.b * n.x)
    return [n.x - eaten, eaten / 2]


@pytest.mark.parametrize(
    "function",
    [
        lambda t, n, p: [n.x - (n.y - p.a), n.x / (n.y / p.a) / p.b * -n.y],
        lambda t, n, p: [(-n.x) ** 2 - n.y**-2, (n.x**p.a) ** p.b + 2.5e-7 * 3**n.y],
        lambda t, n, p: n[:] * (p.a - p.A.T @ n[:]) + jnp.cumsum(n[:])[::-1] - (p.A * n[:]).sum(0),
        lambda t, n, p: n[:].at[0].add(p.a * n.y).at[1].set(n[:].prod()),
        lambda t, n, p: [jnp.where((t % 1 < 0.5) & (n.x > 1), -p.a, p.b) * n.x, (n.y > 1) * jnp.abs(1 - n.x)],
        lambda t, n, p: [
            jnp.clip(n.x, 0.5, 1) + jax.nn.relu(n.y - 1),
            jax.nn.sigmoid(n.x) * jax.nn.softplus(n.y),
        ],
        lambda t, n, p: [jnp.interp(t, np.arange(4.0), np.array([1, 3, 2, 5.0])), jnp.sin(2 * jnp.pi * t)],
        lambda t, n, p: [je.responses.ratio_dependent(n.x, n.y, p.a, p.b), 1 - jnp.exp(-p.a * jnp.sqrt(n.y))],
        lambda t, n, p: shared_part(n, p),
    ],
)
def test_python_functions_read_back(function, any_width):
    agrees(je.Map(function, {"x": 1, "y": 1}, {"a": 0.7, "b": 1.3, "A": [[1, 2], [3, 4]]}), trials=12)


@np.errstate(all="ignore")
def test_random_formulas_of_a_file_read_back(any_width):
    rng = np.random.default_rng(0)

    def formula(depth):
        if not depth:
            return rng.choice(["x", "alpha", "b_2", "1.5"])
        shape = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-({}) * ({})", "abs({}) ^ cos({})"])
        return rng.choice(["({})", "{}"]).format(
            shape.format(formula(depth - 1), formula(rng.integers(depth)))
        )

    for _ in range(12):
        numbers = "[species]\nx = 1\n[parameters]\nalpha = 0.7\nb_2 = 1.3"
        text = f'kind = "map"\n{numbers}\n[equations]\nx = "{formula(4)}"'
        agrees(parse_model(text, "random"), trials=1)


def words(model):
    return re.sub("<.*?>", "", typeset(model)).replace("\xa0", " ")


def test_our_guards_are_not_shown():
    assert words(je.models.theta_logistic()) == "dpopulationdt=rpopulation(1−(populationK)θ)"
    assert "exp(−" in words(je.models.nicholson_bailey()) and "otherwise" not in words(
        je.models.nicholson_bailey()
    )


def test_the_equations_are_those_that_the_model_was_built_with():
    rate = [2.0]
    model = je.ODE(lambda t, n, p: [rate[0] * n.x], {"x": 1})
    rate[0] = 3.0
    assert words(model) == "dxdt=2x"


def test_a_draw_that_is_used_twice_is_written_once():
    def step(t, n, p):
        dead = je.random.binomial(n.x, p.q)
        return [n.x - dead, n.y + dead]

    assert words(je.Map(step, {"x": 9, "y": 0}, {"q": 0.1})) == "x(t+1)=x−u1y(t+1)=y+u1whereu1∼Binomial(x,q)"


def test_events_and_histories_are_shown():
    events = [
        je.Event("day", add={"x": "-quota"}),
        je.Event(when=lambda t, n, p: n.x - 5, multiply={"x": 0.5}),
    ]
    numbers = {"tau": 1, "day": 2, "quota": 1}
    model = je.DDE(
        lambda t, n, past, p: [past.tau.x],
        {"x": 1},
        numbers,
        ["tau"],
        history=lambda t, p: [1 + t],
        events=events,
    )
    assert (
        words(model) == "dxdt=x(t−τ)Before the start:x=1+tAt t=day: x→x−quotaWhen x−5 rises through 0: x→0.5x"
    )


def test_a_long_recursion_stays_short_and_a_loop_is_declined():
    def doubled(t, n, p):
        x = n.x
        for _ in range(60):
            x = jnp.sin(x) * jnp.cos(x)
        return [x]

    assert len(written(je.Map(doubled, {"x": 1})).helpers) < 60
    looped = je.Map(lambda t, n, p: [jax.lax.fori_loop(0, 3, lambda _, x: x / 2, n.x)], {"x": 1})
    assert "they hold a loop" in words(looped)


def test_names_stay_text():
    model = je.ODE(
        lambda t, n, p: [p["<b>"] * n[0]], {"<i>": 1}, {"<b>": 1}, name="<u>", meanings={"<b>": "<s>"}
    )
    assert not re.search("<[bius]>", model._repr_html_()) and "&lt;s&gt;" in model._repr_html_()
