import itertools
import re
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from pictures import BLOCK

import jaxeco as je

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = (
    "gallery",
    "deciding",
    "learning",
    "report",
    "fitting",
    "simulating",
    "conclusions",
    "chance",
    "tutorial",
    "stock",
    "trials",
    "epidemic",
    "integrated",
    "jars",
    "arrays",
    "stages",
    "community",
    "patches",
)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES],
)
def test_a_page_runs_and_its_links_hold(page, tmp_path, monkeypatch, command):
    """Python blocks run, titled blocks become files, and `$ jaxeco` lines run."""
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, title, code in BLOCK.findall(text):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            with warnings.catch_warnings(action="ignore"):
                exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^\$ jaxeco (.*)", code.replace("\\\n", ""), re.MULTILINE):
                done = command(*shlex.split(line, comments=True))
                assert done.code == 0, done.err


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ROOT / "docs" in page.parents], ids=lambda page: page.stem
)
def test_an_example_that_prints_is_followed_by_what_it_printed(page):
    """`experiments/printed.py` puts it there."""
    blocks = [*BLOCK.findall(page.read_text(encoding="utf-8")), ("", "", "")]
    for (language, title, code), (following, _, _) in itertools.pairwise(blocks):
        assert following == "text" or not (language == "python" and not title and "print(" in code), code


def test_the_citation_names_this_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_r_example_runs(tmp_path, monkeypatch):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(reticulate)"]).returncode:
        pytest.skip("needs R with reticulate")
    text = (ROOT / "docs" / "coming-from.md").read_text(encoding="utf-8")
    code = next(code for language, _, code in BLOCK.findall(text) if language == "r")
    beside_r = """
        own <- nls(log(pairs) ~ log(K / (1 + (K / n0 - 1) * exp(-r * (year - 2001)))), counts,
                   list(r = 0.4, K = 150, n0 = 10))
        stopifnot(abs(unlist(fit$estimates)[1:3] / coef(own) - 1) < 1e-3, nrow(table) == 41)
    """
    (tmp_path / "example.R").write_text(code + beside_r, encoding="utf-8")
    monkeypatch.setenv("RETICULATE_PYTHON", sys.executable)
    done = subprocess.run(["Rscript", "example.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
