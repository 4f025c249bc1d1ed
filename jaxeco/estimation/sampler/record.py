"""What a posterior keeps of its sampler's run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.core.arrays import Curvature
from jaxeco.estimation.search.optima import Peak


class Chains(NamedTuple):
    """What the sampler produced. `values` is (chain, draw, parameter), and each of `stats` (chain, draw)."""

    names: Sequence[str]
    values: Float[np.ndarray, "chains draws parameters"]
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]
    priors: dict[str, str]
    plan: dict[str, float]
    starts: int
    reached: int
    information: Curvature  # of the data alone, at the mode
    peaks: Sequence[Peak] = ()
    timed_out: bool = False
    # For each name: its transform, and the centre and precision of its default prior (0 if it has another).
    defaults: Sequence[Sequence[float]] = ()
    missed: Sequence[tuple[float, str]] = ()  # the share and the place of each mode that no chain visited
