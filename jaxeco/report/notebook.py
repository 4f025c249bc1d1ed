"""How models and results show in a notebook."""

from html import escape

import numpy as np

from jaxeco.core.model import Model
from jaxeco.core.names import is_traced
from jaxeco.core.results.presentation import Table
from jaxeco.core.results.result import Result
from jaxeco.models.descriptions import meanings_of
from jaxeco.report.markup import html_table, parts_html, typeset

# The colours are see-through, to suit a dark theme too.
_STYLE = (
    "<style>.jaxeco .text{text-align:left}.jaxeco p{margin:.3em 0;white-space:pre-wrap}"
    ".jaxeco .wide{overflow-x:auto}.jaxeco table{margin:.5em 0}.jaxeco math{font-size:1.15em}"
    ".jaxeco .warning{border-left:4px solid #E69F00;background:#E69F0022;padding:.3em .7em}</style>"
)


def _framed(html: str) -> str:
    """A dollar sign in a name is text, so MathJax is told to pass by."""
    return f'{_STYLE}<div class="jaxeco tex2jax_ignore mathjax_ignore">{html}</div>'


def result_html(result: Result) -> str:
    return _framed(parts_html(result.parts()))


def model_html(model: Model) -> str | None:
    """None, which leaves the plain text, for a model whose numbers are not one set of known values."""
    if is_traced(model) or np.shape(model.vector) != (model.layout.size,):
        return None
    meanings = meanings_of(model)
    blocks, names, values = zip(*model.listed_values(), strict=True)
    told = [meanings.get(block.of[0], "") for block in blocks]
    columns = {"name": names, "value": values} | ({"meaning": told} if any(told) else {})
    title = escape(repr(model).partition("\n")[0])
    numbers = html_table(Table(list(columns), zip(*columns.values(), strict=True)))
    return _framed(f"<p><strong>{title}</strong></p>{typeset(model)}{numbers}")
