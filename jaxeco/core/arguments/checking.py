"""`@checked` holds each argument of a public function to its annotation, before any work is done."""

import inspect
import re
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, Unpack, cast, get_args, get_origin, get_type_hints

from jaxeco.core.arguments.kinds import SEED, Kind, MisfitError, OnlyKeys, kind_of
from jaxeco.core.errors import ArgumentError, said, unknown, warn_of
from jaxeco.core.program.placement import for_narrow_work

Public = TypeVar("Public", bound=Callable[..., object])

_SHOWN = 60  # characters of a wrong value
_LEFT_OUT = object()


def _meaning(docstring: str, name: str) -> str:
    """What a docstring's `Args:` says of an argument."""
    found = re.search(rf"^    (?:[*\w]+, )*{name}(?:, [*\w]+)*: (.+(?:\n {{8}}.+)*)", docstring, re.MULTILINE)
    return f" The help on {name} says: {' '.join(found[1].split())}" if found else ""


def _is_nothing(value: object) -> bool:
    return value is None or value is False or (isinstance(value, list | tuple | dict) and not value)


def _options_of(options: type) -> dict[str, object]:
    try:
        return get_type_hints(options, include_extras=True)
    except NameError:
        return dict(options.__annotations__)


class _Checker:
    """The annotations are read at the first call, which keeps importing quick."""

    def __init__(self, function: Callable[..., object], owner: object) -> None:
        self._function, self._owner = function, owner

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        try:
            signature = inspect.signature(self._function, eval_str=True)
        except NameError:  # of a library that only type checkers import
            signature = inspect.signature(self._function)
        return list(signature.parameters.values())

    @cached_property
    def _positional(self) -> list[str]:
        return [one.name for one in self._parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]

    @cached_property
    def _defaults(self) -> dict[str, object]:
        """A required argument has none."""
        named = {one.name: one.default for one in self._parameters}
        defaults = dict.fromkeys(self._annotations, _LEFT_OUT) | named
        return {name: value for name, value in defaults.items() if value is not inspect.Parameter.empty}

    @cached_property
    def _annotations(self) -> dict[str, object]:
        """With the options that `**options` unpacks. Under "" is that of any other name, if any is taken."""
        found: dict[str, object] = {}
        for one in self._parameters:
            annotation = object if one.annotation is one.empty else one.annotation
            if get_origin(annotation) is Unpack:
                found = _options_of(get_args(annotation)[0]) | found
            elif one.kind is not one.VAR_POSITIONAL:
                found["" if one.kind is one.VAR_KEYWORD else one.name] = annotation
        return found

    @cached_property
    def _kinds(self) -> dict[str, Kind]:
        return {name: SEED if name == "seed" else kind_of(one) for name, one in self._annotations.items()}

    def _taken(self, name: str, value: object) -> object:
        """A way of saying nothing leaves a flag off, and any other option at its default."""
        if (kind := self._kinds.get(name) or self._kinds.get("")) is None:
            options = [one for one in self._kinds if one != "self"]
            raise ArgumentError(unknown("option", name, options, most=len(options)))
        try:
            return kind.take(value)
        except MisfitError as misfit:
            if _is_nothing(value) and name in self._defaults:
                return False if self._annotations[name] is bool else self._defaults[name]
            where = name if misfit.kind is None else f"{name}[{misfit.key!r}]"
            shown = " ".join(repr(value if misfit.kind is None else misfit.value).split())[:_SHOWN]
            meaning = f" {kind.cure}" if kind.cure else _meaning(inspect.getdoc(self._owner) or "", name)
            if inspect.isfunction(value) and "a Model" in kind.words:
                meaning = " Call it first, as in je.models.logistic()."
            raise ArgumentError(f"{where} must be {misfit.kind or kind}, not {shown}.{meaning}") from None

    def call(self, arguments: tuple[object, ...], options: dict[str, object]) -> object:
        given = {
            name: self._taken(name, value) for name, value in zip(self._positional, arguments, strict=False)
        }
        taken = {name: self._taken(name, value) for name, value in options.items()}
        named = {name: value for name, value in taken.items() if value is not _LEFT_OUT}
        answer = self._function(*given.values(), *arguments[len(given) :], **named)
        for name, value in (given | named).items():
            if type(value) is OnlyKeys:
                warn_of([f"{name} is a list of names, so the values in its dict were not used."])
        return answer


def checked(public: Public) -> Public:
    """For a function, a method, or a class whose `__init__` users call.

    The call begins on the CPU. A result keeps the warnings that were raised in making it, for a report.
    """
    function = cast(Any, public).__init__ if isinstance(public, type) else public
    checker = _Checker(function, public)

    @wraps(function)
    def call(*arguments: object, **options: object) -> object:
        outer, own = said.get(), list[str]()
        token = said.set(own)
        try:
            with for_narrow_work():
                answer = checker.call(arguments, options)
        finally:
            said.reset(token)
        if own and outer is not None:
            outer.extend(own)
        if own and hasattr(type(answer), "raised"):
            object.__setattr__(answer, "_raised", tuple(dict.fromkeys(own)))
        return answer

    if isinstance(public, type):
        cast(Any, public).__init__ = call
        return public
    return cast(Public, call)
