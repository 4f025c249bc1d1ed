"""Programs written against a release keep working, and what they saved keeps opening."""

import json
import runpy
from pathlib import Path

import pytest

import jaxeco as je
from jaxeco.batch import sweeps
from jaxeco.inference.saved import saving
from jaxeco.models.files import schema

HERE = Path(__file__).parent
SAVED = HERE.parent / "saved"


@pytest.fixture(scope="module")
def today():
    return runpy.run_path(str(HERE / "surface.py"))["surface"]()


def ranked(name, arguments):
    """A command's arguments keep their order among themselves, whatever options are declared between them."""
    if not name.startswith("jaxeco "):
        return arguments
    order = sorted(how["position"] for how in arguments.values() if "position" in how)
    return {
        argument: how | {"position": order.index(how["position"])} if "position" in how else how
        for argument, how in arguments.items()
    }


def breaks(released, today):
    """What a program written against `released` could no longer do."""
    for name, arguments in released.items():
        if name not in today:
            yield f"{name} is gone"
            continue
        for argument, how in ranked(name, arguments).items():
            now = ranked(name, today[name]).get(argument)
            if now is None:
                yield f"{name} has lost {argument}"
            elif any(now.get(key) != value for key, value in how.items() if key != "required"):
                yield f"{name} takes {argument} in another way"
        for argument, now in today[name].items():
            if now.get("required") and not arguments.get(argument, {}).get("required"):
                yield f"{name} now needs {argument}"


@pytest.mark.parametrize("record", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_nothing_released_has_gone(record, today):
    assert list(breaks(json.loads(record.read_text(encoding="utf-8")), today)) == []


def test_each_kind_of_break_is_seen(today):
    released = json.loads((HERE / "c15bc1b.json").read_text(encoding="utf-8"))
    broken = {name: dict(taken) for name, taken in today.items() if name != "Fit.aicc"}
    del broken["jaxeco fit"]["--observe"]
    broken["simulate"]["times"] = {"by name": True, "position": 2, "required": True}
    broken["load"]["key"] = {"by name": True, "required": True}
    assert set(breaks(released, broken)) == {
        "Fit.aicc is gone",
        "jaxeco fit has lost --observe",
        "simulate takes times in another way",
        "load now needs key",
    }


@pytest.mark.parametrize(
    ("newest", "pattern"),
    [
        (saving.FORMAT_VERSION, "fit_v{}.nc"),
        (saving.FORMAT_VERSION, "posterior_v{}.nc"),
        (sweeps.FORMAT_VERSION, "sweep_v{}"),
        (schema.VERSION, "version{}.toml"),
    ],
)
def test_a_file_of_every_version_of_every_format_opens(newest, pattern):
    for version in range(1, newest + 1):
        path = SAVED / pattern.format(version)
        opener = {".nc": je.load, ".toml": je.read_model, "": je.load_sweep}[path.suffix]
        assert isinstance(opener(path), je.Fit | je.Posterior | je.Model | je.Trajectory | je.Summaries)
