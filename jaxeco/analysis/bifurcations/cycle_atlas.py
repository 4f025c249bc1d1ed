"""Every branch of cycles along one parameter: each leads on to those that it gives birth to or ends on."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxeco.analysis.bifurcations.crossings import Bifurcation
from jaxeco.analysis.bifurcations.cycle_branch import STUCK, CycleBranch, CyclePoint, End, Junction
from jaxeco.analysis.bifurcations.oscillations import Oscillations
from jaxeco.analysis.equilibria.root_search import closed
from jaxeco.analysis.linear import names_of, present_in
from jaxeco.analysis.long_run import windows
from jaxeco.analysis.periodic import seeds
from jaxeco.analysis.periodic.cycle import Extent, extent_of
from jaxeco.analysis.periodic.family import Family, Schemes, Solved
from jaxeco.analysis.periodic.orbit import HostVector, Orbit, UnsolvedError
from jaxeco.analysis.periodic.special import Special, Test, relocated
from jaxeco.analysis.periodic.tracing import Run, lost_species, trace, turned
from jaxeco.analysis.ranges import Axis
from jaxeco.core.arrays import SpeciesMask
from jaxeco.core.errors import listing

DOUBLINGS, _MOST_BRANCHES, _MOST_FROM_RUNS = 3, 60, 4
_ENDINGS = {
    "range": "end of the range",
    "loop": "closed loop",
    "loss": "a species is lost",
    "infinity": "a species grows without bound",
    "homoclinic": "homoclinic orbit",
    "stuck": STUCK,
}
_HOPF, _FLIP, _INVASION = "Hopf point", "period doubling", "invasion"


class _Source(NamedTuple):
    """Where a branch begins. One that is found in its middle has no `birth`, and is followed both ways."""

    birth: End | None
    face: SpeciesMask
    position: float
    period: float
    first: Callable[[Family], Solved]
    doublings: int = 0


class CycleAtlas:
    """The branches followed so far, and the sources that wait. Doubled cycles wait longest."""

    def __init__(self, schemes: Schemes, vector: HostVector, axis: Axis) -> None:
        self.schemes, self.model, self.axis, self.path = (
            schemes,
            schemes.model,
            axis,
            partial(axis.vector, vector),
        )
        self.branches, self.points = list[CycleBranch](), list[CyclePoint]()
        self._troubles = list[tuple[str, Junction | None]]()
        self._waiting, self._flips = deque[_Source](), deque[_Source]()
        self._births, self._arrivals = list[Junction](), list[Junction]()

    def family(self, face: SpeciesMask, position: float, period: float) -> Family:
        return Family(self.schemes.of(face, self.path(position), period), self.path)

    def _add_birth(
        self,
        words: str,
        junction: Junction,
        face: SpeciesMask,
        first: Callable[[Family], Solved],
        doublings: int,
    ) -> None:
        self._births.append(junction)
        if doublings <= DOUBLINGS:
            queue = self._flips if words == _FLIP else self._waiting
            queue.append(_Source(End(words, junction), face, *junction[:2], first, doublings))

    def add_equilibrium_points(self, points: Iterable[Bifurcation]) -> None:
        """Hopf points, and the flips of a map's fixed points."""
        for point in (point for point in points if point.converged and not point.invader):
            state, position = np.array(list(point.state.values())), float(self.axis.position(point.value))
            face, step, extent = present_in(self.model, state), self.model.step_length, Extent(*[state] * 4)
            if point.kind == "hopf" and point.frequency:
                first = partial(seeds.from_hopf, position=position, state=state, frequency=point.frequency)
                self._add_birth(
                    _HOPF, Junction(position, 2 * np.pi / point.frequency, extent), face, first, 0
                )
            elif point.kind == "flip" and step:
                first = partial(seeds.from_fixed_flip, position=position, state=state)
                self._add_birth(_FLIP, Junction(position, 2 * step, extent), face, first, 1)

    def add_orbit(self, face: SpeciesMask, orbit: Orbit, position: float, doublings: int = 0) -> None:
        first = partial(Family.held_at, orbit=orbit, position=position, patient=True)
        self._waiting.append(_Source(None, face, position, orbit.period, first, doublings))

    def orbits_at(self, branch: CycleBranch, position: float) -> Iterator[Solved]:
        """Each time that the branch passes a position. Raises `UnsolvedError`."""
        offsets = self.axis.position(branch.values) - position
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 1e-18):
            # From the end that is not at a fold, or else the nearer.
            ends = branch.orbits[i : i + 2]
            if ends[0] is ends[1] and np.abs(offsets[i : i + 2]).min() < 1e-8 < abs(
                ends[0].position - position
            ):
                continue  # At its very birth a cycle is not yet one.
            near = min(ends, key=lambda end: (abs(end.tangent[-1]) < 1e-3, abs(end.position - position)))
            family = Family(near.scheme, self.path)
            yield family.held_at(
                relocated(family, near, near.position, Test("position", position)).orbit, position
            )

    def _is_known(self, orbit: Solved) -> bool:
        extent, value = extent_of(orbit), float(self.axis.value(orbit.position))
        for branch in (branch for branch in self.branches if branch.present == orbit.scheme.present):
            if branch.passes(value, orbit.orbit.period, extent.lowest, extent.highest):
                return True
            if branch.periods.min() / 1.3 < orbit.orbit.period < 1.3 * branch.periods.max():
                with suppress(UnsolvedError):
                    if any(map(orbit.is_like, self.orbits_at(branch, orbit.position))):
                        return True
        return False

    def take_notes(self) -> list[str]:
        """What has gone wrong since the last call, but for births whose branch was found from elsewhere."""
        notes, self._troubles = (
            [note for note, birth in self._troubles if not (birth and self._is_reached(birth))],
            [],
        )
        return notes

    def _nearest(self, junctions: list[Junction], place: Junction) -> Junction | None:
        near = [one for one in junctions if one.is_near(place, self.schemes.scale)]
        return min(near, key=lambda one: abs(one.position - place.position), default=None)

    def _is_reached(self, birth: Junction) -> bool:
        """Whether a branch has ended where this one would begin."""
        arrival = self._nearest(self._arrivals, birth)
        return arrival is not None and self._nearest(self._births, arrival) is birth

    def _end_of(self, run: Run, doublings: int) -> End:
        """How a run ends. A cycle that it ends on is a source too."""
        last, step = run.orbits[-1], self.model.step_length
        scheme, place = last.scheme, Junction.at(last)
        swings = np.ptp(last.found.waveform.values, axis=0)
        if run.ending == "stuck":
            self._note(scheme.face, *place[:2], f"could be followed no further: {run.reason}")
        if run.ending not in ("collapse", "loss"):
            return End(_ENDINGS[run.ending])
        self._arrivals.append(place)
        if run.ending == "loss":
            words, face = _ENDINGS["loss"], scheme.face & ~lost_species(last)
            if self.model.period or swings[face[scheme.face]].max(initial=0) > 1e-3:
                lower = self.family(face, *place[:2]).scheme
                self.add_orbit(face, seeds.with_species_of(lower, last), place.position, doublings)
        elif scheme.base_period is None and swings.max() < 8 * last.odd_part:
            words = _HOPF
        else:
            words = _FLIP
            if self.model.period or place.period > 3 * (step or 0):
                self.add_orbit(scheme.face, seeds.halved(last), place.position, max(doublings - 1, 0))
        return End(words, self._nearest(self._births, place))

    def _note(
        self, face: SpeciesMask, position: float, period: float, what: str, birth: Junction | None = None
    ) -> None:
        where, present = (
            f"{self.axis.name} = {self.axis.value(position):.6g}",
            listing(names_of(self.model, face)),
        )
        self._troubles.append((f"At {where}, the cycle of {present} with period {period:.6g} {what}.", birth))

    def _branch_off(self, special: Special, doublings: int) -> None:
        solved, scheme = special.solved, special.solved.scheme
        if not special.converged:
            return
        if special.kind == "flip":
            first = partial(seeds.from_flip, orbit=solved.orbit, position=solved.position)
            self._add_birth(
                _FLIP,
                Junction.at(solved, 2)._replace(position=special.position),
                scheme.face,
                first,
                doublings + 1,
            )
        elif special.test.kind == "invasion":
            group = scheme.groups[int(special.test.which)]
            wider = scheme.face | np.isin(np.arange(scheme.face.size), group)
            face = closed(self.model, solved.orbit.vector, wider[None])[0]
            first = partial(seeds.from_invasion, resident=solved, invaders=group)
            self._add_birth(
                _INVASION, Junction.at(solved)._replace(position=special.position), face, first, doublings
            )

    def _start(self, family: Family, source: _Source) -> Solved | None:
        """The first orbit, unless it is on a branch that is known or is no branch at all."""
        birth = source.birth
        if birth and birth.junction and self._is_reached(birth.junction):
            return None
        try:
            start = source.first(family)
        except UnsolvedError as error:
            if birth and 1e-3 < source.position < 1 - 1e-3:
                what = f"that is born of the {birth.words} could not be followed: {error}"
                self._note(source.face, source.position, source.period, what, birth.junction)
            return None
        is_repeat = start.odd_part < 1e-4  # of a cycle half as long
        return start if birth or not (is_repeat or start.is_one_of_many or self._is_known(start)) else None

    def _follow(self, source: _Source) -> None:
        family = self.family(source.face, source.position, source.period)
        if (start := self._start(family, source)) is None:
            return
        ahead = trace(family, start)
        is_whole = source.birth or ahead.ending == "loop"
        behind = Run([start], [], ahead.ending) if is_whole else trace(family, turned(start))
        ends = source.birth or self._end_of(behind, source.doublings), self._end_of(ahead, source.doublings)
        orbits, special = [*behind.orbits[:0:-1], *ahead.orbits], [*behind.special[::-1], *ahead.special]
        if len(orbits) > 1:
            self.branches.append(CycleBranch.of(orbits, special, self.axis, ends))
        for one in special:
            point = CyclePoint.of(one, self.axis)
            if not any(_is_same(point, other) for other in self.points):
                self.points.append(point)
                self._branch_off(one, source.doublings)

    def follow_waiting(self, doubled: bool = True) -> None:
        while self._waiting or (doubled and self._flips):
            if len(self.branches) == _MOST_BRANCHES:
                self._troubles.append(
                    (f"Only the first {_MOST_BRANCHES} branches of cycles were followed.", None)
                )
                self._waiting, self._flips = deque(), deque()
            else:
                self._follow((self._waiting or self._flips).popleft())

    def follow_simulated(self, runs: Oscillations) -> None:
        """Follow the shortest of the cycles that runs reached and that lie on no branch yet."""
        fates, tried = runs.fates, 0
        for row in sorted(
            np.flatnonzero(fates.kinds == "cycle").tolist(), key=lambda row: fates.periods[row]
        ):
            face, period, vector = fates.persists[row], float(fates.periods[row]), runs.vectors[row]
            doublings, position = (
                self._doublings_in(face, period),
                float(self.axis.position(vector[self.axis.slot])),
            )
            if tried == _MOST_FROM_RUNS or doublings > DOUBLINGS or self.explains(runs, row):
                continue
            scheme, tried = self.family(face, position, period).scheme, tried + 1
            with suppress(UnsolvedError):
                orbit = seeds.from_run(
                    scheme, vector, fates.transients[row], period, windows.search_settings()
                )
                self.add_orbit(face, orbit, position, doublings)
            self.follow_waiting()

    def _doublings_in(self, face: SpeciesMask, period: float) -> int:
        """As if the cycle came by doubling from the shortest with its species, which limits further ones."""
        present = names_of(self.model, face)
        periods = [np.median(branch.periods) for branch in self.branches if branch.present == present]
        return int(max(0, np.ceil(np.log2(period / min(periods, default=period)) - 0.4)))

    def explains(self, runs: Oscillations, row: int) -> bool:
        fates, present = runs.fates, names_of(self.model, runs.fates.persists[row])
        figures = runs.vectors[row, self.axis.slot], fates.periods[row], fates.lowest[row], fates.highest[row]
        return any(branch.passes(*figures) for branch in self.branches if branch.present == present)


def _is_same(first: CyclePoint, second: CyclePoint) -> bool:
    return (
        (first.kind, first.present, first.invaders) == (second.kind, second.present, second.invaders)
        and abs(first.special.position - second.special.position) < 1e-5
        and bool(np.isclose(first.period, second.period, 1e-3))
        and np.allclose([*first.maximum.values()], [*second.maximum.values()], 2e-2)
    )
