"""Indices beyond the end of an array, for which JAX quietly takes the last element or skips the write.

Each value that such an index enters is flagged as spoilt, unless a condition or a factor of 0 leaves it out,
as in `where(t < 4, table[t.astype(int)], 0)`. A spoilt result is then NaN, so that the run fails.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool

from jaxeco.core.arrays import Numbers, Quantity
from jaxeco.core.program.listing import Listing, Step, Values
from jaxeco.core.program.primitives import (
    COMPARISONS,
    CORNERS,
    DRAW,
    ELEMENTWISE,
    LOOPS,
    REARRANGING,
    inner_programs,
    library_function,
)

Flags = dict[int, Bool[Array, "..."]]  # which elements of each value are spoilt

_Mode = lax.GatherScatterMode


def _is_write(name: str) -> bool:
    return name.startswith("scatter")


def _is_from_square_brackets(equation: JaxprEqn) -> bool:
    """A single index keeps no mode, so only its origin tells `table[i]` from `table.at[i].get(mode=...)`."""
    origin = equation.source_info.traceback
    calls: list[str] = [frame.function_name for frame in origin.frames] if origin else []
    return any(inner == "rewriting_take" and "getitem" in outer for inner, outer in pairwise(calls))


def _is_lookup(equation: JaxprEqn) -> bool:
    """A read that was given a `mode`, such as "clip", says itself what an index out of range means."""
    name, mode = equation.primitive.name, equation.params.get("mode")
    if _is_write(name):
        return mode != _Mode.CLIP
    if name == "dynamic_slice":
        return _is_from_square_brackets(equation)
    return name == "gather" and mode == _Mode.PROMISE_IN_BOUNDS


def _holds_lookup(equation: JaxprEqn) -> bool:
    inner = (own for program in inner_programs(equation) for own in program.eqns)
    return _is_lookup(equation) or (not library_function(equation) and any(map(_holds_lookup, inner)))


def _indices(step: Step) -> tuple[int, ...]:
    """The inputs of a step that may decide where it reads or writes."""
    if step.name in LOOPS:
        return step.inputs
    return step.inputs[1:] if step.name == "dynamic_slice" else step.inputs[1:2]


def _is_outside(indices: Array, dimensions: Sequence[int], last: Sequence[int]) -> Bool[Array, "..."]:
    return ((indices < 0) | (indices > np.array([last[axis] for axis in dimensions]))).any(-1)


def _strays(step: Step, listing: Listing, values: Values) -> Bool[Array, "..."]:
    """Whether a step's indices are out of range: for each element of a gather, and else as a whole."""
    assert step.equation is not None
    params, indices = step.equation.params, [jnp.asarray(values[place]) for place in _indices(step)]
    if step.name in LOOPS:
        error, _ = checkify.checkify(step.apply, checkify.index_checks)(*lax.stop_gradient(indices))
        return jnp.array([leaf.any() for leaf in jax.tree.leaves(error) if leaf.dtype == bool]).any()
    shape = listing.types[step.inputs[0]].shape
    if step.name == "dynamic_slice":
        last = np.subtract(shape, params["slice_sizes"]).tolist()
        return _is_outside(jnp.array(indices), range(len(shape)), last)
    if step.name == "gather":
        layout = params["dimension_numbers"], params["slice_sizes"]
        return lax.gather(jnp.zeros(shape, bool), indices[0], *layout, mode="fill", fill_value=True)
    axes = params["dimension_numbers"].scatter_dims_to_operand_dims
    return _is_outside(indices[0], axes, np.subtract(shape, 1).tolist()).any()


def spoilt_by(conditions: Sequence[Quantity], values: Numbers) -> Array:
    """NaN if the condition of an event is, since that event would merely never happen."""
    return jnp.where(jnp.isnan(jnp.array(conditions, float)).any(), jnp.nan, values)


class Lookups:
    """The steps of a program that index an array, and may do so out of range.

    Attributes:
        steps: those that are checked as the program runs, by their first output.
        skips_a_write: whether a fixed index is out of range in `.at[...]`, which can be meant.
    """

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        own = listing.needed_for(listing.outputs) - listing.in_library
        steps = [
            step
            for step in listing.steps
            if step.equation and own.intersection(step.outputs)
            if _holds_lookup(step.equation) and (step.name in LOOPS or _is_lookup(step.equation))
        ]
        variable = listing.depending_on(listing.inputs)
        fixed = [step for step in steps if variable.isdisjoint(_indices(step))]
        straying = self._straying(fixed)
        checked = [step for step in steps if variable.intersection(_indices(step))]
        checked += [step for step in straying if not _is_write(step.name)]
        self.skips_a_write = any(_is_write(step.name) for step in straying)
        self.steps = {step.outputs[0] for step in checked}
        self.reached = listing.depending_on([place for step in checked for place in step.outputs])

    def _straying(self, fixed: Sequence[Step]) -> list[Step]:
        """Those of the steps with fixed indices that are out of range."""
        listing, wanted = self.listing, [place for step in fixed for place in _indices(step)]

        def flags() -> list[Array]:
            unread = [jnp.zeros(listing.types[place].shape) for place in listing.inputs]
            values = dict(zip(wanted, listing.run(unread, {}, wanted), strict=True))
            return [_strays(step, listing, values).any() for step in fixed]

        found = jax.jit(flags).lower().compile()() if fixed else []  # This runs at once, even in a transform.
        return [step for step, strays in zip(fixed, found, strict=True) if strays]

    def follow(self, step: Step, values: Values, flags: Flags) -> None:
        """Flag what a step, which has just been taken, has spoilt."""
        if self.reached.isdisjoint(step.outputs):
            return
        spoilt = [self.flags_of(place, flags) for place in step.inputs]
        if step.name in REARRANGING:
            flags |= zip(step.outputs, step.apply(*spoilt), strict=True)
            return
        found = _spread(step, [values[place] for place in step.inputs], spoilt)
        if step.outputs[0] in self.steps:
            found |= _strays(step, self.listing, values)
        flags |= {place: jnp.broadcast_to(found, self.listing.types[place].shape) for place in step.outputs}

    def flags_of(self, place: int, flags: Flags) -> Bool[Array, "..."]:
        return flags[place] if place in flags else jnp.zeros(self.listing.types[place].shape, bool)


def _spread(step: Step, arguments: Sequence[Array], spoilt: Sequence[Array]) -> Bool[Array, "..."]:
    """Which of a step's results its spoilt arguments enter."""
    if step.name == "select_n":
        return spoilt[0] | lax.select_n(arguments[0], *spoilt[1:])
    if step.name in ("mul", "and", "or"):
        left, right = ((value == 0) == (step.name == "or") for value in arguments)  # whether the other counts
        return (spoilt[0] & (right | spoilt[1])) | (spoilt[1] & left)
    if step.name.startswith(DRAW):
        return spoilt[0].any(-1)
    is_elementwise = step.name in ELEMENTWISE | COMPARISONS | CORNERS and not step.name.startswith("reduce")
    return reduce(
        jnp.logical_or, (flag if is_elementwise else flag.any() for flag in spoilt), jnp.array(False)
    )
