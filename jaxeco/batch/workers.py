"""Running one compiled function over many members, on every core and device.

Members go out in chunks, each to a thread that drives one device. On a CPU a chunk is a loop over
narrow blocks, which stay in cache and do not wait for one another's steps; on a GPU it is one wide block.
Threads, unlike extra XLA devices, can be had after JAX has started.
"""

import itertools
import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxeco.compiling.jit import Lowered, compiled
from jaxeco.compiling.kernels import row, with_row
from jaxeco.core.arrays import IntegerLike
from jaxeco.core.program.placement import Placement, devices_in_use, for_narrow_work, for_width, on_cpu
from jaxeco.core.runtime import cpu_cores, uses_float64

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Answer = TypeVar("Answer")
# Pytrees. A member, a block of members and all of them differ only in their leading axis.
Shared = TypeVar("Shared")
Member = TypeVar("Member")

CPU_WIDTH = 64  # members side by side in a processor's vector lanes
_MOST_GPU_WIDTH = 4096  # members side by side on a GPU, where the size of each is unknown; it bounds memory
_MOST_GPU_LANES = 2**16  # likewise, the particles or series of all those members
_PATIENCE = 0.1  # seconds; before Python 3.14, Windows notices Ctrl-C only when a wait ends
_CHUNKS_PER_CORE = 4  # so that a core with quick members can take on more

_worker = threading.local()


def worker_devices() -> list[jax.Device]:
    """The device of each worker: every device in use once, and a CPU as often as it has cores."""
    devices = devices_in_use()
    count = max(len(devices), cpu_cores()) if on_cpu() else len(devices)
    return list(itertools.islice(itertools.cycle(devices), count))


def gpu_width(count: int) -> int:
    """Each device's share of `count` members, as a power of 2 so that few widths are ever compiled."""
    share = math.ceil(count / len(worker_devices()))
    return 1 << (share - 1).bit_length()


def as_caller(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """`function`, at this thread's precision and on its device, whichever thread calls it."""
    is_float64, placement = uses_float64(), Placement.current()

    def carried(*arguments: Arguments.args, **named: Arguments.kwargs) -> Answer:
        with jax.enable_x64(is_float64), placement.applied():
            return function(*arguments, **named)

    return carried


def awaited(future: Future[Answer]) -> Answer:
    """`future.result()`, which Ctrl-C interrupts on every system."""
    await_all([future])
    return future.result()


def await_all(futures: Collection[Future[Answer]]) -> None:
    while wait(futures, _PATIENCE).not_done:
        pass


def in_threads(function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
    """`map`, in order, with a thread for each worker and that worker's device as the default."""
    if hasattr(_worker, "abandoned"):  # The cores are already shared out.
        yield from map(function, items)
        return
    with for_narrow_work():
        devices, callers = worker_devices(), Placement.current()
    abandoned = threading.Event()
    free = iter(devices if len(set(devices)) > 1 else [callers.device] * len(devices))

    def begin() -> None:
        _worker.device, _worker.abandoned = next(free), abandoned

    def work(item: Item) -> Answer:
        with callers._replace(device=_worker.device).applied():
            return function(item)

    pool = ThreadPoolExecutor(len(devices), initializer=begin)
    try:
        waiting = deque(pool.submit(as_caller(work), item) for item in items)
        while waiting:
            yield awaited(waiting.popleft())
    finally:
        abandoned.set()
        # Compiled code cannot be interrupted, so Ctrl-C does not wait for the calls in hand.
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)


def interruptibly(function: Callable[[], Answer]) -> Answer:
    """`function()`, while this thread only waits, and so answers Ctrl-C even during a compilation."""
    (answer,) = in_threads(lambda call: call(), [function])
    return answer


def in_background(
    function: Callable[Arguments, Answer], *arguments: Arguments.args, **named: Arguments.kwargs
) -> Future[Answer]:
    """Begin a call in a thread of its own. Compiling takes one core, so the others can compile ahead."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(as_caller(function), *arguments, **named)
    finally:
        pool.shutdown(wait=False)


def compile_ahead(programs: Iterable[Lowered]) -> list[Future[object]]:
    """Trace the programs in turn, and leave each to compile in the background.

    Tracing holds the interpreter, and takes half as long again when two threads do it at once.
    """
    return interruptibly(lambda: [in_background(program.compile) for program in programs])


def stop_if_abandoned() -> None:
    """End a long task in a thread whose caller has failed or been interrupted."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def run_chunk(
    function: Callable[[Shared, Member], Answer],
    width: int,
    shared: Shared,
    members: Member,
    count: IntegerLike,
) -> Answer:
    """`function` on the first `count` members, `width` at a time. Any count uses the same compiled code."""
    blocks = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // width, width, *leaf.shape[1:]), members)
    capacity = len(jax.tree.leaves(blocks)[0])
    once = jax.jit(function)  # The shapes and the loop then share one trace.

    def block(i: IntegerLike) -> Answer:
        return once(shared, jax.tree.map(lambda leaf: row(leaf, i), blocks))

    if capacity == 1:
        return block(0)
    empty = jax.tree.map(
        lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), jax.eval_shape(block, 0)
    )

    def fill(i: IntegerLike, results: Answer) -> Answer:
        return jax.tree.map(lambda whole, part: with_row(whole, i, part), results, block(i))

    results = lax.fori_loop(0, (count + width - 1) // width, fill, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(capacity * width, *leaf.shape[2:]), results)


def map_blocks(
    function: Callable[[Shared, Member], Answer],
    shared: Shared,
    take: Callable[[Int[np.ndarray, " rows"]], Member],
    count: int,
    width: int,
    chunk: int,
    light: bool = False,
    for_particles: bool = False,
) -> Answer:
    """Apply `function(shared, block)` to the members `take(rows)`, and gather NumPy arrays.

    Beyond the gathered results, memory is bounded by one chunk for each worker.
    """
    capacity = math.ceil(chunk / width) * width
    shares = len(worker_devices()) * (_CHUNKS_PER_CORE if on_cpu() else 1)
    for_each_device = math.ceil(count / len(set(worker_devices())))
    size = min(capacity, math.ceil(count / shares / width) * width, for_each_device)
    shared = jax.tree.map(np.asarray, shared)
    run = compiled(run_chunk, 2, light, width > 1, for_particles)
    gathered: list[Answer] = []
    allocating = threading.Lock()

    def work(start: int) -> None:
        stop = min(start + size, count)
        # The last member is repeated, so that every chunk has the same shape.
        members = take(np.minimum(np.arange(start, start + capacity), stop - 1))
        results = jax.tree.map(np.asarray, run(function, width, shared, members, stop - start))
        with allocating:
            if not gathered:
                gathered.append(
                    jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), results)
                )
        for whole, part in zip(jax.tree.leaves(gathered[0]), jax.tree.leaves(results), strict=True):
            whole[start:stop] = part[: stop - start]

    for _ in in_threads(work, range(0, count, size)):
        pass
    return gathered[0]


@dataclass(frozen=True)
class EachMember(Generic[Shared, Member, Answer]):
    """Turns a function of one member into a function of a block."""

    function: Callable[[Shared, Member], Answer]

    def __call__(self, shared: Shared, block: Member) -> Answer:
        if len(jax.tree.leaves(block)[0]) > 1:
            return jax.vmap(self.function, (None, 0))(shared, block)
        # Even a vmap over one member would make every loop copy its whole state at each step.
        result = self.function(shared, jax.tree.map(lambda leaf: leaf[0], block))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


def map_members(
    function: Callable[[Shared, Member], Answer],
    shared: Shared,
    members: Member,
    *,
    chunk: int = 64,
    light: bool = False,
    for_particles: bool = False,
    in_step: bool = False,
    lanes: int = 1,
) -> Answer:
    """`function(shared, member)` for each member along the leading axis of a pytree, as NumPy arrays.

    The function must be hashable and the same from call to call, or it is compiled again. Use
    `chunk=1` for members that take milliseconds or more, and `light` if there is little work in all.
    With `for_particles`, a member is a pass of a filter, which fills the vector lanes by itself.
    Members that all take the same steps are `in_step`, and share the lanes. `lanes` counts the particles or
    series of one member, which decide with the members whether the work is wide enough for a GPU.
    """
    members = jax.tree.map(np.asarray, members)
    count = len(jax.tree.leaves(members)[0])

    def take(rows: Int[np.ndarray, " rows"]) -> Member:
        return jax.tree.map(lambda leaf: leaf[rows], members)

    with for_width(count, lanes):
        if on_cpu():
            width = CPU_WIDTH if in_step else 1
            chunk = max(chunk, width)
        else:
            chunk = width = min(gpu_width(count), _MOST_GPU_WIDTH, max(1, _MOST_GPU_LANES // lanes))
        return map_blocks(EachMember(function), shared, take, count, width, chunk, light, for_particles)


def lowered_member(
    function: Callable[[Shared, Member], object],
    shared: Shared,
    members: Member,
    for_particles: bool = False,
    chunk: int = 1,
) -> Lowered:
    """The program that `map_members` runs, given a single member."""
    shared, members = jax.tree.map(np.asarray, (shared, members))
    members = jax.tree.map(lambda leaf: leaf.repeat(chunk if on_cpu() else 1, 0), members)
    return compiled(run_chunk, 2, False, False, for_particles).lower(
        EachMember(function), 1, shared, members, 1
    )
