"""Equilibria and stability for many versions of one model at once, such as the draws of a posterior."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco.analysis import search
from jaxeco.analysis.linear import initial_scale, present_in
from jaxeco.analysis.requests import Axis, concrete, unforced
from jaxeco.analysis.search import Roots
from jaxeco.analysis.spectra import crossing_kind, spectrum_at
from jaxeco.core.errors import ModelError
from jaxeco.core.model import Model, as_numbers

_PILOTS, _STRIDES = 6, 40


class EquilibriaOver(NamedTuple):
    """For each draw and each face (a set of present species), the most stable equilibrium on that face."""

    faces: np.ndarray  # (faces, species)
    feasible: np.ndarray  # (draws, faces)
    states: np.ndarray  # (draws, faces, species), NaN where infeasible
    growth: np.ndarray  # (draws, faces): the largest real part, or log modulus a step
    stability: np.ndarray  # (draws, faces): "stable", "unstable", "neutral", or "" where infeasible
    invasion_rates: np.ndarray  # (draws, faces, species), NaN for present species


def _checked(model: Model, given: Any) -> tuple[Model, np.ndarray]:
    model, vectors = concrete(unforced(model)), as_numbers("vectors", given)
    if vectors.ndim != 2 or vectors.shape[1] != len(model.names) or not len(vectors):
        raise ModelError(f"vectors must have shape (draws, {len(model.names)}), not {vectors.shape}.")
    if not np.isfinite(vectors).all():
        raise ModelError("Some draws are not finite. Leave them out.")
    return model.with_vector(np.median(vectors, axis=0)), vectors


def _ranks(vectors: np.ndarray) -> np.ndarray:
    """The numbers that vary, as ranks from 0 to 1, in which distance means the same for every parameter."""
    return vectors[:, np.ptp(vectors, axis=0) > 0].argsort(0, stable=True).argsort(0) / len(vectors)


def _pilots(ranks: np.ndarray) -> np.ndarray:
    """A central draw, and others as far from it and from one another as can be."""
    chosen = [int(((ranks - 0.5) ** 2).sum(1).argmin())]
    gaps = np.full(len(ranks), np.inf)
    while len(chosen) < _PILOTS:
        gaps = np.minimum(gaps, ((ranks - ranks[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(gaps.argmax()))
    return np.unique(chosen)


def _borrowed(model: Model, roots: Roots, ranks: np.ndarray, rng: np.random.Generator) -> tuple[Any, Any]:
    """For draws with fewer roots on a face than others have, the roots of the nearest of those others."""
    owners, starts = [np.zeros(0, int)], [roots.states[:0]]
    present = present_in(model, roots.states)
    for face in search.ordered(present):
        own = roots.take((present == face).all(1))
        counts = np.bincount(own.owners, minlength=len(ranks))
        for level in np.unique(counts[counts > 0]):
            poor, rich = (
                np.flatnonzero(counts < level),
                rng.permutation(np.flatnonzero(counts == level))[:256],
            )
            gaps = (ranks[rich] ** 2).sum(1) - 2 * ranks[poor] @ ranks[rich].T
            first = np.searchsorted(np.sort(own.owners), rich[gaps.argmin(1)])
            rows = np.argsort(own.owners)[(first[:, None] + np.arange(level)).ravel()]
            owners.append(np.repeat(poor, level))
            starts.append(own.states[rows])
    return np.concatenate(owners), np.concatenate(starts)


def roots_over(model: Model, vectors: np.ndarray, faces: np.ndarray | None = None) -> Roots:
    """Search a few draws in full, give every draw starts of its own, and pass roots between neighbours."""
    rng, ranks = np.random.default_rng(0), _ranks(vectors)
    pilots = _pilots(ranks)
    if faces is None:
        faces = search.ordered(np.concatenate([search.find_faces(model, vectors[i]) for i in pilots]))
    roots = search.search(model, vectors[pilots], faces, 256)
    roots = roots._replace(owners=pilots[roots.owners])
    centres = np.tile(search.typical_sizes(model, roots), (3, 1))
    starts = search.scatter(model, np.tile(faces, (len(vectors), 1)), centres, rng, 1.5)
    owners = np.repeat(np.arange(len(vectors)), len(faces) * len(centres))
    roots = search.refine(model, vectors, owners, starts.reshape(len(owners), -1), roots)
    for _ in range(8):
        before = len(roots.owners)
        roots = search.refine(model, vectors, *_borrowed(model, roots, ranks, rng), roots)
        if len(roots.owners) == before:
            break
    return roots


def _tabulate(model: Model, vectors: np.ndarray, roots: Roots, faces: np.ndarray) -> EquilibriaOver:
    shape, present = (len(vectors), len(faces)), present_in(model, roots.states)
    states, rates = (np.full((*shape, len(model.species)), np.nan) for _ in range(2))
    growth, stability = np.full(shape, np.nan), np.full(shape, "", "<U8")
    for column, face in enumerate(faces):
        own = roots.take((present == face).all(1))
        if not len(own.owners):
            continue
        found = spectrum_at(model, vectors[own.owners], own.states)
        order = np.argsort(found.growth, stable=True)
        rows, first = np.unique(own.owners[order], return_index=True)
        best = order[first]
        states[rows, column], rates[rows, column] = own.states[best], found.invasion_rates[best]
        growth[rows, column], stability[rows, column] = found.growth[best], found.stability[best]
    return EquilibriaOver(faces, stability != "", states, growth, stability, rates)


def equilibria_over(model: Model, vectors: Any) -> EquilibriaOver:
    """The equilibria of `model.with_vector(row)` for each row of `vectors`."""
    model, vectors = _checked(model, vectors)
    roots = roots_over(model, vectors)
    return _tabulate(model, vectors, roots, search.ordered(present_in(model, roots.states)))


class _Probe(NamedTuple):
    """The equilibrium with all species, for each of some draws at a position on the axis."""

    position: np.ndarray
    states: np.ndarray  # NaN where there is none
    margin: np.ndarray  # negative where it is stable, NaN where there is none
    root: np.ndarray

    def take(self, rows: np.ndarray) -> "_Probe":
        return _Probe(*(part[rows] for part in self))

    def put(self, rows: np.ndarray, other: "_Probe") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[rows] = part


def _probe(
    model: Model, axis: Axis, vectors: np.ndarray, position: np.ndarray, *starts: np.ndarray
) -> _Probe:
    """Each set of starts is tried for the draws that the earlier ones failed."""
    count, vectors = len(vectors), axis.vectors(vectors, position)
    probe = _Probe(
        position.copy(), np.full(starts[0].shape, np.nan), np.full(count, np.nan), np.zeros(count, complex)
    )
    for start in starts:
        missing = np.flatnonzero(np.isnan(probe.states[:, 0]))
        found = search.refine(model, vectors, missing, start[missing])
        probe.states[found.owners] = found.states
    if (rows := np.flatnonzero(np.isfinite(probe.states[:, 0]))).size:
        spectrum = spectrum_at(model, vectors[rows], probe.states[rows])
        probe.margin[rows], probe.root[rows] = spectrum.growth + spectrum.tolerance, spectrum.roots[:, 0]
    return probe


def _narrow(model: Model, axis: Axis, vectors: np.ndarray, stable: _Probe, other: _Probe) -> tuple[Any, Any]:
    """The value and kind of the change between a stable probe and one that is not."""
    first = stable.take(np.arange(len(vectors)))
    weights, last = np.ones((2, len(vectors))), np.full(len(vectors), -1)
    for _ in range(60):
        if not (rows := np.flatnonzero(np.abs(stable.position - other.position) > 1e-9)).size:
            break
        # False position in its Illinois form, or bisection while one side has no equilibrium.
        below, above = -stable.margin[rows] * weights[0, rows], other.margin[rows] * weights[1, rows]
        with np.errstate(invalid="ignore"):
            share = np.clip(np.nan_to_num(below / (below + above), nan=0.5), 1e-3, 1 - 1e-3)
        position = stable.position[rows] + share * (other.position[rows] - stable.position[rows])
        probe = _probe(model, axis, vectors[rows], position, stable.states[rows])
        side = np.where(probe.margin < 0, 0, 1)
        stable.put(rows[side == 0], probe.take(side == 0))
        other.put(rows[side == 1], probe.take(side == 1))
        weights[1 - side, rows] *= np.where(last[rows] == side, 0.5, 1)
        weights[side, rows], last[rows] = 1, side
    lost = (np.abs(stable.states) < 1e-2 * np.abs(first.states)).any(1) & np.isnan(other.margin)
    persists = np.abs(other.states - stable.states).max(1) < 1e-3 * np.abs(stable.states).max(1)
    is_map = model.step_length is not None
    kinds = np.array([crossing_kind(root, is_map) for root in stable.root], "<U14")
    kinds = np.where(lost | (persists & (kinds == "")), "transcritical", np.where(persists, kinds, "fold"))
    # An equilibrium that leaves for infinity, or a jump in the rates, is no bifurcation.
    escapes = (np.abs(stable.states) > 1e3 * np.abs(first.states)).any(1) & ~persists
    genuine = lost | (~escapes & (np.abs(stable.margin) < 0.05 * np.abs(first.margin) + 1e-300)) | persists
    return np.where(genuine, axis.value((stable.position + other.position) / 2), np.nan), kinds


def _walk(
    model: Model, axis: Axis, vectors: np.ndarray, own: np.ndarray, home: _Probe, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Stride out both ways from each draw's own value until its stability changes."""
    count = len(vectors)
    values, kinds = np.full(2 * count, np.nan), np.full(2 * count, "", "<U14")
    draws, way = np.tile(np.arange(count), 2), np.repeat([-1, 1], count)
    now, brackets = home.take(draws), []
    reach = np.full(count, np.inf)
    for _ in range(_STRIDES + 1):
        room = np.where(way < 0, now.position > 0, now.position < 1)
        nearer = np.abs(axis.value(now.position) - own[draws]) < reach[draws]
        if not (rows := np.flatnonzero(room & nearer)).size:
            break
        position = np.clip(now.position[rows] + way[rows] / _STRIDES, 0, 1)
        seed = seeds[np.round(position * (len(seeds) - 1)).astype(int)]
        new = _probe(model, axis, vectors[draws[rows]], position, now.states[rows], seed)
        changed = (new.margin < 0) != (now.margin[rows] < 0)
        brackets.append((rows[changed], now.take(rows[changed]), new.take(changed)))
        ended = draws[rows[changed]]
        np.minimum.at(reach, ended, np.abs(axis.value(position[changed]) - own[ended]))
        now.put(rows, new)
    if (rows := np.concatenate([bracket[0] for bracket in brackets])).size:
        stable, other = (
            _Probe(*map(np.concatenate, zip(*[b[k] for b in brackets], strict=True))) for k in (1, 2)
        )
        swap = other.margin < 0
        held = stable.take(swap)
        stable.put(swap, other.take(swap))
        other.put(swap, held)
        values[rows], kinds[rows] = _narrow(model, axis, vectors[draws[rows]], stable, other)
    best = np.nan_to_num(np.abs(values - own[draws]), nan=np.inf).reshape(2, count).argmin(0)
    chosen = best * count + np.arange(count)
    return values[chosen], np.where(np.isnan(values[chosen]), "", kinds[chosen])


def stability_boundary(
    model: Model, vectors: Any, parameter: str, span: Any
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw, where the equilibrium with all species present gains or loses stability.

    Returns the value of `parameter` within `span` that is nearest to the draw's own, and the kind of
    bifurcation there; NaN and "" if there is none. A stable stretch narrower than 1/40 of the span can
    be missed.
    """
    model, vectors = _checked(model, vectors)
    axis, everyone = Axis.checked(model, parameter, span), np.ones((1, len(model.species)), bool)
    own = vectors[:, axis.slot]
    position = axis.position(own)
    at_home, along = axis.vectors(vectors, position), axis.vectors(model.vector, np.linspace(0, 1, 21))
    states = _tabulate(model, at_home, roots_over(model, at_home, everyone), everyone).states[:, 0]
    seeds = _tabulate(model, along, roots_over(model, along, everyone), everyone).states[:, 0]
    # Where the central draw has no such equilibrium another draw may, so it borrows the nearest start.
    known = np.flatnonzero(np.isfinite(seeds[:, 0]))
    if known.size:
        seeds = seeds[known[np.abs(known - np.arange(len(seeds))[:, None]).argmin(1)]]
    else:
        seeds[:] = initial_scale(model)
    return _walk(model, axis, vectors, own, _probe(model, axis, vectors, position, states), seeds)
