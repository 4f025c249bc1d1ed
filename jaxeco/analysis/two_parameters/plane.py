"""`bifurcation_curves`: where in a plane of two parameters each bifurcation happens.

Special points on a grid of lines seed the curves, which are followed by continuation (Kuznetsov 2004).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.bifurcations.continuation import nearest_on
from jaxeco.analysis.bifurcations.equilibrium_atlas import seed_positions
from jaxeco.analysis.equilibria.thresholds import threshold_notes
from jaxeco.analysis.long_run.regimes import RegimeMap, regime_map
from jaxeco.analysis.preconditions import UNFOLD, repeating
from jaxeco.analysis.ranges import two_axes
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.analysis.two_parameters.annual import annual_curves
from jaxeco.analysis.two_parameters.curve import Place, Places, Plane, PlaneCurve, PlanePoint
from jaxeco.analysis.two_parameters.steady import steady_curves
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import ModelError, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table


class Nearness(NamedTuple):
    """How near the model lies to one curve. The `distance` is a share of the ranges."""

    kind: str
    curve: int  # its place in the list
    nearest: dict[str, float]
    distance: float
    beyond: float | None  # the share of a fit's draws that lie on the curve's other side


def _share_beyond(curve: PlaneCurve, here: Place, places: Places) -> float:
    """Of the places, those to which the straight way from here crosses the curve where stability changes."""

    def cross(first: Places, second: Places) -> Float[np.ndarray, "..."]:
        return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]

    ways, starts, steps = (places - here)[:, None], curve.places[:-1] - here, np.diff(curve.places, axis=0)
    parts_ends = (cross(ways, starts) > 0) != (cross(ways, starts + steps) > 0)
    parts_way = (cross(steps, -starts) > 0) != (cross(steps, ways - starts) > 0)
    matters = curve.changes_stability[:-1] | curve.changes_stability[1:]
    return float(np.mean((parts_ends & parts_way & matters).sum(1) % 2))


@dataclass(frozen=True, repr=False, eq=False)
class BifurcationCurves(Finding):
    """The `curves`, and the `points` at which they meet or change. `cloud` holds a fit's draws."""

    model: Model
    plane: Plane
    curves: list[PlaneCurve]
    points: list[PlanePoint]
    notes: list[str]
    draws: Float[np.ndarray, "draws numbers"] | None = None

    def with_draws(self, draws: Float[np.ndarray, "draws numbers"]) -> "BifurcationCurves":
        return replace(self, draws=draws)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {axis.name: (axis.low, axis.high) for axis in self.plane[:2]}

    @property
    def cloud(self) -> dict[str, Float[np.ndarray, " draws"]] | None:
        return (
            None if self.draws is None else {axis.name: self.draws[:, axis.slot] for axis in self.plane[:2]}
        )

    @cached_property
    def regimes(self) -> RegimeMap:
        """What runs from the initial state settle on, over which the curves are drawn."""
        return regime_map(self.model, self.ranges, size=32)

    @cached_property
    def nearness(self) -> list[Nearness]:
        """For each curve on which stability changes, the nearest first."""
        here = self.plane.places(self.plane.base[None])[0]
        found = []
        for i, curve in enumerate(self.curves):
            segments = np.flatnonzero(curve.changes_stability[:-1] & curve.changes_stability[1:])
            if segments.size:
                feet = (nearest_on(here, curve.places[k : k + 2])[1] for k in segments)
                foot = min(feet, key=lambda foot: float(np.linalg.norm(here - foot)))
                beyond = (
                    None if self.draws is None else _share_beyond(curve, here, self.plane.places(self.draws))
                )
                distance = float(np.linalg.norm(here - foot))
                found.append(Nearness(curve.kind, i, self.plane.at(foot), distance, beyond))
        return sorted(found, key=lambda one: one.distance)

    def _fields(self) -> dict[str, Any]:
        told = {name: getattr(self, name) for name in ("ranges", "points", "cloud", "notes")}
        lists = {
            "curves": [one.to_dict() for one in self.curves],
            "nearness": [one._asdict() for one in self.nearness],
        }
        return {"model": self.model.name, **told, **lists}

    def _parts(self) -> Iterator[Part]:
        def place(curve: PlaneCurve, i: int) -> str:
            return "(" + ", ".join(f"{column[i]:.5g}" for column in curve.values.values()) + ")"

        names, share = list(self.ranges), {0: "no", 1: "in part", 2: "yes"}
        rows = [
            [
                i,
                one.kind,
                one.label,
                place(one, 0),
                place(one, -1),
                share[int(inner.any()) + int(inner.all())],
            ]
            for i, one in enumerate(self.curves)
            for inner in [one.changes_stability[1:-1] if len(one.places) > 2 else one.changes_stability]
        ]
        yield f"Bifurcation curves of {self.model.name} in ({', '.join(names)})"
        header = ["", "kind", "species present", "from", "to", "changes stability"]
        yield Table(header, rows) if rows else "No curve."
        if self.points:
            yield ""
            yield Table(["special point", *names], ([p.kind, *p.values.values()] for p in self.points), 7)
        if self.nearness:
            header = [
                "curve",
                "kind",
                *(f"nearest {name}" for name in names),
                "share of the ranges away",
                "draws beyond",
            ]
            rows = [
                [one.curve, one.kind, *one.nearest.values(), one.distance, one.beyond]
                for one in self.nearness
            ]
            shown = len(header) - (self.draws is None)
            here = self.plane.text(self.plane.places(self.plane.base[None])[0])
            yield from ("", f"From {here}:", Table(header[:shown], (row[:shown] for row in rows), 4))
        if self.draws is not None:
            yield (
                "The curves hold the other parameters at their estimates; tipping_point lets those vary too."
            )
        yield from self.notes


@checked
@on_skeleton
def bifurcation_curves(model: Model, ranges: Mapping[str, tuple[float, float]]) -> BifurcationCurves:
    """Follow the fold, transcritical, Hopf, flip and Neimark-Sacker points of the equilibria, or of a
    seasonal model's annual cycles, through the ranges of two parameters, either of which may be a delay.

    Curves are sought along five lines each way, so a small closed one between them can be missed. For the
    curves with a fit's uncertainty, call the fit's own `bifurcation_curves`.

    Args:
        model: an ODE, a delay equation or a map without lags, seasonal or not.
        ranges: (lowest, highest) for each of the two parameters.

    Examples:
        >>> found = je.bifurcation_curves(je.models.ricker(), {"r": (1.5, 2.4), "K": (50, 150)})
        >>> [(curve.kind, round(float(curve.values["r"].mean()), 3)) for curve in found.curves]
        [('flip', 2.0)]
    """
    if not isinstance(model, Model) and (own := getattr(model, "bifurcation_curves", None)):
        return own(ranges)
    model = repeating(model)
    if model.has_lags:
        raise ModelError(f"Curves in two parameters are not followed for a map with lags. {UNFOLD}")
    first, second = two_axes(model, ranges)
    plane = Plane(first, second, np.asarray(model.vector))
    positions = seed_positions(3)[[2, 1, 3, 0, 4]]
    lines = [(held, float(position)) for position in positions for held in (0, 1)]
    follow = steady_curves if model.period is None else annual_curves
    curves, points, notes = follow(model, plane, lines)
    if model.period is None:
        notes += threshold_notes(model)
    warn_of(notes)
    curves.sort(key=lambda curve: (len(curve.present), curve.present, curve.kind))
    return BifurcationCurves(model, plane, curves, sorted(points, key=lambda p: [*p.values.values()]), notes)
