import json

import pytest

import jaxeco as je


def test_analyse(command, tmp_path):
    ran = command("analyse", "ricker", "--scenario", "cycle", "--details", "--cycle", "--out", tmp_path)
    assert ran.code == 0 and "Jury condition" in ran.out and "period 2" in ran.out
    written = {"analysis.json", "equilibria.png", "time_series.png", "cycle.png"}
    assert {file.name for file in tmp_path.iterdir()} == written
    assert "--force" in command("analyse", "ricker", "--out", tmp_path).err


def test_analyse_answers_in_json_even_without_a_cycle(command):
    told = json.loads(command("analyse", "lotka_volterra", "--set", "alpha=0.28", "--cycle", "--json").out)
    assert told["equilibria"][-1]["state"]["predator"] == pytest.approx(10)
    assert told["cycle"] is None and "neutral" in told["cycle_reason"]


def test_bifurcate(command, tmp_path):
    ran = command("bifurcate", "ricker", "--vary", "r=-1:3", "--json", "--out", tmp_path)
    assert json.loads(ran.out)["points"][-1]["value"] == pytest.approx(2)
    assert (tmp_path / "bifurcations.png").exists()
    assert "distinct" in command("bifurcate", "ricker", "--vary", "r=1:3", "--orbits", "--size", 9).out
    assert (
        "cycle: population"
        in command("bifurcate", "ricker", "--vary", "r=1:3", "--vary", "K=1:9", "--size", 4).out
    )


@pytest.mark.slow
def test_invasion_and_curves_of_a_saved_fit(command, tmp_path):
    model, saved = je.models.ricker().replace(r=1.6, population_0=30), tmp_path / "fit.nc"
    je.fit(model, je.simulate_counts(model, range(15), sigma=0.1)).save(saved)
    told = json.loads(command("analyse", saved, "--json", "--graph", "--out", tmp_path).out)
    assert (
        told["outlook"]["persistent"] == 1
        and told["invasion"]["permanent"]
        and (tmp_path / "invasion.png").exists()
    )
    ran = command(
        "bifurcate", saved, "--vary", "r=1:2.6", "--vary", "K=50:150", "--curves", "--out", tmp_path
    )
    assert "draws beyond" in ran.out and (tmp_path / "curves.png").exists()
    told = json.loads(command("bifurcate", saved, "--vary", "r=1:2.6", "--tipping", "cycles", "--json").out)
    assert told["value"] == pytest.approx([2.526] * 3, abs=1e-3)


def test_sensitivity(command, tmp_path):
    told = json.loads(command("sensitivity", "logistic", "--until", 200, "--json", "--out", tmp_path).out)
    assert told["elasticities"]["K"][-1] == [pytest.approx(1)] and (tmp_path / "sensitivity.png").exists()
    assert "derivative of growth" in command("sensitivity", "rosenzweig_macarthur").out
    assert (
        "first order"
        in command("sensitivity", "ricker", "--until", 5, "--vary", "r=1:2", "--samples", 16).out
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("bifurcate ricker --vary r=1", "LOW:HIGH"),
        ("bifurcate ricker --vary rr=1:2", "Did you mean 'r'"),
        ("bifurcate ricker --vary r=1:2 --vary K=1:2 --orbits", "once"),
        ("bifurcate ricker --vary r=1:2 --curves", "twice"),
        ("bifurcate ricker --vary r=1:2 --tipping cycles", "saved result"),
        ("sensitivity ricker --vary r=1:2", "--until"),
        ("analyse ricker --until -3", "positive"),
    ],
)
def test_mistakes_get_one_message(command, arguments, words):
    ran = command(*arguments.split())
    assert ran.code == 1 and words in ran.err and "Traceback" not in ran.err
