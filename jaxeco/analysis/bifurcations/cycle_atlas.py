"""Every branch of cycles along one parameter: each leads on to those that it gives birth to or ends on."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxeco.analysis.bifurcations.crossings import Bifurcation
from jaxeco.analysis.bifurcations.cycle_branch import CycleBranch, CyclePoint
from jaxeco.analysis.bifurcations.oscillations import Oscillations
from jaxeco.analysis.equilibria.root_search import closed
from jaxeco.analysis.linear import present_in
from jaxeco.analysis.long_run import windows
from jaxeco.analysis.periodic import seeds
from jaxeco.analysis.periodic.cycle import extent_of
from jaxeco.analysis.periodic.family import Family, Schemes, Solved
from jaxeco.analysis.periodic.orbit import Orbit, UnsolvedError
from jaxeco.analysis.periodic.special import Special
from jaxeco.analysis.periodic.tracing import Run, lost_species, trace, turned
from jaxeco.analysis.ranges import Axis
from jaxeco.analysis.seasons.search import is_one_of_many
from jaxeco.core.arrays import SpeciesMask
from jaxeco.core.errors import listing

DOUBLINGS, _MOST_BRANCHES, _MOST_FROM_RUNS = 3, 60, 4
_ENDINGS = {
    "range": "end of the range",
    "loop": "closed loop",
    "loss": "a species is lost",
    "infinity": "a species grows without bound",
    "homoclinic": "homoclinic orbit",
    "stuck": "could not be followed",
}
_HOPF, _FLIP, _INVASION = "Hopf point", "period doubling", "invasion"


class _Source(NamedTuple):
    """Where a branch begins. One that is found in its middle has no `birth`, and is followed both ways."""

    birth: str
    face: SpeciesMask
    position: float
    period: float
    first: Callable[[Family], Solved]
    doublings: int = 0


class CycleAtlas:
    """The branches followed so far, and the sources that wait. Doubled cycles wait longest."""

    def __init__(self, schemes: Schemes, axis: Axis) -> None:
        self.schemes, self.model, self.axis = schemes, schemes.model, axis
        self.branches, self.points, self.notes = list[CycleBranch](), list[CyclePoint](), list[str]()
        self._waiting, self._flips, self._arrivals = deque[_Source](), deque[_Source](), list[Solved]()

    def family(self, face: SpeciesMask, position: float, period: float) -> Family:
        path = partial(self.axis.vector, np.asarray(self.model.vector))
        return Family(self.schemes.of(face, path(position), period), path)

    def add_equilibrium_points(self, points: Iterable[Bifurcation]) -> None:
        """Hopf points, and the flips of a map's fixed points."""
        for point in points:
            state, position = np.array(list(point.state.values())), float(self.axis.position(point.value))
            face, step = present_in(self.model, state), self.model.step_length
            if point.invader or not point.converged:
                continue
            if point.kind == "hopf" and point.frequency:
                first = partial(seeds.from_hopf, position=position, state=state, frequency=point.frequency)
                self._waiting.append(_Source(_HOPF, face, position, 2 * np.pi / point.frequency, first))
            elif point.kind == "flip" and step:
                first = partial(seeds.from_fixed_flip, position=position, state=state)
                self._flips.append(_Source(_FLIP, face, position, 2 * step, first, 1))

    def _add_flip(self, face: SpeciesMask, orbit: Orbit, position: float, doublings: int) -> None:
        if doublings <= DOUBLINGS:
            first = partial(seeds.from_flip, orbit=orbit, position=position)
            self._flips.append(_Source(_FLIP, face, position, 2 * orbit.period, first, doublings))

    def add_orbit(self, face: SpeciesMask, orbit: Orbit, position: float, doublings: int = 0) -> None:
        first = partial(Family.held_at, orbit=orbit, position=position, patient=True)
        self._waiting.append(_Source("", face, position, orbit.period, first, doublings))

    def _is_known(self, orbit: Solved) -> bool:
        extent, value = extent_of(orbit), float(self.axis.value(orbit.position))
        own = (branch for branch in self.branches if branch.present == orbit.scheme.present)
        return any(one.passes(value, orbit.orbit.period, extent.lowest, extent.highest) for one in own)

    def _has_arrived(self, start: Solved) -> bool:
        """Whether another branch has ended where this one begins."""
        return any(
            end.scheme is start.scheme
            and abs(end.position - start.position) < 1e-2
            and abs(end.orbit.period / start.orbit.period - 1) < 2e-2
            and np.allclose(*(extent_of(one).mean for one in (end, start)), 0.05, 2e-3 * start.scheme.scale)
            for end in self._arrivals
        )

    def _ending(self, run: Run, source: _Source) -> str:
        """How a run ends, in words. What it ends on is a source too."""
        last = run.orbits[-1]
        scheme, position, period = last.scheme, last.position, last.orbit.period
        if run.ending in ("collapse", "loss"):
            self._arrivals.append(last)
        if run.ending == "loss":
            face = scheme.face & ~lost_species(last)
            lower = self.family(face, position, period).scheme
            if self.model.period or (
                face.any() and np.ptp(last.found.profile.values, axis=0)[face[scheme.face]].max() > 1e-3
            ):
                self.add_orbit(face, seeds.with_species_of(lower, last), position, source.doublings)
        if run.ending == "collapse":
            is_at_rest = np.ptp(last.found.profile.values, axis=0).max() < 8 * last.odd_part
            if scheme.base_period is None and is_at_rest:
                return _HOPF
            if self.model.period or period > 3 * (self.model.step_length or 0):
                self.add_orbit(scheme.face, seeds.halved(last), position, max(source.doublings - 1, 0))
            return _FLIP
        if run.ending == "stuck":
            self._note(source.face, position, period, "could be followed no further", run.reason)
        return _ENDINGS[run.ending]

    def _note(self, face: SpeciesMask, position: float, period: float, what: str, reason: str) -> None:
        present = listing(np.array(self.model.species)[face])
        self.notes.append(
            f"At {self.axis.name} = {self.axis.value(position):.6g}, the cycle of {present} with period "
            f"{period:.6g} {what}: {reason}."
        )

    def _branch_off(self, special: Special, doublings: int) -> None:
        solved, scheme = special.solved, special.solved.scheme
        if special.kind == "flip":
            self._add_flip(scheme.face, solved.orbit, solved.position, doublings + 1)
        elif special.test.kind == "invasion":
            group = scheme.groups[int(special.test.which)]
            wider = scheme.face | np.isin(np.arange(scheme.face.size), group)
            face = closed(self.model, solved.orbit.vector, wider[None])[0]
            first = partial(seeds.from_invasion, resident=solved, invaders=group)
            self._waiting.append(
                _Source(_INVASION, face, solved.position, solved.orbit.period, first, doublings)
            )

    def _start(self, family: Family, source: _Source) -> Solved | None:
        """The first orbit, unless it is on a branch that is known or is no branch at all."""
        try:
            start = source.first(family)
        except UnsolvedError as error:
            if source.birth and 1e-3 < source.position < 1 - 1e-3:
                what = f"that its {source.birth} gives birth to could not be followed"
                self._note(source.face, source.position, source.period, what, str(error))
            return None
        if source.birth:
            return None if self._has_arrived(start) else start
        is_repeat = start.odd_part < 1e-4  # of a cycle half as long
        return None if is_repeat or is_one_of_many(start) or self._is_known(start) else start

    def _follow(self, source: _Source) -> None:
        family = self.family(source.face, source.position, source.period)
        if (start := self._start(family, source)) is None:
            return
        ahead = trace(family, start)
        is_whole = source.birth or ahead.ending == "loop"
        behind = Run([start], [], ahead.ending) if is_whole else trace(family, turned(start))
        ends = (source.birth or self._ending(behind, source), self._ending(ahead, source))
        orbits, special = [*behind.orbits[:0:-1], *ahead.orbits], [*behind.special[::-1], *ahead.special]
        if len(orbits) > 1:
            self.branches.append(
                CycleBranch.of(orbits, special, self.axis, ends, _ENDINGS["stuck"] not in ends)
            )
        for one in special:
            point = CyclePoint.of(one, self.axis)
            if not any(_is_same(point, other) for other in self.points):
                self.points.append(point)
                self._branch_off(one, source.doublings)

    def follow_waiting(self, doubled: bool = True) -> None:
        while self._waiting or (doubled and self._flips):
            if len(self.branches) == _MOST_BRANCHES:
                self.notes.append(f"Only the first {_MOST_BRANCHES} branches of cycles were followed.")
                self._waiting, self._flips = deque(), deque()
            else:
                self._follow((self._waiting or self._flips).popleft())

    def follow_simulated(self, runs: Oscillations) -> None:
        """Follow the shortest of the cycles that runs reached and that lie on no branch yet."""
        fates, tried = runs.fates, 0
        for row in sorted(np.flatnonzero(fates.kinds == "cycle"), key=lambda row: fates.periods[row]):
            if tried == _MOST_FROM_RUNS or self.explains(runs, row):
                continue
            face, period = fates.persists[row], float(fates.periods[row])
            position = float(self.axis.position(runs.vectors[row, self.axis.slot]))
            scheme, settings, tried = (
                self.family(face, position, period).scheme,
                windows.search_settings(),
                tried + 1,
            )
            with suppress(UnsolvedError):
                orbit = seeds.from_run(scheme, runs.vectors[row], fates.transients[row], period, settings)
                self.add_orbit(face, orbit, position, self._doublings_in(face, period))
            self.follow_waiting()

    def _doublings_in(self, face: SpeciesMask, period: float) -> int:
        """As if the cycle came by doubling from the shortest of its species, which limits further doublings."""
        present = tuple(np.array(self.model.species)[face])
        periods = [np.median(branch.periods) for branch in self.branches if branch.present == present]
        return int(max(0, np.ceil(np.log2(period / min(periods, default=period)) - 0.4)))

    def explains(self, runs: Oscillations, row: int) -> bool:
        fates, present = runs.fates, tuple(np.array(self.model.species)[runs.fates.persists[row]])
        figures = runs.vectors[row, self.axis.slot], fates.periods[row], fates.lowest[row], fates.highest[row]
        return any(branch.passes(*figures) for branch in self.branches if branch.present == present)


def _is_same(first: CyclePoint, second: CyclePoint) -> bool:
    return (
        (first.kind, first.present, first.invaders) == (second.kind, second.present, second.invaders)
        and abs(first.special.position - second.special.position) < 1e-5
        and bool(np.isclose(first.period, second.period, 1e-3))
        and np.allclose([*first.maximum.values()], [*second.maximum.values()], 2e-2)
    )
