"""Reverse mode for a loop of unknown length: the discrete adjoint (Griewank and Walther 2008).

The forward pass writes each step and each output on a tape, and the backward pass differentiates them in
turn. A run that outgrows its tape is made again from the start, for one tape's length at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Int

from jaxeco.compiling.kernels import row, with_row
from jaxeco.compiling.lockstep import for_any_run, takes_turn
from jaxeco.core.arrays import Flag, Integer, IntegerLike
from jaxeco.solve.loops.runge_kutta import select

State = TypeVar("State")
Output = TypeVar("Output")
Tree = Any  # a pytree of arrays
Places = Int[Array, " reads"]

_ALL = 2**31 - 1  # rows, which are counted in 32 bits


class Turn(NamedTuple, Generic[State]):
    """What a step gives. A `verdict` of 0 says that it was rejected, and so has no derivative.

    Any other is positive, and tells apart the ways that the step could have gone.
    """

    state: State
    verdict: Integer
    written: Tree = ()  # for the memory
    slot: IntegerLike = 0  # and where it goes


class Memory(NamedTuple):
    """Slots that are too many to copy at each step, such as a delay's past. Places wrap around."""

    slots: Tree = ()
    places: Callable[[Any, Tree], Places] = lambda state, slots: jnp.zeros(0, np.int32)  # that a step reads


@dataclass(frozen=True, eq=False)
class _Traced:
    """A function with all that it closed over made an argument, as a rule for derivatives needs."""

    program: Jaxpr
    structure: PyTreeDef

    @classmethod
    def of(cls, function: Callable[..., Tree], *examples: Tree) -> tuple["_Traced", list[Array], Tree]:
        """With those arguments, and the shapes of the result."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        return cls(closed.jaxpr, jax.tree.structure(shapes)), list(map(jnp.asarray, closed.consts)), shapes

    def __call__(self, closure: list[Array], *arguments: Tree) -> Tree:
        results = jax.core.eval_jaxpr(self.program, closure, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


Part = TypeVar("Part")


class _Parts(NamedTuple, Generic[Part]):
    going: Part
    places: Part
    step: Part
    output: Part


_Closures = _Parts[list[Array]]


@dataclass(frozen=True, eq=False)
class _Loop:
    functions: _Parts[_Traced]
    outputs: int
    length: int  # of the tape, which has one row more for a draft
    reads: int


class _Row(NamedTuple):
    state: Tree
    places: Places
    read: Tree
    slot: Integer
    verdict: Integer  # for output i, -1 - i


class _Run(NamedTuple):
    state: Tree
    memory: Tree
    tape: _Row
    rows: Integer


class _Rewind(NamedTuple):
    """The cotangents, with `left` rows still to undo."""

    state: Tree
    memory: Tree
    step: list[Array | None]  # of what each function closed over
    output: list[Array | None]
    pending: tuple[Places, Tree]  # to be added to the memory, which XLA would copy if it were read first
    left: Integer
    is_faithful: Flag  # whether each step went the same way again, as only rounding could prevent


def marched(
    start: State,
    going: Callable[[State, Integer], Flag],
    step: Callable[[State, Places, Tree], Turn[State]],
    output: Callable[[State, Integer], Output],
    outputs: int,
    length: int,
    memory: Memory | None = None,
) -> tuple[Output, State]:
    """Each output, after stepping while `going` says so; and the last state, which has no derivative.

    A step is given its places in the memory, and what they hold. The tape has `length` rows.
    """
    slots, find = memory or Memory()
    start, number = jax.tree.map(jnp.asarray, start), jnp.int32(0)
    places = _Traced.of(find, start, slots)
    where = jnp.zeros(places[2].shape, places[2].dtype)
    traced = _Parts(
        _Traced.of(going, start, number),
        places,
        _Traced.of(step, start, where, _read(slots, where)),
        _Traced.of(output, start, number),
    )
    loop = _Loop(_Parts(*(part[0] for part in traced)), outputs, length, where.size)
    found, last = _march(loop, _Parts(*(part[1] for part in traced)), start, slots)
    return found, lax.stop_gradient(last)


def _read(memory: Tree, places: Places) -> Tree:
    return jax.tree.map(lambda whole: whole.at[places % len(whole)].get(mode="promise_in_bounds"), memory)


def _written(whole: Tree, index: IntegerLike, part: Tree) -> Tree:
    return jax.tree.map(lambda every, one: with_row(every, index % len(every), one), whole, part)


def _only_if(condition: Flag, change: Callable[[Tree], Tree], large: Tree) -> Tree:
    """As a loop of one turn or none, which XLA does in place."""
    return lax.fori_loop(0, for_any_run(condition).astype(np.int32), lambda _, own: change(own), large)


def _output_row(loop: _Loop, state: Tree, memory: Tree, number: IntegerLike) -> _Row:
    read = jax.tree.map(lambda whole: jnp.zeros((loop.reads, *whole.shape[1:]), whole.dtype), memory)
    return _Row(state, jnp.zeros(loop.reads, np.int32), read, jnp.int32(0), jnp.int32(-1 - number))


def _recorded(loop: _Loop, closures: _Closures, first: _Run, most: IntegerLike) -> tuple[_Run, Tree]:
    """The run up to `most` rows, and its outputs."""
    going, places_of, step, output = map(partial, loop.functions, closures)

    def interval(run: _Run, number: Integer) -> tuple[_Run, Tree]:
        def goes_on(run: _Run) -> Flag:
            return going(run.state, number) & (run.rows < most)

        def turn(run: _Run) -> _Run:
            places, is_its_turn = places_of(run.state, run.memory), takes_turn(goes_on(run))
            read = _read(run.memory, places)
            state, verdict, written, slot = step(run.state, places, read)
            is_kept = is_its_turn & (verdict > 0)
            new = _Row(run.state, places, read, jnp.int32(slot), jnp.int32(verdict))
            return _Run(
                select(is_its_turn, state, run.state),
                run.memory and _only_if(is_kept, lambda whole: _written(whole, slot, written), run.memory),
                _written(run.tape, run.rows, new),
                run.rows + is_kept,
            )

        run = lax.while_loop(lambda run: for_any_run(goes_on(run)), turn, run)
        tape = _written(run.tape, run.rows, _output_row(loop, run.state, run.memory, number))
        return run._replace(tape=tape, rows=run.rows + (run.rows < most)), output(run.state, number)

    return lax.scan(interval, first, jnp.arange(loop.outputs, dtype=np.int32))


def _whole_run(loop: _Loop, closures: _Closures, start: Tree, memory: Tree) -> tuple[_Run, Tree]:
    blank = _output_row(loop, start, memory, 0)
    # Any filling would do. A constant one is made once for all of a study's series, and then copied for each.
    filling = loop.functions.going(closures.going, start, jnp.int32(0))
    tape = jax.tree.map(lambda one: jnp.full((loop.length + 1, *one.shape), filling, one.dtype), blank)
    return _recorded(loop, closures, _Run(start, memory, tape, jnp.int32(0)), _ALL)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _march(loop: _Loop, closures: _Closures, start: Tree, memory: Tree) -> tuple[Tree, Tree]:
    run, found = _whole_run(loop, closures, start, memory)
    return found, run.state


def _forward(loop: _Loop, *given: Tree) -> tuple[tuple[Tree, Tree], Tree]:
    def is_primal(node: object) -> bool:
        return isinstance(node, CustomVJPPrimal)

    closures, start, memory = jax.tree.map(lambda one: one.value, given, is_leaf=is_primal)
    moving = [
        [one.value if one.perturbed else None for one in own] for own in (given[0].step, given[0].output)
    ]
    run, found = _whole_run(loop, closures, start, memory)
    return (found, run.state), (closures, moving, _Run(start, memory, run.tape, run.rows))


def _reals(tree: Tree) -> Tree:
    """With None for each leaf that can have no derivative."""
    return jax.tree.map(lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None, tree)


def _with(some: Tree, whole: Tree) -> Tree:
    return jax.tree.map(
        lambda new, old: old if new is None else new, some, whole, is_leaf=lambda x: x is None
    )


def _added(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(jnp.add, first, second)


def _added_at(memory: Tree, places: Places, changes: Tree) -> Tree:
    def add(i: Integer, memory: Tree) -> Tree:
        place = row(places, i)
        old = jax.tree.map(lambda whole: row(whole, place % len(whole)), memory)
        return _written(memory, place, _added(old, jax.tree.map(lambda every: row(every, i), changes)))

    return memory and lax.fori_loop(0, places.size, add, memory)


def _undone(
    loop: _Loop, closures: _Closures, moving: Tree, by_outputs: Tree, tape: _Row, now: _Rewind
) -> _Rewind:
    """After all the rows that the tape holds."""
    oldest = jnp.maximum(now.left - loop.length, 0)

    def latest(now: _Rewind) -> _Row:
        return jax.tree.map(lambda whole: row(whole, (now.left + loop.length) % (loop.length + 1)), tape)

    def undo_output(now: _Rewind) -> _Rewind:
        at = latest(now)

        def output(closure: Tree, state: Tree) -> Tree:
            return _reals(
                loop.functions.output(
                    _with(closure, closures.output), _with(state, at.state), -1 - at.verdict
                )
            )

        pull_back = jax.vjp(output, moving[1], _reals(at.state))[1]
        closure, state = pull_back(jax.tree.map(lambda whole: row(whole, -1 - at.verdict), by_outputs))
        return now._replace(
            state=_added(now.state, state), output=_added(now.output, closure), left=now.left - 1
        )

    def undo_step(now: _Rewind) -> _Rewind:
        at = latest(now)

        def step(closure: Tree, state: Tree, read: Tree) -> tuple[Tree, Integer]:
            turn = loop.functions.step(_with(closure, closures.step), _with(state, at.state), at.places, read)
            return (_reals(turn.state), turn.written), turn.verdict

        _, pull_back, verdict = jax.vjp(step, moving[0], _reals(at.state), at.read, has_aux=True)
        memory = _added_at(now.memory, *now.pending)
        by_written = jax.tree.map(lambda whole: row(whole, at.slot % len(whole)), memory)
        closure, state, read = pull_back((now.state, by_written))

        changes = jax.tree.map(lambda old, new: jnp.concatenate([-old[None], new]), by_written, read)
        return now._replace(
            state=state,
            memory=memory,
            pending=(jnp.append(at.slot, at.places), changes),
            step=_added(now.step, closure),
            left=now.left - 1,
            is_faithful=now.is_faithful & (verdict == at.verdict),
        )

    def interval(now: _Rewind) -> _Rewind:
        now = lax.while_loop(lambda now: (now.left > oldest) & (latest(now).verdict < 0), undo_output, now)
        return lax.while_loop(lambda now: (now.left > oldest) & (latest(now).verdict >= 0), undo_step, now)

    return lax.while_loop(lambda now: now.left > oldest, interval, now)


def _backward(loop: _Loop, kept: Tree, cotangents: Tree) -> Tree:
    """The derivatives are NaN if they cannot be trusted."""
    closures, moving, (start, memory, tape, rows) = kept
    by_outputs = jax.tree.map(
        lambda one: jnp.zeros(one.shape, one.dtype) if isinstance(one, SymbolicZero) else one,
        _reals(cotangents[0]),
    )
    fits = rows <= loop.length

    def window(carry: tuple[_Rewind, _Row]) -> tuple[_Rewind, _Row]:
        def again(old: tuple[Integer, _Row]) -> tuple[Integer, _Row]:
            run = _recorded(loop, closures, _Run(start, memory, old[1], jnp.int32(0)), old[0])[0]
            return run.rows, run.tape

        left, tape = _only_if(~fits, again, (carry[0].left, carry[1]))
        return _undone(loop, closures, moving, by_outputs, tape, carry[0]._replace(left=left)), tape

    state, slots, (of_step, of_output) = jax.tree.map(jnp.zeros_like, (_reals(start), memory, moving))
    places, left = jnp.zeros(1 + loop.reads, np.int32), jnp.where(fits, rows, _ALL)
    last = _Rewind(state, slots, of_step, of_output, (places, _read(slots, places)), left, jnp.ones((), bool))
    first = lax.while_loop(lambda carry: carry[0].left > 0, window, (last, tape))[0]
    first = first._replace(memory=_added_at(first.memory, *first.pending))
    by_state, by_memory, *by_closures = jax.tree.map(
        lambda one: jnp.where(first.is_faithful, one, jnp.nan), first[:4]
    )
    nothing = [[None] * len(closure) for closure in (closures.going, closures.places)]
    return _Parts(*nothing, *by_closures), by_state, by_memory


_march.defvjp(_forward, _backward, symbolic_zeros=True)
