"""The package's errors, and the wording of "did you mean"."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# How alike a name must be to be suggested. It is below difflib's 0.6, so that names of two letters get hints.
_LEAST_LIKENESS = 0.5


class JaxecoError(Exception):
    """Base of every error that jaxeco raises. The message names the cause and the cure."""


class ModelError(JaxecoError, ValueError):
    """A model, or a request made of it, is not valid."""


class DataError(JaxecoError, ValueError):
    """A file or table cannot be read, or does not suit the request."""


class ArgumentError(ModelError, DataError, TypeError):
    """An argument has the wrong type or shape, or does not exist. A handler of any of the three gets it."""


class SolveError(JaxecoError, RuntimeError):
    """A simulation or an analysis did not reach an answer.

    From `simulate`, `partial` is the run, with NaN from where it failed.
    """

    partial: object = None


class FitError(JaxecoError, RuntimeError):
    """A fit or a sampler could not produce a result."""


class JaxecoWarning(UserWarning):
    """A result exists but should not be trusted as it stands."""


said: ContextVar[list[str] | None] = ContextVar("said", default=None)  # by the public call under way


def warn_of(messages: Iterable[str]) -> None:
    """Warn at the user's own line, which is the outermost one that calls into the package."""
    for message in messages:
        if (record := said.get()) is not None:
            record.append(message)
        warnings.warn(message, JaxecoWarning, stacklevel=_users_level())


@contextmanager
def unsaid() -> Iterator[list[str]]:
    """Keep our warnings from the user, and from the result under way. They gather in the list instead."""
    token = said.set(messages := list[str]())
    try:
        with warnings.catch_warnings(action="ignore", category=JaxecoWarning):
            yield messages
    finally:
        said.reset(token)


def _users_level() -> int:
    """Counted from the caller of this function, as `warnings.warn` counts."""
    frame, level, found = inspect.currentframe(), 0, 1
    while frame is not None:
        level += 1
        if frame.f_globals.get("__name__", "").startswith("jaxeco."):
            found = level
        frame = frame.f_back
    return found


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) + rest) or "none"


def counted(number: int, one: str, many: str | None = None) -> str:
    """A number with its noun, as in "1 warning" and "2 warnings"."""
    return f"{number} {one if number == 1 else many or one + 's'}"


def unknown(what: str, name: object, valid: Iterable[str], most: int = 12) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    folded = {choice.casefold(): choice for choice in valid}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=_LEAST_LIKENESS)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return f"Unknown {what} {name!r}.{hint} Valid names: {listing(folded.values(), most)}."
