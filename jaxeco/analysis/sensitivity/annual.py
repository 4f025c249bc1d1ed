"""The derivatives of an annual cycle by every parameter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.periodic.cycle import extent_of, finely, steps_in
from jaxeco.analysis.periodic.family import Family, Solved, along_path, solve_bordered
from jaxeco.analysis.periodic.orbit import HostVector

_STEP = 1e-3


class AnnualSlopes(NamedTuple):
    start: Float[np.ndarray, "species parameters"]  # of the state at the start of the year
    mean: Float[np.ndarray, "species parameters"]
    growth: Float[np.ndarray, " parameters"]


def _of_start(cycle: Solved, direction: HostVector) -> Float[np.ndarray, " species"]:
    """By the implicit function theorem."""
    scheme, orbit = cycle.scheme, cycle.orbit
    found = scheme.linearise(orbit, direction)
    rows = np.stack([Family.fixed(scheme, orbit.vector).phase_row(orbit, found), along_path(orbit)])
    nodes = solve_bordered(found, rows, along_path(orbit)[:, None])[:-2].reshape(orbit.nodes.shape)
    # Where the last node ends the year, it is the one before any event at its start.
    node = -1 if scheme.phases(orbit.mesh)[-1] > 1 - 1e-12 else 0
    slopes = np.zeros(len(scheme.face))
    slopes[scheme.face] = (
        nodes[node] * scheme.chart.sizes(scheme.chart.decode(orbit.nodes[node]))[scheme.face]
    )
    return slopes


def _mean_and_growth(cycle: Solved, vector: HostVector) -> Float[np.ndarray, " species+1"]:
    scheme, period = cycle.scheme, cycle.orbit.period
    guess = scheme.laid_on_mesh(vector, period, cycle.found.waveform)
    moved = finely(Family.fixed(scheme, vector).held_at(guess, 0.0, patient=True))
    return np.append(extent_of(moved).mean, moved.multipliers.growth / steps_in(scheme, period))


def annual_slopes(cycle: Solved) -> AnnualSlopes:
    """Those of the mean and the growth are central differences. Raises `UnsolvedError`."""
    model, vector = cycle.scheme.model, cycle.orbit.vector
    starts, others = [], []
    for slot in range(len(vector) - len(model.species)):
        unit, size = np.eye(len(vector))[slot], abs(vector[slot]) or 1e-2
        low, high = (np.clip(vector + way * _STEP * size * unit, *model.spec.limits) for way in (-1, 1))
        starts.append(_of_start(cycle, size * unit) / size)
        others.append(
            (_mean_and_growth(cycle, high) - _mean_and_growth(cycle, low)) / ((high - low)[slot] or 1)
        )
    differences = np.reshape(others, (-1, len(model.species) + 1)).T
    return AnnualSlopes(np.reshape(starts, (-1, len(model.species))).T, differences[:-1], differences[-1])
