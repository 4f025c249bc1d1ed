"""The equilibrium that a run tends to, found without trying every subset of the species.

The scheme is our own. A run says who is left, and Newton's method makes that state exact. The answer stands
once it is stable against all the species, absent ones too, and the run has come near it. Until then the run
is made longer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.analysis.equilibria import newton
from jaxeco.analysis.equilibria.spectra import spectrum_of
from jaxeco.analysis.linear import (
    FLOOR,
    Jacobians,
    delays_of,
    initial_scale,
    jacobians_at,
    linearise,
    present_in,
    unsigned,
)
from jaxeco.batch.runs import run_vectors
from jaxeco.core.arrays import States
from jaxeco.core.model import Model
from jaxeco.solve.settings import Settings

Vectors = Float[np.ndarray, "rows numbers"]
_FIRST_LENGTH, _LONGER, _ROUNDS = 30.0, 5.0, 7  # in the model's quickest time scale
_TIMES = 64  # at which the second half of a run is read
_RETURNS = 12.0  # return times, after which a run is as near as it will come
_NEAR = 0.02  # of a species' size; or of its largest, for one that is dying out
_DYING = (1e-3, 1e-9, 0.3)  # of its largest, under which a species that still falls is tried as absent
_MOST_MAP_STEPS = 10**7


class Settled(NamedTuple):
    states: States  # NaN where no equilibrium was found
    growth: Float[np.ndarray, " rows"]  # of a small disturbance
    is_stable: Bool[np.ndarray, " rows"]
    is_reached: Bool[np.ndarray, " rows"]  # whether the run settles there


def _time_scale(model: Model) -> float:
    if model.step_length is not None:
        return model.step_length
    sizes = initial_scale(model)
    values, jacobians, _ = linearise(model, model.vector, sizes[None])
    rates = np.abs([*np.diagonal(jacobians[0].sum(0)), *(values[0] / sizes)])
    pace = np.median(rates[np.isfinite(rates) & (rates > 0)]) if (rates > 0).any() else 1.0
    return max(1 / float(pace), float(np.max(model.delay_values, initial=0)))


def _judged(
    model: Model, vectors: Vectors, states: States
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    growth, is_stable = np.full(len(states), np.inf), np.zeros(len(states), bool)
    if (rows := np.flatnonzero(np.isfinite(states).all(1))).size:
        jacobians: Jacobians = jacobians_at(model, vectors[rows], states[rows])[0]
        found = spectrum_of(jacobians, delays_of(model, vectors[rows]), model.step_length is not None)
        growth[rows], is_stable[rows] = found.growth, found.stability == "stable"
    return growth, is_stable


def _from_runs(model: Model, vectors: Vectors, runs: Float[np.ndarray, "rows times species"]) -> Settled:
    """Where a run cycles, its mean leads to the equilibrium that it goes around."""
    peak, late = np.abs(runs).max(1) + FLOOR, runs[:, 1:]
    before, after = (half.mean(1) for half in np.split(late, 2, axis=1))
    is_falling = unsigned(model) & (after < before)
    best = Settled(np.full(after.shape, np.nan), np.full(len(runs), np.inf), *np.zeros((2, len(runs)), bool))
    for share in _DYING:
        if not (rows := np.flatnonzero(~best.is_reached & np.isfinite(after).all(1))).size:
            break
        is_gone = (is_falling & (after < share * peak)) | (unsigned(model) & (after < FLOOR))
        states = newton.solve(model, vectors[rows], np.where(is_gone, 0, after)[rows], initial_scale(model))
        growth, is_stable = _judged(model, vectors[rows], states)
        sizes = np.where(present_in(model, states) & unsigned(model), states, peak[rows])
        is_near = (np.abs(late[rows, -_TIMES // 4 :] - states[:, None]) <= _NEAR * sizes[:, None]).all((1, 2))
        is_better = (is_stable & is_near) | (np.isinf(best.growth[rows]) & (growth < np.inf))
        for whole, part in zip(best, (states, growth, is_stable, is_stable & is_near), strict=True):
            whole[rows[is_better]] = part[is_better]
    return best


def settle(model: Model, vectors: Vectors) -> Settled:
    """From the initial state of each row."""
    step, length = model.step_length, _FIRST_LENGTH * _time_scale(model)
    found = _from_runs(model, vectors, np.full((len(vectors), 1 + _TIMES, len(model.species)), np.nan))
    rows, strikes = np.arange(len(vectors)), np.zeros(len(vectors), int)
    for _ in range(_ROUNDS):
        times = np.append(0, np.linspace(length / 2, length, _TIMES))
        if step is not None:  # Steps in a row, since others might skip a short cycle.
            times = step * np.append(0, min(round(length / step), _MOST_MAP_STEPS) + np.arange(_TIMES))
        runs = run_vectors(model, vectors[rows], times, Settings())
        now = _from_runs(model, vectors[rows], runs)
        is_same = np.isclose(now.states, found.states[rows], 1e-6, 0).all(1)
        # A run that keeps away from one equilibrium, for long enough to have reached it, is not going there.
        has_had_time = ~now.is_stable | (-now.growth * length / (step or 1) > _RETURNS)
        strikes[rows] = np.where(is_same & has_had_time, strikes[rows] + 1, 0)
        for whole, part in zip(found, now, strict=True):
            whole[rows] = part
        rows = rows[~now.is_reached & (strikes[rows] < 2) & np.isfinite(runs).all((1, 2))]
        if not rows.size:
            break
        length *= _LONGER
    return found
