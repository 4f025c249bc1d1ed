"""How the package's own top-level functions are compiled. On a CPU, compiling is most of a fit's time."""

import threading
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any, Generic, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxeco.compiling.executables import Executable
from jaxeco.compiling.keys import Options, settings_in_force
from jaxeco.core.errors import warn_of
from jaxeco.core.program.placement import accelerators, for_narrow_work, is_in_transform, on_cpu
from jaxeco.core.runtime import LOOP_OPTION, may_configure

Answer = TypeVar("Answer")
Kind = tuple[tuple[int, ...], Any, bool]  # of an array: its shape, its type, and whether that is weak
Lowered = Executable | jax.stages.Lowered  # a traced program, which waits for its `compile()`

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}  # halves compile time, where JAX still offers it
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # a third faster for blocks, and slower for single runs
FOR_PARTICLES: Options = {**_WIDE_VECTORS}

# Keeping code leans on experimental parts of JAX. Add a release once tests/compiling passes on it.
TESTED_RELEASES = ("0.10.0", "0.10.1", "0.10.2", "0.11.0", "0.11.1", "0.11.2", "0.12.0", "0.12.1", "0.12.2")
_TOO_LATE = (
    "JAX was already running when jaxeco was imported, so solves and gradients will be several times slower. "
    "Import jaxeco before you compute anything with JAX; in a notebook, restart first."
)

_config: Any = jax.config
_making = threading.Lock()


@cache
def _is_offered(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _warn_if_set_up_too_late() -> None:
    if may_configure() and LOOP_OPTION.encode() not in settings_in_force():
        warn_of([_TOO_LATE])


def _kind(leaf: Any) -> Kind:
    if hasattr(leaf, "dtype"):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (), type(leaf), not isinstance(leaf, bool)


@lru_cache(maxsize=512)
def _executable(
    program: "Program[object]",
    fixed: tuple[object, ...],
    structure: PyTreeDef,
    kinds: tuple[Kind, ...],
    _settings: object,
) -> Executable:
    shapes = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, True), weak_type=is_weak)
        for shape, dtype, is_weak in kinds
    ]
    return Executable(program.function, fixed, structure, shapes, program.options_here())


class Program(Generic[Answer]):
    """Like `jax.jit` with the first `static` arguments static, but its code is kept between runs.

    Its `options` are for a CPU's compiler, and count where that offers them.
    """

    def __init__(
        self, function: Callable[..., Answer], static: int = 0, options: Options | None = None
    ) -> None:
        self.function, self.static, self._options = function, static, options or {}
        self._plain = jax.jit(function, static_argnums=range(static))

    def options_here(self) -> Options:
        wanted = self._options if on_cpu() else {}
        return {option: value for option, value in wanted.items() if _is_offered(option, value)}

    @cached_property
    def _tuned(self) -> jax.stages.Wrapped:
        options = self.options_here() or None
        return jax.jit(self.function, static_argnums=range(self.static), compiler_options=options)

    @property
    def _by_jax(self) -> jax.stages.Wrapped:
        return self._tuned if on_cpu() else self._plain

    def __call__(self, *arguments: object) -> Answer:
        _warn_if_set_up_too_late()
        if is_in_transform():  # JAX takes the compiler's options only for an outermost call.
            return self._plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        with for_narrow_work():
            if _needs_jax(leaves):
                return self._by_jax(*arguments)
            return self._for(arguments, structure, leaves)(leaves)

    def lower(self, *arguments: object) -> Lowered:
        """Trace the program for these arguments, so that it can be compiled before it is needed."""
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        with for_narrow_work():
            if _needs_jax(leaves):
                return self._by_jax.lower(*arguments)
            executable = self._for(arguments, structure, leaves)
        executable.lower()
        return executable

    def _for(self, arguments: tuple[object, ...], structure: PyTreeDef, leaves: list[object]) -> Executable:
        settings = (jax.enable_x64.value, jax.default_device.value, jax.default_matmul_precision.value)
        with _making:
            return _executable(self, arguments[: self.static], structure, tuple(map(_kind, leaves)), settings)


def _needs_jax(leaves: list[object]) -> bool:
    """Whether JAX is an untested release, is being debugged, or has tied some arrays to a device."""
    if jax.__version__ not in TESTED_RELEASES:
        return True
    if _config.jax_disable_jit or jax.debug_nans.value:
        return True
    return _has_many_devices() and any(getattr(leaf, "committed", False) for leaf in leaves)


@cache
def _has_many_devices() -> bool:
    return jax.local_device_count() > 1 or bool(accelerators())


@cache
def compiled(
    function: Callable[..., Any],
    static: int = 0,
    light: bool = False,
    wide: bool = False,
    for_particles: bool = False,
) -> Program[Any]:
    """The program of a long computation, with the compiler set for it.

    `light` is for work that takes less time to do slowly than to optimise, and `wide` for blocks of runs.
    Code `for_particles` is wide too, and is worth the newer generator, whose code is half as fast again.
    """
    wanted = FOR_PARTICLES if for_particles else _OLDER_GENERATOR | (_WIDE_VECTORS if wide else {})
    return Program(function, static, wanted | (_UNOPTIMISED if light else {}))
