"""The pieces of HTML that the report and a notebook share. Every name from a user is escaped."""

import re
from collections.abc import Iterable, Sequence
from html import escape, unescape

from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.results.diagnostics import Diagnostic
from jaxeco.core.results.presentation import Alarm, Part, Table, cell
from jaxeco.models.written.lines import equations_html

_MOST_ROWS = 300  # of a table; more would swell the page, and not be read
_WARNING = re.compile('<p class="warning">(.*?)</p>', re.DOTALL)
TABLE_WIDTHS = range(30, 135, 5)  # in letters, of which a table needs one or another
_LONGEST_WORD, _PADDING = 18, 2  # letters: of a word that is kept whole, and around a cell


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(line)}</p>' for line in lines)


def _least_width(texts: Sequence[str], is_number: bool) -> int:
    """Of a column, in letters. Words wrap, and only a long one is broken; numbers are never."""
    longest_word = max((len(word) for text in texts for word in text.split()), default=0)
    words = min(longest_word, _LONGEST_WORD)
    return max(words, *map(len, texts[1:]), 0) if is_number else words


def html_table(table: Table) -> str:
    """It says how wide it must be, and each cell knows its column, so that a page can stack it instead."""
    rows = table.rows[:_MOST_ROWS]
    texts = [[cell(value, table.digits) for value in row] for row in [list[object](table.header), *rows]]
    kinds = ["text" if is_text else "" for is_text in table.is_text]
    widths = [
        _least_width(column, not kind) for column, kind in zip(zip(*texts, strict=True), kinds, strict=True)
    ]
    needed = sum(widths) + _PADDING * len(widths)
    size = next((f"needs-{width}" for width in TABLE_WIDTHS if needed <= width), "stacked")
    head = "".join(
        f'<th class="{kind}" style="min-width:{width}ch">{escape(text)}</th>'
        for kind, width, text in zip(kinds, widths, texts[0], strict=True)
    )

    def line(row: Sequence[str]) -> str:
        cells = (
            f'<td class="{kind}" data-of="{escape(name)}">{escape(text)}</td>'
            for kind, name, text in zip(kinds, texts[0], row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    html = f'<div class="wide {size}"><table><tr>{head}</tr>{"".join(map(line, texts[1:]))}</table></div>'
    if len(table.rows) > _MOST_ROWS:
        html += paragraphs([f"The first {_MOST_ROWS} of {len(table.rows)} rows."], "small")
    return html


def parts_html(parts: Iterable[Part]) -> str:
    """All that a result shows, with its tables as tables, and its warnings marked."""

    def html(part: Part) -> str:
        if isinstance(part, Table):
            return html_table(part)
        lines = filter(str.strip, str(part).splitlines())
        return paragraphs(lines, "warning" if isinstance(part, Diagnostic | Alarm) else "")

    return "".join(map(html, parts))


def warned(html: str, messages: Iterable[str]) -> str:
    """With each message as a warning, once."""
    for message in messages:
        marked = paragraphs([f"Warning: {message}"], "warning")
        html = html.replace(paragraphs([message]), marked)
        html += "" if escape(message) in "".join(_WARNING.findall(html)) else marked
    return html


def warnings_in(html: str) -> list[str]:
    return [unescape(text).removeprefix("Warning: ") for text in _WARNING.findall(html)]


def typeset(model: Model) -> str:
    """A model's equations, or why they are not shown."""
    try:
        return equations_html(model)
    except ModelError as error:
        return paragraphs([f"The model is not shown: {error}"], "small")
