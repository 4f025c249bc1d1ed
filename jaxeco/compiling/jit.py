"""How the package's own top-level functions are compiled. On a CPU, compiling is most of a fit's time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxeco.compiling.traces import remembered

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}  # halves compile time, where JAX still offers it
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # a third faster for blocks, and slower for single runs
FOR_SWARMS: dict[str, int] = {**_WIDE_VECTORS}


@cache
def _is_offered(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def compiled(
    function: Callable[..., object],
    static: int = 0,
    light: bool = False,
    wide: bool = False,
    swarm: bool = False,
) -> jax.stages.Wrapped:
    """`jax.jit` with the first `static` arguments static, for a function never called under a transform.

    `light` is for work that takes less time to do slowly than to optimise, and `wide` for blocks of runs.
    A `swarm` of particles is wide too, and is worth the newer generator, whose code is half as fast again.
    """
    wanted = FOR_SWARMS if swarm else _OLDER_GENERATOR | (_WIDE_VECTORS if wide else {})
    wanted = wanted | (_UNOPTIMISED if light else {})
    on_cpu = jax.default_backend() == "cpu"
    options = {option: value for option, value in wanted.items() if on_cpu and _is_offered(option, value)}
    return jax.jit(
        remembered(function, static), static_argnums=tuple(range(static)), compiler_options=options or None
    )
