"""What each sub-community settles on, and how the species that it lacks fare there, for one or many draws.

The search is our own. It joins the root search of `equilibria/` to the runs of `long_run/`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.analysis.coexistence import rest
from jaxeco.analysis.coexistence.community import Community
from jaxeco.analysis.coexistence.rare_growth import Trials, rare_growth
from jaxeco.analysis.equilibria import root_search
from jaxeco.analysis.equilibria.ensemble import pilot_draws
from jaxeco.analysis.equilibria.root_search import MOST_FOLLOWED_FACES
from jaxeco.analysis.linear import FLOOR, is_annual, linearise, names_of, present_in, unsigned
from jaxeco.analysis.long_run import attractors, windows
from jaxeco.analysis.long_run.attractors import Fates
from jaxeco.analysis.long_run.survey import group_fates, spread, start_region
from jaxeco.core.arrays import SpeciesMask
from jaxeco.core.errors import listing
from jaxeco.core.model import Model
from jaxeco.solve.outcome import Status

Starts = tuple[Int[np.ndarray, " runs"], Float[np.ndarray, "runs numbers"]]  # the draws, and their vectors

_SIGNIFICANT = 3  # standard errors, within which a rate's sign is not known
_FASTER = 1.2  # ratio of the rates at two huge sizes, above which growth is faster than exponential
_SLOWER = 0.9  # and the ratio below which it is slower


class _Runs(NamedTuple):
    owners: Int[np.ndarray, " runs"]
    vectors: Float[np.ndarray, "runs numbers"]
    fates: Fates


class Residents:
    """The attractors on each face, for each draw, and one with every species, if any.

    Equilibria and annual cycles are solved for. Other attractors are sought by runs from beside every
    unstable one, from scattered starts for a few draws, and for the other draws from what those reached. Past
    `MOST_FOLLOWED_FACES` there are no runs, and a face with a growing oscillation counts as unsettled.
    """

    def __init__(self, model: Model, vectors: Float[np.ndarray, "draws numbers"]) -> None:
        self.model, self.vectors = model.without_history(), vectors
        self.faces = root_search.find_faces(model, model.vector)
        self.notes = list[str]()
        if model.period is None:
            self._roots = rest.roots_of(self.model, vectors)
            self.rest = rest.of_roots(self.model, vectors, self._roots)
        else:
            self.rest, self.notes = rest.annual(self.model, vectors)
        self.faces = root_search.ordered(np.vstack([self.faces, self.rest.faces]))
        self.is_thorough = len(self.faces) <= MOST_FOLLOWED_FACES

    @cached_property
    def scales(self) -> windows.Scales:
        return windows.scales_of(self.model)

    def _needs_runs(self, face: SpeciesMask) -> bool:
        """One state of an ODE without seasons only rises or falls."""
        model = self.model
        return face.sum() > (0 if model.delays or model.step_length or model.period else 1)

    def _lacking_whole(self) -> Int[np.ndarray, " draws"]:
        """The draws in which no state of rest holds every species."""
        held = self.rest.owners[self.rest.holds & self.rest.faces.all(1)]
        return np.setdiff1d(np.arange(len(self.vectors)), held)

    def _from(
        self, owners: Int[np.ndarray, " runs"], states: Float[np.ndarray, "runs species"], share: float = 0
    ) -> Starts:
        return owners, attractors.beside(self.model, self.vectors[owners], states, share)

    def _first_starts(self) -> Iterator[Starts]:
        is_alone, lacking = len(self.vectors) == 1, self._lacking_whole()
        for face in filter(self._needs_runs, self.faces):
            owners = lacking if face.all() else np.arange(len(self.vectors))
            if not owners.size:
                continue
            own = self.rest.take((self.rest.faces == face).all(1) & np.isin(self.rest.owners, owners))
            own = own.take(own.own_growth >= -own.tolerance)
            for share in (0.03, -0.03)[: 1 + is_alone]:
                yield self._from(own.owners, own.states, share)
            pilots = owners[pilot_draws(self.vectors[owners])[0]]
            count = 12 if is_alone else 3
            scattered = face * spread(*start_region(self.model, self.scales), count * pilots.size, 0)
            yield self._from(pilots.repeat(count), scattered)
            if face.all():
                others = np.setdiff1d(owners, own.owners)
                yield self._from(others, np.sqrt(self.scales.smallest * self.scales.largest)[None])

    def _borrowed_starts(self, runs: _Runs) -> Iterator[Starts]:
        """An oscillation or a growth without bound that some draws have is looked for in the others."""
        fates, everyone = runs.fates, np.arange(len(self.vectors))
        is_unbounded = fates.kinds == "unbounded"
        is_found = is_unbounded | (
            np.isin(fates.kinds, attractors.OSCILLATING) & ~is_annual(self.model, fates.periods)
        )
        states = np.where(is_unbounded[:, None], runs.vectors[:, self.model.layout.initial], fates.last)
        for face in root_search.ordered(fates.persists[is_found]):
            rows = np.flatnonzero(is_found & (fates.persists == face).all(1))
            others = np.setdiff1d(self._lacking_whole() if face.all() else everyone, runs.owners[rows])
            yield self._from(others, face * states[rows[np.arange(others.size) % rows.size]])

    def _run(self, starts: list[Starts]) -> _Runs:
        owners, vectors = map(np.concatenate, zip(*starts, strict=True))
        rounds = 5 if len(self.vectors) == 1 else 4
        return _Runs(
            owners,
            vectors,
            attractors.settle(self.model, vectors, self.scales, windows.search_settings(), rounds),
        )

    @cached_property
    def _runs(self) -> _Runs | None:
        if not self.is_thorough:
            return None
        if not (starts := [one for one in self._first_starts() if one[0].size]):
            return None
        runs = self._run(starts)
        if starts := [one for one in self._borrowed_starts(runs) if one[0].size]:
            runs = cast(_Runs, jax.tree.map(lambda *parts: np.concatenate(parts), runs, self._run(starts)))
        at_rest = runs.fates.kinds == "equilibrium"
        if self.model.period is None:  # A run may find an equilibrium that Newton's method missed.
            roots = root_search.refine(
                self.model, self.vectors, runs.owners[at_rest], runs.fates.lowest[at_rest], self._roots
            )
            self.rest = rest.of_roots(self.model, self.vectors, roots)
        self._note_failures(runs)
        return runs

    def _note_failures(self, runs: _Runs) -> None:
        """A blind start may lie where a map turns negative, which matters only if no run does better."""
        started, status = runs.vectors[:, self.model.layout.initial] != 0, runs.fates.status
        if not all(self.model.spec.vanishing):  # A removal may empty a stock from every start.
            status = np.where(status == Status.NEGATIVE, 0, status)
        failed = [
            "(" + listing(names_of(self.model, face)) + ")"
            for face in root_search.ordered(started)
            if (own := status[(started == face).all(1)]).all() or (own[own != Status.NEGATIVE] != 0).any()
        ]
        if failed:
            self.notes.append(
                f"Runs of {listing(failed)} failed, so an attractor may be missing. je.survey tells why."
            )

    def _rates(
        self, runs: _Runs, rows: Int[np.ndarray, " rows"]
    ) -> tuple[Float[np.ndarray, "runs species"], ...]:
        """The invasion rates and their errors on the attractors that these runs reached."""
        model, fates = self.model, runs.fates
        rates, errors = np.full((2, *fates.last.shape), np.nan)
        rows = rows[fates.kinds[rows] != "unbounded"]
        groups = {
            face.tobytes(): root_search.rare_groups(model, face)
            for face in root_search.ordered(fates.persists[rows])
        }
        pairs = [(row, group) for row in rows for group in groups[fates.persists[row].tobytes()]]
        if not pairs:
            return rates, errors
        tried = np.array([row for row, _ in pairs])
        invaders = np.array([np.isin(np.arange(len(model.species)), group) for _, group in pairs])
        own, vectors = fates.take(tried), runs.vectors[tried]
        if not model.delays:  # The last state is then all of the past that matters.
            vectors = attractors.beside(model, vectors, own.last, 0)
            own = own._replace(transients=0 * own.transients)
        is_periodic = own.kinds == "cycle"
        turns = np.where(is_periodic, own.periods, 4 * self.scales.time)
        trials = Trials(vectors, ~own.persists, invaders, own.transients, turns, is_periodic)
        found = rare_growth(
            model, trials, self.scales.largest, windows.long_settings(1e-9), len(self.vectors) == 1
        )
        for (row, group), rate, error in zip(pairs, *found, strict=True):
            rates[row, group], errors[row, group] = rate, _SIGNIFICANT * error
        return rates, errors

    def _tell_more(self, runs: _Runs) -> Bool[np.ndarray, " runs"]:
        """Which runs reached an attractor that is not known by other means."""
        fates = runs.fates
        is_new = (fates.status == 0) & (fates.kinds != "equilibrium")
        # A run that is all but losing species by turns is on no attractor of those that it has at present.
        started = present_in(self.model, runs.vectors[:, self.model.layout.initial])
        has_lost = (started & ~fates.persists).any(1)
        is_new &= ~has_lost | np.isin(fates.kinds, ("cycle", "unbounded"))
        held = self.rest.take(self.rest.holds)
        # An annual cycle is new only if Newton's method missed it.
        for row in np.flatnonzero(is_annual(self.model, fates.periods)):
            known = held.faces[held.owners == runs.owners[row]]
            is_new[row] &= not (known == fates.persists[row]).all(1).any()
        is_new &= [
            self._needs_runs(face) or kind != "unbounded"
            for face, kind in zip(fates.persists, fates.kinds, strict=True)
        ]
        return is_new

    def _simulated(self, runs: _Runs) -> Iterator[tuple[int, Community]]:
        fates = runs.fates
        is_new = self._tell_more(runs)
        clusters = list[tuple[str, Int[np.ndarray, " _"]]]()
        keys = root_search.groups_of(self.model, runs.owners, fates.persists * 1.0)
        for rows in (np.flatnonzero(is_new & (keys == key)) for key in np.unique(keys[is_new])):
            clusters += [
                (kind, rows[own]) for kind, own in group_fates(fates.take(rows), self.scales.largest)
            ]
        measured = [rows if kind.startswith("family") else rows[:1] for kind, rows in clusters]
        rates, errors = self._rates(runs, np.concatenate([np.zeros(0, int), *measured]))
        for (kind, rows), own in zip(clusters, measured, strict=True):
            middle, first = np.median(rates[own], axis=0), rows[0]
            # Runs of a family whose rate has the other sign widen the error to take them in.
            dissent = np.abs(rates[own] - middle) * (rates[own] * middle <= 0)
            error = dissent.max(0) + errors[own].max(0)
            ends = fates.lowest[rows].min(0), fates.highest[rows].max(0)
            period = fates.periods[first] if kind == "cycle" else np.nan
            yield (
                runs.owners[first],
                Community(fates.persists[first], kind, *ends, period, middle, error, fates.growth[first]),
            )

    def _runaways(self) -> Iterator[tuple[int, Community]]:
        """A lone species of an ODE has no bound if it still grows when it is huge."""
        model = self.model
        nothing = np.full(len(self.model.species), np.nan)
        for face in self.faces[(self.faces.sum(1) == 1) & (self.faces & unsigned(model)).any(1)]:
            if self._needs_runs(face):
                continue
            size = max(np.abs(self.rest.highest).max(initial=0), np.abs(model.initial_state).max())
            sizes = [np.where(face, far * size, FLOOR) + 0 * self.vectors[:, :1] for far in (1e9, 1e18)]
            near, far = (
                linearise(model, self.vectors, x).values[:, face][:, 0] / x[:, face][:, 0] for x in sizes
            )
            rates = np.select([far > _FASTER * near, far < _SLOWER * near], [np.inf, 0], far)
            for owner in np.flatnonzero((near > 0) & (far > 0)):
                ends = np.where(face, np.inf, 0)
                growth = np.where(face, rates[owner], np.nan)
                yield int(owner), Community(face, "unbounded", ends, ends, np.nan, nothing, nothing, growth)

    def _at_rest(self, row: np.intp) -> Community:
        own = self.rest.take(np.array(row))
        growth = np.full(len(self.model.species), np.nan)
        is_cycle = self.model.period is not None and own.faces.any()
        kind, family = ("cycle", "family of cycles") if is_cycle else ("equilibrium", "family of equilibria")
        period = self.model.period if is_cycle and not own.is_continuum else None
        figures = (
            own.lowest,
            own.highest,
            period or np.nan,
            own.rates,
            np.where(own.faces, np.nan, own.tolerance),
        )
        return Community(own.faces, family if own.is_continuum else kind, *figures, growth)

    @cached_property
    def communities(self) -> list[list[Community]]:
        """The attractors of each draw."""
        found = [list[Community]() for _ in self.vectors]
        for owner, community in (*(self._simulated(self._runs) if self._runs else ()), *self._runaways()):
            found[owner].append(community)
        for row in np.flatnonzero(self.rest.holds):
            own, community = found[self.rest.owners[row]], self._at_rest(row)
            # Residents do not stay at a neutral centre, and the cycles around it stand in its place.
            is_neutral = self.rest.own_growth[row] >= -self.rest.tolerance[row]
            if not (
                is_neutral and any((one.face == community.face).all() and "cycle" in one.kind for one in own)
            ):
                own.append(community)
        for row in np.flatnonzero(self.rest.rings & ~self.rest.holds & (not self.is_thorough)):
            unknown = self._at_rest(row)._replace(kind="unsettled")
            found[self.rest.owners[row]].append(unknown._replace(rates=np.nan * unknown.rates))
        return found

    def repellers(self, owner: int) -> list[Community]:
        """The states of rest that their own species leave."""
        return [self._at_rest(row) for row in np.flatnonzero(~self.rest.holds & (self.rest.owners == owner))]
