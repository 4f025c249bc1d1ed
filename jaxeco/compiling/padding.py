"""Arrays filled out to a few standard lengths, so that a few more counts need no new code."""

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import Numbers, Times
from jaxeco.core.drivers import Curve, Drivers
from jaxeco.core.model import Model

_LEAST = 32  # places in all the series together. More would save compiling, and slow the shortest series.


def padded_length(length: int, series: int = 1) -> int:
    """The next of 32, 48, 64, 80, 96, 112, 128, 160 and so on, since even empty places take time.

    Several series start lower, as each pays for its own.
    """
    needed = max(length, _LEAST // series, 2)
    power = 1 << (needed - 1).bit_length()
    # Four lengths to each doubling; up to 64, only two, since a few empty places cost less than compiling.
    step = max(power // 8, min(power // 4, 16), 1)
    return -(-needed // step) * step


def lengthened(
    array: Float[Numbers, "..."], length: int, axis: int = 0, fill: float | None = None
) -> Float[np.ndarray, "..."]:
    """The array filled out along an axis with a value, or with its last entry."""
    if length == array.shape[axis]:
        return np.array(array, dtype=float)
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    given = np.asarray(array, dtype=float)
    return np.pad(given, widths, "edge") if fill is None else np.pad(given, widths, constant_values=fill)


def padded_drivers(drivers: Drivers) -> Drivers:
    """With padding for more readings of each covariate that varies. The curves may be stacked by series."""

    def padded(curve: Curve | None) -> Curve | None:
        if curve is None or (knots := curve.times.shape[-1]) == 1:
            return curve
        length = padded_length(knots)
        return Curve(*(lengthened(part, length, curve.times.ndim - 1) for part in curve))

    return drivers._replace(covariates=tuple(map(padded, drivers.covariates)))


def with_padding(model: Model, times: Times) -> tuple[Model, Times]:
    """A run that repeats its last time."""
    padded = model.with_drivers(covariates=padded_drivers(model.drivers).covariates)
    return padded, lengthened(times, padded_length(len(times)))
