"""A model file's formulas as the functions that a model takes. They compare by value, and pickle."""

import graphlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jaxeco.core.arrays import Quantity, ScalarLike
from jaxeco.core.axes.axis import Shape, axes_of
from jaxeco.core.axes.species import Shapes
from jaxeco.core.errors import ModelError
from jaxeco.core.formulas.arrays import Axes, lined_up, with_single_draws
from jaxeco.core.formulas.expressions import Expression, Key, evaluate
from jaxeco.core.formulas.functions import MULTINOMIAL
from jaxeco.core.formulas.syntax import Node, parse
from jaxeco.core.names import Named, NamedParams, NamedState
from jaxeco.core.program.records import record
from jaxeco.models.files.schema import helper_names, within

# These limit the time that a file from someone else can take to compile.
MOST_TERMS = 10_000  # in all its formulas
MOST_DELAYS = 20  # each of which is a look-up in the past at every evaluation

Formulas = tuple[tuple[str, Expression], ...]


@dataclass(frozen=True)
class Equations:
    """The rates, or a map's step. A helper is worked out once and never pasted in, so it cannot swell."""

    species: tuple[str, ...]
    equations: Formulas
    helpers: Formulas  # each after those that it uses
    delays: tuple[tuple[str | float, str], ...]  # each delay as written, and the parameter that holds it

    @property
    def record_shapes(self) -> Shapes:
        single = ((name, helper) for name, helper in self.helpers if len(helper_names(name)) == 1)
        return {name: Shape.of(helper.axes) for name, helper in single if helper.axes}

    def __call__(self, t: ScalarLike, n: NamedState, *past_and_p: Named) -> list[Quantity]:
        known: dict[str, Quantity] = {"t": t, **{name: n[name] for name in self.species}}
        delays = dict(self.delays)

        def lookup(key: Key) -> Quantity:
            if isinstance(key, tuple):
                return past_and_p[0][delays[key[1]]][key[0]]
            return known[key] if key in known else past_and_p[-1][key]

        for name, helper in self.helpers:
            known[name] = evaluate(helper.tree, lookup)
            if len(helper_names(name)) == 1:
                record(name, known[name])
        return [evaluate(equation.tree, lookup) for _, equation in self.equations]


@dataclass(frozen=True)
class EventCondition:
    """The `when` of an event."""

    formula: Equations

    def __call__(self, t: ScalarLike, n: NamedState, p: NamedParams) -> Quantity:
        return self.formula(t, n, p)[0]


@dataclass(frozen=True)
class History:
    """The state before the start, as formulas in time and the parameters."""

    formulas: Formulas

    def __call__(self, t: ScalarLike, p: NamedParams) -> list[Quantity]:
        def lookup(key: Key) -> Quantity:
            return t if key == "t" else p[str(key)]

        return [evaluate(formula.tree, lookup) for _, formula in self.formulas]


def read_equations(file: Mapping[str, Any]) -> Equations:
    """The equations and helpers of a checked file."""
    species, parameters = file["species"], file["parameters"]
    names = _names(file, [name for key in file["helpers"] for name in helper_names(key)])
    helpers = dict(_parse_all("helper", file["helpers"], names, species, parameters, file["unknown"]))
    ordered = {name: file["equations"][name] for name in species}
    equations = tuple(_parse_all("equation for", ordered, names, species, parameters, file["unknown"]))
    helpers |= _multinomial_parts(helpers, equations)
    nodes = [node for _, formula in (*helpers.items(), *equations) for node in formula.tree.walk()]
    _check_size(len(nodes))
    written = dict.fromkeys(node.value[1] for node in nodes if node.kind == "lag")
    if len(written) > MOST_DELAYS:
        raise ModelError(f"A model file may have {MOST_DELAYS} different delays, not {len(written)}.")
    spare = (name for i in itertools.count(1) if (name := f"delay{i}") not in names)
    delays = tuple((delay, delay if isinstance(delay, str) else next(spare)) for delay in written)
    shapes, lined = dict(file["shapes"]), list[tuple[str, Expression]]()
    for name, helper in _in_order(helpers):
        lined += _along_axes("helper", ((name, helper),), shapes, fills=False)
        shapes[name] = Shape.of(lined[-1][1].axes)
    return Equations(tuple(species), _along_axes("equation for", equations, shapes), tuple(lined), delays)


def _along_axes(role: str, formulas: Formulas, shapes: Shapes, fills: bool = True) -> Formulas:
    """With their arrays lined up. One that `fills` must give the shape of what it is named for."""

    def axes_of_name(name: str) -> Axes:
        return axes_of(shapes.get(name, ()))

    found = []
    for name, formula in formulas:
        with within(f"{role} {name}"):
            tree = with_single_draws(formula.tree, axes_of_name) if any(shapes.values()) else formula.tree
            lined = Expression.of(formula.text, *lined_up(tree, axes_of_name))
            found.append((name, lined.filling(shapes.get(name, ())) if fills else lined))
    return tuple(found)


def _multinomial_parts(helpers: Mapping[str, Expression], equations: Formulas) -> dict[str, Expression]:
    """A helper with several names holds one multinomial draw, and each name stands for one of its counts."""
    parts = {}
    for key, formula in (*helpers.items(), *equations):
        names = helper_names(key) if key in helpers else [key]
        tree = formula.tree
        draws = [node for node in tree.walk() if node[:2] == ("call", MULTINOMIAL)]
        if not draws and len(names) == 1:
            continue
        if draws != [tree] or len(names) != len(tree.parts) - 1:
            raise ModelError(
                f"{key}: A multinomial draw stands alone in a helper that has a name for each probability, "
                'as in "stay, grow" = "multinomial(young, p_stay, p_grow)".'
            )
        for i, name in enumerate(names):
            parts[name] = Expression.of(name, Node("part", i, (Node("name", key),)))
    return parts


def read_condition(file: Mapping[str, Any], equations: Equations, text: str) -> EventCondition:
    """An event's condition, which may use the helpers that have no delay or unknown function in them."""
    helpers: dict[str, Expression] = {}
    for name, helper in equations.helpers:
        is_barred = any(node.kind in ("lag", "term") for node in helper.tree.walk())
        if not is_barred and all(used in helpers for used in helper.names if used in dict(equations.helpers)):
            helpers[name] = helper
    formula = tuple(_parse_all("events:", {"when": text}, _names(file, helpers)))
    shapes = file["shapes"] | equations.record_shapes | {"when": ()}
    formula = _along_axes("events:", formula, shapes)
    return EventCondition(Equations(equations.species, formula, tuple(helpers.items()), ()))


def _names(file: Mapping[str, Any], helpers: Collection[str]) -> dict[str, None]:
    starts = [f"{name}_0" for name in file["species"]]
    return dict.fromkeys([*file["species"], *file["parameters"], *helpers, *file["covariates"], "t", *starts])


def read_history(file: Mapping[str, Any]) -> History | None:
    """The history of a checked file. A species that it leaves out stays at its initial value."""
    if not file["history"]:
        return None
    starts = {name: f"{name}_0" for name in file["species"]}
    names = dict.fromkeys(["t", *file["parameters"], *starts.values()])
    formulas = tuple(_parse_all("history of", starts | file["history"], names))
    return History(_along_axes("history of", formulas, file["shapes"]))


def _parse_all(
    role: str, texts: Mapping[str, str], *scope: Collection[str]
) -> Iterator[tuple[str, Expression]]:
    terms = 0
    for name, text in texts.items():
        with within(f"{role} {name}"):
            tree = parse(text, *scope)
        terms += sum(1 for _ in tree.walk())
        _check_size(terms)
        yield name, Expression.of(text, tree)


def _check_size(terms: int) -> None:
    if terms > MOST_TERMS:
        raise ModelError(
            f"The formulas have more than {MOST_TERMS} terms. Write a model this large in Python."
        )


def _in_order(helpers: Mapping[str, Expression]) -> Formulas:
    uses = {name: [used for used in helper.names if used in helpers] for name, helper in helpers.items()}
    try:
        return tuple((name, helpers[name]) for name in graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " uses ".join(error.args[1][::-1][:8])
        raise ModelError(f"Helpers depend on each other in a circle ({circle}). Break it.") from None
