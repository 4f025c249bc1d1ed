"""`bifurcations`: every feasible branch of equilibria and of cycles over a range of one parameter.

Branches are followed by pseudo-arclength continuation (Keller 1977). Their special points are classed as in
Kuznetsov (2004).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxeco.analysis.bifurcations.annual_atlas import follow_annual_cycles
from jaxeco.analysis.bifurcations.continuation import Branch
from jaxeco.analysis.bifurcations.crossings import Bifurcation, points_table
from jaxeco.analysis.bifurcations.cycle_atlas import CycleAtlas
from jaxeco.analysis.bifurcations.cycle_branch import CycleBranch, CyclePoint, cycle_points_table
from jaxeco.analysis.bifurcations.equilibrium_atlas import follow_equilibria
from jaxeco.analysis.bifurcations.oscillations import Oscillations, simulate_along
from jaxeco.analysis.equilibria.thresholds import threshold_notes
from jaxeco.analysis.linear import is_annual
from jaxeco.analysis.periodic.cycle import PeriodicOrbit, described
from jaxeco.analysis.periodic.family import Schemes, Solved
from jaxeco.analysis.periodic.orbit import UnsolvedError
from jaxeco.analysis.preconditions import repeating
from jaxeco.analysis.ranges import Axis, check_period_along
from jaxeco.analysis.seasons.search import AnnualSearch
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError, SolveError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table

_AT_EDGE = 1e-6  # of the range; a branch that stops this near an end is shown as reaching it


@dataclass(frozen=True, repr=False, eq=False)
class Diagram(Finding):
    """A bifurcation diagram: `points` in order of the parameter, and the `branches` that they lie on.

    Those are of equilibria, or of a seasonal model's annual cycles at the start of the year. Cycles are
    followed when `cycle_branches` or `cycle_points` is first read, and what stopped any is then in
    `cycle_notes`.
    """

    model: Model
    parameter: str
    span: tuple[float, float]
    points: list[Bifurcation]
    branches: list[Branch]
    notes: list[str]
    _begun: CycleAtlas

    @cached_property
    def _runs(self) -> Oscillations:
        return simulate_along(self.model, self._begun.axis, self.branches)

    @cached_property
    def _finished(self) -> tuple[CycleAtlas, list[str]]:
        atlas, model = self._begun, self.model
        if model.has_lags:
            return atlas, [
                "The cycles of a map with lags are not followed. Those that runs reach are in .cycles."
            ]
        atlas.follow_waiting()
        if len(model.species) > 1 or model.delays or model.step_length:
            atlas.follow_simulated(self._runs)
        warn_of(notes := atlas.take_notes())
        return atlas, notes

    @property
    def _atlas(self) -> CycleAtlas:
        return self._finished[0]

    @property
    def cycle_branches(self) -> list[CycleBranch]:
        return self._atlas.branches

    @property
    def cycle_points(self) -> list[CyclePoint]:
        """Branch by branch, in their order along each."""
        return self._atlas.points

    @property
    def annual_points(self) -> list[CyclePoint]:
        """Those of `cycle_points` that are on annual cycles, which need no further work."""
        return [point for point in self._begun.points if self.is_annual(point.period)]

    @property
    def cycle_notes(self) -> list[str]:
        return self._finished[1]

    @cached_property
    def cycles(self) -> dict[str, Shaped[np.ndarray, "..."]]:
        """The parameter's `values`, and the `lowest` and `highest` state, of the oscillations that runs
        reach from beside unstable spirals. They are simulated, so chaos is among them and no unstable cycle
        is.
        """
        return self._runs.ranges(self._begun.axis, self._runs.is_beside)

    @property
    def other_oscillations(self) -> dict[str, Shaped[np.ndarray, "..."]]:
        """As `cycles`, for the oscillations that lie on no branch: chaos, tori and long or neutral cycles."""
        runs = self._runs
        is_new = np.array([not self._atlas.explains(runs, row) for row in range(len(runs.vectors))])
        return runs.ranges(self._begun.axis, is_new)

    def cycles_at(self, value: float) -> list[PeriodicOrbit]:
        """Every cycle of the diagram, stable or not, at one value of the parameter.

        Args:
            value: of the parameter, within the diagram's span.
        """
        if not (isinstance(value, Real) and self.span[0] <= float(value) <= self.span[1]):
            raise ModelError(f"Give one value of {self.parameter} from {self.span[0]:g} to {self.span[1]:g}.")
        position = float(self._begun.axis.position(value))
        found = list[Solved]()
        try:
            for branch in self.cycle_branches:
                for cycle in self._atlas.orbits_at(branch, position):
                    if not any(map(cycle.is_like, found)):
                        found.append(cycle)
            return list(map(described, found))
        except UnsolvedError as error:
            raise SolveError(
                f"A cycle at {self.parameter} = {value:g} cannot be solved for: {error}."
            ) from None

    def _fields(self) -> dict[str, Any]:
        return {
            "model": self.model.name,
            "species": self.model.species,
            "parameter": self.parameter,
            "span": self.span,
            "points": self.points,
            "branches": [branch._asdict() for branch in self.branches],
            "cycle_points": self.cycle_points,
            "cycle_branches": [branch.to_dict() for branch in self.cycle_branches],
            "notes": [*self.notes, *self.cycle_notes],
        }

    def _extent(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, " 2"]:
        """A branch stops just short of an end at which the model is degenerate, such as K = 0."""
        ends = np.array([values.min(), values.max()])
        axis = self._begun.axis
        return np.where(np.abs(axis.position(ends) - [0, 1]) < _AT_EDGE, self.span, ends)

    def is_annual(self, period: float) -> bool:
        return bool(is_annual(self.model, period))

    def _cycle_parts(self) -> Iterator[Part]:
        points = [point for point in self.cycle_points if not self.is_annual(point.period)]
        rows = []
        for branch in (one for one in self.cycle_branches if not self.is_annual(one.periods[0])):
            stable = (
                self._extent(branch.values[part]) for kind, part in branch.stretches() if kind == "stable"
            )
            rows.append(
                [
                    ", ".join(branch.present),
                    " to ".join(dict.fromkeys(f"{end(branch.periods):.4g}" for end in (np.min, np.max))),
                    *(f"{branch.values[i]:.5g} ({branch.ends[i]})" for i in (0, -1)),
                    ", ".join(f"{low:.5g} to {high:.5g}" for low, high in stable) or "nowhere",
                ]
            )
        if rows:
            yield from ("", "Cycles", Table(["species present", "period", "from", "to", "stable"], rows))
        if points:
            yield from ("", cycle_points_table(self.parameter, points))

    def _parts(self) -> Iterator[Part]:
        title = f"{self.model.name} for {self.parameter} from {self.span[0]:g} to {self.span[1]:g}"
        yield f"{title}: annual cycles, at the start of the year" if self.model.period else title
        yield points_table(self.parameter, self.points) if self.points else "No special point."
        yield ""
        rows = [
            [", ".join(branch.present) or "none", verdict, *self._extent(branch.values[part])]
            for branch in self.branches
            for verdict, part in branch.stretches()
        ]
        yield Table(["species present", "stability", "from", "to"], rows, 5) if rows else "No equilibrium."
        yield from self._cycle_parts()
        yield from self.notes
        yield from self.cycle_notes


@checked
@on_skeleton
def bifurcations(model: Model, parameter: str, span: tuple[float, float]) -> Diagram:
    """Follow every feasible branch of equilibria and of cycles as `parameter`, or a delay, goes over `span`.

    Branches are sought at 18 values of the parameter (7, for annual cycles) and at every special point. An
    isolated loop between two of those values, or two crossings that undo each other within 1% of the span
    (4%, for cycles), can be missed. Cycles are followed through three period doublings.

    Args:
        model: an ODE, a delay equation or a map, seasonal or not.
        parameter: the name of the parameter or delay to vary.
        span: its lowest and highest value, as two finite numbers.

    Examples:
        >>> diagram = je.bifurcations(je.models.ricker(), "r", (1.5, 2.4))
        >>> [(point.kind, round(point.value, 3)) for point in diagram.points]
        [('flip', 2.0)]
    """
    model = repeating(model)
    axis = Axis.checked(model, parameter, span)
    check_period_along(model, axis)
    own, vector = model.without_history(), np.asarray(model.vector)
    if model.period is None:
        points, branches, notes, scale = follow_equilibria(model, axis)
        atlas = CycleAtlas(Schemes(own, scale), vector, axis)
        atlas.add_equilibrium_points(points)
    else:
        (points, branches, notes, _), atlas = follow_annual_cycles(AnnualSearch(own), vector, axis)
    branches.sort(key=lambda branch: (len(branch.present), [model.species.index(s) for s in branch.present]))
    if model.period is None:
        notes += threshold_notes(model)
    warn_of(notes)
    return Diagram(model, parameter, (axis.low, axis.high), points, branches, notes, atlas)
