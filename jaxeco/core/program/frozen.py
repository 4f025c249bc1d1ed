"""A user's function, fixed at what it computed when it was given.

Python would read a global variable afresh at every call, and JAX keeps compiled code by the function's
identity. So each function is traced once, and is that program from then on.
"""

import copy
import hashlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from jaxeco.core.arrays import Numbers, ScalarLike
from jaxeco.core.errors import JaxecoError, ModelError
from jaxeco.core.names import (
    Named,
    NamedParams,
    NamedPast,
    NamedState,
    is_traced,
    named_state,
    species_vector,
)
from jaxeco.core.program.draws import drawing
from jaxeco.core.program.listing import Listing, array_constants
from jaxeco.core.program.repeatable import traced_twice
from jaxeco.core.program.rewriting import Rewriting
from jaxeco.core.runtime import uses_float64

Argument = ScalarLike | NamedState | NamedPast | NamedParams
Precision = tuple[np.dtype, ...]  # of each of a program's inputs

is_for_reading = ContextVar("is_for_reading", default=False)


class Signature(NamedTuple):
    """What a function takes. Its program's inputs are the time, each state, and then each parameter."""

    arguments: tuple[str, ...]  # of "t", "n", "past" and "p", in this order
    species: tuple[str, ...]
    delays: tuple[str, ...]
    params: tuple[tuple[str, tuple[int, ...]], ...]  # with their shapes

    @property
    def states(self) -> range:
        """The positions among the inputs of the present state and the lagged ones."""
        first = int("t" in self.arguments)
        present = int("n" in self.arguments)
        lagged = len(self.delays) if "past" in self.arguments else 0
        return range(first, first + present + lagged)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        states = [(len(self.species),)] * len(self.states)
        return [*[()] * self.states.start, *states, *(shape for _, shape in self.params)]

    def inputs(self, arguments: Sequence[Argument]) -> list[Numbers]:
        given: dict[str, Any] = dict(zip(self.arguments, arguments, strict=True))
        found = [given["t"]] if "t" in given else []
        found += [given["n"][:]] if "n" in given else []
        found += [given["past"][name][:] for name in self.delays] if "past" in given else []
        return [_as_floats(value) for value in (*found, *(given["p"][name] for name, _ in self.params))]

    def named(self, inputs: Sequence[Array]) -> list[Argument]:
        states = [named_state(self.species, inputs[i]) for i in self.states]
        params = dict(zip((name for name, _ in self.params), inputs[self.states.stop :], strict=True))
        made: dict[str, Argument] = {"p": Named[Numbers]("parameter", params)}
        made |= {"t": inputs[0]} if "t" in self.arguments else {}
        made |= {"n": states[0]} if "n" in self.arguments else {}
        made["past"] = Named("delay", dict(zip(self.delays, states[1:], strict=False)))
        return [made[name] for name in self.arguments]


def _as_floats(value: Numbers | float) -> Numbers:
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    return array if jnp.issubdtype(array.dtype, np.inexact) else array.astype(float)


@contextmanager
def in_users_words(name: str) -> Iterator[None]:
    """Put the errors of tracing a user's function in a modeller's words."""
    try:
        yield
    except JaxecoError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{name} uses `if`, `and`, `min` or `max` on a value that changes. Write "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead (import jax.numpy as jnp)."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"{name} passes a value to math, numpy or float(), which cannot be differentiated. "
            "Use jax.numpy instead: `import jax.numpy as jnp`, then jnp.exp, jnp.log and so on."
        ) from error
    except Exception as error:
        raise ModelError(f"{name} fails when called: {type(error).__name__}: {error}") from error


def trace(function: Callable[..., object], signature: Signature, precision: Precision) -> ClosedJaxpr:
    """The program of a function as it is now."""
    return _program_of(lambda *inputs: function(*signature.named(inputs)), signature, precision)


def _program_of(function: Callable[..., object], signature: Signature, precision: Precision) -> ClosedJaxpr:
    with jax.disable_jit(False):  # Draws and unknown functions are known by the names of their calls.
        return jax.make_jaxpr(function)(*map(jax.ShapeDtypeStruct, signature.shapes, precision))


def digest_of(program: ClosedJaxpr) -> str:
    """A digest of all that a program computes, its constants included."""
    inputs = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in program.in_avals)
    traced = jax.jit(lambda *inputs: jaxpr_as_fun(program)(*inputs), keep_unused=True).trace(*inputs)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    digest = hashlib.sha256(text.encode())
    for constant in array_constants(program) if "jax.const" in text else program.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _with_derivatives(program: ClosedJaxpr) -> ClosedJaxpr:
    """A program and its first three derivatives, which is as far as an analysis goes."""

    def along(function: Callable[..., object]) -> Callable[..., object]:
        return lambda *inputs: jax.jvp(function, inputs, inputs)

    inputs = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in program.in_avals)
    return jax.make_jaxpr(along(along(along(jaxpr_as_fun(program)))))(*inputs)


class Frozen:
    """Takes the function's own arguments, and returns a vector if `by_species` and else one number."""

    def __init__(
        self, source: Callable[..., object], signature: Signature, name: str, by_species: bool
    ) -> None:
        self.source, self.signature, self.name, self.by_species = source, signature, name, by_species
        self._full: Precision = (np.dtype(float),) * len(signature.shapes)
        with jax.enable_x64(True):
            written, self.digest = traced_twice(source, name, lambda: self._unmended(self._full), digest_of)
            self.program, rewriting = self._mended(written, self._full)
            if rewriting.lookups.reads_beyond:
                self._check_fixed_indices(written)
        self.has_lookups = rewriting.has_lookups
        self.may_skip_a_write = rewriting.lookups.may_skip_a_write
        self._programs = {self._full: self.program}

    def returned(self, *arguments: Argument) -> Any:
        """By the function itself, while it is traced."""
        with drawing(self.by_species and "n" in self.signature.arguments):
            return self.source(*arguments)

    def _value(self, *arguments: Argument) -> Array:
        returned = self.returned(*arguments)
        if self.by_species:
            return jnp.asarray(species_vector(self.signature.species, returned, self.name))
        if returned is None or jnp.shape(returned) != ():
            raise ModelError(f"{self.name} must return a single number.")
        return jnp.asarray(returned)

    def _unmended(self, precision: Precision) -> ClosedJaxpr:
        with in_users_words(self.name):
            program = trace(self._value, self.signature, precision)
        if is_traced(program.consts):
            raise ModelError(
                f"{self.name} reads a value that is being transformed. Make it one of the params."
            )
        return program

    def as_written(self) -> ClosedJaxpr:
        """The program without our guards against rounding and 0 / 0, unless the function has changed."""
        if not self._is_current():
            return self.program
        with self.for_reading():
            return self._unmended(self._full)

    @contextmanager
    def for_reading(self) -> Iterator[None]:
        """Within it, the function may be traced as it was written."""
        if not self._is_current():
            raise self._changed("typeset")
        token = is_for_reading.set(True)
        try:
            with jax.disable_jit(False):
                yield
        finally:
            is_for_reading.reset(token)

    def _mended(self, program: ClosedJaxpr, precision: Precision) -> tuple[ClosedJaxpr, Rewriting]:
        if rewriting := Rewriting(program, self.signature.states):
            program = _program_of(rewriting, self.signature, precision)
        # The user may change an array in place afterwards.
        return ClosedJaxpr(program.jaxpr, [_own_copy(constant) for constant in program.consts]), rewriting

    def _check_fixed_indices(self, written: ClosedJaxpr) -> None:
        ones = [np.ones(shape) for shape in self.signature.shapes]
        with jax.core.eval_context():
            checked, unchecked = (jax.jit(jaxpr_as_fun(one))(*ones)[0] for one in (self.program, written))
        if (np.isnan(checked) & ~np.isnan(unchecked)).any():
            raise ModelError(
                f"{self.name} uses an index beyond the end of an array. The first element is [0], and the "
                "last of n is [n - 1]."
            )

    def _is_current(self) -> bool:
        """Whether the function still computes what it did."""
        with jax.enable_x64(True), suppress(ModelError):
            return digest_of(self._unmended(self._full)) == self.digest
        return False

    def _changed(self, purpose: str) -> ModelError:
        return ModelError(
            f"{self.name} reads a variable that has changed since the model was built, so it cannot be "
            f"{purpose}. Make that variable one of the params, or build the model again."
        )

    def _program_for(self, precision: Precision) -> ClosedJaxpr:
        if precision not in self._programs:
            if self._is_current():
                self._programs[precision] = self._mended(self._unmended(precision), precision)[0]
            elif uses_float64():
                self._programs[precision] = self.program
            else:
                raise self._changed("run in float32")
        return self._programs[precision]

    def _run(self, *inputs: Numbers) -> Array:
        program = self._program_for(tuple(jax.dtypes.canonicalize_dtype(value.dtype) for value in inputs))
        cast = (jnp.asarray(value, kind.dtype) for value, kind in zip(inputs, program.in_avals, strict=True))
        return jaxpr_as_fun(program)(*cast)[0]

    @cached_property
    def _compiled(self) -> Callable[..., Array]:
        return jax.jit(self._run)

    def __call__(self, *arguments: Argument) -> Numbers:
        inputs = self.signature.inputs(arguments)
        if is_traced(*inputs):
            return self._run(*inputs)
        value = self._compiled(*inputs)
        return value if is_traced(value) else np.array(value)

    @cached_property
    def _with_its_rules(self) -> object:
        """Tells this function from one of equal values that has another rule for its derivative."""
        text = str(self.program)
        if "custom_" not in text:
            return text
        with jax.enable_x64(True), suppress(Exception):  # A user's rule may serve only once, or in reverse.
            return text, digest_of(_with_derivatives(self.program))
        return id(self)

    @property
    def reads_time(self) -> bool:
        listing = Listing(self.program)
        return not listing.depending_on(listing.inputs[:1]).isdisjoint(listing.outputs)

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Frozen):
            return self is other
        is_alike = (self.digest, self.source, self.signature) == (other.digest, other.source, other.signature)
        return is_alike and self._with_its_rules == other._with_its_rules

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        """A program cannot be pickled, so the function is, and is traced again where it arrives."""
        if not self._is_current():
            raise self._changed("sent to another process")
        return type(self), (self.source, self.signature, self.name, self.by_species)


def _own_copy(constant: Numbers) -> Numbers:
    return constant if isinstance(constant, jax.Array) else copy.deepcopy(constant)


@dataclass(frozen=True)
class Missing:
    """Stands in for a function that a file cannot hold."""

    what: str
    argument: str

    def __call__(self, *_: object) -> NoReturn:
        raise ModelError(
            f"{self.what} was written in Python, and code is never saved. Pass it in again: "
            f"je.load(path, {self.argument}=...)"
            + (", or --model FILE.py:NAME." if self.argument == "model" else ".")
        )


def check_signature(function: Callable[..., object], arguments: tuple[str, ...], role: str) -> None:
    wanted = f"{role} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ModelError(f"{wanted}, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return  # Some built-in callables have no signature; the trial call will tell.
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(f"{wanted}, but {getattr(function, '__name__', 'it')} takes {signature}.") from None
