"""The Python calls that repeat a fit, and whatever is asked of it, for its report."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from datetime import date
from functools import wraps
from typing import NamedTuple, TypeVar, cast

import numpy as np

from jaxeco.core.events import Event
from jaxeco.core.results.result import Result
from jaxeco.counts.table import Counts
from jaxeco.study.observation.channels import Observed

Method = TypeVar("Method", bound=Callable[..., Result])


class Asked(NamedTuple):
    """How a result came from a fit or a posterior."""

    estimates: Mapping[str, float]  # by which that is known
    calls: str  # such as ".predict(until=1930).risk(10)"


def _literal(value: object) -> str:
    """Raises a `TypeError` for what has no written form."""
    if isinstance(value, np.ndarray | np.generic):
        return _literal(value.tolist())
    if isinstance(value, Counts) and value.call:
        return value.call
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, date):
        return repr(str(value))
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, Observed | Event):
        blank = type(value)()
        names = (field.name for field in dataclasses.fields(value))
        given = {name: getattr(value, name) for name in names if getattr(value, name) != getattr(blank, name)}
        return f"je.{type(value).__name__}({', '.join(f'{k}={_literal(v)}' for k, v in given.items())})"
    raise TypeError


def _written(name: str, value: object) -> str:
    try:
        return _literal(value)
    except TypeError:
        return name


def call_text(verb: str, model: object, data: object, options: Mapping[str, object]) -> str:
    """An argument with no written form, such as a model or a table in memory, appears as a variable."""
    named = (f"{name}={_written(name, value)}" for name, value in options.items())
    return f"je.{verb}({', '.join([_written('model', model), _written('data', data), *named])})"


def as_called(verb: Callable[..., object], arguments: Mapping[str, object]) -> str:
    """The call of `fit` or `sample`, from its `locals()` on entry, without what was left at its default."""
    own, further = {}, arguments["options"]
    assert isinstance(further, Mapping)
    for name, parameter in inspect.signature(verb).parameters.items():
        is_option = parameter.kind is parameter.KEYWORD_ONLY and name != "progress"
        if is_option and _written(name, arguments[name]) != _written(name, parameter.default):
            own[name] = arguments[name]
    return call_text(verb.__name__, arguments["model"], arguments["data"], {**own, **further})


def asked(result: Result) -> Asked | None:
    return vars(result).get("_asked")


def repeatable(method: Method) -> Method:
    """The method's answer remembers how it was asked for."""
    positional = list(inspect.signature(method).parameters)[1:]

    @wraps(method)
    def call(owner: Result, *arguments: object, **options: object) -> Result:
        answer = method(owner, *arguments, **options)
        estimates = getattr(owner, "estimates", None)
        if earlier := asked(owner) if estimates is None else Asked(estimates, ""):
            given = dict(zip(positional, arguments, strict=False)) | options
            named = ", ".join(f"{name}={_written(name, value)}" for name, value in given.items())
            calls = f"{earlier.calls}.{method.__name__}({named})"
            object.__setattr__(answer, "_asked", earlier._replace(calls=calls))
        return answer

    return cast(Method, call)
