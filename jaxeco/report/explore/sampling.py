"""A run at enough times to be drawn truly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.core.errors import SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.solve.simulate import simulate
from jaxeco.solve.trajectory import Trajectory

POINTS, _MORE_POINTS = 1000, 16_000  # There are only two sizes, so that no slider needs new code.
# A curve is rough if more than the first share of its points lie off their neighbours' line by the second
# share of its range. A sine wave is, with fewer than about 16 points to a cycle.
_MANY, _FAR = 0.01, 0.04
_FLAT = 1e-4  # a relative range that is the solver's error, and no movement


class Drawn(NamedTuple):
    times: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "points species"]
    failure: str = ""
    is_scattered: bool = False  # if the points are too far apart to be joined


def _until_it_fails(model: Model, times: Float[np.ndarray, " points"]) -> Drawn:
    try:
        return Drawn(times, np.asarray(simulate(model, times).values))
    except SolveError as error:
        if not isinstance(error.partial, Trajectory):
            raise
        values = np.asarray(error.partial.values)
        is_good = np.logical_and.accumulate(np.isfinite(values).all(1))
        return Drawn(times[is_good], values[is_good], str(error))


def _uneven_shares(count: int) -> Float[np.ndarray, " points"]:
    """From 0 to 1. At even times a fast cycle would pass for a slow one; at these it looks rough."""
    shifts = np.pad(np.random.default_rng(0).uniform(-0.45, 0.45, count - 2), 1)
    return (np.arange(count) + shifts) / (count - 1)


def _is_rough(drawn: Drawn) -> bool:
    """On either scale, since a narrow peak that few times hit is broad in its logarithm."""
    times, values = drawn.times, drawn.values
    if len(times) < 3:
        return False
    values = values[:, np.ptp(values, axis=0) > _FLAT * np.abs(values).max(0)]
    curves = np.hstack([values, np.log(values[:, (values > 0).all(0)])])
    along = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None]
    off = curves[1:-1] - (1 - along) * curves[:-2] - along * curves[2:]
    return bool(((np.abs(off) > _FAR * np.ptp(curves, axis=0)).mean(0) > _MANY).any())


def _sampled(model: Model, start: float, length: float) -> Drawn:
    if step := model.step_length:
        steps = round(length / step)
        run = _until_it_fails(model, start + step * np.minimum(np.arange(POINTS), steps))
        return run._replace(times=run.times[: steps + 1], values=run.values[: steps + 1])
    for count in (POINTS, _MORE_POINTS):
        if not _is_rough(run := _until_it_fails(model, start + length * _uneven_shares(count))):
            return run
    return run._replace(is_scattered=True)


def drawn_run(model: Model, start: float, length: float) -> Drawn:
    """The part before any failure, which becomes a warning."""
    run = _sampled(model, start, length)
    if run.failure:
        warn_of([run.failure])
    if run.is_scattered:
        warn_of(
            [
                f"This run moves too fast to be drawn as a line, so {len(run.times):,} points of it are "
                "shown. Shorten it to see its cycles."
            ]
        )
    return run
