"""One function at one set of shapes, from tracing to machine code, with whatever the store can spare it."""

import pickle
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxeco.compiling import keys
from jaxeco.compiling.store import users_store
from jaxeco.core.runtime import uncollected

_OUTSIDE_CALL = re.compile(r"custom_call @([\w.]+)")
_LAPACK = "lapack_"
_this_thread = threading.local()


def _note_cache_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jax_cache = True


jax.monitoring.register_event_listener(_note_cache_hit)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it lowers a call to it. Loaded code that calls it sooner ends the process."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))


class Executable:
    """`function(*fixed, *arguments)`, for arguments of this structure whose leaves are of these kinds."""

    def __init__(
        self,
        function: Callable[..., object],
        fixed: tuple[object, ...],
        structure: PyTreeDef,
        kinds: Sequence[jax.ShapeDtypeStruct],
        options: dict[str, Any],
    ) -> None:
        self._function, self._fixed, self._structure = function, fixed, structure
        self._kinds, self._options = kinds, options
        chosen = jax.default_device.value
        self._device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
        self._lock = threading.Lock()  # Only one thread traces or compiles; the others then find the result.
        self._lowered: jax.stages.Lowered | None = None
        self._code: jax.stages.Compiled | None = None
        self._returned: PyTreeDef
        self._store = users_store()
        self._key, self._calls_lapack = "", False

    def lower(self) -> None:
        """Load the code if it was kept, and otherwise trace the program."""
        with self._lock:
            if self._code or self._lowered:
                return
            if self._store is None:
                self._lowered = self._trace()[1]
                return
            target = keys.target(self._device, self._options)
            call = self._call_key(target)
            if call and (found := self._store.read(call)):
                self._key, self._returned = pickle.loads(found)
                if self._load():
                    return
            program, lowered = self._trace()
            outside = _OUTSIDE_CALL.findall(text := lowered.as_text())
            self._key, self._calls_lapack = keys.program_key(program, text, target), bool(outside)
            if not all(name.startswith(_LAPACK) for name in outside):
                self._store = None  # A call back to Python holds only in this process.
            elif call and (pointer := keys.pickled((self._key, self._returned))):
                self._store.write(call, pointer)
            if not self._load():
                self._lowered = lowered

    def compile(self) -> None:
        self.lower()
        with self._lock:
            if self._lowered is None:
                return
            _this_thread.hit_jax_cache = False
            self._code, self._lowered = self._lowered.compile(self._options or None), None
            if not _this_thread.hit_jax_cache:  # Code from JAX's own cache loses its kernels if saved again.
                self._save(self._code)

    def __call__(self, leaves: Sequence[object]) -> Any:
        if self._code is None:
            self.compile()
        assert self._code is not None
        return self._returned.unflatten(self._code(*leaves))

    def _call_key(self, target: str) -> str | None:
        if any(kind.dtype == np.float32 for kind in self._kinds):
            return None  # A model is known by its program in float64.
        kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in self._kinds]
        return keys.call_key(target, keys.name_of(self._function), self._fixed, self._structure, kinds)

    def _trace(self) -> tuple[ClosedJaxpr, jax.stages.Lowered]:
        def program(*leaves: jax.Array) -> list[jax.Array]:
            answer = self._function(*self._fixed, *self._structure.unflatten(leaves))
            results, self._returned = jax.tree.flatten(answer)
            return results

        program.__name__ = getattr(self._function, "__name__", "program")
        # With unused arguments dropped, two programs could read the same and take different ones.
        with uncollected():
            traced = jax.jit(program, keep_unused=True).trace(*self._kinds)
            return traced.jaxpr, traced.lower()

    def _load(self) -> bool:
        if self._store and (content := self._store.read(self._key)):
            with suppress(Exception):  # Code that this machine refuses is compiled again.
                (code, inputs, outputs), calls_lapack = pickle.loads(content)
                if calls_lapack:
                    _link_lapack()
                self._code = serialize_executable.deserialize_and_load(
                    code, inputs, outputs, self._device.client, [self._device]
                )
        return self._code is not None

    def _save(self, code: jax.stages.Compiled) -> None:
        if self._store:
            with suppress(
                ValueError, NotImplementedError, jax.errors.JaxRuntimeError
            ):  # Not all code can be.
                content = pickle.dumps((serialize_executable.serialize(code), self._calls_lapack))
                self._store.write(self._key, content)
