"""Where the theory of permanence does not apply: a constant removal, a floor, or a rate with no derivative.

Invasion rates tell what happens near a boundary only if it is smooth, and never crossed (Hofbauer and
Schreiber 2022). The tests are our own. They look at the model's function where species are all but absent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxeco.analysis.linear import FLOOR, TRACE, initial_scale, linearise, names_of, present_in, unsigned
from jaxeco.core.arrays import SpeciesMask, SpeciesSizes, States, Vectors
from jaxeco.core.errors import listing
from jaxeco.core.model import Model
from jaxeco.core.switching import switches_of

_RARE = 1e-60  # an absent species
_RATIO = 1e20  # how much rarer, and how much commoner, the other absent ones are made
_NEGLIGIBLE = 1e-10  # as a share of a size or a rate: more than those rare species can add
_SAME_RATE = 1e-6  # relative to the largest rate there; well above rounding
_SCATTERED, _DECADES = 32, 3  # states of the other species at which a floor may bind, and their spread
_LADDER = np.geomspace(1e-14, 1, 57)  # of a species' size, on which its floor is placed to a factor of 1.8


class Breaches(NamedTuple):
    """Of the theory's assumptions."""

    removed: SpeciesMask  # whose loss does not slow as they become rare
    floors: SpeciesSizes  # NaN for a species with none
    rough: SpeciesMask  # whose rate, when rare, depends on their ratio to other rare ones

    def reasons(self, model: Model) -> list[str]:
        texts = (
            (self.removed, "{} is taken at a constant rate, however rare"),
            (~np.isnan(self.floors), "{} is held up by a floor"),
            (
                self.rough,
                "the rate of {} has no derivative where several species are absent, as at the origin",
            ),
        )
        return [text.format(listing(names_of(model, whose))) for whose, text in texts if whose.any()]

    def are_on_a_floor(self, lowest: Float[np.ndarray, "*rows species"]) -> Bool[np.ndarray, "*rows"]:
        return np.asarray(((lowest > 0) & (lowest <= self.floors)).any(-1))


def _with_each(
    model: Model, states: States, own: float | States
) -> Float[np.ndarray, "rows species species"]:
    """For each state and each species, the state with that species at `own`."""
    is_own = np.diag(unsigned(model))
    return np.where(is_own, np.broadcast_to(own, states.shape)[:, None], states[:, None])


def _own_terms(
    model: Model, vector: Vectors, tried: Float[np.ndarray, "rows species species"]
) -> tuple[States, Float[np.ndarray, "rows species species"]]:
    """The value and the row of the Jacobian for each species, at its own version of each state."""
    count = len(model.species)
    found = linearise(model, vector, tried.reshape(-1, count))
    jacobians = found.jacobians.sum(1).reshape(-1, count, count, count)
    return np.einsum("pii->pi", found.values.reshape(tried.shape)), np.einsum("piij->pij", jacobians)


def _removed(model: Model, vector: Vectors, states: States) -> SpeciesMask:
    lifted = np.where(present_in(model, states), states, FLOOR)
    values, _ = _own_terms(model, vector, _with_each(model, lifted, FLOOR))
    events = model.with_vector(vector).timed_events
    by_events = events is not None and (np.asarray(events.add) < 0).any(0)
    return np.asarray(((values < -TRACE).any(0) | by_events) & unsigned(model))


def _floors(model: Model, vector: Vectors, sizes: SpeciesSizes) -> SpeciesSizes:
    """Under a floor, a species' own abundance stops mattering to its rate, though it matters above."""
    floors, count = np.full(len(model.species), np.nan), len(model.species)
    if not switches_of(model.spec):
        return floors
    others = sizes * 10 ** np.random.default_rng(0).uniform(-_DECADES, _DECADES, (_SCATTERED, count))
    rungs = np.tile(_LADDER, _SCATTERED)[:, None] * sizes
    values, rows = _own_terms(model, vector, _with_each(model, others.repeat(_LADDER.size, 0), rungs))
    shape = (_SCATTERED, _LADDER.size, count)
    values, is_flat = values.reshape(shape), (np.einsum("pii->pi", rows) == 0).reshape(shape)
    is_constant = ~rows.reshape(*shape, count)[:, 0].any(-1)
    is_held = (values[:, 0] > 0) & is_constant if model.step_length else values[:, 0] >= 0
    binds = is_flat[:, 0] & ~is_flat.all(1) & is_held & unsigned(model)
    for i in np.flatnonzero(binds.any(0)):
        # A map returns its floor. In continuous time it is where the rate first answers to the abundance.
        levels = (
            values[:, 0, i] * (1 + 1e-6)
            if model.step_length
            else sizes[i] * _LADDER[is_flat[..., i].argmin(1)]
        )
        floors[i] = levels[binds[:, i]].min()
    return floors


def _rough(model: Model, vector: Vectors, states: States) -> SpeciesMask:
    absent = ~present_in(model, states)
    rates = []
    for others in (_RARE / _RATIO, _RARE * _RATIO):
        _, rows = _own_terms(model, vector, _with_each(model, np.where(absent, others, states), _RARE))
        rates.append(np.where(absent, np.einsum("pii->pi", rows), 0))
    with np.errstate(invalid="ignore"):
        is_same = np.abs(rates[0] - rates[1]) <= _SAME_RATE * np.abs(rates).max((0, 2))[:, None] + _NEGLIGIBLE
    return np.asarray(~is_same.all(0))


def breaches(
    model: Model, vectors: Float[np.ndarray, "draws numbers"], states: States, sizes: SpeciesSizes
) -> Breaches:
    """In any of a few draws. `states` are of rest, and `sizes` the largest that the species have."""
    origin = np.where(unsigned(model), 0, initial_scale(model))
    boundary = np.vstack([origin, states])
    if (np.array(model.spec.vanishing) | ~unsigned(model)).all():
        can_all_vanish = True
    else:
        inflows = linearise(model, vectors[0], np.where(unsigned(model), FLOOR, origin)[None]).values[0]
        can_all_vanish = bool((inflows <= _NEGLIGIBLE * sizes)[unsigned(model)].all())
    removed = [_removed(model, vector, np.vstack([boundary, model.initial_state])) for vector in vectors]
    rough = [
        _rough(model, vector, boundary if can_all_vanish else states)
        for vector in vectors
        if can_all_vanish or len(states)
    ]
    floors = np.fmax.reduce([_floors(model, vector, sizes) for vector in vectors])
    return Breaches(np.any(removed, axis=0), floors, np.any([0 * origin, *rough], axis=0))
