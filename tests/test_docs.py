import re
import shlex
import warnings
from pathlib import Path

import pytest

import jaxeco as je

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=\"([^\"]+)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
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


def test_the_citation_names_this_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
