"""The register of catalogue models, and the building of one from its table of scenarios."""

import inspect
import json
import textwrap
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.model import Model
from jaxeco.core.names import Returned
from jaxeco.core.spec import Origin

Builder = TypeVar("Builder", bound=Callable[..., Model])
Kind = TypeVar("Kind", bound=Model)

# What each argument that a builder may take means. `scenario` is described from the entry's own scenarios.
_ARGUMENTS = {
    "as_printed": "True for the equations as the paper prints them, with their misprints.",
    "patches": "the number of patches, or a list of their names.",
    "species": "the number of species, or a list of their names.",
}


class Scenario(NamedTuple):
    """Parameter values in the order of the entry's meanings, initial values, and what happens."""

    values: Sequence[NumbersLike]
    start: Sequence[float]
    outcome: str


class Entry(NamedTuple):
    """A catalogue model. `text` is the builder's docstring as written: equations (indented) and `Source:`."""

    builder: Callable[..., Model]
    species: Sequence[str]
    meanings: Mapping[str, str]
    scenarios: Mapping[str, Scenario]
    text: str

    def choose(self, scenario: str | None) -> str:
        """The name of a scenario, checked; the first is the default."""
        if scenario is None:
            return next(iter(self.scenarios))
        if scenario not in self.scenarios:
            raise ModelError(f"In {self.builder.__name__}: {unknown('scenario', scenario, self.scenarios)}")
        return scenario


CATALOGUE: dict[str, Entry] = {}
_built: dict[tuple[Origin, str], Any] = {}


def entry(
    species: Sequence[str], meanings: Mapping[str, str], scenarios: Mapping[str, Scenario]
) -> Callable[[Builder], Builder]:
    """List a builder in the catalogue under its own name, and complete its docstring."""

    def register(builder: Builder) -> Builder:
        listed = Entry(builder, species, meanings, scenarios, inspect.getdoc(builder) or "")
        CATALOGUE[builder.__name__] = listed
        builder.__doc__ = "\n\n".join([listed.text, _arguments_section(listed), _example_section(listed)])
        return checked(builder)

    return register


def _arguments_section(listed: Entry) -> str:
    default, *others = (f'"{name}"' for name in listed.scenarios)
    choices = ", ".join([f"{default} (the default)", *others])
    meanings = _ARGUMENTS | {"scenario": f"the name of a set of values, from {choices}."}
    lines = [
        textwrap.fill(f"{name}: {meanings[name]}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name in inspect.signature(listed.builder).parameters
    ]
    return "\n".join(["Args:", *lines])


def _example_section(listed: Entry) -> str:
    """A builder that lists no species takes their names."""
    species = tuple(listed.species) or ("grass", "hare")
    given = "" if listed.species else json.dumps(species)
    return (
        f"Examples:\n    >>> list(je.models.{listed.builder.__name__}({given}).initial)\n    {list(species)}"
    )


def names_from(given: object, option: str, most: int, stem: str = "species") -> tuple[str, ...]:
    """From their number, or a list of them."""
    if isinstance(given, Integral) and 1 <= int(given) <= most:
        return tuple(f"{stem}{i + 1}" for i in range(given))
    names = tuple(given) if hasattr(given, "__iter__") and not isinstance(given, str) else ()
    if all(isinstance(name, str) for name in names) and 1 <= len(set(names)) == len(names) <= most:
        return names
    raise ModelError(
        f"{option} must be a number from 1 to {most}, or a list of that many different names, "
        f"not {given!r:.60}."
    )


def origin_of(builder: Callable[..., Model], structure: Mapping[str, object]) -> Origin:
    """The scenario is left out: it changes only numbers, and equal origins share compiled code."""
    return Origin("catalogue", builder.__name__, json.dumps(structure, sort_keys=True))


def build(
    builder: Callable[..., Kind],
    kind: Callable[..., Kind],
    function: Callable[..., Returned],
    scenario: str | None,
    structure: Mapping[str, object] | None = None,
    **options: object,
) -> Kind:
    """One scenario of a listed model. `structure` holds the builder's options that change the equations."""
    listed = CATALOGUE[builder.__name__]
    origin = origin_of(builder, structure or {})
    chosen = listed.choose(scenario)
    if (origin, chosen) not in _built:
        values, start, _ = listed.scenarios[chosen]
        initial = dict(zip(listed.species, start, strict=True))
        params = dict(zip(listed.meanings, values, strict=True))
        _built[origin, chosen] = kind(function, initial, params, **options).with_spec(origin=origin)
    return _built[origin, chosen]
