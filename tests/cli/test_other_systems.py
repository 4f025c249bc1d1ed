"""What differs on Windows: pipes, files that another program has open, and quoting."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import jaxeco as je
from jaxeco.core.files import atomic
from jaxeco.core.results.shell import command_line
from jaxeco.report.page.figures import Figures


def test_piped_output_is_utf_8_whatever_the_locale(tmp_path):
    (tmp_path / "counts.csv").write_text("year,λ\n1,5\n2,6\n3,9\n", encoding="utf-8")
    narrow = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    narrow.pop("PYTHONIOENCODING", None)
    command = [sys.executable, "-m", "jaxeco", "data", tmp_path / "counts.csv"]
    assert "λ".encode() in subprocess.run(command, env=narrow, capture_output=True, check=True).stdout


@pytest.fixture
def hold_open(monkeypatch):
    """As Excel does. Other systems have no such lock, so there it is imitated."""
    held = set()

    def guarded(name):
        own = getattr(Path, name)

        def call(*paths, **options):
            if held & set(paths):
                raise PermissionError(13, "Access is denied")
            return own(*paths, **options)

        monkeypatch.setattr(Path, name, call)

    if sys.platform == "win32":
        with ExitStack() as files:
            yield lambda path: files.enter_context(path.open())
        return
    guarded("replace"), guarded("unlink")
    yield held.add


def test_an_open_file_never_costs_a_fit(command, hold_open, monkeypatch, tmp_path):
    monkeypatch.setattr(Figures, "html", lambda *_, **__: "")
    counts = je.simulate_counts(je.models.ricker().replace(r=0.6), np.arange(20))
    counts.to_frame().to_csv(tmp_path / "counts.csv", index=False)
    for name in (names := ["estimates.csv", "result.nc", "forecast.csv"]):
        (tmp_path / name).write_text("earlier")
        hold_open(tmp_path / name)
    done = command("fit", "ricker", tmp_path / "counts.csv", "--out", tmp_path, "--force")
    assert done.code == 0 and "estimates-2.csv" in done.err and "earlier fit: forecast.csv" in done.err
    assert all((tmp_path / name).read_text() == "earlier" for name in names)
    assert je.load(tmp_path / "result-2.nc").converged and (tmp_path / "report.html").exists()


def test_a_file_whose_name_matters_is_not_written_under_another(hold_open, tmp_path):
    (path := tmp_path / "chunk").write_text("earlier")
    hold_open(path)
    with pytest.raises(je.DataError, match="Cannot write"), atomic(path, beside="never") as draft:
        draft.write_text("later")
    assert list(tmp_path.iterdir()) == [path]


WORDS = [
    "plain",
    "two words",
    "K=*2",
    "a,b",
    "it's",
    "A[0,1]=2",
    "x&y|z",
    "<1",
    "(n)",
    "@a",
    "#1",
    "a;b",
    "a^b",
]


@pytest.mark.parametrize("shell", ["bash", "cmd"])
def test_suggested_options_paste_into_a_shell(shell, tmp_path):
    if (shell == "cmd") != (sys.platform == "win32") or not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    (script := tmp_path / "echo.py").write_text("import sys; print(sys.argv[1:])")
    words = [*WORDS, "C:\\my data\\counts.csv", "$5"]
    line = command_line([sys.executable, str(script), *words])
    program = shutil.which("bash") if shell == "bash" else None
    done = subprocess.run(line, shell=True, executable=program, capture_output=True, text=True, input="")
    assert done.stdout.strip() == repr(words), done.stderr
