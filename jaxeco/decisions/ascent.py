"""The top of a smooth function within the unit box, by optax's L-BFGS.

Each coordinate is (1 + sin z) / 2, as in MINUIT (James and Roos 1975), so that an edge is an ordinary peak in
z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxeco.compiling.jit import Program

Shares = Float[np.ndarray, " coordinates"]  # each from 0 to 1
Height = Callable[[Shares], tuple[float, Shares]]  # a value, which may be -inf, and its gradient

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_INSET, _EDGE = 1e-3, 1e-5  # how far within the box a climb starts, and how near an edge counts as on it
_FIRST_STEP, _LONGEST_STEP = 0.1, 0.6  # in z
_HALVINGS, _RESTARTS = 10, 3


class Top(NamedTuple):
    shares: Shares
    value: float
    converged: bool


@Program
def _direction(descent: Shares, state: optax.OptState, z: Shares) -> tuple[optax.Updates, optax.OptState]:
    return _LBFGS.update(descent, state, z)


def _blank(z: Shares) -> optax.OptState:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(_LBFGS.init, z))


def _climb(height: Height, start: Shares, steps: int, tolerance: float) -> tuple[Top, Shares]:
    def at(z: Shares) -> tuple[float, Shares]:
        return height((1 + np.sin(z)) / 2)

    z = np.arcsin(2 * np.clip(start, _INSET, 1 - _INSET) - 1)
    (value, gradient), blank, small_gains = at(z), _blank(z), 0
    state = blank
    for _ in range(steps):
        slope = gradient * np.cos(z) / 2
        if not (np.isfinite(value) and slope.any()) or small_gains == 3:
            break
        is_first, (direction, state) = state is blank, _direction(-slope, state, z)
        step = -np.asarray(direction)
        if is_plain := is_first or not step @ slope > 0:
            step = _FIRST_STEP * slope / np.abs(slope).max()
            state = state if is_first else _direction(-slope, blank, z)[1]
        step /= max(1, np.abs(step).max() / _LONGEST_STEP)
        for _ in range(_HALVINGS):
            tried, its_gradient = at(z + step)
            if tried > value + 1e-4 * step @ slope or step @ slope < tolerance:
                break
            step /= 3
        if not tried > value:
            if is_plain or step @ slope < tolerance:
                break
            state = blank
            continue
        small_gains = (small_gains + 1) * (tried - value < tolerance)
        z, value, gradient = z + step, tried, its_gradient
    else:
        return Top((1 + np.sin(z)) / 2, value, False), gradient
    return Top((1 + np.sin(z)) / 2, value, True), gradient


def ascend(height: Height, start: Shares, steps: int, tolerance: float) -> Top:
    """It has converged if it ran out of gains above `tolerance` before it ran out of `steps`."""
    top, gradient = _climb(height, start, steps, tolerance)
    for _ in range(_RESTARTS):  # An edge is level in z, even where the way up leads back inside.
        inward = np.where(top.shares < _INSET, gradient, 0) - np.where(top.shares > 1 - _INSET, gradient, 0)
        if not (is_stuck := inward * _INSET > tolerance).any():
            break
        again, its_gradient = _climb(
            height, np.where(is_stuck, np.clip(top.shares, 0.02, 0.98), top.shares), steps, tolerance
        )
        if not again.value > top.value + tolerance:
            break
        top, gradient = again, its_gradient
    edged = np.where(np.abs(top.shares - 0.5) > 0.5 - _EDGE, top.shares.round(), top.shares)
    if (edged != top.shares).any() and (value := height(edged)[0]) > top.value - tolerance:
        return Top(edged, value, top.converged)
    return top
