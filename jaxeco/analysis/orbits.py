"""What runs settle on along one parameter: the orbit diagram, and the cycles of a bifurcation diagram."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco.analysis import attractors, windows
from jaxeco.analysis.requests import Axis, concrete, length_of_time, undriven, whole_number
from jaxeco.core.model import Model
from jaxeco.core.result import Result, table

if TYPE_CHECKING:
    from jaxeco.analysis.bifurcations import Diagram

_KEPT, _CYCLES = 128, 48


@dataclass(frozen=True, repr=False, eq=False)
class OrbitDiagram(Result):
    """`points[species]` is (values, 128), padded with NaN: a map's states, or the peaks of a continuous run.

    A run without peaks gives its last state, and a failed run nothing.
    """

    model: Model
    parameter: str
    values: np.ndarray
    points: dict[str, np.ndarray]
    status: np.ndarray

    def to_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("parameter", "values", "points", "status")}

    def __str__(self) -> str:
        name, points = next(iter(self.points.items()))
        rows = []
        for i in np.unique(np.linspace(0, len(self.values) - 1, 21).astype(int)):
            own = np.sort(points[i][~np.isnan(points[i])])
            levels = 1 + int((np.diff(own) > 1e-4 * np.abs(own).max(initial=0)).sum())
            rows.append([self.values[i], *((levels, own[0], own[-1]) if own.size else [None] * 3)])
        title = f"{'States' if self.model.step_length else 'Peaks'} of {name} in {self.model.name}"
        listed = table([self.parameter, "distinct", "lowest", "highest"], rows)
        shown = f"({len(rows)} of {len(self.values)} values shown)"
        return "\n".join(filter(None, [title, listed, shown, windows.failures_text(self.status)]))


def _marks(series: np.ndarray, is_map: bool) -> np.ndarray:
    is_moving = np.ptp(series) > 1e-6 * np.abs(series).max()
    marks = series if is_map else windows.peaks(series) if is_moving else series[:0]
    marks = marks[-_KEPT:] if marks.size else series[-1:]
    return np.pad(marks, (0, _KEPT - marks.size), constant_values=np.nan)


def orbit_diagram(
    model: Model,
    parameter: str,
    span: tuple[float, float],
    *,
    count: int = 400,
    transient: float | None = None,
    duration: float | None = None,
    solver: str = "explicit",
) -> OrbitDiagram:
    """The states (of a map) or the peaks that a run from the initial state visits, for `count` values.

    By default 200 of the model's own periods are left out (2,000 steps of a map) and 40 are watched.
    """
    model = concrete(undriven(model, "long-run behaviour of its own"))
    axis, settings = (
        Axis.checked(model, parameter, span, initial=True),
        windows.long_settings(model, 1e-8, solver),
    )
    vectors = axis.vectors(model.vector, np.linspace(0, 1, whole_number("count", count, 2, 20_000)))
    vectors[:, axis.slot] = np.clip(vectors[:, axis.slot], axis.low, axis.high)
    period, is_map = (
        windows.scales_of(model.with_vector(vectors[count // 2])).time,
        model.step_length is not None,
    )
    transient = length_of_time("transient", transient, (2000 if is_map else 200) * period)
    spacing = length_of_time("duration", duration, 40 * period) / windows.SAMPLES
    marks, status = np.full((len(model.species), count, _KEPT), np.nan), np.zeros(count, int)
    for start in range(0, count, windows.RUNS_AT_ONCE):
        path = windows.watch(
            model, vectors[start : start + windows.RUNS_AT_ONCE], transient, spacing, settings
        )
        status[start : start + windows.RUNS_AT_ONCE] = path.status
        for row in np.flatnonzero(path.status == 0):
            marks[:, start + row] = [_marks(series, is_map) for series in path.values[row].T]
    return OrbitDiagram(
        model, parameter, vectors[:, axis.slot], dict(zip(model.species, marks, strict=True)), status
    )


def cycle_ranges(diagram: "Diagram") -> dict[str, np.ndarray]:
    """Simulate from beside each equilibrium that an oscillation makes unstable."""
    model, size = diagram.model, len(diagram.model.species)
    axis, parts = Axis.checked(model, diagram.parameter, diagram.span), [np.zeros((0, len(model.names)))]
    for branch in diagram.branches:
        roots = branch.leading_eigenvalues
        rows = np.flatnonzero((branch.stability == "unstable") & (np.abs(np.angle(roots)) > 1e-6))
        position = axis.position(branch.values[rows])
        first = np.unique(np.round(_CYCLES * position), return_index=True)[1]
        vectors = axis.vectors(model.vector, position[first])
        states = branch.states[rows[first]]
        shift = 1e-2 * np.abs(model.initial_state).max() * np.array(model.spec.signed)
        vectors[:, -size:] = states * (1 + 0.03 * np.cos(np.arange(size))) + shift
        parts.append(vectors)
    vectors = np.concatenate(parts)
    if not len(vectors):
        return {
            "values": vectors[:, 0],
            "lowest": vectors[:, -size:],
            "highest": vectors[:, -size:],
            "failed": np.array(0),
        }
    scales = windows.scales_of(model.with_vector(vectors[len(vectors) // 2]))
    fates = attractors.settle(model, vectors, scales, windows.long_settings(model, 1e-8), rounds=4)
    kept = np.isin(fates.kinds, ["cycle", "irregular"])
    ranges = {"lowest": fates.lowest[kept], "highest": fates.highest[kept]}
    return {"values": vectors[kept, axis.slot], **ranges, "failed": np.array((fates.status != 0).sum())}
