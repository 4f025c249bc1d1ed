"""The only place where jaxeco changes JAX's settings. Set JAXECO_CONFIGURE=0 to leave them alone.

It turns on float64, lets XLA compile a small loop as one function, and has compiled code run in the thread
that calls it. The last two make a short solve many times faster on a CPU. A process takes a GPU's memory only
as it needs it, so that workers can share a card. A setting in the user's environment wins.
"""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA counts a loop as small if it touches fewer bytes than this. It is set high, to take in a solver's loop.
_LOOP_BYTES = 16_000_000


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


def configure() -> None:
    """Apply the defaults. The loop option only counts if JAX has not computed anything yet."""
    if not may_configure():
        return
    _set("jax_enable_x64", True)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    flags = os.environ.get("XLA_FLAGS", "")
    if LOOP_OPTION in flags:
        return
    option = f"{_EXTRA_OPTIONS}{LOOP_OPTION}={_LOOP_BYTES}"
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
