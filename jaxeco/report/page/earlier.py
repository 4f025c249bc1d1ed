"""What an earlier report of the same result added, so that a later one can keep it."""

import hashlib
import json
import re
from collections.abc import Sequence
from html import escape, unescape
from pathlib import Path

from jaxeco.core.results.presentation import Table
from jaxeco.inference.base_result import InferenceResult
from jaxeco.report.markup import html_table
from jaxeco.report.page.repeating import Step

_SEAL = re.compile(r"(.*)<!-- sha256 (\w+) -->\n", re.DOTALL)
_SECTION = re.compile(r"\n<h2>(.*?)</h2>")
_TAG = re.compile("<[^<>]*>")  # whose attributes differ between releases
_STEPS = re.compile("<!-- steps ([^<>]*) -->")
LAST_STANDARD, CLOSING = "Stability", "How this was made"  # Added sections lie between these.
LOG_MARK = "<!-- log axes -->"


def sealed(page: str) -> str:
    """The page with a digest, by which it can be told whether anyone has edited it."""
    return f"{page}<!-- sha256 {hashlib.sha256(page.encode(errors='replace')).hexdigest()} -->\n"


def _page_of(result: InferenceResult, path: Path) -> str:
    """Empty unless the file is a report with the same estimates."""
    page = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    estimates = html_table(Table(*result.summary_rows(), digits=4))
    return page if _TAG.sub("|", estimates) in _TAG.sub("|", page) else ""


def loses_nothing(result: InferenceResult, path: Path) -> bool:
    """Whether the file is a report of this result, as it was written."""
    match = _SEAL.fullmatch(_page_of(result, path))
    return match is not None and sealed(match[1]) == match[0]


def was_logarithmic(result: InferenceResult, path: Path) -> bool:
    return LOG_MARK in _page_of(result, path)


def steps_mark(steps: Sequence[Step]) -> str:
    return f"<!-- steps {escape(json.dumps({'version': 1, 'steps': steps}))} -->"


def steps_taken(result: InferenceResult, path: Path) -> list[Step]:
    found = _STEPS.search(_page_of(result, path))
    return [Step(*step) for step in json.loads(unescape(found[1]))["steps"]] if found else []


def added_sections(result: InferenceResult, path: Path) -> dict[str, str]:
    """By title; none if the file is no report of this result."""
    parts = _SECTION.split(_page_of(result, path))
    sections = dict(zip(map(unescape, parts[1::2]), parts[2::2], strict=True))
    if LAST_STANDARD not in (titles := list(sections)) or CLOSING not in titles:
        return {}
    return {
        title: sections[title] for title in titles[titles.index(LAST_STANDARD) + 1 : titles.index(CLOSING)]
    }
