"""A model's equations, history and events as lines of HTML."""

from collections.abc import Iterable
from html import escape

from jaxeco.core.formulas.syntax import Node
from jaxeco.core.model import Model
from jaxeco.models.written.breaking import Part, broken, parts_of, rate_of
from jaxeco.models.written.equations import Change, written
from jaxeco.models.written.mathml import DRAWS, TESTS, element, fenced, number, operator, symbol


def _named(name: str, after: str = "") -> str:
    return broken(Part(Node("name", name), after=after))


def _line(left: str, right: Node) -> str:
    """Each term of a sum is a piece of its own, so that a line is filled before it is broken."""
    first, *later = parts_of(right) if right.kind == "sum" else [Part(right)]
    relation = operator("∼" if right.kind == "call" and right.value in DRAWS else "=")
    sides = f"{left}<wbr>{broken(first._replace(before=relation), *later)}"
    return f'<div style="margin:.7em 0 .7em 1.5em;text-indent:-1em;line-height:2">{sides}</div>'


def _next_or_rate(model: Model, species: str) -> str:
    if model.step_length is None:
        return rate_of(species)
    return _named(species, fenced(symbol("t") + operator("+") + number(model.step_length)))


def _event(event: Change) -> str:
    if event.is_timed:
        lead = f"At {broken(Part(event.moment, symbol('t') + operator('='), loose=None))}"
    else:
        verb = "becomes true" if event.moment.kind in TESTS else "rises through 0"
        lead = f"When {broken(Part(event.moment, loose=None))} {verb}"
    changes = (
        _named(name) + broken(Part(new, operator("→"), loose=None)) for name, new in event.becomes.items()
    )
    return element("p", f"{lead}: {', '.join(changes) or 'no change'}")


def _under(heading: str, formulas: Iterable[tuple[str, Node]]) -> str:
    body = "".join(_line(_named(name), right) for name, right in formulas)
    return body and element("p", heading) + body


def equations_html(model: Model) -> str:
    """Raises a `ModelError` that says why, if they cannot be typeset."""
    equations, helpers, history, events, remarks = written(model)
    parts = [
        *(_line(_next_or_rate(model, name), right) for name, right in equations.items()),
        _under("where", helpers.items()),
        _under("Before the start:", history.items()),
        *map(_event, events),
        *(element("p", escape(remark)) for remark in remarks),
    ]
    return f'<div style="padding:.2em 0">{"".join(parts)}</div>'
