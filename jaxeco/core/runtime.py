"""The only place where jaxeco changes JAX's settings. Set JAXECO_CONFIGURE=0 to leave them alone.

It turns on float64, lets XLA compile a small loop as one function, and has compiled code run in the thread
that calls it. The last two make a short solve many times faster on a CPU. A setting that the user has made
wins.
"""

import dis
import gc
import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

from jaxeco.core.errors import JaxecoWarning

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_BYTES = 16_000_000
_TOO_LATE = (
    "JAX was already running when jaxeco was imported, so solves and gradients will be several times slower. "
    "Import jaxeco before you compute anything with JAX; in a notebook, restart first."
)


def _is_on(variable: str, default: str) -> bool:
    return os.environ.get(variable, default).lower() not in ("0", "false", "no", "off")


def may_configure() -> bool:
    return _is_on("JAXECO_CONFIGURE", "1")


def checks_kept_code() -> bool:
    """Whether all kept code is also compiled afresh, and the answers of the two are compared."""
    return _is_on("JAXECO_CACHE_CHECK", "0")


def _set(option: str, value: object) -> None:
    """Set a JAX option without importing JAX, unless the user's environment sets it."""
    if option.upper() in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)


def _program_turned_float64_off() -> bool:
    """Whether the code that imports jaxeco holds `jax.config.update("jax_enable_x64", False)`.

    JAX keeps no record by which that could be told from its default.
    """
    frame = inspect.currentframe() if "jax" in sys.modules else None
    while frame := frame and frame.f_back:
        if frame.f_globals is not globals() and "jax_enable_x64" in frame.f_code.co_consts:
            operands = (step.argval for step in dis.get_instructions(frame.f_code))
            if ("jax_enable_x64", False) in pairwise(operands):
                return True
    return False


def _has_jax_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def configure() -> None:
    """Apply the defaults. The loop option only counts if JAX has not computed anything yet."""
    if not may_configure():
        return
    if not _program_turned_float64_off():
        _set("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if _LOOP_OPTION in flags:
        return
    if _has_jax_started():
        warnings.warn(_TOO_LATE, JaxecoWarning, stacklevel=3)
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}={_LOOP_BYTES}"
    if _EXTRA_OPTIONS in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, option + ",", 1)
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


def configure_dispatch() -> None:
    """Spare each call on a CPU its hand-over to another thread, which can take longer than a short solve.

    JAX takes this setting from no environment variable, so it waits until the package has imported JAX. It
    only counts if JAX has not computed anything yet.
    """
    import jax

    if may_configure() and not _is_on("JAX_CPU_ENABLE_ASYNC_DISPATCH", "0"):
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def uses_float64() -> bool:
    """Whether JAX computes in float64 in this thread."""
    import jax

    return jax.dtypes.canonicalize_dtype(float).name == "float64"


def cpu_cores() -> int:
    """The cores that this process may use, which on a cluster node is less than the node has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector: importing and tracing make millions of objects, all of which last."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
