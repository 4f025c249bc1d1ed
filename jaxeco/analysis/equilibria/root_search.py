"""Finding every equilibrium without a guess: each set of species that can stand alone, from many starts.

The search is our own: Newton's method (`newton.py`) from random starts on each face of the non-negative
orthant, in rounds that end when no new root appears. It cannot prove that it has found them all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxeco.analysis.equilibria import newton
from jaxeco.analysis.equilibria.spectra import find_blocks
from jaxeco.analysis.linear import FLOOR, TRACE, initial_scale, linearise, present_in, unsigned, year_times
from jaxeco.core.arrays import TINY, SpeciesMask, SpeciesSizes, States, Vector, Vectors
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model

MOST_FACES = 2**10  # those of ten species; the work doubles with each one more
MOST_FOLLOWED_FACES = 2**6  # where each needs runs or continuation, and not only its roots
_MOST_ELEMENTS = 40  # of a model with arrays; even patches that all share one face have too many roots
_MOST_ON_A_FACE = 200  # distinct roots kept, which ends the search of a model with endless ones
_MOST_ROUNDS = 4  # of further starts about the roots found so far
_STARTS_AT_ONCE = 2**15  # in one batch, which bounds the memory of their Jacobians

_SEASONS = 512  # times of year at which a flow is looked for; more than one a day
_ITSELF_RARE, _EVER_RARER = 1e-30, (1e-100, 1e-140)  # Their squares do not underflow.
_UNSETTLED = 1e-4  # a relative change of a rate between those two, which a power over 0.04 would not make
_SWITCHED_ON = 1e-3  # stands for a parameter that is 0, so that the links which it governs show
_SAME_ROOT = 2e-6  # relative distance; well above the last step of Newton's method
_SAME_SIGNED = 1e-8  # the same for a signed state near 0, as a share of its scale
_FAR_OUT = 1e9  # times the initial scale, beyond which a root that is not simple is put down to rounding
_HINTED = 0.25  # the share of first starts whose sizes come from the parameters' values
_FEWEST_STARTS = 16  # on a face in a round, however many faces share the effort
_MOST_STARTS = 192  # on a face in a round; more would mostly find the same roots again


class TooManyFacesError(ModelError):
    """A model's sets of species cannot all be tried."""


class Roots(NamedTuple):
    """Equilibria of several versions of a model: the row of `vectors` that each belongs to, and its state."""

    owners: Int[np.ndarray, " rows"]
    states: States
    # Above 0 if the root is not simple; all such roots of a face count as one.
    freedom: Int[np.ndarray, " rows"]

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> "Roots":
        return Roots(*(part[rows] for part in self))


def closed(
    model: Model, vector: Vector, faces: Bool[np.ndarray, "faces species"]
) -> Bool[np.ndarray, "faces species"]:
    """The faces, with every species added that those present produce or that immigrates."""
    if (events := model.with_vector(vector).timed_events) is not None:
        faces = faces | (np.asarray(events.add) > 0).any(0)
    if all(model.spec.vanishing):
        return faces
    state = initial_scale(model) * np.linspace(0.7, 1.3, len(model.species))
    # A flow may stop beyond a threshold, or where the signed states are 0.
    states = [*(state * size for size in (1, 1e-3, 1e-6, 1e3, 1e6)), np.where(unsigned(model), state, FLOOR)]
    times = year_times(model, _SEASONS)
    while True:
        trials = np.concatenate([np.where(faces, one, FLOOR) for one in states])
        each_season = trials.repeat(times.size, 0)
        values = linearise(model, vector, each_season, times=np.tile(times, len(trials))).values
        flows = ~(np.abs(values) <= TRACE).reshape(len(trials), times.size, -1).all(1)
        wider = faces | (flows.reshape(-1, *faces.shape).all(0) & ~np.array(model.spec.vanishing))
        if (wider == faces).all():
            return faces
        faces = wider


@np.errstate(all="ignore")
def _have_limits(
    model: Model, vector: Vector, faces: Bool[np.ndarray, "faces species"]
) -> Bool[np.ndarray, " faces"]:
    """Whether the model has a meaning on each face. It has none where logarithms of abundances interact.

    As the absent species are made ever rarer, each present one's rate must settle, and no absent one's may
    keep rising.
    """
    count = len(model.species)
    sizes = initial_scale(model) * np.linspace(0.7, 1.3, count)
    rates = []
    for rarity in _EVER_RARER:
        states = np.where(faces[:, None], sizes, np.where(np.eye(count, dtype=bool), _ITSELF_RARE, rarity))
        values = linearise(model, vector, states.reshape(-1, count)).values
        rates.append(np.einsum("fii->fi", values.reshape(states.shape)))
    first, second = rates
    moves = np.abs(second - first) > _UNSETTLED * np.minimum(np.abs(first), np.abs(second)) + (
        TINY if model.step_length else TRACE
    )
    return np.asarray(~(moves & (faces | ((second > first) & (second > 0)))).any(1))


def find_faces(model: Model, vector: Vector) -> Bool[np.ndarray, "distinct species"]:
    """Every set of species that stays as it is, as rows of a mask."""
    count = len(model.species)
    too_many = TooManyFacesError(
        f"The {count} species of {model.name} can be present in too many combinations; the search "
        "of them all stops at 10 species. Find the equilibrium that it tends to with je.resilience."
    )
    if 2 ** int((unsigned(model) & model.spec.vanishing).sum()) > MOST_FACES or (
        model.species.arrays and count > _MOST_ELEMENTS
    ):
        raise too_many
    fresh = closed(model, vector, ~unsigned(model)[None])
    known = {tuple(fresh[0])}
    while len(fresh):
        wider = closed(model, vector, (fresh[:, None] ^ np.diag(unsigned(model))).reshape(-1, count))
        new = set(map(tuple, wider.tolist())) - known
        known |= new
        if len(known) > MOST_FACES:
            raise too_many
        fresh = np.array(sorted(new), dtype=bool).reshape(-1, count)
    faces = ordered(np.array(list(known), dtype=bool))
    return faces[_have_limits(model, vector, faces)]


def ordered(faces: Bool[np.ndarray, "faces species"]) -> Bool[np.ndarray, "distinct species"]:
    """The distinct faces, fewest species first and then in the order of the species."""
    faces = np.unique(faces, axis=0)
    return faces[np.lexsort((*(~faces).T[::-1], faces.sum(1)))]


def rare_groups(model: Model, face: SpeciesMask) -> list[Int[np.ndarray, " _"]]:
    """The species that a face lacks, with the stages that produce one another in one group."""
    staged = ~face & ~np.array(model.spec.vanishing)
    groups = list(np.flatnonzero(~face & ~staged)[:, None])
    if staged.any():
        times = year_times(model, _SEASONS)
        vector = np.where(model.vector == 0, _SWITCHED_ON, model.vector)
        sizes = np.tile([1, 1e-3, 1e3], times.size)[:, None] * initial_scale(model)
        jacobians = linearise(model, vector, np.where(face, sizes, FLOOR), times=times.repeat(3)).jacobians
        links = (np.abs(jacobians) > TRACE)[:, :, staged][..., staged]
        groups += [np.flatnonzero(staged)[block] for block in find_blocks(links * 1.0)]
    return sorted(groups, key=min)


def groups_of(model: Model, owners: Int[np.ndarray, " rows"], states: States) -> Int[np.ndarray, " rows"]:
    """A number for each pair of owner and face."""
    labels = owners
    for byte in np.packbits(present_in(model, states), axis=1).T:
        labels = np.unique(labels * 256 + byte, return_inverse=True)[1]
    return labels


def _distinct(model: Model, roots: Roots, scale: SpeciesSizes) -> Roots:
    groups = 2 * groups_of(model, roots.owners, roots.states) + (roots.freedom > 0)
    left, kept = np.arange(len(groups)), np.zeros(len(groups), bool)
    for _ in range(_MOST_ON_A_FACE):
        if not left.size:
            break
        _, first, which = np.unique(groups[left], return_index=True, return_inverse=True)
        kept[left[first]] = True
        leaders = roots.states[left[first]][which]
        allowed = _SAME_ROOT * np.abs(leaders) + _SAME_SIGNED * scale * ~unsigned(model)
        left = left[(np.abs(roots.states[left] - leaders) > allowed).any(1) & (roots.freedom[left] == 0)]
    return roots.take(kept)


def refine(
    model: Model,
    vectors: Vectors,
    owners: Int[np.ndarray, " rows"],
    starts: States,
    known: Roots | None = None,
) -> Roots:
    """The `known` roots and the new ones that these starts lead to."""
    scale, parts = initial_scale(model), [] if known is None else [known]
    for begin in range(0, max(len(starts), 1), _STARTS_AT_ONCE):
        own = owners[begin : begin + _STARTS_AT_ONCE]
        states = newton.solve(model, vectors[own], starts[begin : begin + _STARTS_AT_ONCE], scale)
        found = np.isfinite(states).all(1)
        own, states = own[found], states[found]
        roots = Roots(own, states, newton.freedom(model, vectors[own], states, scale))
        # Far out, terms that cancel swamp a constant, and two parallel isoclines seem to meet in a line.
        parts.append(roots.take((roots.freedom == 0) | (np.abs(states) < _FAR_OUT * scale).all(1)))
    return _distinct(model, Roots(*map(np.concatenate, zip(*parts, strict=True))), scale)


def typical_sizes(model: Model, roots: Roots) -> SpeciesSizes:
    """Each species' size, from the equilibria where they tell it and from the initial state otherwise."""
    sizes = np.abs(roots.states[roots.freedom == 0])
    guess = initial_scale(model)
    seen = (sizes > 0).any(0)
    told = np.array([np.median(s[s > 0]) if known else 1 for s, known in zip(sizes.T, seen, strict=True)])
    return np.where(seen, told, guess)


def scatter(
    model: Model,
    faces: Bool[np.ndarray, "faces species"],
    centres: Float[np.ndarray, "... centres species"],
    rng: np.random.Generator,
    decades: float = 2.0,
) -> Float[np.ndarray, "faces centres species"]:
    """For each face (row) and centre, a start up to `decades` away. Half keep much closer."""
    shape = (len(faces), *centres.shape[-2:])
    reach = np.where(np.arange(shape[1]) % 4 < 2, decades / 3, decades)[:, None]
    signs = np.where(unsigned(model), 1, rng.choice([-1, 1], shape))
    return faces[:, None] * centres * signs * 10 ** (reach * rng.uniform(-1, 1, shape))


def _first_starts(
    model: Model, faces: Bool[np.ndarray, "faces species"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "faces centres species"]:
    """Starts about the initial state, about 1 and about each parameter's value, over 24 decades."""
    scale = initial_scale(model)
    numbers = np.abs(model.vector[model.vector != 0])
    shifts = 10 ** (12 * rng.uniform(-1, 1, (len(faces), count, 1)) ** 3)
    hints = rng.choice(np.concatenate([numbers, 1 / numbers, [1.0]]), (len(faces), count, len(scale)))
    centres = np.where(rng.random(shifts.shape) < _HINTED, hints, scale * shifts)
    starts = scatter(model, faces, centres, rng)
    starts[:, 0] = faces * np.where(model.initial_state < 0, -scale, scale)
    return starts


def _between(model: Model, roots: Roots) -> tuple[Int[np.ndarray, " rows"], States]:
    """Starts between neighbouring roots of a face, where a third often lies, and either side of each."""
    roots = roots.take(roots.freedom == 0)
    groups = groups_of(model, roots.owners, roots.states)
    order = np.lexsort((*roots.states.T[::-1], groups))
    pairs = np.flatnonzero(np.diff(groups[order]) == 0)
    left, right = roots.states[order[pairs]], roots.states[order[pairs + 1]]
    starts = [left + share * (right - left) for share in (0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)]
    owners = [roots.owners[order[pairs]]] * len(starts) + [roots.owners] * 4
    starts += [roots.states * factor for factor in (0.6, 0.9, 1.1, 1.7)]
    return np.concatenate(owners), np.concatenate(starts)


def search(
    model: Model, vectors: Vectors, faces: Bool[np.ndarray, "faces species"], effort: int = 512
) -> Roots:
    """All equilibria on the faces for each row of `vectors`, from about `effort` starts a row and round."""
    rng, species = np.random.default_rng(0), len(model.species)
    count = int(np.clip(effort // len(faces), _FEWEST_STARTS, _MOST_STARTS))
    every = np.tile(faces, (len(vectors), 1))
    owners = np.repeat(np.arange(len(vectors)), len(faces) * count)
    roots = refine(model, vectors, owners, _first_starts(model, every, count, rng).reshape(-1, species))
    for _ in range(_MOST_ROUNDS):
        before, sizes = len(roots.owners), typical_sizes(model, roots)
        # Each species' size is drawn from those that it has at the equilibria found so far.
        pool = np.abs(np.concatenate([roots.states[roots.freedom == 0], sizes[None]]))
        drawn = pool[rng.integers(len(pool), size=(len(every), count, species)), np.arange(species)]
        centres = np.where(drawn > 0, drawn, sizes) / 2
        starts = scatter(model, every, centres, rng, decades=3).reshape(-1, species)
        near_owners, near = _between(model, roots)
        roots = refine(model, vectors, np.append(owners, near_owners), np.concatenate([starts, near]), roots)
        if len(roots.owners) == before:
            break
    return roots
