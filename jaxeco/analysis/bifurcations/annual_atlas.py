"""Every branch of a seasonal model's annual cycles, told as branches of equilibria are."""

import numpy as np

from jaxeco.analysis.bifurcations.continuation import Branch
from jaxeco.analysis.bifurcations.crossings import Bifurcation
from jaxeco.analysis.bifurcations.cycle_atlas import CycleAtlas
from jaxeco.analysis.bifurcations.cycle_branch import CycleBranch, CyclePoint
from jaxeco.analysis.bifurcations.equilibrium_atlas import Followed, seed_positions
from jaxeco.analysis.periodic.cycle import extent_of
from jaxeco.analysis.periodic.orbit import HostVector
from jaxeco.analysis.ranges import Axis
from jaxeco.analysis.seasons.search import AnnualSearch


def _as_bifurcation(point: CyclePoint) -> Bifurcation:
    solved = point.special.solved
    crossing = point.multipliers[np.abs(np.abs(point.multipliers) - 1).argmin()]
    return Bifurcation(
        point.yearly_kind,
        point.value,
        point.precision,
        point.converged,
        dict(zip(solved.scheme.model.species, extent_of(solved).start.tolist(), strict=True)),
        point.invaders or point.present,
        bool(point.invaders),
        point.changes_stability,
        float(abs(np.angle(crossing))) if point.kind in ("flip", "torus") else None,
    )


def _as_branch(branch: CycleBranch) -> Branch:
    return Branch(
        branch.present,
        branch.values,
        branch.starts,
        branch.stability,
        branch.leading_multipliers,
        branch.complete,
    )


def follow_annual_cycles(
    search: AnnualSearch, vector: HostVector, axis: Axis, seeds: int = 5
) -> tuple[Followed, CycleAtlas]:
    """The atlas goes on from there to the cycles of several years."""
    atlas = CycleAtlas(search.schemes, vector, axis)
    for position in sorted(seed_positions(seeds), key=lambda position: abs(position - 0.5)):
        for cycle in search.of(axis.vector(vector, position), 2):
            atlas.add_orbit(cycle.scheme.face, cycle.orbit, position)
        atlas.follow_waiting(doubled=False)
    points = sorted(map(_as_bifurcation, atlas.points), key=lambda point: point.value)
    notes = [*search.notes, *atlas.take_notes()]
    return Followed(points, list(map(_as_branch, atlas.branches)), notes, search.schemes.scale), atlas
