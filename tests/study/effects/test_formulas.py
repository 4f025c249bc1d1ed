"""Formulas of effects: what they name, what they mean, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from generated.mixed import GROWTH, jars, step
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxeco as je
from jaxeco.core.varying.link import Link
from jaxeco.study.building import build_study
from jaxeco.study.effects.confounding import diagnose_design
from jaxeco.study.effects.formula import parse_effects

FRAME = jars(12, 0)


def study_of(formula, frame=FRAME, name="r", **options):
    return build_study(GROWTH, je.read_counts(frame, series="jar"), {"effects": {name: formula}, **options})


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("temp * food", "r:temp r:food[rich] r:temp:food[rich]"),
        ("r ~ Temp + I(temp^2)", "r:temp r:I(temp^2)"),
        ("~ log(temp) + scale(`temp`)", "r:log(temp) r:scale(temp)"),
        ("factor(temp)", "r:temp[15] r:temp[20] r:temp[25]"),
        ("food / temp", "r:food[rich] r:food[poor]:temp r:food[rich]:temp"),
        ("(1 | shelf/jar)", "r_sd_shelf r_sd_shelf:jar"),
        ("(temp | shelf)", "r_sd_shelf r:temp_sd_shelf correlation_r_r:temp_shelf"),
        ("(1 + temp || shelf)", "r_sd_shelf r:temp_sd_shelf"),
        ("(0 + temp | shelf) + (1 | day)", "r:temp_sd_shelf r_sd_day"),
    ],
)
def test_a_formula_names_its_numbers(formula, names):
    study = study_of(formula, shared=["x_0"])
    assert list(study.of_parameters(study.names)) == ["r", "x_0", "sigma_x", *names.split()]


def test_separate_is_an_intercept_for_each_series():
    separate = build_study(GROWTH, FRAME, {"separate": ["r"]})
    assert study_of("0 + series").names == separate.names
    assert study_of("food - 1", shared=["x_0"]).names == ("r[poor]", "r[rich]", "x_0", "sigma_x")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("tmep", "Unknown column 'tmep'. Did you mean 'temp'"),
        ("temp^2", r"I\(x\^2\)"),
        ("poly(temp, 2)", r"I\(x\^2\)"),
        ("temp food", "cannot be read"),
        ("temp + 1 | jar", "brackets of its own"),
        ("(1 | jar", "brackets do not match"),
        ("(1 | )", "Write a group as"),
        ("", "empty"),
        ("x", "holds the counts"),
        ("log(food)", "needs numbers"),
        ("log(temp - 10)", "has no value where temp is 10"),
        ("__import__('os').system('true')", "In the effects on r"),
        ("I(temp.__class__)", "In the effects on r"),
        ("(1 | jar) + (1 | jar)", "stands twice"),
        ("temp + I(2 * temp)", r"I\(2\*temp\) is confounded with temp"),
        ("jar + (1 | jar)", "jar is confounded with jar"),
        ("(1 | jar) + (1 | shelf:jar)", "shelf:jar is confounded with jar"),
        ("shelf * factor(temp)", "No unit has shelf.s.*temp"),
        ("jar * factor(day) * shelf", "up to 200 effects"),
    ],
)
def test_a_formula_that_cannot_be_fitted_says_why(formula, words):
    with pytest.raises(je.JaxecoError, match=words):
        study_of(formula)


def test_a_treatment_is_needed_once_in_each_series():
    once = FRAME.assign(food=FRAME.food.where(FRAME.day == 3), temp=FRAME.temp.where(FRAME.day == 0))
    sparse, whole = (study_of("temp + food", frame).unknowns.effects.lasting[0] for frame in (once, FRAME))
    np.testing.assert_array_equal(sparse, whole)
    with pytest.raises(je.DataError, match="food is blank in series j04"):
        study_of("food", FRAME.assign(food=FRAME.food.where(FRAME.jar != "j04")))
    with pytest.raises(je.DataError, match="changes within series j00, and is blank at its count at 2"):
        study_of("temp", FRAME.assign(temp=FRAME.day.where(FRAME.day != 2)))


def test_levels_that_tell_nothing_are_named():
    with pytest.raises(je.DataError, match="food is poor throughout"):
        study_of("food", FRAME.assign(food="poor"))
    with pytest.raises(je.DataError, match="shelf has the one level top"):
        study_of("(1 | shelf)", FRAME.assign(shelf="top"))
    lone = study_of("food + (1 | jar)", FRAME.assign(food=FRAME.food.where(FRAME.jar != "j05", "Rich")))
    alone, alike = diagnose_design(lone.design)
    assert (
        alone.code == "unreplicated"
        and "Only one jar has each of these levels of food: Rich" in alone.message
    )
    for slip in ("rich.", "ｒich", "ri ch"):
        slipped = study_of("food", FRAME.assign(food=FRAME.food.where(FRAME.jar < "j10", slip)))
        assert [one.code for one in diagnose_design(slipped.design)] == ["levels_alike"]
    assert alike.code == "levels_alike" and "Rich, rich" in alike.message


def test_what_cannot_follow_its_effects_is_refused():
    with pytest.raises(je.ModelError, match="day changes within a series, but process_x cannot"):
        study_of("day", name="process_x", process_noise=True)
    with pytest.raises(je.ModelError, match="The formula for sigma_x reads r"):
        study_of("(1 | day)", fixed={"sigma_x": "abs(r)"})
    with pytest.raises(je.ModelError, match="not for single series"):
        study_of("temp", priors={"r[j01]": "normal(0, 1)"})
    with pytest.raises(je.ModelError, match="can only be fixed at one number"):
        study_of("temp", separate=["r:temp"])
    with pytest.raises(je.ModelError, match="cannot be integrated out of a likelihood by particles"):
        je.fit(GROWTH, FRAME, hierarchical=["r"], process_noise=True, particles=50)
    harvested = je.Map(step, {"x": 20}, {"r": 0.1, "h": 0.9}, events=[je.Event(2, multiply={"x": "h"})])
    with pytest.raises(je.ModelError, match="is in no event"):
        je.Likelihood(harvested, FRAME, effects={"h": "day"})


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"+-*:/^()|012~`., ", "||", "temp", "jar", "I(", "log(", "C("]), max_size=9))
def test_any_text_is_a_formula_or_gets_a_message(words):
    try:
        found = parse_effects("".join(words), ["temp", "jar"])
    except je.ModelError:
        return
    assert set(found.columns) <= {"temp", "jar"} and isinstance(found.fixed.products(), list)


@pytest.mark.parametrize(
    "limits", [(0, np.inf), (2, np.inf), (-np.inf, 0), (0.5, 3), (-1, 4), (-1, np.inf), (-np.inf, np.inf)]
)
def test_effects_add_up_and_keep_to_the_limits(limits):
    link, value = Link(*limits), np.clip(0.7, limits[0] + 0.2, limits[1] - 0.2)
    assert link.shifted(link.shifted(value, 0.8), -1.9) == pytest.approx(link.shifted(value, -1.1))
    assert limits[0] <= link.shifted(value, -30.0) < value < link.shifted(value, 30.0) <= limits[1]
    assert link.slope(value) == pytest.approx((link.shifted(value, 1e-6) - link.shifted(value, -1e-6)) / 2e-6)


def test_a_treatment_that_changes_acts_on_the_step_that_follows_and_on_its_own_count():
    """Two observers count at each census, and the warmth changes from day to day."""
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"day": range(6), "warmth": rng.normal(size=6)})
    frame = days.merge(pd.DataFrame({"who": ["A", "B"]}), "cross").assign(x=rng.lognormal(2, 0.3, 12))
    effects = {"r": "warmth", "sigma_x": "who", "detection_x": "who + warmth"}
    counts = je.read_counts(frame, series="none")
    with pytest.raises(je.DataError, match="who differs between two counts at 0"):
        je.Likelihood(GROWTH, counts, effects={"r": "who"})
    likelihood = je.Likelihood(
        GROWTH, counts, effects=effects, observe={"x": je.Observed(detection="estimate")}
    )
    p = {"r": 0.1, "r:warmth": 0.2, "x_0": 12, "sigma_x": 0.3, "sigma_x:who[B]": 0.5, "detection_x": 0.6}
    p |= {"detection_x:who[B]": -0.7, "detection_x:warmth": 0.4}
    rates, is_b = 0.1 + 0.2 * days.warmth, frame.who == "B"
    means = 12 * np.exp(np.cumsum(rates) - rates).repeat(2).to_numpy()
    means *= special.expit(special.logit(0.6) - 0.7 * is_b + 0.4 * frame.warmth)
    exact = stats.lognorm(0.3 * np.exp(0.5 * is_b), scale=means).logpdf(frame.x).sum()
    assert float(likelihood(p)) == pytest.approx(exact)


def test_a_varying_rate_reaches_an_ode_its_sums_and_its_quantities():
    model = je.ODE(lambda t, n, p: [-je.record("deaths", p.m * n.x)], {"x": 100}, {"m": 0.2})
    frame = pd.DataFrame(
        {"day": [0, 1, 3, 4], "phase": list("abba"), "dead": [np.nan, 20, 30, 9], "flux": 15.0}
    )
    observe = {
        "dead": je.Observed(of="m * x", per_interval=True),
        "flux": je.Observed(of="m * x + 0 * deaths"),
    }
    likelihood = je.Likelihood(model, frame, observe=observe, effects={"m": "phase"}, pool_noise=True)
    rates = np.array([0.2, 0.3, 0.3, 0.2])
    alive = 100 * np.exp(-np.append(0, np.cumsum(rates[:-1] * np.diff(frame.day))))
    exact = (
        stats.lognorm(0.4, scale=[*-np.diff(alive), *rates * alive]).logpdf([20, 30, 9, *frame.flux]).sum()
    )
    assert float(likelihood({"m:phase[b]": np.log(1.5)}, sigma_pooled=0.4)) == pytest.approx(exact)


@pytest.mark.parametrize("layout", ["wide", "long", "across", "files"])
def test_the_reader_keeps_text_in_every_layout(layout):
    frame = FRAME.drop(columns="temp").sample(frac=1, random_state=0)
    sources = {
        "wide": frame,
        "long": frame.assign(y=1.0).melt(
            ["jar", "food", "shelf", "day"], var_name="species", value_name="count"
        ),
        "across": frame.pivot(index=["jar", "food", "shelf"], columns="day", values="x")
        .add_prefix("day ")
        .reset_index(),
        "files": dict(list(frame.groupby("food"))),
    }
    counts = je.read_counts(sources[layout])
    found = pd.DataFrame(dict(counts.factors)).drop_duplicates().sort_values("jar")
    columns = ["jar", "food", "shelf"]
    assert found[columns].to_numpy().tolist() == FRAME[columns].drop_duplicates().to_numpy().tolist()
    assert counts.select(counts.series[0]).factors["food"].size == 8
