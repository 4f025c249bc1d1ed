"""The pieces of HTML that the report and a notebook share. Every name from a user is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model
from jaxeco.core.result import cell
from jaxeco.models.written.mathml import equations_html

_MOST_ROWS = 300


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    return "".join(f'<p class="{kind}">{escape(line)}</p>' for line in lines)


def html_table(header: Sequence[str], rows: Sequence[Sequence[object]], digits: int = 4) -> str:
    kinds = ["text" if all(isinstance(row[i], str) for row in rows) else "" for i in range(len(header))]

    def line(tag: str, values: Sequence[object]) -> str:
        cells = (
            f'<{tag} class="{kind}">{escape(cell(value, digits))}</{tag}>'
            for kind, value in zip(kinds, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    more = paragraphs([f"The first {_MOST_ROWS} of {len(rows)} rows."] * (len(rows) > _MOST_ROWS), "small")
    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    return f'<div class="wide"><table>{line("th", header)}{body}</table></div>{more}'


def typeset(model: Model) -> str:
    """A model's equations, or why they are not shown."""
    try:
        return equations_html(model)
    except ModelError as error:
        return paragraphs([f"The model is not shown: {error}"], "small")
