"""A traced program as one flat list of steps, each of which reads and writes numbered values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jax.extend.core import Literal as Constant
from jaxtyping import Array

from jaxeco.core.program.primitives import CALLS, EACH, OWN_CALLS, SMOOTH_FUNCTIONS, library_function

Values = dict[int, Array]
Replacements = Mapping[int, Callable[["Step", Values], Array]]  # each takes over the step that makes a value

_WHOLE = ("searchsorted", "signbit")  # functions of JAX that are one step each
_RECTIFIERS = ("relu", "relu6")  # functions of JAX whose own derivative differs only at their corners
Rules = Literal["none", "rectifiers", "all"]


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

    def take(self, values: Values, replaced: Replacements) -> None:
        """Add what this step makes to the values."""
        if self.outputs and self.outputs[0] in replaced:
            values[self.outputs[0]] = replaced[self.outputs[0]](self, values)
        else:
            values |= zip(self.outputs, self.apply(*(values[place] for place in self.inputs)), strict=True)


class Branching(NamedTuple):
    """A condition, with the steps and the results of each of its branches."""

    choice: int
    branches: list[tuple["Block", list[int]]]
    outputs: tuple[int, ...]


Block = list[Step | Branching]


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
        values = chain(
            getattr(part, "consts", ()), (atom.val for atom in atoms if isinstance(atom, Constant))
        )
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

    Args:
        whole: the names of further functions that are one step each.
        opened_rules: which functions with a derivative of their own are opened, and so lose it.

    Attributes:
        nested: the same steps, with those of each branch under their condition.
        in_library: the values that are made within a function of JAX's own.
        spreads_draws: whether the program has steps for the user's `vmap`, which are left out here.
    """

    def __init__(
        self, program: ClosedJaxpr, whole: Sequence[str] = (), opened_rules: Rules = "rectifiers"
    ) -> None:
        self._whole, self._opened_rules = whole, opened_rules
        self.steps: list[Step] = []
        self.nested: Block = []
        self.in_library: set[int] = set()
        self.spreads_draws = False
        self.constants: Values = {}
        self.types: list[jax.core.ShapedArray] = []
        self.inputs = [self._new(kind) for kind in program.in_avals]
        self.outputs = self._open(program, self.inputs, self.nested)

    def _new(self, kind: jax.core.AbstractValue) -> int:
        self.types.append(cast(jax.core.ShapedArray, kind))
        return len(self.types) - 1

    def _constant(self, kind: jax.core.AbstractValue, value: Array) -> int:
        self.constants[place := self._new(kind)] = value
        return place

    def _open(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[int], block: Block) -> list[int]:
        jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
        places: dict[object, int] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            places[variable] = self._constant(variable.aval, value)

        def place_of(atom: object) -> int:
            return self._constant(atom.aval, atom.val) if isinstance(atom, Constant) else places[atom]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, tuple(map(place_of, equation.invars)), block)
            places |= zip(equation.outvars, outputs, strict=True)
        return list(map(place_of, jaxpr.outvars))

    def _whole_name(self, equation: JaxprEqn) -> str | None:
        name = str(equation.params.get("name"))
        is_whole = name in self._whole or name.startswith(OWN_CALLS) or library_function(equation) in _WHOLE
        return name if is_whole else None

    def _called(self, equation: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
        """The program that an equation merely calls."""
        name, params = equation.primitive.name, equation.params
        if library_function(equation) in SMOOTH_FUNCTIONS and self._opened_rules != "all":
            return None
        if name == "clamp" and self._opened_rules != "none":
            types = (cast(jax.core.ShapedArray, atom.aval) for atom in equation.invars)
            kinds = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types)
            return jax.make_jaxpr(lambda low, x, high: lax.min(lax.max(x, low), high))(*kinds)
        if name in CALLS and not self._whole_name(equation):
            return next(params[role] for role in ("jaxpr", "call_jaxpr", "call") if role in params)
        if name != "custom_jvp_call" or self._opened_rules == "none":
            return None
        is_rectifier = library_function(equation) in _RECTIFIERS
        return params["call_jaxpr"] if is_rectifier or self._opened_rules == "all" else None

    def _add(self, equation: JaxprEqn, inputs: tuple[int, ...], block: Block) -> Sequence[int]:
        if equation.primitive.name == EACH:
            self.spreads_draws = True
            return inputs
        if (called := self._called(equation)) is not None:
            first = len(self.types)
            results = self._open(called, inputs, block)
            self.in_library.update(range(first, len(self.types)) if library_function(equation) else ())
            return results
        outputs = tuple(self._new(variable.aval) for variable in equation.outvars)
        if equation.primitive.name == "cond":
            block.append(self._branching(equation, inputs, outputs))
        else:
            step = Step(self._whole_name(equation) or equation.primitive.name, equation, inputs, outputs)
            self.steps.append(step)
            block.append(step)
        return outputs

    def _branching(self, equation: JaxprEqn, inputs: tuple[int, ...], outputs: tuple[int, ...]) -> Branching:
        choice, *operands = inputs
        branches = []
        for program in equation.params["branches"]:
            block: Block = []
            branches.append((block, self._open(program, operands, block)))
        for output, *cases in zip(outputs, *(results for _, results in branches), strict=True):
            self.steps.append(Step("select_n", None, (choice, *cases), (output,)))
        return Branching(choice, branches, outputs)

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
        replaced: Replacements,
        wanted: Sequence[int] | None = None,
    ) -> list[Array]:
        """The outputs, or only the `wanted` values. `replaced` has functions that take over some steps."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        needed = None if wanted is None else self.needed_for(wanted)
        for step in self.steps:
            if needed is None or needed.intersection(step.outputs):
                step.take(values, replaced)
        return [values[place] for place in (self.outputs if wanted is None else wanted)]
