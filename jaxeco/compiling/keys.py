"""The names under which compiled code is kept.

Code is filed under a digest of its whole program, which nothing that decides it can escape. Since tracing
that program takes seconds, a call is also named by its description: the package's source, the libraries'
versions, JAX's settings, the function, its arguments' shapes, and the traced programs of the model. A call
that involves any other code has no description, and is always traced.
"""

import dataclasses
import hashlib
import io
import os
import pickle
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from jaxeco.core.program.frozen import Frozen
from jaxeco.core.program.listing import array_constants
from jaxeco.core.spec import Spec

_LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "lineax", "numpy", "numpyro", "optax", "optimistix")
_KNOWN = {*_LIBRARIES, "builtins", "copyreg", "functools", "jaxeco"}


@cache
def _installed() -> tuple[str, ...]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return digest, *map(metadata.version, (*_LIBRARIES, "scipy"))


@cache
def _processor() -> str:
    """Code uses all the instructions of its processor, and a cluster's unlike nodes share a home folder."""
    with suppress(OSError):
        listed = Path("/proc/cpuinfo").read_text()
        if features := re.search(r"^(flags|Features)\s*:.*", listed, re.MULTILINE):
            return features[0]
    return platform.node() + platform.machine()


def target(device: jax.Device, options: dict[str, Any]) -> str:
    """All that decides the code which a program compiles to."""
    hardware = (_processor(), device.device_kind, device.id, device.client.platform_version)
    versions = (platform.python_version(), jax.__version__, jax.lib.__version__)
    return repr((hardware, versions, os.environ.get("XLA_FLAGS"), sorted(options.items())))


def program_key(program: ClosedJaxpr, text: str, compiled_for: str) -> str:
    digest = hashlib.sha256((compiled_for + text).encode())
    for constant in array_constants(program):
        digest.update(constant.tobytes())
    return digest.hexdigest()


class _OwnPickler(pickle.Pickler):
    """Refuses an object that holds a model, or code from outside the package and its libraries."""

    def reducer_override(self, item: object) -> Any:
        is_code = isinstance(item, FunctionType | type)
        if isinstance(item, Frozen) or (is_code and item.__module__.partition(".")[0] not in _KNOWN):
            raise pickle.PicklingError(type(item).__name__)
        return NotImplemented


class _Describer(_OwnPickler):
    """Lets a user's function stand for what it computes, whatever it is called and wherever it came from."""

    def reducer_override(self, item: object) -> Any:
        if isinstance(item, Frozen):
            return tuple, ([item.fingerprint, item.layout, item.by_species],)
        if isinstance(item, Spec):
            names = (field.name for field in dataclasses.fields(item) if field.name != "origin")
            return tuple, ([getattr(item, name) for name in names],)
        return super().reducer_override(item)


def _written(kind: type[pickle.Pickler], item: object) -> bytes | None:
    text = io.BytesIO()
    pickler = kind(text)
    pickler.fast = True  # Equal objects then read the same, whether or not they are one object.
    try:
        pickler.dump(item)
    except Exception:  # Any object can refuse in its own way.
        return None
    return text.getvalue()


def pickled(item: object) -> bytes | None:
    """None if unpickling would need the user's code."""
    return _written(_OwnPickler, item)


def name_of(function: Callable[..., object]) -> object:
    """A plain function of the package is told by its name, which a decorator may have given to another."""
    if isinstance(function, FunctionType) and function.__module__.startswith("jaxeco."):
        code = function.__code__
        return (
            function if function.__closure__ else (function.__module__, code.co_qualname, code.co_firstlineno)
        )
    return function


def call_key(*description: object) -> str | None:
    """None if the description involves code that may change unseen."""
    text = _written(_Describer, (_installed(), repr(jax.config.values), description))
    return None if text is None else hashlib.sha256(text).hexdigest()
