"""The equilibria of many draws as rows of one table. Several with the same species each get their own."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.checks.prediction import tails
from jaxeco.core.model import Model

if TYPE_CHECKING:
    from jaxeco.analysis.coexistence.assumptions import Breaches
    from jaxeco.analysis.coexistence.rest import Rest

# Added to a distance in log abundance, so that a stable state is matched to a stable one if it can be.
_UNLIKE = 1e3
FLOOR, BOUNDARY = "floor", "boundary"


def _matched(own: "Rest") -> Int[np.ndarray, " rows"]:
    """For the equilibria on one face, the row of the table to which each belongs.

    In the draws that have the most, they are taken in order of size. Each other draw's are matched to those.
    """
    counts = np.bincount(own.owners)
    rows, most = np.zeros(len(own.owners), int), counts.max()
    if most == 1:
        return rows
    from scipy.optimize import linear_sum_assignment

    scale = np.abs(own.states).max(0)
    places = np.arcsinh(1e6 * own.states / np.where(scale > 0, scale, 1))  # a logarithm that allows a sign
    by_owner = np.argsort(own.owners, stable=True)
    full = by_owner[counts[own.owners[by_owner]] == most].reshape(-1, most)
    widest = np.median(np.ptp(places[full], axis=1), axis=0).argmax()
    full = np.take_along_axis(full, np.argsort(places[full, widest], axis=1), 1)
    rows[full] = np.arange(most)
    centres, are_saddles = np.median(places[full], axis=0), _is_saddle(own)[full].mean(0) > 0.5
    for owner in np.flatnonzero((counts > 0) & (counts < most)):
        mine = np.flatnonzero(own.owners == owner)
        is_unlike = _is_saddle(own.take(mine))[:, None] != are_saddles
        costs = np.abs(places[mine, None] - centres).sum(2) + _UNLIKE * is_unlike
        rows[mine] = linear_sum_assignment(costs)[1]
    return rows


def _is_saddle(rest: "Rest") -> Bool[np.ndarray, " rows"]:
    """Whether its own species leave it without oscillating, to one side or the other."""
    return ~rest.holds & ~rest.rings


def _band(values: Float[np.ndarray, "draws ..."], level: float) -> Float[np.ndarray, "3 ..."]:
    low, high = tails(level)
    return np.quantile(
        values, [low, 0.5, high], axis=0, method="linear" if np.isfinite(values).all() else "nearest"
    )


def _row(model: Model, own: "Rest", draws: int, level: float) -> dict[str, Any]:
    from jaxeco.analysis.linear import names_of

    growth = _band(np.where(np.abs(own.growth) <= own.tolerance, 0, own.growth), level)
    is_returning = growth < 0
    return_time = np.where(
        is_returning, -(model.step_length or 1) / np.where(is_returning, growth, -1), np.inf
    )
    return {
        "present": list(names_of(model, own.faces[0])),
        "feasible": len(own.owners) / draws,
        "stable": float((own.growth < -own.tolerance).sum() / draws),
        "neutral": float((np.abs(own.growth) <= own.tolerance).sum() / draws),
        "state": dict(zip(model.species, _band(own.states, level).T.tolist(), strict=True)),
        "eigenvalue": (np.exp(growth) if model.step_length else growth).tolist(),
        "return_time": return_time.tolist(),
    }


def state_rows(
    model: Model, rest: "Rest", breaches: "Breaches", draws: int, level: float
) -> Iterator[dict[str, Any]]:
    """Each has a `role`: a species is on its floor, it lies on the boundary between two fates, or neither."""
    from jaxeco.analysis.equilibria.root_search import ordered

    stable_states = rest.stable_counts(draws)
    for face in ordered(rest.faces):
        on_face = rest.take((rest.faces == face).all(1))
        matched = _matched(on_face)
        for own in (on_face.take(matched == row) for row in np.unique(matched)):
            has_others = np.isin(own.owners, on_face.owners[on_face.holds]) | (stable_states[own.owners] > 1)
            divides = _is_saddle(own) & has_others & ~(own.rates > own.tolerance[:, None]).any(1)
            is_on_floor = breaches.are_on_a_floor(own.highest).mean() > 0.5
            role = FLOOR if is_on_floor else BOUNDARY if divides.mean() > 0.5 else ""
            yield _row(model, own, draws, level) | {"role": role}
