"""One function at one set of shapes, from tracing to machine code, which the store may hold already."""

import pickle
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from jaxeco.compiling.keys import Options, program_key
from jaxeco.compiling.store import users_store
from jaxeco.core.errors import JaxecoError
from jaxeco.core.program.placement import Placement, current_device
from jaxeco.core.runtime import checks_kept_code, uncollected

_OUTSIDE_CALL = re.compile(r"custom_call @([\w.]+)")
# JAX's own kernels for the CPU, CUDA and ROCm. Any other call, as to Python, may hold only in this process.
_LIBRARY_KERNEL = re.compile(r"(lapack|(cu|hip)(blas|solver|sparse|hybrid)?)_\w+")
_this_thread = threading.local()


def _note_cache_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jax_cache = True


jax.monitoring.register_event_listener(_note_cache_hit)


def can_be_kept(lowered_text: str) -> bool:
    return all(map(_LIBRARY_KERNEL.fullmatch, _OUTSIDE_CALL.findall(lowered_text)))


class Executable:
    """`function(*fixed, *arguments)`, for arguments of this structure whose leaves are of these kinds.

    The code takes and returns flat lists of arrays. What each position means comes from this process's own
    trace, and never from the store.
    """

    def __init__(
        self,
        function: Callable[..., object],
        fixed: tuple[object, ...],
        structure: PyTreeDef,
        kinds: Sequence[jax.ShapeDtypeStruct],
        options: Options,
    ) -> None:
        self._function, self._fixed, self._structure = function, fixed, structure
        self._kinds, self._options = kinds, options
        self._placement, self._device = Placement.current(), current_device()
        self._lock = threading.Lock()  # Only one thread traces or compiles; the others then find the result.
        self._lowered: jax.stages.Lowered | None = None
        self._code: jax.stages.Compiled | None = None
        self._on_trial: jax.stages.Compiled | None = None  # kept code, in the checking mode
        self._returned: PyTreeDef
        self._store, self._key = users_store(), ""

    def lower(self) -> None:
        """Trace the program, and load its code if that was kept."""
        with self._lock:
            if self._code or self._lowered:
                return
            with uncollected(), self._placement.applied():
                traced = self._trace()
                lowered = traced.lower()
            if self._store and can_be_kept(text := lowered.as_text()):
                self._key = program_key(traced.jaxpr, text, self._device, self._options)
            kept = self._load()
            if kept is None or checks_kept_code():
                self._lowered, self._on_trial = lowered, kept
            else:
                self._code = kept

    def compile(self) -> None:
        self.lower()
        with self._lock:
            if self._lowered is None:
                return
            _this_thread.hit_jax_cache = False
            self._code, self._lowered = self._lowered.compile(self._options or None), None
            # Code from JAX's own cache loses its kernels if it is saved again.
            if not (_this_thread.hit_jax_cache or self._on_trial):
                self._save(self._code)

    def __call__(self, leaves: Sequence[object]) -> Any:
        if self._code is None:
            self.compile()
        assert self._code is not None
        results = self._code(*leaves)
        if self._on_trial:
            self._compare(self._on_trial(*leaves), results)
        return self._returned.unflatten(results)

    def _trace(self) -> jax.stages.Traced:
        def program(*leaves: jax.Array) -> list[jax.Array]:
            answer = self._function(*self._fixed, *self._structure.unflatten(leaves))
            results, self._returned = jax.tree.flatten(answer)
            return results

        program.__name__ = getattr(self._function, "__name__", "program")
        # With unused arguments dropped, two programs could read the same and take different ones.
        return jax.jit(program, keep_unused=True).trace(*self._kinds)

    def _load(self) -> jax.stages.Compiled | None:
        if self._store and self._key and (content := self._store.read(self._key)):
            with suppress(Exception):  # Code that this machine refuses is compiled again.
                code, inputs, outputs = pickle.loads(content)
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, self._device.client, [self._device]
                )
        return None

    def _save(self, code: jax.stages.Compiled) -> None:
        if self._store and self._key:
            # Not all code can be serialised.
            with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                self._store.write(self._key, pickle.dumps(serialize_executable.serialize(code)))

    def _compare(self, kept: Sequence[jax.Array], fresh: Sequence[jax.Array]) -> None:
        assert self._store is not None
        pairs = zip(kept, fresh, strict=True)
        if len(kept) != len(fresh) or not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            raise JaxecoError(
                f"Kept code gives another answer than code compiled afresh. Delete {self._store.folder}, or "
                "set JAXECO_CACHE_MB=0, and please report this."
            )
