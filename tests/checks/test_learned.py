import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.checks.learned.forms import usual_forms
from jaxeco.core.terms.curves import first_coefficients, value_of

SAVED = Path(__file__).parents[1] / "saved"
FLAGS = ("positive", "increasing", "decreasing", "zero_at_zero")
SHAPES = [
    dict(zip(FLAGS, on, strict=True))
    for on in itertools.product([False, True], repeat=4)
    if not (on[2] and (on[1] or (on[0] and on[3])))
]


@pytest.mark.parametrize("inputs", [1, 2])
def test_any_coefficients_give_the_declared_shape(inputs):
    rng, x = np.random.default_rng(0), np.concatenate([[0, 1e-90, 1e-80], np.linspace(0.01, 13, 200)])
    points = np.column_stack([x, np.full(x.size, 0.3)])[:, :inputs]
    for shape in SHAPES:
        term = je.Unknown([(0, 10), (-1, 1)][:inputs], **shape)
        draws = rng.normal(0, 0.7, (20, first_coefficients(term).size))
        values = np.asarray(jax.jit(jax.vmap(lambda own, term=term: value_of(term, points, own, 2.0)))(draws))
        steps = np.diff(values[:, 2:])
        assert not term.increasing or (steps > 0).all()
        assert not term.decreasing or (steps <= 0).all()
        assert not term.positive or (values[:, 1:] > 0).all()
        if term.zero_at_zero:
            assert not values[:, 0].any()
            np.testing.assert_allclose(values[:, 2], 1e10 * values[:, 1])


def test_a_form_is_within_a_band_just_when_some_of_its_values_fit():
    x = np.linspace(1, 100, 60)
    forms = usual_forms(x, np.outer([0.97, 1, 1.03], 2 * x / (30 + x)), True)
    assert [name for name, form in forms.items() if form.within] == ["Holling II"]
    assert forms["Holling II"].values == pytest.approx({"a": 2, "k": 30}, rel=0.01)
    line = usual_forms(x, np.array([[-1.0], [0], [1]]) + 0.03 * x, False)["constant"]
    assert line.miss == pytest.approx(0.03 * 99 / 2, rel=0.01)


def growth(x):
    return 2.2 / (1 + x / 80)


@pytest.fixture(scope="module")
def voles():
    truth = je.Map(lambda t, n, p: [n.voles * growth(n.voles)], {"voles": 5})
    frames = (
        je.simulate_counts(truth.replace(voles_0=start), range(10), sigma=0.03, seed=start)
        .to_frame()
        .assign(series=start)
        for start in (2, 9, 150)
    )
    return je.fit(SAVED / "version3.toml", pd.concat(frames))


def test_a_model_file_learns_its_density_dependence(voles):
    term = voles.term()
    np.testing.assert_allclose(term.estimate, growth(term.x), rtol=0.06)
    assert "Beverton-Holt" in term.within and not {"constant", "linear"} & set(term.within)
    assert (
        term.x[0] == pytest.approx(2, rel=0.1)
        and term.visited.size == 30
        and term(96) == pytest.approx(1, abs=0.02)
    )
    assert je.equilibria(voles.model)[-1].state["voles"] == pytest.approx(96, rel=0.02)
    assert "growth[" not in str(voles) and term.plot().axes


def test_it_is_charged_for_its_effective_parameters(voles):
    count = je.compare({"learned": voles}).scores["learned"]["parameters"]
    assert count == pytest.approx(4 + voles.term().effective_parameters) and 6 < count < 12 < len(
        voles.estimates
    )
    assert voles.aicc == pytest.approx(-2 * voles.log_likelihood + 2 * count * 30 / (30 - count - 1))


def test_it_is_saved_whole_and_reported(voles, tmp_path):
    voles.save(tmp_path / "fit.nc")
    for loaded in (je.load(tmp_path / "fit.nc"), je.load(SAVED / "fit_v4.nc")):
        assert loaded.aicc == pytest.approx(voles.aicc, abs=0.1)
        np.testing.assert_allclose(loaded.term().upper, voles.term().upper, rtol=5e-3)
    je.write_report(loaded, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Learned terms" in page and "young and survivors" in page and "Not available" not in page


def test_a_span_that_the_data_overrun_is_warned_of(voles):
    model = je.Map(
        lambda t, n, p: [n.voles * p.f(n.voles)], {"voles": 5}, {"f": je.Unknown((0, 40), positive=True)}
    )
    with warnings.catch_warnings(action="ignore"):
        fit = je.fit(model, voles.data, starts=4)
    with pytest.warns(je.JaxecoWarning, match="its span is 0 to 40"):
        fit.term()


@pytest.mark.slow
def test_a_network_learns_a_function_of_state_and_covariate():
    rng, times = np.random.default_rng(0), np.arange(150.0)
    heat = rng.uniform(5, 30, times.size)

    def rate(x, heat):
        return 0.6 * jnp.exp(-(((heat - 18) / 8) ** 2)) - x / 300

    def model(function, **params):
        return je.Map(
            lambda t, n, p: [n.x * jnp.exp(function(p)(n.x, p.heat))],
            {"x": 30},
            params,
            covariates={"heat": (times, heat)},
        )

    counts = (
        je.simulate_counts(model(lambda p: rate), times, sigma=0.03)
        .to_frame()
        .pivot(index="time", columns="species", values="count")
    )
    term = je.fit(model(lambda p: p.f, f=je.Unknown([(20, 160), (5, 30)])), counts.assign(heat=heat)).term(
        along=1
    )
    np.testing.assert_allclose(term.estimate, rate(term.held[0], term.x), atol=0.04)


@pytest.mark.slow
def test_the_response_tells_holling_ii_from_iii():
    from learned_response import EXPONENTS, counts_of, open_model

    model = open_model(100)
    for name, exponent in EXPONENTS.items():
        with warnings.catch_warnings(action="ignore"):
            forms = [je.fit(model, counts_of(exponent, seed)).term().forms for seed in range(2)]
        assert all(min(EXPONENTS, key=lambda form, own=own: own[form].miss) == name for own in forms)


@pytest.mark.slow
def test_a_posterior_has_a_band_too(voles):
    with warnings.catch_warnings(action="ignore"):
        term = je.sample(voles.model, voles.data, warmup=300, draws=1500).term()
    assert np.mean((term.lower < growth(term.x)) & (growth(term.x) < term.upper)) > 0.7
    np.testing.assert_allclose(term.upper - term.lower, voles.term().upper - voles.term().lower, rtol=0.5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"span": (3, 1)}, "span is"),
        ({"span": (1, 3), "zero_at_zero": True}, "starts at 0"),
        ({"span": (0, 1), "increasing": True, "decreasing": True}, "Drop one"),
        ({"span": [(0, 1), (0, 1)]}, "called with 1"),
    ],
)
def test_a_mistake_in_the_declaration_is_named(arguments, words):
    with pytest.raises(je.ModelError, match=words):
        je.ODE(lambda t, n, p: [p.f(n.x)], {"x": 1}, {"f": je.Unknown(**arguments)})
