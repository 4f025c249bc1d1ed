"""Taking a model from a user's Python file, as `file.py:name` asks."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxeco.core.errors import JaxecoError, ModelError, listing, unknown
from jaxeco.core.model import Model


def model_from_script(path: Path, name: str | None) -> Model:
    """Run the file and take `name`: a model, or a function that returns one. A sole model needs no name."""
    if not path.is_file():
        raise ModelError(f"There is no file {path}. Check the path.")
    with _as_users_code(path):
        names = vars(_run(path))
    models = [key for key, value in names.items() if isinstance(value, Model)]
    if not name:
        if len(models) != 1:
            raise ModelError(
                f"Say which model to use, as {path}:NAME. Models in the file: {listing(models)}."
            )
        name = models[0]
    if name not in names:
        functions = [key for key, value in names.items() if callable(value) and not key.startswith("_")]
        raise ModelError(f"In {path}: {unknown('model', name, models or functions)}")
    found = names[name]
    if callable(found) and _needs_no_arguments(found):
        with _as_users_code(path):
            found = found()
    if not isinstance(found, Model):
        raise ModelError(
            f"{path}:{name} must be a model (je.ODE, je.DDE or je.Map), or a function without arguments "
            f"that returns one. Models in the file: {listing(models)}."
        )
    return found


def function_or_text(given: str) -> str | Callable[..., Any]:
    """The function that FILE.py:NAME stands for. Any other text is returned as it is."""
    file, _, name = given.rpartition(":")
    if not file.endswith(".py"):
        return given
    if not (path := Path(file)).is_file():
        raise ModelError(f"There is no file {path}. Check the path.")
    with _as_users_code(path):
        functions = {key: value for key, value in vars(_run(path)).items() if callable(value)}
    if name not in functions:
        raise ModelError(f"In {path}: {unknown('function', name, functions)}")
    return functions[name]


def _needs_no_arguments(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _run(path: Path) -> ModuleType:
    """The module is listed in `sys.modules` only while it runs, so that Dask sends its functions by value."""
    source = path.read_bytes()
    module = ModuleType("jaxeco_script")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # Dataclasses look their module up.
    try:
        # Not imported: cached bytecode can outlive an edit made within the same second.
        exec(compile(source, module.__file__, "exec"), vars(module))
    finally:
        sys.modules.pop(module.__name__, None)
    return module


@contextmanager
def _as_users_code(path: Path) -> Iterator[None]:
    """Let the file import its neighbours, and report a failure by file and line."""
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        yield
    except (Exception, SystemExit) as error:
        line = _line(error, str(path.resolve()))
        text = error.msg if isinstance(error, SyntaxError) else error
        what = text if isinstance(error, JaxecoError) else f"{type(error).__name__}: {text}"
        raise ModelError(f"{path}{f', line {line}' if line else ''}: {what}") from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _line(error: BaseException, file: str) -> int | None:
    """The innermost line of the file that took part in the error or in what caused it."""
    if error.__cause__ is not None and (line := _line(error.__cause__, file)):
        return line
    if isinstance(error, SyntaxError) and error.filename == file:
        return error.lineno
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return lines[-1] if lines else None
