"""Compiler options for the package's own top-level functions. On a CPU, compiling is most of a fit's time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# Where JAX still offers the older code generator, it halves compile time, and these loops run no slower.
_ALWAYS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@cache
def _options(light: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(_ALWAYS)
    except jax.errors.JaxRuntimeError:
        return dict(_UNOPTIMISED) if light else {}
    return _ALWAYS | (_UNOPTIMISED if light else {})


@cache
def compiled(function: Callable[..., Any], static: int = 0, light: bool = False) -> Any:
    """`jax.jit` with the first `static` arguments static, for a function never called under a transform.

    `light` is for work that takes less time to do slowly than to optimise.
    """
    return jax.jit(function, static_argnums=tuple(range(static)), compiler_options=_options(light) or None)
