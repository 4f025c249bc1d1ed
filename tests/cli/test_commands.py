import json
import re

import numpy as np
import pytest

import jaxeco as je

NASTY = "<script>alert(1)</script> $x^$"
MODEL = """
kind = "map"
[species]
birds = 10
[parameters]
r = 0.5
K = 50
[equations]
birds = "birds * exp(r * (1 - birds / K))"
"""


def test_the_lynx_hare_fit(command):
    done = command(
        "fit", "lotka_volterra", "lynx_hare", "--observe", "prey=hare", "--observe", "predator=lynx", "--json"
    )
    assert (
        json.loads(done.out)["log_likelihood"] == pytest.approx(-122.926, abs=1e-3)
        and "Descending" in done.err
    )


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL)
    counts = je.simulate_counts(je.models.ricker().replace(r=0.4), np.arange(20), series=2)
    rows = zip(counts.labels, counts.times, counts["population"], strict=True)
    lines = [
        f"{'=1+1' if label == '1' else 'b'};{t:g};{count:.2f}".replace(".", ",") for label, t, count in rows
    ]
    (tmp_path / "c.csv").write_text("\r\n".join([f"site;year;{NASTY}", *lines]), encoding="utf-8-sig")
    return "m.toml", "c.csv", "--observe", f"birds={NASTY}", "--out", "out"


@pytest.mark.slow
def test_a_semicolon_file_and_a_model_file_reach_a_report_in_which_names_stay_text(command, own, tmp_path):
    forecast = ("--forecast", 25, "--change", "K=*0.5", "--threshold", "birds=70")
    done = command("fit", *own, "--profile", "--bootstrap", 20, *forecast)
    assert done.code == 0, done.err
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "Not available" not in page
    assert re.findall("<h2>(.*?)<", page)[:6] == [
        "Model",
        "Data and fit",
        "Estimates",
        "Diagnostics",
        "Identifiability",
        "Stability",
    ]
    assert page.index("Converged") < page.index("<h2>") and not re.search(r'(src|href)="(?!data:)', page)
    forecasts = (tmp_path / "out" / "forecast.csv").read_text().splitlines()
    assert forecasts[1].startswith("'=1+1,") and float(forecasts[-1].split(",")[4]) == pytest.approx(
        50, rel=0.15
    )

    before = (tmp_path / "out" / "result.nc").read_bytes()
    for again in (command("fit", *own), command("report", "out")):
        assert again.code == 1 and "--force" in again.err
    assert (tmp_path / "out" / "result.nc").read_bytes() == before
    (tmp_path / "m.toml").unlink()
    assert command("report", "out/result.nc", "--out", "elsewhere").code == 0
    assert "aicc" in command("compare", "out", "out/result.nc").out


@pytest.mark.slow
def test_sample_writes_a_report(command, own, tmp_path):
    done = command("sample", *own, "--prior", "r=lognormal(0, 1)", "--warmup", 200, "--draws", 300, "--json")
    summary = json.loads(done.out)["summary"]
    assert abs(summary["K"]["mean"] - 100) < 3 * summary["K"]["sd"]
    assert "Predictive check" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_simulate_with_settings_events_and_files(command, tmp_path):
    done = command(
        "simulate",
        "ricker",
        "--set",
        "r=0",
        "--until",
        3,
        "--event",
        "1:population*2",
        "--json",
        "--out",
        tmp_path,
    )
    assert json.loads(done.out)["values"]["population"] == [10, 10, 20, 20]
    assert je.read_counts(tmp_path / "simulation.csv")["population"].tolist() == [10, 10, 20, 20]
    risk = command("simulate", "ricker", "--until", 3, "--process-noise", 0.1, "--threshold", 11, "--json")
    assert json.loads(risk.out)["probability"]["population"][-1] == 1


def test_devices(command):
    assert json.loads(command("devices", "--json").out)["precision"] == "float64"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit lotka_voltera lynx_hare", "Did you mean 'lotka_volterra'"),
        ("fit lotka_volterra lynx_hare", "--observe prey=hare"),
        ("fit lotka_volterra nowhere.csv", "nowhere.csv"),
        ("fit lotka_volterra lynx_hare --observe prey", "NAME=VALUE"),
        ("fit lotka_volterra lynx_hare --observe prey=hare --set alpha=0,5", "point for decimals"),
        ("fit lotka_volterra lynx_hare --observe prey=hare --change alpha=1", "--forecast"),
        ("sample lotka_volterra lynx_hare --observe prey=hare --chains 0", "at least 1 chain"),
        ("simulate ricker --times 0,0.5", "between the map's steps"),
        ("simulate ricker --until 1e12", "output times"),
        ("simulate ricker --event soon", "TIME:SPECIES"),
        ("sweep ricker --out x", "--vary"),
        ("report nowhere.nc", "no file"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(command, arguments, words):
    done = command(*arguments.split())
    assert (
        done.code == 1 and words in done.err and "Traceback" not in done.err and "TRACEBACK" not in done.err
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sample logistic lynx_hare --observe population=hare --draws 10000000000", "too many"),
        ("fit logistic lynx_hare --observe population=hare --bootstrap 10000000000", "at most 100,000"),
        ("fit logistic lynx_hare --observe population=hare --out /proc/self", "Cannot write in"),
        ("simulate logistic --until 1e9 --process-noise 0.1", "Shorten the run"),
        ("simulate ricker --until 1e9 --points 11 --process-noise 0.1", "Shorten the run"),
        ("simulate ricker --until 1e10 --points 11", "Shorten the run"),
    ],
)
def test_impossible_requests_are_refused_before_any_work(command, arguments, cause):
    done = command(*arguments.split())
    assert done.code == 1 and cause in done.err and "Descending" not in done.err
