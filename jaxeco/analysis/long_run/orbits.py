"""`orbit_diagram`: what runs settle on along one parameter.

A map shows its states (May 1976), and a continuous run its successive maxima (Lorenz 1963).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxeco.analysis.long_run import windows
from jaxeco.analysis.preconditions import concrete, length_of_time, repeating, undriven, whole_number
from jaxeco.analysis.ranges import Axis
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table
from jaxeco.solve.checked_inputs import checked_model
from jaxeco.solve.outcome import failures_text
from jaxeco.solve.solvers import Solver

_KEPT = 128  # marks for each run; enough for a long cycle, or to fill a band of chaos
_DISTINCT = 1e-4  # relative gap between marks that the table counts as two levels
_MOVING = 1e-6  # relative swing; the peaks of a smaller one may be the solver's error


@dataclass(frozen=True, repr=False, eq=False)
class OrbitDiagram(Finding):
    """`points[species]` is (values, 128), padded with NaN: a map's states, or the peaks of a continuous run.

    A run without peaks gives its last state, and a failed run nothing.
    """

    model: Model
    parameter: str
    values: Float[np.ndarray, " runs"]
    points: dict[str, Float[np.ndarray, "runs marks"]]
    status: Int[np.ndarray, " runs"]

    @property
    def marks(self) -> str:
        return "States" if self.model.step_length or self.model.period else "Peaks"

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("parameter", "values", "points", "status")}

    def _parts(self) -> Iterator[Part]:
        name, points = next(iter(self.points.items()))
        rows = []
        for i in np.unique(np.linspace(0, len(self.values) - 1, 21).astype(int)):
            own = np.sort(points[i][~np.isnan(points[i])])
            levels = 1 + int((np.diff(own) > _DISTINCT * np.abs(own).max(initial=0)).sum())
            rows.append([self.values[i], *((levels, own[0], own[-1]) if own.size else [None] * 3)])
        title = f"{self.marks} of {name} in {self.model.name}"
        listed = Table([self.parameter, "distinct", "lowest", "highest"], rows)
        shown = f"({len(rows)} of {len(self.values)} values shown)"
        yield from (title, listed, shown)
        if failures := failures_text(self.status):
            yield failures


def _marks(series: Float[np.ndarray, " times"], is_map: bool) -> Float[np.ndarray, " marks"]:
    is_moving = np.ptp(series) > _MOVING * np.abs(series).max()
    marks = series if is_map else windows.peaks(series) if is_moving else series[:0]
    marks = marks[-_KEPT:] if marks.size else series[-1:]
    return np.pad(marks, (0, _KEPT - marks.size), constant_values=np.nan)


@checked
@on_skeleton
def orbit_diagram(
    model: Model,
    parameter: str,
    span: tuple[float, float],
    *,
    count: int = 400,
    transient: float | None = None,
    duration: float | None = None,
    solver: Solver = "explicit",
) -> OrbitDiagram:
    """The states (of a map) or the peaks that a run from the initial state visits, for `count` values.

    A seasonal model gives its state at the start of each year.

    Args:
        model: an ODE, a delay equation or a map.
        parameter: the name of the parameter or initial value to vary.
        span: its lowest and highest value.
        count: the number of values, each of which takes a run.
        transient: the time left out; by default 200 of the model's own periods, or 2,000 steps of a map.
        duration: the time for which a continuous run without seasons is watched; by default 40 periods.
        solver: as in `simulate`.

    Examples:
        >>> diagram = je.orbit_diagram(je.models.ricker(), "r", (1.5, 2.2), count=2)
        >>> (states,) = diagram.points.values()
        >>> [np.unique(row.round(2)).size for row in states]
        [1, 2]
    """
    model = checked_model(model)
    model = repeating(model) if model.period else concrete(undriven(model, "long-run behaviour of its own"))
    axis = Axis.checked(model, parameter, span, initial=True)
    settings = windows.long_settings(1e-8, solver)
    vectors = axis.vectors(model.vector, np.linspace(0, 1, whole_number("count", count, 2, 20_000)))
    vectors[:, axis.slot] = np.clip(vectors[:, axis.slot], axis.low, axis.high)
    vectors = np.asarray(model.without_formulas([parameter]).started(vectors))
    period = windows.scales_of(model.with_vector(vectors[count // 2])).time
    is_map = model.step_length is not None
    transient = length_of_time(
        "transient", transient, (2000 if is_map and not model.period else 200) * period
    )
    spacing = length_of_time("duration", duration, 40 * period) / windows.SAMPLES
    if model.period:  # Its year takes the place of a map's step.
        transient = model.period * np.ceil(transient / model.period)
        spacing = model.period
        is_map = True
    elif model.step_length:
        spacing = model.step_length
    marks = np.full((len(model.species), count, _KEPT), np.nan)
    status = np.zeros(count, int)
    for start in range(0, count, windows.RUNS_AT_ONCE):
        solution = windows.watch(
            model, vectors[start : start + windows.RUNS_AT_ONCE], transient, spacing, settings
        )
        status[start : start + windows.RUNS_AT_ONCE] = solution.status
        for row in np.flatnonzero(solution.status == 0):
            marks[:, start + row] = [_marks(series, is_map) for series in solution.values[row].T]
    return OrbitDiagram(
        model, parameter, vectors[:, axis.slot], dict(zip(model.species, marks, strict=True)), status
    )
