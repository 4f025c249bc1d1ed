"""Sums, trials, formulas and derived quantities, from a model file and the command line alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from generated.mixed import jars

import jaxeco as je

SAVED = Path(__file__).parents[1] / "saved"
FISHERY = SAVED / "version4.toml"


def test_a_helper_is_shown_and_summed(command):
    def landed(flag):
        done = command("simulate", FISHERY, "--until", 2, flag, "landed", "--json")
        return json.loads(done.out)["values"]["landed"]

    assert landed("--record") == pytest.approx([20, 16, 14.4])
    assert landed("--per-interval") == pytest.approx([0, 20, 16])


@pytest.mark.slow
def test_a_random_catch_is_optimised_as_it_occurs(command, tmp_path):
    """Of 1,000 fish, each of the first step's catch is worth 1 and the effort costs 1,000 h^2."""
    path = tmp_path / "pond.toml"
    path.write_text(
        'kind = "map"\nspecies = {fish = 1000}\nparameters = {h = 0.1}\n'
        'helpers = {caught = "binomial(fish, h)"}\nequations = {fish = "fish - caught"}'
    )
    asked = ("optimise", path, "--until", 1, "--vary", "h=0:1", "--maximise", "caught - 1000 * h^2", "--json")
    assert "--per-interval" in command(*asked).err
    policy = json.loads(command(*asked, "--per-interval", "caught").out)
    assert [policy["values"]["h"], policy["outcome"]] == pytest.approx([0.5, 250], rel=0.02)


@pytest.mark.parametrize("kind", ["fit", "posterior"])
def test_a_saved_result_keeps_its_sums_formulas_and_derived_quantities(kind):
    result = je.load(SAVED / f"{kind}_v6.nc")
    assert result.formulas == {"fish_0": "K"} and "msy" in str(result) and "extra_likelihood" in str(result)
    if kind == "fit":
        observe = {"fish": "fish", "landed": je.Observed(per_interval=True)}
        again = je.Likelihood(FISHERY, result.data, observe=observe)(result.estimates)
        assert again == pytest.approx(result.log_likelihood)


@pytest.mark.slow
def test_the_albacore_goes_from_its_file_to_a_report(command, field_data, tmp_path):
    """The values are SciPy's, and the first guesses are off by a factor of 3."""
    (path := tmp_path / "stock.toml").write_text(
        'kind = "map"\nspecies = {B = "K"}\nparameters = {r = 1, K = 750, q = 0.09}\n'
        "covariates = {catch = {}}\n"
        'equations = {B = "B + r * B * (1 - B / K) - catch"}\nderived = {msy = "r * K / 4"}'
    )
    quota = ("--forecast", 2010, "--future", "catch=15", "--threshold", "B / K=0.2")
    data = field_data / "tidy" / "albacore.csv"
    done = command("fit", path, data, "--quantity", "cpue=q*B", *quota, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    fit = je.load(tmp_path / "out" / "result.nc")
    assert fit.log_likelihood == pytest.approx(-64.8660, abs=1e-4)
    np.testing.assert_allclose(list(fit.estimates.values()), [0.319724, 243.366, 0.264203, 0.110365], 1e-4)
    assert [fit.derived.estimates["msy"], fit.derived.std_errors["msy"]] == pytest.approx(
        [19.4525, 1.162], 1e-3
    )
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("msy", "19.45", "catch=15", "B / K"))


@pytest.mark.parametrize("kind", ["fit", "posterior"])
def test_a_saved_result_keeps_its_effects_and_groups(kind):
    """The model was `x * exp(r)`, and the truth is that of `generated.mixed.jars`."""
    result = je.load(SAVED / f"{kind}_v7.nc")
    assert "r ~ temp + food + (1 | jar)" in str(result) and len(result.groups().to_frame()) == 16
    assert result.estimates["r:temp"] == pytest.approx(0.01, abs=0.006)
    assert list(result.data.factors["food"]) == list(jars(8, 0).food)


@pytest.mark.slow
def test_fish_that_differ_go_from_their_file_to_a_report(command, field_data, tmp_path):
    """The values are TMB's."""
    (path := tmp_path / "feeding.toml").write_text(
        'kind = "ode"\nspecies = {prey = 10}\nparameters = {a = 0.5, h = 0.03}\n'
        'equations = {prey = "-a * prey / (1 + a * h * prey)"}'
    )
    trials = ("--quantity", "eaten=offered-prey", "--trials", "eaten=offered", "--noise", "binomial")
    effects = ("--effect", "a=size + (1 | fish)", "--effect", "h=(1 | fish)", "--fix", "prey_0=offered")
    new = ("--forecast", 3, "--unit", "size=20", "--unit", "prey_0=50", "--start", 0)
    data = field_data / "tidy" / "schroeder_feeding_trials.csv"
    done = command("fit", path, data, *trials, *effects, *new, "--out", tmp_path / "out")
    assert done.code == 0, done.err
    fit = je.load(tmp_path / "out" / "result.nc")
    found = [fit.estimates[name] for name in ("a", "h", "a_sd_fish", "h_sd_fish", "a:size")]
    assert fit.log_likelihood == pytest.approx(-3565.373, abs=0.01)
    assert [*found, fit.std_errors["a:size"]] == pytest.approx(
        [0.21348, 0.010415, 0.6064, 0.4059, 0.10141, 0.02354], 1e-3
    )
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("<h2>Effects</h2>", "a by fish: 49 values", "size=20"))
