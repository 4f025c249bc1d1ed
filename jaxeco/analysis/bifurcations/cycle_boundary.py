"""Where a cycle with every species gains or loses stability, or ends, for many versions of one model.

The diagram of a central version gives the special points, and each is carried from there to every draw.

That scheme is our own. It is a homotopy (Allgower and Georg 1990) along the line between the two vectors.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.analysis.bifurcations.boundary import stability_boundary
from jaxeco.analysis.bifurcations.cycle_branch import CyclePoint
from jaxeco.analysis.bifurcations.diagram import Diagram, bifurcations
from jaxeco.analysis.equilibria.ensemble import checked_draws
from jaxeco.analysis.periodic.family import Family
from jaxeco.analysis.periodic.orbit import HostVector, UnsolvedError
from jaxeco.analysis.periodic.special import relocated
from jaxeco.analysis.ranges import Axis
from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import unsaid
from jaxeco.core.model import Model

# Of the span, beyond which the central version's points are too far for any draw's to enter it.
_MARGIN = 0.25
_SHORTEST_STRIDE = 0.02  # of the way to a draw; the fourth failure goes below it, and gives up


class Boundary(NamedTuple):
    values: Float[np.ndarray, " draws"]
    kinds: Shaped[np.ndarray, " draws"]
    notes: list[str]


def _widened(model: Model, axis: Axis) -> tuple[float, float]:
    """It goes at most half way to a limit, or to 0."""
    lowest, highest = (limits[axis.slot] for limits in model.spec.limits)
    lowest = max(lowest, 0 if axis.low >= 0 else -np.inf)
    highest = min(highest, 0 if axis.high <= 0 else np.inf)
    low, high = axis.value(np.array([-_MARGIN, 1 + _MARGIN]))
    return max(low, (axis.low + lowest) / 2), min(high, (axis.high + highest) / 2)


def _carried(point: CyclePoint, axis: Axis, centre: HostVector, vector: HostVector) -> float:
    """The point's value for another version, reached in as many strides as it takes. NaN if it is lost."""
    special, done, stride = point.special, 0.0, 1.0
    solved = special.solved
    while done < 1 and stride > _SHORTEST_STRIDE:
        share = min(done + stride, 1)
        family = Family(solved.scheme, partial(axis.vector, centre + share * (vector - centre)))
        try:
            solved = relocated(family, solved, solved.position, special.test)
            done = share
        except UnsolvedError:
            stride /= 3
    beyond = special.position - special.solved.position  # what a homoclinic end was extrapolated by
    return float(axis.value(solved.position + beyond)) if done == 1 else np.nan


def _bounding(diagram: Diagram, longer: bool) -> list[CyclePoint]:
    """Those at which a cycle with every species stops being stable."""
    count, points = len(diagram.model.species), diagram.cycle_points if longer else diagram.annual_points
    if longer:  # The year's own doubling is passed over, as a Hopf point is, if a stable cycle takes over.
        doubled = [b.values[0] for b in diagram.cycle_branches if b.stability[0] == "stable"]
        points = [
            p
            for p in points
            if not (
                diagram.is_annual(p.period) and p.kind == "flip" and np.isclose(p.value, doubled, 1e-9).any()
            )
        ]
    return [
        point
        for point in points
        if point.changes_stability and point.converged and len(point.present + point.invaders) == count
    ]


def _stable_stretches(diagram: Diagram) -> list[tuple[float, float]]:
    """The ranges over which an equilibrium with every species is stable."""
    whole = (branch for branch in diagram.branches if len(branch.present) == len(diagram.model.species))
    stable = (
        branch.values[part] for branch in whole for kind, part in branch.stretches() if kind == "stable"
    )
    return [(values.min(), values.max()) for values in stable]


def cycle_boundary(
    model: Model, vectors: NumbersLike, parameter: str, span: tuple[float, float], longer: bool = True
) -> Boundary:
    """As `stability_boundary`, but a cycle that takes over smoothly from the equilibrium is no change.

    In a seasonal model the annual cycle stands for the equilibrium, and only it counts unless `longer` ones
    do.
    """
    model, vectors = checked_draws(model, vectors)
    axis = Axis.checked(model, parameter, span)
    with unsaid():
        diagram = bifurcations(model, parameter, _widened(model, axis))
        points = _bounding(diagram, longer)
    own = vectors[:, axis.slot]
    wide = Axis(parameter, axis.slot, *diagram.span)
    centre = np.asarray(model.vector)
    values = np.full(len(vectors), np.nan)
    kinds = np.full(len(vectors), "", "<U14")
    if model.period is None:
        smooth = {p.kind for p in diagram.points if p.kind in ("hopf", "flip") and p.changes_stability}
        smooth -= {p.kind for p in diagram.points if p.criticality == "subcritical" and p.changes_stability}
        values, kinds = stability_boundary(model, vectors, parameter, span, tuple(smooth))
    lost, resting = np.zeros(len(vectors), bool), _stable_stretches(diagram)
    for i, vector in enumerate(vectors):
        # A system at rest is not moved by a cycle elsewhere, nor one that cycles by its equilibrium.
        low, high = next((ends for ends in resting if ends[0] <= own[i] <= ends[1]), (np.nan, np.nan))
        if np.isnan(low) and kinds[i] in ("hopf", "flip"):
            values[i], kinds[i] = np.nan, ""
        elsewhere = (
            point for point in points if not low < point.value < high or diagram.is_annual(point.period)
        )
        # The two nearest, and the nearest on each side, are enough.
        ranked = sorted(elsewhere, key=lambda point: abs(point.value - own[i]))
        sides = ([p for p in ranked if (p.value > own[i]) == above][:1] for above in (False, True))
        for point in dict.fromkeys([*ranked[:2], *(point for side in sides for point in side)]):
            value = _carried(point, wide, centre, vector)
            lost[i] |= np.isnan(value)
            if axis.low <= value <= axis.high and not abs(values[i] - own[i]) <= abs(value - own[i]):
                values[i], kinds[i] = value, point.kind
    notes = [*diagram.notes, *(diagram.cycle_notes if longer else ())]
    if lost.any():
        notes.append(
            f"In {lost.mean():.0%} of the draws a special point of the cycles could not be found again."
        )
    return Boundary(values, kinds, notes)
