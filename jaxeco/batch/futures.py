"""The one way in which forecasts, risks and policies run their futures.

A future is one Monte Carlo run, with its own draw of the parameters, of the present state and of chance, as
in a population viability analysis (Morris and Doak 2002). The stepping is in `solve/chance/`.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxeco.batch.workers import map_members
from jaxeco.compiling.padding import with_padding
from jaxeco.core.arrays import Integer, Numbers, Times, Vectors
from jaxeco.core.drivers import Curve
from jaxeco.core.model import Model
from jaxeco.solve.chance.environment import Environment
from jaxeco.solve.chance.runs import Course, Position, run_course
from jaxeco.solve.levels import Levels, Lookout
from jaxeco.solve.settings import Settings
from jaxeco.solve.stiffness import Rows, runs_with_fallback

Kept = TypeVar("Kept")

# Futures that a worker holds at once. A map's are cheap, so it takes many to outweigh the cost of a call.
_MAP_CHUNK, _CONTINUOUS_CHUNK = 2048, 64


class Futures(NamedTuple):
    """What differs between futures: the parameters, the present and chance. Each part has a row for each."""

    vectors: Vectors
    environments: Environment | None
    keys: UInt32[Numbers, "*futures 2"]
    pasts: Float[Numbers, "*futures species knots"] | None = None  # at the times of a tabulated history
    positions: Position | None = None  # of particles, which go on from the second of the times

    @property
    def size(self) -> int:
        return len(self.vectors)

    def take(self, rows: Int[np.ndarray, " rows"] | slice) -> "Futures":
        return jax.tree.map(itemgetter(rows), self)


class Setting(NamedTuple):
    """What all the futures share."""

    model: Model
    times: Times
    settings: Settings
    lookout: Lookout


def keys_from(rng: np.random.Generator, count: int) -> UInt32[np.ndarray, "futures 2"]:
    return rng.integers(0, 2**32, (count, 2), dtype=np.uint32)


def copies(tree: Kept, count: int) -> Kept:
    """The same in every future."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def model_in(model: Model, future: Futures) -> Model:
    model = model.with_vector(future.vectors)
    if future.pasts is None or not model.drivers.history:
        return model
    knots = model.drivers.history[0].times
    pasts = tuple(Curve(knots, past) for past in future.pasts)
    return model.with_drivers(history=pasts + model.drivers.history[len(pasts) :])


def course_of(setting: Setting, future: Futures, control_tangents: bool = False) -> Course:
    """One future. It is pure JAX, and needs `control_tangents` if it will be differentiated."""
    model, times, settings, lookout = setting
    model = model_in(model, future)
    return run_course(
        model, times, settings, future.environments, future.keys, lookout, control_tangents, future.positions
    )


class Prospect(NamedTuple):
    """Futures that are ready to run. Their levels are watched, and their stocks may run out, `since` then."""

    model: Model
    times: Times
    settings: Settings
    since: float
    futures: Futures

    def run(
        self,
        keep: Callable[[Setting, Futures], tuple[Integer, Kept]],
        levels: Levels,
        chunk: int | None = None,
    ) -> Kept:
        """What `keep` returns of each future after its status. The times are filled out by repeats."""
        model, times = with_padding(self.model, self.times)
        is_map = model.step_length is not None
        chunk_size = chunk or (_MAP_CHUNK if is_map else _CONTINUOUS_CHUNK)

        def run(settings: Settings, rows: Rows) -> tuple[Integer, Kept]:
            setting = Setting(model, times, settings, Lookout(levels, np.float64(self.since)))
            futures = self.futures if rows.size == self.futures.size else self.futures.take(rows)
            return map_members(keep, setting, futures, chunk=chunk_size, in_step=is_map)

        if self.futures.positions is not None:  # A particle's past is that of its own solver.
            return run(self.settings, np.arange(self.futures.size))[1]
        return runs_with_fallback(run, itemgetter(0), model, self.settings, self.futures.size)[1]
