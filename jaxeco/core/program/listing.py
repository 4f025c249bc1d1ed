"""A traced program as one flat list of steps, each of which reads and writes numbered values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

Values = dict[int, Array]

# Library functions that are kept whole, and ones with their own derivative rule that are opened up.
_WHOLE = ("searchsorted",)
_OPENED = ("relu", "relu6")
DRAW = "jaxeco_draw_"  # begins the name of a call that stands for a random draw, which is kept whole too
TERM = "jaxeco_term_"  # likewise, of an unknown function


class Step(NamedTuple):
    name: str  # of JAX's primitive, or of a function that is kept whole
    equation: JaxprEqn | None  # None for the choice between a condition's branches
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def apply(self, *arguments: Array | np.ndarray) -> Sequence[Array]:
        if self.equation is None:
            return [lax.select_n(*arguments)]
        primitive = self.equation.primitive
        found = primitive.bind(*arguments, **primitive.get_bind_params(self.equation.params))
        return found if primitive.multiple_results else [found]


def inner_programs(equation: JaxprEqn) -> Iterator[tuple[str, Jaxpr]]:
    """The programs that a loop or a call holds, by the name of their role."""
    for role, value in equation.params.items():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(inner := getattr(part, "jaxpr", part), Jaxpr):
                yield role, inner


def array_constants(program: ClosedJaxpr) -> Iterator[np.ndarray]:
    """Every array that is fixed in a program, however deep. Newer JAX leaves them out of its text."""
    waiting: list[ClosedJaxpr | Jaxpr] = [program]
    seen = set()
    while waiting:
        if id(part := waiting.pop()) in seen:
            continue
        seen.add(id(part))
        jaxpr = part.jaxpr if isinstance(part, ClosedJaxpr) else part
        atoms = chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
        values = chain(getattr(part, "consts", ()), (atom.val for atom in atoms if isinstance(atom, Literal)))
        for value in filter(np.ndim, values):
            if part is not program and isinstance(value, jax.core.Tracer):
                continue  # A library may leave these in a program whose values it passes as arguments.
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(value) if is_key else value)
        for value in chain.from_iterable(equation.params.values() for equation in jaxpr.eqns):
            inner = value if isinstance(value, tuple) else (value,)
            waiting += [one for one in inner if isinstance(one, ClosedJaxpr | Jaxpr)]


class Listing:
    """The steps of a program, with calls opened up and both branches of a condition taken.

    Further functions may be kept `whole`. With `opens_rules`, those with their own derivative are opened too.
    """

    def __init__(self, program: ClosedJaxpr, whole: Sequence[str] = (), opens_rules: bool = False) -> None:
        self._whole, self._opens_rules = (*_WHOLE, *whole), opens_rules
        self.steps: list[Step] = []
        self.constants: Values = {}
        self.types: list[jax.core.ShapedArray] = []
        self.inputs = [self._new(kind) for kind in program.in_avals]
        self.outputs = self._open(program, self.inputs)

    def _new(self, kind: jax.core.AbstractValue) -> int:
        self.types.append(cast(jax.core.ShapedArray, kind))
        return len(self.types) - 1

    def _constant(self, kind: jax.core.AbstractValue, value: Array) -> int:
        self.constants[place := self._new(kind)] = value
        return place

    def _open(self, program: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = program.jaxpr
        places: dict[object, int] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
            places[variable] = self._constant(variable.aval, value)

        def place_of(atom: object) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Literal) else places[atom]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, tuple(map(place_of, equation.invars)))
            places |= zip(equation.outvars, outputs, strict=True)
        return list(map(place_of, jaxpr.outvars))

    def _is_whole(self, name: object) -> bool:
        return name in self._whole or str(name).startswith((DRAW, TERM))

    def _called(self, equation: JaxprEqn) -> ClosedJaxpr | None:
        """The program that an equation merely calls."""
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "pjit") and not self._is_whole(params["name"]):
            return params["jaxpr"]
        if name != "custom_jvp_call":
            return None
        is_plain = any(inner.params.get("name") in _OPENED for inner in params["call_jaxpr"].eqns)
        return params["call_jaxpr"] if is_plain or self._opens_rules else None

    def _add(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        if (called := self._called(equation)) is not None:
            return self._open(called, inputs)
        outputs = tuple(self._new(variable.aval) for variable in equation.outvars)
        if equation.primitive.name == "cond":
            branches = [self._open(branch, inputs[1:]) for branch in equation.params["branches"]]
            for output, *cases in zip(outputs, *branches, strict=True):
                self.steps.append(Step("select_n", None, (inputs[0], *cases), (output,)))
        else:
            name = equation.params.get("name") if self._is_whole(equation.params.get("name")) else None
            self.steps.append(Step(name or equation.primitive.name, equation, inputs, outputs))
        return outputs

    def is_real(self, place: int) -> bool:
        return bool(jnp.issubdtype(self.types[place].dtype, np.floating))

    def depending_on(self, sources: Sequence[int]) -> set[int]:
        """The sources, and every value that is computed from one."""
        found = set(sources)
        for step in self.steps:
            if found.intersection(step.inputs):
                found.update(step.outputs)
        return found

    def needed_for(self, results: Iterable[int]) -> set[int]:
        """The results, and every value that one is computed from."""
        found = set(results)
        for step in reversed(self.steps):
            if found.intersection(step.outputs):
                found.update(step.inputs)
        return found

    def run(
        self,
        inputs: Sequence[Array],
        replaced: Mapping[int, Callable[[Step, Values], Array]],
        wanted: Sequence[int] | None = None,
    ) -> list[Array]:
        """The outputs, or only the `wanted` values. `replaced` has functions that take over some steps."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        needed = None if wanted is None else self.needed_for(wanted)
        for step in self.steps:
            if needed is not None and needed.isdisjoint(step.outputs):
                continue
            if step.outputs and step.outputs[0] in replaced:
                values[step.outputs[0]] = replaced[step.outputs[0]](step, values)
            else:
                values |= zip(step.outputs, step.apply(*(values[i] for i in step.inputs)), strict=True)
        return [values[place] for place in (self.outputs if wanted is None else wanted)]
