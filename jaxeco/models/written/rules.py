"""How a step of a traced program is written, and which parts of a formula get a name of their own."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.syntax import Node
from jaxeco.core.program.listing import Listing, Step
from jaxeco.models.written import terms
from jaxeco.models.written.terms import call, number

# A part with more terms than these gets a name. Lower limits give shorter lines, and more names to look up.
_WORTH_A_NAME = 9  # if it is used twice
_TOO_LONG = 90  # in any case

WHOLE = {"remainder": "mod", "logaddexp": "logaddexp", "softplus": "softplus", "heaviside": "heaviside"}
_PLAIN = (
    "exp",
    "log",
    "sqrt",
    "abs",
    "floor",
    "ceil",
    "round",
    "sign",
    "erf",
    "erfc",
    "lgamma",
    "max",
    "min",
)
_ANGLES = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_MARKS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_ONE = number(1)
ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: partial(call, name) for name in (*_PLAIN, *_ANGLES)},
    **{name: partial(call, shown) for name, shown in WHOLE.items()},
    **{name: partial(terms.compared, mark) for name, mark in _MARKS.items()},
    **dict.fromkeys(("add", "add_any"), terms.plus),
    "sub": terms.minus,
    "mul": terms.times,
    "div": terms.over,
    "neg": terms.negative,
    "pow": terms.raised,
    "square": lambda x: terms.raised(x, number(2)),
    "cbrt": lambda x: terms.raised(x, terms.over(_ONE, number(3))),
    "exp2": lambda x: terms.raised(number(2), x),
    "rsqrt": lambda x: terms.over(_ONE, call("sqrt", x)),
    "expm1": lambda x: terms.minus(call("exp", x), _ONE),
    "log1p": lambda x: call("log", terms.plus(_ONE, x)),
    "logistic": lambda x: terms.over(_ONE, terms.plus(_ONE, call("exp", terms.negative(x)))),
    "and": lambda *parts: Node("and", parts=parts),
    "or": lambda *parts: Node("or", parts=parts),
    "not": lambda x: terms.compared("==", x, number(0)),
}
_UNCHANGED = ("copy", "copy_p", "stop_gradient")


def unwritable(why: str) -> ModelError:
    return ModelError(f"its equations cannot be typeset, since {why}.")


def _chosen(test: Node, otherwise: Node, then: Node) -> Node:
    if test.kind == "number" or then == otherwise:
        return then if test.value else otherwise
    return call("if", test, then, otherwise)


def elementwise_rule(step: Step, listing: Listing) -> Callable[..., Node] | None:
    """An element's formula from those of its inputs; None for a step that does not act by element."""
    name, is_real = step.name, listing.is_real(step.outputs[0])
    if name in ELEMENTWISE and (name != "div" or is_real):
        return ELEMENTWISE[name]
    if name == "convert_element_type" and listing.is_real(step.inputs[0]) and not is_real:
        return partial(call, "trunc")
    if name in (*_UNCHANGED, "convert_element_type"):
        return lambda x: x
    if name == "integer_pow" and step.equation:
        return partial(terms.raised, exponent=number(step.equation.params["y"]))
    return _chosen if name == "select_n" and len(step.inputs) == 3 else None


def size_of(formula: Node) -> int:
    return sum(1 for _ in formula.walk())


def longest_part(uses: int) -> int:
    """The most terms of a part that is used so often, and has no name."""
    return _WORTH_A_NAME if uses > 1 else _TOO_LONG


def used_by(results: Iterable[Node], helpers: Mapping[str, Node]) -> dict[str, Node]:
    """The helpers that the results need, whatever their indices. Each comes after those that it uses."""

    def names_in(formula: Node) -> set[str]:
        return {node.value.partition("[")[0] for node in formula.walk() if node.kind == "name"}

    used = set().union(*map(names_in, results))
    for name, formula in reversed(list(helpers.items())):
        if name.partition("[")[0] in used:
            used |= names_in(formula)
    return {name: formula for name, formula in helpers.items() if name.partition("[")[0] in used}
