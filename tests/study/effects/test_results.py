"""All that follows from a fit or a posterior with effects."""

import numpy as np
import pytest
from generated.mixed import GROWTH, jars

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
FRAME, EFFECTS = jars(24, 0), {"r": "temp + food + (1 | jar)", "x_0": "(1 | jar)"}


@pytest.fixture(scope="module")
def fit():
    return je.fit(GROWTH, FRAME, effects=EFFECTS)


def rates_in(prediction):
    return np.diff(np.log(prediction["x"]))[:, -1]


def test_a_known_jar_a_new_one_and_a_new_treatment(fit):
    p, errors = fit.estimates, fit.std_errors
    known = rates_in(fit.predict([7, 8], series="j05", draws=4000))
    assert known.mean() == pytest.approx(p["r[j05]"], abs=0.003) and known.std() == pytest.approx(
        errors["r[j05]"], rel=0.15
    )
    again = rates_in(fit.predict([7, 8], unit={"jar": "j05"}, draws=4000))
    np.testing.assert_allclose(again, known, atol=1e-9)
    warmer = fit.predict([6, 7, 8], series="j05", covariates={"temp": 40, "food": "poor"}, draws=4000)
    shift = 20 * p["r:temp"] - p["r:food[rich]"]
    assert np.diff(np.log(warmer["x"])).mean(0) == pytest.approx(
        [p["r[j05]"], p["r[j05]"] + shift], abs=0.004
    )
    assert "temp = 40 lies outside those studied" in str(warmer)
    new = fit.predict([0, 1], unit={"temp": 17, "food": "rich"}, draws=4000)
    assert rates_in(new).mean() == pytest.approx(p["r"] + 17 * p["r:temp"] + p["r:food[rich]"], abs=0.004)
    assert (
        1 < rates_in(new).std() / p["r_sd_jar"] < 1.3
        and 1 < np.log(new["x"][:, 0]).std() / p["x_0_sd_jar"] < 1.3
    )
    stocked = fit.predict([0], unit={"temp": 17, "food": "rich", "x_0": 5})
    np.testing.assert_allclose(stocked["x"], 5)


@pytest.mark.parametrize(
    ("unit", "words"),
    [
        ("new", "Say which temp the unit has"),
        ({"temp": 15, "food": "lean"}, "Unknown level of food 'lean'"),
        ({"jar": "j99"}, 'give "new"'),
        ({"temp": "hot", "food": "rich"}, "Give temp a number"),
        ({"jar": "j01", "light": 3}, "Unknown column or number 'light'"),
    ],
)
def test_a_unit_that_is_not_described_says_what_it_lacks(fit, unit, words):
    with pytest.raises(je.JaxecoError, match=words):
        fit.predict([1], unit=unit)


@pytest.mark.slow
def test_the_response_to_a_treatment_is_the_delta_methods(fit):
    band = fit.effect("r", "temp", at=[12]).typical["rich"][:, 0]
    derived = fit.derive(
        rate="r + 12 * `r:temp` + `r:food[rich]`", ratio="r_sd_jar / sigma_x", own="`r[j02]`"
    )
    assert band[1] == pytest.approx(derived.estimates["rate"], abs=1e-3)
    np.testing.assert_allclose(band[::2], derived.intervals()["rate"], atol=0.08 * np.ptp(band))
    assert list(derived.estimates) == ["rate", "ratio", "own"]
    assert derived.estimates["ratio"] == pytest.approx(fit.estimates["r_sd_jar"] / fit.estimates["sigma_x"])
    assert derived.std_errors["own"] == pytest.approx(fit.std_errors["r[j02]"])
    assert fit.derive(double="2 * r").estimates["double[j02]"] == pytest.approx(2 * fit.estimates["r[j02]"])


def test_profiles_agree_with_the_table(fit):
    profiles = fit.profile(["r:temp", "r_sd_jar"]).intervals
    for name, interval in profiles.items():
        np.testing.assert_allclose(interval, fit.intervals()[name], atol=0.05 * np.ptp(interval))


def test_a_bootstrap_draws_new_jars(fit):
    found = fit.bootstrap(60)
    assert set(found.std_errors) == set(fit.covariance)
    assert found.std_errors["r:food[rich]"] == pytest.approx(fit.std_errors["r:food[rich]"], rel=0.3)


def test_many_groups_are_summed_up_but_all_are_kept(fit):
    assert "r by jar: 24 values from" in str(fit) and "r[j05]" not in str(fit)
    assert "r[j05]" in [row[0] for row in fit.summary_rows()[1]] and "r[j05]" in fit.to_dict()["intervals"]
    assert "|jar" not in str(fit.to_dict()) + str(fit.identifiability)


def test_it_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    bare, loaded = je.load(tmp_path / "fit.nc"), je.load(tmp_path / "fit.nc", GROWTH)
    assert (
        str(bare) == str(fit)
        and bare.std_errors == fit.std_errors
        and str(bare.groups()) == str(fit.groups())
    )
    unit = {"temp": 17, "food": "rich"}
    np.testing.assert_allclose(loaded.predict([3], unit=unit)["x"], fit.predict([3], unit=unit)["x"])


@pytest.mark.slow
def test_the_marginal_likelihood_ranks_the_models(fit):
    without = je.fit(GROWTH, FRAME, effects={"r": "temp + food", "x_0": "(1 | jar)"})
    found = je.compare({"jars": fit, "alike": without})
    assert found.best == "jars" and [row["parameters"] for row in found.scores.values()] == [7, 6]


@pytest.mark.slow
def test_the_posterior_is_near_the_fit_and_answers_the_same_questions(fit, tmp_path):
    post = je.sample(GROWTH, FRAME, effects=EFFECTS)
    assert post.converged and not post.divergences and set(post.estimates) == set(fit.estimates)
    for name, error in fit.std_errors.items():
        assert abs(post.estimates[name] - fit.estimates[name]) < 1.2 * error, name
        assert 0.85 < post.draws[name].std() / error < 1.4, name
    new = rates_in(post.predict([0, 1], unit={"temp": 17, "food": "rich"}))
    assert new.mean() == pytest.approx(0.27, abs=0.04) and new.std() > post.estimates["r_sd_jar"]
    post.save(tmp_path / "post.nc")
    assert str(je.load(tmp_path / "post.nc", GROWTH)) == str(post)
    je.write_report(post, tmp_path / "report.html")
    assert "<h2>Effects</h2>" in (page := (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.partition("<h2>Effects</h2>")[2].partition("<h2>")[0].count("<img") == 2
