"""How models and results show in a notebook."""

from html import escape

import numpy as np

from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.result import Printed, Result, printed_tables
from jaxeco.models.descriptions import meanings_of
from jaxeco.report.markup import html_table, paragraphs, typeset

# The colours are see-through, to suit a dark theme too.
_STYLE = (
    "<style>.jaxeco .text{text-align:left}.jaxeco p{margin:.3em 0;white-space:pre-wrap}"
    ".jaxeco .wide{overflow-x:auto}.jaxeco table{margin:.5em 0}.jaxeco math{font-size:1.15em}"
    ".jaxeco .warning{border-left:4px solid #E69F00;background:#E69F0022;padding:.3em .7em}</style>"
)
_ALARMS = ("Warning: ", "NOT CONVERGED")


def _framed(html: str) -> str:
    """A dollar sign in a name is text, so MathJax is told to pass by."""
    return f'{_STYLE}<div class="jaxeco tex2jax_ignore mathjax_ignore">{html}</div>'


def _lines(text: str) -> str:
    return "".join(
        paragraphs([line], "warning" if any(alarm in line for alarm in _ALARMS) else "")
        for line in text.splitlines()
        if line.strip()
    )


def printed_html(result: Result) -> str:
    """All that a result prints, with its tables as tables."""
    tables: list[Printed] = []
    token = printed_tables.set(tables)
    try:
        rest = str(result)
    finally:
        printed_tables.reset(token)
    parts = []
    for text, header, rows, digits in tables:
        before, found, after = rest.partition(text)
        if found:
            parts += [_lines(before), html_table(header, rows, digits)]
            rest = after
    return "".join(parts) + _lines(rest)


def result_html(result: Result) -> str:
    return _framed(printed_html(result))


def model_html(model: Model) -> str | None:
    """None, which leaves the plain text, for a model whose numbers are not one set of known values."""
    if is_traced(model) or np.shape(model.vector) != (len(model.names),):
        return None
    meanings = meanings_of(model)
    told = [meanings.get(name.partition("[")[0], "") for name in model.names[: -len(model.species)]]
    told += [meanings.get(name, "") for name in model.species]
    columns = {"name": model.names, "value": np.asarray(model.vector)} | (
        {"meaning": told} if any(told) else {}
    )
    title = escape(repr(model).partition("\n")[0])
    numbers = html_table(list(columns), list(zip(*columns.values(), strict=True)), 6)
    return _framed(f"<p><strong>{title}</strong></p>{typeset(model)}{numbers}")
