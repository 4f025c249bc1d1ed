"""The profile of any function of the parameters, without solving it for one of them.

A quadratic penalty pulls the function towards a target (Wu and Neale 2012). Wherever the refit then ends, it
is the best point with that value of the function, and so lies on the profile exactly.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.compiling.jit import Program
from jaxeco.core.arrays import Curvature, Estimates, Free, Scalar, ScalarLike
from jaxeco.estimation.estimator import Estimator
from jaxeco.estimation.profiles.noisy import deviance_of
from jaxeco.estimation.profiles.result import Profile, Side, profile_from_sides
from jaxeco.estimation.wald import Wald
from jaxeco.study.assessment import MonteCarlo
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.parameters.transform import Transform
from jaxeco.study.side_terms import OfEstimates, Read, SideTerm, Square, around

_STIFFNESS = 25.0  # times the function's own precision; a refit then comes within 4% of its target
_MOST_POINTS = 60  # on a side; about four reach the cutoff if the likelihood is normal
_RISE, _LONGEST_RISE = 0.3, 0.35  # as shares of the root of the cutoff, as in `smooth.py`
_ROUGH_RISE = 0.6  # and by particles, whose noise would hide less
_SHORTEST_STEP = 1e-4  # standard errors; a crossing that is still not resolved is a cliff
_FAR = 1e4  # a factor, or standard errors, beyond which a side is called open
_STALLED = 50  # standard errors by which the target leads a function that has reached its own limit
_UNKNOWN_ERROR = 0.3  # of the function's size, where the curvature gives none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pull(SideTerm):
    function: OfEstimates
    target: ScalarLike
    precision: ScalarLike
    is_log: bool = field(metadata={"static": True})

    def on_scale(self, value: Scalar) -> Scalar:
        return jnp.log(value) if self.is_log else value

    def log(self, values: Estimates) -> Scalar:
        miss = self.on_scale(self.function(values)) - self.target
        return jnp.where(jnp.isfinite(miss), -self.precision / 2 * miss**2, -jnp.inf)

    def quadratic(self, values: Estimates, slopes: Free) -> tuple[Read, Square]:
        function, read = around(self.function, values)
        gradient = jax.jacfwd(lambda read: self.on_scale(function(read)))(read) * slopes
        miss = self.on_scale(function(read)) - self.target
        return -gradient * self.precision * miss, jnp.outer(gradient, gradient) * self.precision


@Program
def with_gradient(function: OfEstimates, values: Estimates) -> tuple[Scalar, Estimates]:
    of_read, read = around(function, values)
    value = of_read(read)
    return value, jnp.zeros((*value.shape, values.size)).at[..., function.where].set(
        jax.jacfwd(of_read)(read)
    )


class DerivedProfiler:
    """It moves on the log scale if `is_log`. `error` is the function's standard error, or NaN."""

    def __init__(
        self, estimator: Estimator, wald: Wald, function: OfEstimates, error: float, is_log: bool, seed: int
    ) -> None:
        self._estimator, self._wald, self._function, self._is_log = estimator, wald, function, is_log
        self._packed, self._rng = wald.study.packed, np.random.default_rng([seed, 4])
        self._scale = Transform(np.array(0.0 if is_log else -np.inf), np.array(np.inf), np.array(1.0))
        size = abs(float(with_gradient(function, self._packed.transform.values(wald.optimum.free))[0]))
        error = error if error > 0 else _UNKNOWN_ERROR * (size or 1)
        self._error = min(error / size, 1.0) if is_log else error
        self._top = self._refit(wald.optimum.free, self._place(wald.optimum.free))[2]

    def _place(self, free: Free) -> float:
        value = with_gradient(self._function, self._packed.transform.values(free))[0]
        return float(self._scale.free(np.asarray(value)))

    def _refit(self, start: Free, target: float) -> tuple[Free, float, MonteCarlo]:
        """Where it ends, the function's place there, and the log posterior without the pull."""
        packed, precision = self._packed, _STIFFNESS / self._error**2
        pull = _Pull(self._function, np.float64(target), np.float64(precision), self._is_log)
        values, slopes, _ = packed.transform.expand(start)
        value, gradient = with_gradient(self._function, values)
        gradient = np.asarray(gradient * slopes / (value if self._is_log else 1))

        def information() -> Curvature:
            return dense(self._wald.optimum.information) + precision * np.outer(gradient, gradient)

        free, height = self._estimator.highest_near(
            packed.with_side_term(pull), start, information, self._rng, True
        )
        place = self._place(free)
        return free, place, MonteCarlo(height + precision / 2 * (place - target) ** 2, height.error)

    def _side(self, origin: Free, sign: int, cutoff: float) -> Side:
        root, first = np.sqrt(cutoff), self._place(origin)
        rise = root * (_ROUGH_RISE if self._top.error else _RISE)
        inside, place, target, reached = origin, first, first, 0.0
        step, points = rise * self._error, []
        for _ in range(_MOST_POINTS):
            free, new, found = self._refit(inside, target + sign * step)
            deviance, error = deviance_of(self._top, found)
            height = np.sqrt(max(deviance - error, 0)) if np.isfinite(deviance + error) else np.inf
            if height > root and height - reached > (root if error else _LONGEST_RISE * root):
                if step > _SHORTEST_STEP * self._error:
                    step /= 3
                    continue
                if np.isinf(height):
                    break
            points.append((new, deviance, error))
            if height > root:
                return Side(points, place + (new - place) * (root - reached) / (height - reached))
            if abs(new - first) > (np.log(_FAR) if self._is_log else _FAR * self._error):
                return Side(points, sign * np.inf)
            if sign * (target - new) > _STALLED * self._error:
                return Side(points, new)
            wanted = rise if error else min(rise, 1.05 * (root - height) + 0.02)
            target, growth = target + sign * step, min(wanted / max(height - reached, 1e-3), 2)
            inside, place, reached, step = free, new, height, step * growth
        return Side(points, np.nan)

    def profile(self, cutoff: float, level: float) -> Profile:
        """Each side goes on from any rival optimum that lies further out."""
        best, sides = self._wald.optimum.free, []
        rivals = [] if self._top.error else [peak.free(self._packed) for peak in self._wald.rivals(level)]
        for sign in (-1, 1):
            side = self._side(best, sign, cutoff)
            for rival in (free for free in rivals if sign * (self._place(free) - self._place(best)) > 0):
                side = side.joined(self._side(rival, sign, cutoff), sign)
            sides.append(side)
        return profile_from_sides(self._scale, self._place(best), *sides)
