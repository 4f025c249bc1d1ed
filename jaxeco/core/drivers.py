"""What acts on a model from outside: measured covariates, events, and a tabulated history."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeco.core.arrays import FlagLike, Numbers, NumbersLike, ScalarLike
from jaxeco.core.errors import ModelError
from jaxeco.core.events import Events
from jaxeco.core.names import is_traced

# Up to so many knots, a time is compared with them all at once. With more, bisection is less work.
_FEW_KNOTS = 64
_TIME_SLACK = 1e-9  # the share of a run or a period by which rounding may leave a curve short of it, or long
_SEAM_SLACK = 1e-6  # the share of its largest value by which the ends of a repeating curve may differ


class Curve(NamedTuple):
    """Values at ascending times. A curve with one time is a constant."""

    times: Float[Numbers, " knots"]
    values: Float[Numbers, "knots ..."]

    def at(
        self, t: ScalarLike, *, side: ScalarLike | None = None, stepwise: bool = False
    ) -> Float[Array, "..."]:
        """The value at `t`, on the piece that holds `side` (which settles the value at a knot)."""
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        last = times.shape[0] - 1
        method = "compare_all" if last < _FEW_KNOTS else "scan_unrolled"
        found = jnp.searchsorted(times, t if side is None else side, side="right", method=method)
        i = jnp.clip(found - 1, 0, last)
        if stepwise:
            return values[i]
        j = jnp.minimum(i + 1, last)
        width = times[j] - times[i]
        first = values[i]
        rise = values[j] - values[i]
        share = jnp.clip((t - times[i]) / jnp.where(width > 0, width, 1), 0)
        return first + rise * share

    def covers(self, start: ScalarLike, end: ScalarLike) -> FlagLike:
        """Whether the curve is known from `start` to `end`."""
        first, last = self.times[0], self.times[-1]
        slack = _TIME_SLACK * (end - start)
        return (first == last) | ((first <= start + slack) & (last >= end - slack))

    def repeated(self, shifts: Float[Numbers, " copies"]) -> "Curve":
        """A copy of the curve at each shift in time, one after another."""
        return Curve((shifts[:, None] + self.times).ravel(), jnp.tile(self.values, len(shifts)))


# A covariate or a history as the user gives it: one number, or a pair (times, values).
CurveLike = Curve | NumbersLike | tuple[NumbersLike, NumbersLike]


class Drivers(NamedTuple):
    """A curve (or None until it is given) for each covariate, the events, and a curve for each species."""

    covariates: tuple[Curve | None, ...] = ()
    events: Events | None = None
    history: tuple[Curve, ...] | None = None
    resets: Events | None = None  # that empty a model's tallies; they never repeat with its seasons


def one_season(name: str, curve: Curve, period: float, stepwise: bool) -> Curve | None:
    """The curve without any knot that begins the next period, or None unless it is for one period alone."""
    if len(curve.times) == 1 or is_traced(curve):
        return None
    first = curve.times[0]
    length = curve.times[-1] - first
    if not (0 <= first <= period and length <= period * (1 + _TIME_SLACK)):
        return None
    if length < period * (1 - _TIME_SLACK):
        return curve
    if not stepwise and abs(curve.values[-1] - curve.values[0]) > _SEAM_SLACK * np.abs(curve.values).max():
        raise ModelError(
            f"The covariate {name} is given for one period, which repeats, but it starts at "
            f"{curve.values[0]:g} and ends at {curve.values[-1]:g}. Make them equal, or leave out the last."
        )
    return Curve(curve.times[:-1], curve.values[:-1])


def make_curve(name: str, given: CurveLike) -> Curve:
    """A curve from a number or a pair (times, values). Missing values are interpolated over."""
    if isinstance(given, Curve):
        return given
    if (
        not isinstance(given, tuple | list)
        and getattr(given, "shape", ()) == ()
        and not isinstance(given, str)
    ):
        return Curve(np.zeros(1), jnp.asarray(given).reshape(1) * 1.0)
    try:
        times, values = (np.asarray(part, dtype=float) for part in cast(Iterable[NumbersLike], given))
    except (TypeError, ValueError):
        raise ModelError(f"Give {name} as a number or as a pair (times, values).") from None
    if times.ndim != 1 or times.shape != values.shape:
        raise ModelError(f"{name} has {times.size} times and {values.size} values. Give one value a time.")
    known = np.isfinite(times) & np.isfinite(values)
    if not known.any():
        raise ModelError(f"{name} has no values. Give at least one.")
    knots, which = np.unique(times[known], return_inverse=True)
    return Curve(knots, np.bincount(which, values[known]) / np.bincount(which))
