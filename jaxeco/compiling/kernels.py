"""Small operations in the forms that XLA keeps inside one compiled loop on a CPU."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxeco.core.arrays import FlagLike, IntegerLike, Numbers

Answer = TypeVar("Answer")
Arguments = TypeVarTuple("Arguments")

_LARGE_MATRIX = 8  # rows, from which XLA's own product is the faster


def row(table: Shaped[Numbers, " rows *shape"], i: IntegerLike) -> Shaped[Array, "*shape"]:
    """`table[i]`, for an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(table, i, keepdims=False, allow_negative_indices=False)


def with_row(
    whole: Shaped[Array, " rows *shape"], index: IntegerLike, part: Shaped[Array, "*shape"]
) -> Shaped[Array, " rows *shape"]:
    """`whole` with one row replaced."""
    return lax.dynamic_update_index_in_dim(whole, part, index, 0, allow_negative_indices=False)


def first_true(flags: Bool[Numbers, "flags ..."]) -> Int[Array, "..."]:
    """Its position, or the length if there is none.

    JAX cannot lower `argmax` in a part of a program that is wider than its default, as a random run may be.
    """
    positions = lax.broadcasted_iota(np.int32, flags.shape, 0)
    return jnp.where(flags, positions, len(flags)).min(0)


def first_lowest(values: Float[Array, " values"]) -> Int[Array, ""]:
    return first_true(~(values > values.min()))


def product(
    left: Float[Array, "rows inner"], right: Float[Array, "inner columns"]
) -> Float[Array, "rows columns"]:
    """A product of matrices. Small ones are in a form that XLA fuses with what is around it."""
    return (left[:, :, None] * right[None]).sum(1) if len(right) < _LARGE_MATRIX else left @ right


def in_one_kernel(
    function: Callable[[*Arguments], Answer], arguments: tuple[*Arguments], true: FlagLike
) -> Answer:
    """`function(*arguments)` as the only turn of a loop, which XLA compiles whole for a CPU.

    Otherwise each operation before and after the function's own loops is launched separately. `true` must
    be unknown when compiling, and the arguments must depend on the turn, or XLA takes the loop apart.
    """
    traced_once = jax.jit(function)

    def turn(zero: Int[Numbers, ""], _: object = None) -> Answer:
        return traced_once(*jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), arguments))

    zero = np.zeros((), np.int32)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, zero))
    return lax.fori_loop(zero, jnp.asarray(true, np.int32), turn, blank)
