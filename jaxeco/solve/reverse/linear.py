"""A linear map that is computed one way and transposed another, so that one rule serves both modes.

JAX transposes a rule's tangent to get reverse mode, which it cannot do through a loop of unknown length.
`jax.custom_vjp` would get round that, but rules out forward mode.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Linear = Callable[..., Array]  # in its last argument

_linear = Primitive("jaxeco_linear")


def linear_map(push: Linear, pull: Linear, size: int, *arguments: Array) -> Array:
    """`push(*arguments)`, a vector of that size. `pull` is its transpose in the last argument."""
    return _linear.bind(*arguments, push=push, pull=pull, shape=(size,))


def _pushed(*arguments: Array, push: Linear, **_: object) -> Array:
    return push(*arguments)


def _shape(*arguments: ShapedArray, shape: tuple[int, ...], **_: object) -> ShapedArray:
    return ShapedArray(shape, arguments[-1].dtype)


def _with_tangent(
    arguments: Sequence[Array], tangents: Sequence[Array], push: Linear, **_: object
) -> tuple[Array, Array]:
    return jax.jvp(push, tuple(arguments), tuple(map(ad.instantiate_zeros, tangents)))


def _transposed(cotangent: Array, *arguments: Array, pull: Linear, **_: object) -> list[Array | None]:
    fixed = arguments[:-1]
    return [*(None for _ in fixed), pull(*fixed, ad.instantiate_zeros(cotangent))]


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], push: Linear, pull: Linear, shape: tuple[int, ...]
) -> tuple[Array, int]:
    size = next(one.shape[axis] for one, axis in zip(arguments, axes, strict=True) if axis is not None)
    *fixed, last = arguments
    last = (
        jnp.broadcast_to(last, (size, *last.shape)) if axes[-1] is None else jnp.moveaxis(last, axes[-1], 0)
    )
    push, pull = (jax.vmap(function, (*axes[:-1], 0)) for function in (push, pull))
    return _linear.bind(*fixed, last, push=push, pull=pull, shape=(size, *shape)), 0


_linear.def_impl(_pushed)
_linear.def_abstract_eval(_shape)
mlir.register_lowering(_linear, mlir.lower_fun(_pushed, multiple_results=False))
ad.primitive_jvps[_linear] = _with_tangent
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched
