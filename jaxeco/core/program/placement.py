"""Which device runs a program: the CPU, unless the work is wide enough for a GPU, or the user has chosen.

A solver's step takes a GPU about as long for one run as for thousands. So every public call begins on the
CPU, and only `for_width` leaves it. The choice lasts for that call, so the user's own JAX code keeps its
device. JAX is imported late here, since reading counts needs none of it.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

from jaxeco.core.runtime import cpu_cores, may_configure

if TYPE_CHECKING:
    from jax import Device

# The runs or particles that each busy core must have, before a GPU takes them. It is reasoned from the cost
# of starting a GPU's kernels, and has not been measured.
WIDE = 2048

_this_thread = threading.local()


class Placement(NamedTuple):
    device: "Device | str | None"  # as `jax.default_device` takes it
    is_ours: bool  # and not the user's choice, so that wide work may leave it

    @classmethod
    def current(cls) -> "Placement":
        import jax

        return cls(jax.default_device.value, getattr(_this_thread, "is_ours", False))

    @contextmanager
    def applied(self) -> Iterator[None]:
        import jax

        before, _this_thread.is_ours = self.current().is_ours, self.is_ours
        try:
            with jax.default_device(self.device):
                yield
        finally:
            _this_thread.is_ours = before


@cache
def accelerators() -> "list[Device]":
    import jax

    return [device for device in jax.local_devices() if device.platform != "cpu"]


@cache
def _has_plugin() -> bool:
    """Whether JAX could find an accelerator. Asking JAX itself would start it, and fix its settings."""
    return any(map(find_spec, ("jax_plugins", "libtpu")))


def _cpu() -> "Device | str | None":
    """None if the user's settings leave JAX without one."""
    return "cpu" if "cpu" in (sys.modules["jax"].config.jax_platforms or "cpu") else None


@cache
def _outside_transforms() -> object:
    import jax
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_in_transform() -> bool:
    from jax.extend.core import get_opaque_trace_state

    return get_opaque_trace_state() != _outside_transforms()


def for_narrow_work() -> AbstractContextManager[None]:
    """The CPU. Under the user's own `jit` or `vmap`, the program is theirs, and JAX places it."""
    if not (_has_plugin() and "jax" in sys.modules and may_configure()):
        return nullcontext()
    if Placement.current().device is not None or is_in_transform() or (cpu := _cpu()) is None:
        return nullcontext()
    return Placement(cpu, is_ours=True).applied()


@contextmanager
def for_width(members: int, lanes: int = 1) -> Iterator[None]:
    """The place for independent `members`, each of which holds `lanes` runs or particles."""
    with for_narrow_work():
        is_wide = members * lanes >= WIDE * min(members, cpu_cores())
        moves = is_wide and Placement.current().is_ours and accelerators()
        with Placement(accelerators()[0], is_ours=True).applied() if moves else nullcontext():
            yield


def current_device() -> "Device":
    import jax

    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return not accelerators() or current_device() not in accelerators()


def devices_in_use() -> "list[Device]":
    """The one device that the user named, or else all that are of the current one's kind."""
    import jax

    device, is_ours = Placement.current()
    if isinstance(device, jax.Device) and not is_ours:
        return [device]
    if on_cpu():
        return [device for device in jax.local_devices(backend="cpu") if device not in accelerators()]
    return accelerators()
