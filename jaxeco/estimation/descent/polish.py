"""The last digits of an optimum, by optax's L-BFGS directions.

The line search backtracks on the function that the descent has already compiled. `optax.lbfgs` would compile
the likelihood again for its own, which costs far more than the few steps that are left to take.

The method is that of Liu and Nocedal (1989).
"""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Free
from jaxeco.estimation.descent.levenberg_marquardt import evaluate
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.descent.steps import FLAT
from jaxeco.estimation.progress import Watch
from jaxeco.study.matrices.axes import Axes, principal_axes
from jaxeco.study.packed import PackedStudy

if TYPE_CHECKING:
    import optax

POLISHED = 1e-9  # log-likelihood left to gain
_BACKTRACKS = 8  # each to a third, after which the step is lost in the solver's error


def whitening(point: Point) -> Axes:
    """From coordinates in which the information is the identity, to free ones."""
    precisions, axes = principal_axes(point.information)
    return axes.stretched((np.maximum(precisions, 0) + FLAT) ** -0.5)


def polish(
    packed: PackedStudy,
    point: Point,
    watch: Watch | None = None,
    iterations: int = 60,
    goal: float = POLISHED,
) -> Point:
    """L-BFGS in coordinates where the information is the identity. It learns the curvature that the
    information leaves out, which matters where residuals are large."""
    if not (np.isfinite(point.value) and point.gain > goal):
        return point
    import optax

    whiten = whitening(point)
    optimiser = optax.scale_by_lbfgs(scale_init_precond=False)
    position = np.zeros_like(point.free)
    state = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(optimiser.init, position)
    )
    for _ in range(iterations):
        if not point.gain > goal or (watch and watch.must_stop()):
            break
        gradient = whiten.projections(point.gradient)
        direction, state = _lbfgs_direction(gradient, state, position)
        step = -np.asarray(direction) if np.asarray(direction) @ gradient > 0 else -gradient
        step /= max(1, np.abs(whiten.combined(step)).max())
        for _ in range(_BACKTRACKS):
            tried = evaluate(packed, point.free + whiten.combined(step))
            if tried.value < point.value:
                break
            step /= 3
        else:
            break
        point, position = tried, position + step
    return point


@Program
def _lbfgs_direction(
    gradient: Free, state: "optax.OptState", position: Free
) -> tuple[Free, "optax.OptState"]:
    import optax

    return optax.scale_by_lbfgs(scale_init_precond=False).update(gradient, state, position)
