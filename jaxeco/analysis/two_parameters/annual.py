"""Following the bifurcation curves of a seasonal model's annual cycles.

Each step predicts a place in the plane, and finds the special point again on the line across the curve there.
"""

from collections.abc import Iterable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxeco.analysis.bifurcations.annual_atlas import follow_annual_cycles
from jaxeco.analysis.bifurcations.continuation import nearest_on
from jaxeco.analysis.bifurcations.cycle_branch import CyclePoint
from jaxeco.analysis.periodic.cycle import extent_of
from jaxeco.analysis.periodic.family import Family, Solved
from jaxeco.analysis.periodic.orbit import HostVector, UnsolvedError
from jaxeco.analysis.periodic.special import Test, others_are_stable, relocated
from jaxeco.analysis.seasons.search import AnnualSearch
from jaxeco.analysis.two_parameters.curve import Followed, Place, Plane, PlaneCurve, PlanePoint
from jaxeco.core.model import Model

_LONGEST, _SHORTEST, _MOST_STEPS = 0.03, 2e-6, 1000


class _Step(NamedTuple):
    place: Place
    solved: Solved


class _Stop(NamedTuple):
    kind: str
    last: _Step
    reason: str


def _on_line(plane: Plane, centre: Place, across: Place, position: float) -> HostVector:
    return plane.vectors((centre + (position - 0.5) * across)[None])[0]


def _follow(plane: Plane, test: Test, start: _Step, heading: Place, across: Place) -> tuple[list[_Step], str]:
    """The steps after the start, and why they stop short: "" at an edge, "loop", or a reason."""
    steps, now, length = list[_Step](), start, 1e-3
    while len(steps) < _MOST_STEPS:
        if (np.where(heading < 0, now.place, 1 - now.place) < 1e-9).any():
            return steps, ""
        guess, line = now.place + length * heading, across
        for i in np.flatnonzero(np.abs(guess - 0.5) > 0.5):
            guess = now.place + (guess[i].clip(0, 1) - now.place[i]) / heading[i] * heading
            line = np.eye(2)[1 - i] * np.copysign(1, across[1 - i])
        try:
            solved = relocated(
                Family(now.solved.scheme, partial(_on_line, plane, guess, line)), now.solved, 0.5, test
            )
            if abs(solved.position - 0.5) > (0.1 * length if steps else 0.05):
                raise UnsolvedError("it turns too sharply")
        except UnsolvedError as error:
            if (length := length / 2.5) > _SHORTEST:
                continue
            return steps, str(error) * bool(np.abs(now.place - 0.5).max() < 0.499)
        place = guess + (solved.position - 0.5) * line
        if (
            len(steps) > 8
            and np.linalg.norm(nearest_on(start.place, np.stack([now.place, place]))[1] - start.place)
            < 0.05 * length
        ):
            return [*steps, start], "loop"
        heading = (place - now.place) / np.linalg.norm(place - now.place)
        across = np.array([-heading[1], heading[0]]) * np.sign(across @ [-heading[1], heading[0]])
        is_straight = abs(solved.position - 0.5) < 0.04 * length
        now, length = _Step(place, solved), min(length * (1.6 if is_straight else 1), _LONGEST)
        steps.append(now)
    return steps, f"it had not ended after {_MOST_STEPS} steps"


def _curve(plane: Plane, point: CyclePoint, start: _Step, held: int) -> tuple[PlaneCurve, list[_Stop]]:
    test, kind = point.special.test, point.yearly_kind
    heading, across = np.eye(2)[[held, 1 - held]]
    ahead, ending = _follow(plane, test, start, heading, across)
    behind, beginning = ([], "") if ending == "loop" else _follow(plane, test, start, -heading, across)
    steps = [*behind[::-1], start, *ahead]
    ends = zip((steps[0], steps[-1]), (beginning, ending), strict=True)
    stops = [_Stop(kind, last, reason) for last, reason in ends if reason not in ("", "loop")]
    places = np.clip([step.place for step in steps], 0, 1)
    states = np.array([extent_of(step.solved).start for step in steps])
    changes = np.array([others_are_stable(step.solved.multipliers, test) for step in steps])
    return PlaneCurve(
        kind, point.present, point.invaders, plane.values(places), states, changes, not stops, places
    ), stops


def _explain(plane: Plane, stops: list[_Stop], found: Followed) -> None:
    """Two fold curves that stop together meet in a cusp, and a torus's pair stops being one at 1 or -1."""
    kinds: dict[int, str | None] = {}
    for (i, first), (j, second) in combinations(enumerate(stops), 2):
        if first.kind == second.kind == "fold" and np.abs(first.last.place - second.last.place).max() < 1e-3:
            kinds |= {i: "cusp", j: None}
    for i, (kind, (place, solved), reason) in enumerate(stops):
        roots = solved.multipliers.own
        for name, root in (("bogdanov_takens", 1), ("resonance", -1)):
            if kind == "neimark_sacker" and (np.abs(roots - root) < 0.1).sum() == 2:
                kinds[i] = name
        if i not in kinds:
            present = ", ".join(solved.scheme.present)
            found.notes.append(f"The {kind} curve with {present} stops at {plane.text(place)}: {reason}.")
        elif special := kinds[i]:
            state = dict(zip(solved.scheme.model.species, extent_of(solved).start.tolist(), strict=True))
            found.points.append(PlanePoint(special, plane.at(place), state))


def annual_curves(model: Model, plane: Plane, lines: Iterable[tuple[int, float]]) -> Followed:
    search, found, stops = AnnualSearch(model.without_history()), Followed([], [], []), list[_Stop]()
    for held, position in lines:
        vector, axis = plane.vectors(np.full((1, 2), position))[0], plane.second if held == 0 else plane.first
        for point in follow_annual_cycles(search, vector, axis, 1)[1].points:
            place = np.insert(np.array([point.special.position]), held, position)
            kind = point.yearly_kind
            like = (
                c
                for c in found.curves
                if (c.kind, c.present, c.invaders) == (kind, point.present, point.invaders)
            )
            if not any(np.linalg.norm(nearest_on(place, c.places)[1] - place) < 2e-3 for c in like):
                curve, own = _curve(plane, point, _Step(place, point.special.solved), held)
                found.curves.extend([curve] * (len(curve.places) > 1))
                stops += own
    _explain(plane, stops, found)
    found.notes.extend(search.notes)
    return found
