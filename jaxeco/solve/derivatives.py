"""Derivatives through adaptive loops, in whichever mode suits the problem's size.

With few parameters the rule is the forward-mode Jacobian times the tangent (Griewank and Walther 2008). JAX
can transpose that, as it cannot a loop of unknown length. With many, `reverse/` goes back over the steps.
"""

import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxeco.compiling.lockstep import for_any_run
from jaxeco.core.arrays import Integer, Numbers, Scalar
from jaxeco.solve.reverse.linear import linear_map

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")
_Point = Float[Array, " moving"]
_Outputs = Float[Array, " outputs"]  # all the real ones, as one vector
_Jacobian = Float[Array, "outputs moving"]
_Flat = Callable[..., tuple[_Outputs, Answer]]  # of a point, and then of the leaves that it is put among

MOST_FORWARD = 40  # parameters, beyond which reverse mode repays the longer time that it takes to compile
_AXES_AT_ONCE = 8  # where forward mode stands in for it. Their memory is set aside even if it never does.


def in_both_modes(
    function: Callable[Arguments, Answer],
    careful: Callable[Arguments, Answer] | None = None,
    reversible: Callable[Arguments, Answer] | None = None,
) -> Callable[Arguments, Answer]:
    """Give a function of pytrees a derivative rule that serves `grad`, `jacfwd` and `hessian` alike.

    The rule differentiates `careful` (by default the function itself), by only those arguments that are being
    differentiated. If those are many, reverse mode goes through `reversible`. Outputs that are not finite get
    derivative 0.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple[object, ...], tangents: tuple[object, ...]) -> tuple[Answer, Answer]:
        structure: Any
        leaves, structure = jax.tree.flatten(primals)
        given = structure.flatten_up_to(tangents)
        moving = [i for i, tangent in enumerate(given) if not isinstance(tangent, SymbolicZero)]
        point, unravel = ravel_pytree([leaves[i] for i in moving])
        direction = ravel_pytree([given[i] for i in moving])[0]

        def flattened(whole: Callable[..., Answer]) -> _Flat[Answer]:
            def evaluate(point: _Point, *leaves: Array) -> tuple[_Outputs, Answer]:
                changed = dict(zip(moving, unravel(point), strict=True))
                result = whole(*structure.unflatten([changed.get(i, x) for i, x in enumerate(leaves)]))
                return ravel_pytree(_reals(result))[0].astype(point.dtype), result

            return jax.jit(evaluate)

        is_wide = reversible is not None and point.size > MOST_FORWARD
        backward = flattened(reversible) if reversible is not None and is_wide else None
        change, result = _tangent(flattened(careful or function), backward, point, leaves, direction)
        flat, shaped = ravel_pytree(_reals(result))
        remaining = iter(shaped(change.astype(flat.dtype)))

        def tangent_of(leaf: Array) -> Numbers:
            return next(remaining) if _is_real(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)

        return result, jax.tree.map(tangent_of, result)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _jacobian(forward: _Flat[Answer], point: _Point, *leaves: Array) -> tuple[_Jacobian, Answer]:
    jacobian, result = jax.jacfwd(forward, has_aux=True)(point, *leaves)
    return jnp.where(jnp.isfinite(ravel_pytree(_reals(result))[0])[:, None], jacobian, 0), result


def _tangent(
    forward: _Flat[Answer],
    backward: _Flat[Answer] | None,
    point: _Point,
    leaves: list[Array],
    direction: _Point,
) -> tuple[_Outputs, Answer]:
    """The outputs' change along a direction, in a form that JAX can transpose; and the result."""
    if backward is None:
        jacobian, result = _jacobian(forward, point, *leaves)
        return (jacobian * direction).sum(-1), result

    def push(point: _Point, *rest: Array) -> _Outputs:
        outputs, change, _ = jax.jvp(
            lambda point: forward(point, *rest[:-1]), (point,), rest[-1:], has_aux=True
        )
        return jnp.where(jnp.isfinite(outputs), change, 0)

    def pulled(point: _Point, *rest: Array) -> tuple[_Point, Answer]:
        *leaves, weights = rest

        def along(axis: Integer) -> Scalar:
            return weights @ push(point, *leaves, (np.arange(point.size) == axis).astype(point.dtype))

        def by_forward_mode(turn: Integer, gradient: _Point) -> _Point:
            axes = turn * _AXES_AT_ONCE + np.arange(_AXES_AT_ONCE)
            return gradient.at[axes].set(jax.vmap(along)(axes), mode="drop")

        found = _pulled_back(lambda point: backward(point, *leaves), point, weights)
        gradient, result = found or (jnp.nan * point, forward(point, *leaves)[1])
        turns = for_any_run(~jnp.isfinite(gradient).all()) * math.ceil(point.size / _AXES_AT_ONCE)
        return lax.fori_loop(0, turns, by_forward_mode, gradient), result

    if jax.eval_shape(forward, point, *leaves)[0].size == 1:  # The gradient's own run gives the value.
        gradient, result = pulled(point, *leaves, jnp.ones(1, point.dtype))
        return (gradient * direction).sum(keepdims=True), result
    outputs, result = forward(point, *leaves)
    arguments = map(jnp.asarray, (point, *leaves, direction))
    return linear_map(push, lambda *given: pulled(*given)[0], outputs.size, *arguments), result


def _pulled_back(
    function: Callable[[_Point], tuple[_Outputs, Answer]], point: _Point, weights: _Outputs
) -> tuple[_Point, Answer] | None:
    """The gradient of a weighted sum of the finite outputs, in reverse mode; and the second result.

    It is None if JAX cannot reverse a loop in the user's function. It is NaN where a branch that is not taken
    has no derivative, which forward mode ignores.
    """

    @jax.jit
    def gradient_at(point: _Point, weights: _Outputs) -> tuple[_Point, Answer]:
        outputs, pull_back, result = jax.vjp(function, point, has_aux=True)
        is_finite = jnp.isfinite(outputs)
        return jnp.where(is_finite.any(), pull_back(jnp.where(is_finite, weights, 0))[0], 0), result

    try:
        return gradient_at(point, weights)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
    return None


def reverse_gradient(
    function: Callable[[_Point], Scalar], point: Float[Numbers, " moving"]
) -> tuple[_Point, Scalar]:
    """With the value. It is NaN if only forward mode can give it."""

    def twice(point: _Point) -> tuple[_Outputs, Scalar]:
        return (value := function(point))[None], value

    start = jnp.asarray(point)
    return _pulled_back(twice, start, jnp.ones(1)) or (jnp.nan * start, jnp.asarray(jnp.nan))


def without_derivatives(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """`stop_gradient` on all that a function reads. On its result, JAX would first trace the derivative."""

    def still(*arguments: object) -> Answer:
        converted, read = jax.closure_convert(lambda *given: function(*given), *arguments)
        return converted(*jax.lax.stop_gradient((*arguments, *read)))

    return still


def only_derivatives(function: Callable[[], Array]) -> Array:
    """0, with the derivatives of `function()`. A run that is not differentiated never computes it."""
    program, kind = jax.make_jaxpr(function, return_shape=True)()

    @jax.custom_jvp
    def zero(*_read: Array) -> Array:
        return jnp.zeros(kind.shape, kind.dtype)

    @zero.defjvp
    def rule(read: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        def evaluate(*read: Array) -> Array:
            return jax.core.eval_jaxpr(program.jaxpr, read)[0]

        return zero(*read), jax.jvp(evaluate, read, tangents)[1]

    return zero(*program.consts)


def _is_real(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _reals(tree: object) -> list[Array]:
    return list(filter(_is_real, jax.tree.leaves(tree)))
