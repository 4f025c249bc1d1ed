"""Differentiable population dynamics: write a model once, then simulate, analyse and fit it."""

import ast
from functools import cache
from importlib import import_module, resources
from typing import TYPE_CHECKING, Any

from jaxeco.core import runtime as _runtime
from jaxeco.core.version import __version__ as __version__

_runtime.configure()


@cache
def _homes() -> dict[str, str]:
    """The module of each public name, read from the list that type checkers see."""
    tree = ast.parse(resources.files(__name__).joinpath("_public.py").read_text(encoding="utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


if TYPE_CHECKING:
    from jaxeco._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return sorted(_homes())
        if name not in _homes():
            raise AttributeError(f"jaxeco has no attribute {name!r}")
        home = _homes()[name]
        is_module = name in ("datasets", "models", "random", "responses")
        with _runtime.uncollected():
            value = import_module(f"{home}.{name}") if is_module else getattr(import_module(home), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted([*_homes(), "__version__"])
