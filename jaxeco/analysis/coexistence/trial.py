"""Trying to refute a verdict of permanence, by runs from near every boundary.

The test is our own, and uses no derivative. Each set of species is made rare in turn, equally and unequally.
A run refutes if a species is driven through 0, or is still falling when it is far rarer than it began.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.analysis.linear import unsigned
from jaxeco.analysis.long_run import windows
from jaxeco.analysis.long_run.windows import RUNS_AT_ONCE, SAMPLES, Scales
from jaxeco.core.arrays import States
from jaxeco.core.model import Model
from jaxeco.solve.outcome import Solution, Status

_RARE, _UNEQUAL = 1e-6, 1e-3  # of a species' smallest usual size; and a further factor for all but one
_FIRST_LENGTH, _LONGER, _ROUNDS = 64, 8, 3  # in the model's time scale; and how doubtful runs are lengthened
# Of a rare start. A permanent community's troughs are seldom so deep, and do not deepen.
_LOST = np.log(1e-30)
_EMPTY = 1e-3  # of its start, for a species in a run that the solver could not carry past 0


class Outcome(IntEnum):
    """Of several runs, the highest counts."""

    RECOVERED = 0
    FAILED = 1
    UNKNOWN = 2  # A species was rarer than a rare start, but not yet lost.
    LOST = 3


class Trial(NamedTuple):
    outcomes: Int[np.ndarray, " runs"]
    lost: Bool[np.ndarray, "runs species"]


def near_boundaries(
    model: Model, faces: Bool[np.ndarray, "faces species"], rests: States, scales: Scales
) -> States:
    """Beside each state of rest that lacks a species, and where some of those of any other state are rare."""
    can_be_rare, count = unsigned(model), len(model.species)
    rare = _RARE * scales.smallest
    typical = np.where(
        model.initial_state != 0, model.initial_state, np.sqrt(scales.smallest * scales.largest)
    )
    is_whole = (rests != 0).all(1, where=can_be_rare)
    subsets = np.unique(
        np.vstack([~faces, np.eye(count, dtype=bool), np.ones(count, bool)]) & can_be_rare, axis=0
    )
    bases = [
        *(state * ~subset for state in (typical, *rests[is_whole][:2]) for subset in subsets),
        *rests[~is_whole],
    ]
    starts = []
    for state in bases:
        absent = (state == 0) & can_be_rare
        if absent.any():
            starts.append(np.where(absent, rare, state))
        if (absent == can_be_rare).all():  # At the origin, each species in turn is the least rare.
            ratios = np.where(np.eye(count, dtype=bool), 1, _UNEQUAL)[absent]
            starts.extend(np.where(absent, rare * ratios, state))
    return np.unique(np.reshape(starts, (-1, count)), axis=0)


def _driven_through_zero(model: Model, starts: States, run: Solution) -> Bool[np.ndarray, "runs species"]:
    """Of runs that ended early. A logarithm cannot pass 0, so its solver stalls on the way."""
    status, left = np.asarray(run.status)[:, None], np.where(unsigned(model), run.last_state / starts, np.inf)
    is_rarest = left == left.min(1, keepdims=True)
    return np.where(
        status == Status.NEGATIVE, is_rarest, (left < 0) | ((status == Status.STALLED) & (left < _EMPTY))
    )


@np.errstate(all="ignore")
def _judged(model: Model, starts: States, run: Solution, scales: Scales) -> Trial:
    has_ended, is_abundance = np.asarray(run.status) == Status.OK, unsigned(model)
    logs = np.where(np.isnan(run.log_values), -np.inf, run.log_values) - np.log(_RARE * scales.smallest)
    _, second, third, last = (quarter.max(1) for quarter in np.array_split(logs, 4, axis=1))
    is_falling = ((last < third) & (third < second)) | (last == -np.inf)
    lost = (
        np.where(has_ended[:, None], is_falling & (last < _LOST), _driven_through_zero(model, starts, run))
        & is_abundance
    )
    is_rare = ((last < 0) & is_abundance).any(1)
    outcomes = np.select(
        [lost.any(1), ~has_ended, is_rare], [Outcome.LOST, Outcome.FAILED, Outcome.UNKNOWN], Outcome.RECOVERED
    )
    return Trial(outcomes, lost)


def try_starts(
    model: Model, vectors: Float[np.ndarray, "runs numbers"], starts: States, scales: Scales
) -> Trial:
    """A run that is in doubt is made longer."""
    vectors = np.array(vectors)
    vectors[:, model.layout.initial] = starts
    trial = Trial(np.full(len(starts), Outcome.UNKNOWN), np.zeros(starts.shape, bool))
    length = scales.time * (SAMPLES if model.step_length and not model.period else _FIRST_LENGTH)
    for turn in range(_ROUNDS):
        live = np.flatnonzero(trial.outcomes == Outcome.UNKNOWN)
        for rows in (live[first : first + RUNS_AT_ONCE] for first in range(0, live.size, RUNS_AT_ONCE)):
            spacing = length * _LONGER**turn / SAMPLES
            run = windows.watch(
                model, vectors[rows], 0, spacing, windows.search_settings(), ceiling=np.inf * scales.largest
            )
            trial.outcomes[rows], trial.lost[rows] = _judged(model, starts[rows], run, scales)
    return trial
