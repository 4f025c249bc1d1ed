"""`survey`: where runs from many starts end up.

The share of starts that reach an attractor is its basin stability (Menck and others 2013). The starts are a
scrambled Sobol sequence, and `attractors.py` judges each run.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeco.analysis.linear import names_of, unsigned
from jaxeco.analysis.long_run import attractors, windows
from jaxeco.analysis.long_run.attractors import Fates
from jaxeco.analysis.long_run.unbounded import growth_text, typical_growth
from jaxeco.analysis.preconditions import repeating, whole_number
from jaxeco.analysis.ranges import region_of
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import SpeciesSizes, States
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table, cell
from jaxeco.solve.outcome import failures_text
from jaxeco.solve.solvers import Solver

_FAMILIES = {"equilibrium": "family of equilibria", "cycle": "family of cycles"}

_SAME_SWING = 0.02  # of a cycle's range; two runs' extremes differ a little by where their samples fall
_SAME_LEVEL = 1e-4  # of a species' size, for runs that are at rest
_SAME_ZERO = 1e-7  # of a species' scale, for those at about 0
_OVERLAP = 1e-3  # of a species' size, by which the ranges of irregular runs are widened


class Attractor(NamedTuple):
    """What some of the runs reached, the species that persist on it, and their bounds."""

    kind: str
    persists: tuple[str, ...]
    share: float
    minimum: dict[str, float]
    maximum: dict[str, float]
    period: float | None


@dataclass(frozen=True, repr=False, eq=False)
class Survey(Finding):
    """The `attractors`, commonest first. `reached` is each start's place in that list, or -1 if it failed.

    `growth` is the rate of each species that grows without bound in some of the runs.
    """

    model: Model
    attractors: list[Attractor]
    starts: States
    reached: Int[np.ndarray, " runs"]
    status: Int[np.ndarray, " runs"]
    growth: dict[str, float]

    @property
    def failed(self) -> int:
        return int((self.status != 0).sum())

    @property
    def persistence(self) -> dict[str, float]:
        """For each species, the share of the runs that settled in which it persists."""
        settled = [found for found in self.attractors if found.kind != "unsettled"]
        total = sum(found.share for found in settled) or np.nan
        return {s: sum(a.share for a in settled if s in a.persists) / total for s in self.model.species}

    def _fields(self) -> dict[str, Any]:
        rest = {
            name: getattr(self, name) for name in ("persistence", "growth", "failed", "starts", "reached")
        }
        return {"attractors": [found._asdict() for found in self.attractors], **rest}

    def _parts(self) -> Iterator[Part]:
        def bounds(low: float, high: float) -> str:
            if np.isinf(high):
                return "no bound"
            return " to ".join(dict.fromkeys([cell(low, 4), cell(high, 4)]))

        species = self.model.species
        rows = [
            [f"{a.share:.0%}", a.kind, a.period, *(bounds(a.minimum[s], a.maximum[s]) for s in species)]
            for a in self.attractors
        ]
        yield f"{self.model.name} from {len(self.starts):,} starts"
        if rows:
            yield Table(["starts", "reach", "period", *species], rows)
        if not np.isnan(list(self.persistence.values())).any():
            shares = ", ".join(f"{name} {share:.0%}" for name, share in self.persistence.items())
            yield f"Of the runs that settled, persists in: {shares}"
        for name, rate in self.growth.items():
            yield f"{growth_text(name, rate)}."
        if failures := failures_text(self.status):
            yield failures


def start_region(model: Model, scales: windows.Scales) -> tuple[SpeciesSizes, SpeciesSizes]:
    return np.where(unsigned(model), scales.smallest / 20, -2 * scales.largest), 2 * scales.largest


def spread(
    low: Float[np.ndarray, " species"], high: Float[np.ndarray, " species"], count: int, seed: int
) -> States:
    """Points that fill a box evenly, on a log scale along each side that is positive."""
    from scipy.stats import qmc

    shares = qmc.Sobol(len(low), rng=seed).random_base2((count - 1).bit_length())[:count]
    ratio = np.where(low > 0, high / np.where(low > 0, low, 1), 1)
    return np.where(low > 0, low * ratio**shares, low + (high - low) * shares)


def _clusters(fates: Fates, rows: Int[np.ndarray, " _"], scale: SpeciesSizes) -> list[Int[np.ndarray, " _"]]:
    """Runs of one kind with the same survivors, split by where they lie."""
    kind, clusters = fates.kinds[rows[0]], []
    ends = np.stack([fates.lowest, fates.highest], axis=1)
    while rows.size:
        low, high = ends[rows[0]]
        if kind in _FAMILIES:
            allowed = _SAME_SWING * (high - low) + _SAME_LEVEL * np.abs(high) + _SAME_ZERO * scale
            same = (np.abs(ends[rows] - ends[rows[0]]) <= allowed).all((1, 2))
        elif kind == "unbounded":
            same = (np.isnan(fates.growth[rows]) == np.isnan(fates.growth[rows[0]])).all(1)
        else:  # A window shows only part of an irregular attractor, so any overlap counts.
            slack = _OVERLAP * np.abs(high)
            same = ((fates.lowest[rows] <= high + slack) & (fates.highest[rows] >= low - slack)).all(1)
        same |= kind == "unsettled"
        clusters.append(rows[same])
        rows = rows[~same]
    return clusters


def group_fates(fates: Fates, scale: SpeciesSizes) -> list[tuple[str, Int[np.ndarray, " _"]]]:
    classes: dict[tuple[str, tuple[bool, ...]], list[int]] = {}
    for row in np.flatnonzero(fates.status == 0):
        kind = str(fates.kinds[row])
        classes.setdefault((kind, tuple(fates.persists[row] | (kind == "unsettled"))), []).append(int(row))
    groups = []
    for (kind, _), rows in classes.items():
        clusters = _clusters(fates, np.array(rows), scale)
        # When most runs end somewhere of their own, the start is remembered: the motion is neutral.
        if kind in _FAMILIES and len(clusters) > max(3, len(rows) / 3):
            groups.append((_FAMILIES[kind], np.array(rows)))
        else:
            groups += [(kind, cluster) for cluster in clusters]
    return sorted(groups, key=lambda group: -len(group[1]))


@checked
@on_skeleton
def survey(
    model: Model,
    region: Mapping[str, tuple[float, float]] | None = None,
    *,
    starts: int = 64,
    seed: int = 0,
    solver: Solver = "explicit",
) -> Survey:
    """Run from many starts, and tell which attractor each reaches, who persists and within what bounds.

    Args:
        model: an ODE, a delay equation or a map.
        region: the range of starting values by species. By default it runs from a twentieth of the
            smallest to twice the largest size that the species has at the start or at an equilibrium.
        starts: the number of runs.
        seed: fixes where they start.
        solver: as in `simulate`.

    Examples:
        >>> found = je.survey(je.models.logistic(), starts=8)
        >>> [(one.kind, one.share) for one in found.attractors]
        [('equilibrium', 1.0)]
    """
    model = repeating(model, "attractors of its own")
    count = whole_number("starts", starts, 1, 100_000)
    settings = windows.long_settings(1e-8, solver)
    scales = windows.scales_of(model)
    low, high = region_of(model, region, *start_region(model, scales))
    states = spread(low, high, count, whole_number("seed", seed, 0, 2**63))
    vectors = np.tile(model.vector, (count, 1))
    vectors[:, model.layout.initial] = states
    fates = attractors.settle(model, vectors, scales, settings)
    found, reached = [], np.full(count, -1)
    for index, (kind, rows) in enumerate(group_fates(fates, scales.largest)):
        ends = (fates.lowest[rows].min(0), fates.highest[rows].max(0))
        lowest, highest = (dict(zip(model.species, end.tolist(), strict=True)) for end in ends)
        period = float(np.median(fates.periods[rows])) if kind == "cycle" else None
        persists = names_of(model, fates.persists[rows].any(0))
        found.append(Attractor(kind, persists, len(rows) / count, lowest, highest, period))
        reached[rows] = index
    return Survey(model, found, states, reached, fates.status, typical_growth(model, fates.growth))
