"""The invasion graph, and what it tells of permanence (Hofbauer and Schreiber 2022).

Where the graph has a cycle, as in rock, paper and scissors, the sizes of the rates decide by Hofbauer's
(1981) criterion: some positive weights must make the weighted sum of the rates positive all round it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeco.analysis.coexistence.community import Community
from jaxeco.analysis.equilibria.spectra import find_blocks

_LEAST_WEIGHT = 1e-6  # keeps each weight positive, as the criterion asks
_CLEAR = 1e-5  # a margin that the least weight alone could not make
CAUSES = {
    "invadable": "The community is permanent: every attractor that lacks a species can be invaded, no "
    "round of invasions leads to a loss, and runs from near every boundary recover.",
    "resists": "The community is not permanent: nothing can invade {}.",
    "attracting cycle": "The community is not permanent: {} replace one another in turn, with ever "
    "deeper troughs.",
    "undecided cycle": "Permanence is undecided: {} replace one another in turn, and the rates do not "
    "tell whether the troughs deepen.",
    "unbounded": "Permanence is undecided, since it needs bounded abundances: {}.",
    "unknown sign": "Permanence is undecided: on {}, runs did not settle or no rate is clearly positive.",
    "assumptions": "Permanence is undecided, since invasion rates do not tell what happens here: {}.",
    "refuted": "The community is not permanent: a run {}.",
    "no recovery": "Permanence is undecided: the rates favour it, but a run from {} failed, or did not "
    "recover.",
}


class Verdict(NamedTuple):
    permanent: bool | None  # None if the rates do not decide
    cause: str  # a key of `CAUSES`
    culprits: list[int]  # the communities that it hangs on
    detail: str = ""  # or what else it does


def invasion_graph(communities: Sequence[Community]) -> Bool[np.ndarray, "communities communities"]:
    """An edge leads to a community if all that it adds can invade, and none that it drops can return."""
    if not communities:
        return np.zeros((0, 0), bool)
    faces, signs = np.array([one.face for one in communities]), np.array([one.signs for one in communities])
    signs[[one.kind == "unbounded" for one in communities]] = np.nan
    added, dropped = faces & ~faces[:, None], faces[:, None] & ~faces
    return (
        ((signs[:, None] > 0) | ~added).all(2)
        & ~np.isnan(signs).all(1, keepdims=True)
        & ((signs < 0) | ~dropped).all(2)
        & (added | dropped).any(2)
    )


def _cycles_in(edges: Bool[np.ndarray, "communities communities"]) -> list[Int[np.ndarray, " _"]]:
    """The groups of communities that lead back to themselves."""
    if not edges.any():
        return []
    return [block for block in find_blocks(edges[None, None].astype(float)) if block.size > 1]


def _best_margin(rates: Float[np.ndarray, "communities species"]) -> float:
    """The most that positive weights can make of the least weighted sum, as a share of the largest rate."""
    from scipy.optimize import linprog

    rows = np.column_stack([-rates / np.abs(rates).max(), np.ones(len(rates))])
    size = rates.shape[1]
    bounds = [(_LEAST_WEIGHT, 1)] * size + [(None, None)]
    # The unknowns are the weights, which sum to 1, and last the margin.
    cost = -np.eye(size + 1)[-1]
    found = linprog(
        cost, A_ub=rows, b_ub=np.zeros(len(rates)), A_eq=[[1] * size + [0]], b_eq=[1], bounds=bounds
    )
    return -found.fun


def permanence(communities: Sequence[Community]) -> Verdict:
    """From the attractors that lack a species, and any growth without bound with them all."""

    def those(flags: list[bool | np.bool_]) -> list[int]:
        return np.flatnonzero(np.array(flags)).tolist()

    if resisting := those([one.resists for one in communities]):
        return Verdict(False, "resists", resisting)
    for members in _cycles_in(invasion_graph(communities)):
        rates = np.array([np.nan_to_num(communities[i].rates) for i in members])
        if _best_margin(rates) < _CLEAR:
            involved = np.any([communities[i].face for i in members], axis=0)
            attracts = _best_margin(-rates[:, involved]) > _CLEAR and (rates[:, ~involved] < 0).all()
            return Verdict(
                False if attracts else None,
                "attracting cycle" if attracts else "undecided cycle",
                members.tolist(),
            )
    if unbounded := those([one.kind == "unbounded" for one in communities]):
        return Verdict(None, "unbounded", unbounded)
    if doubtful := those([one.kind == "unsettled" or not (one.signs > 0).any() for one in communities]):
        return Verdict(None, "unknown sign", doubtful)
    return Verdict(True, "invadable", [])


def persists(communities: Sequence[Community]) -> bool | None:
    """Whether some attractor holds every species; None if runs that kept them all did not settle."""
    kinds = {one.kind for one in communities if one.face.all()} - {"unbounded"}
    return None if kinds == {"unsettled"} else bool(kinds)


def can_invade(species: int, communities: Sequence[Community]) -> bool | None:
    """Whether it grows on every attractor without it that no other species can invade.

    It is None if there is no such attractor, or the sign of its rate on one is not known.
    """
    lacking = (one for one in communities if not one.face[species] and one.kind != "unbounded")
    # The stages of one species share their rate exactly.
    final = [one for one in lacking if not ((one.signs > 0) & (one.rates != one.rates[species])).any()]
    signs = np.array([one.signs[species] for one in final])
    return False if (signs < 0).any() else True if signs.size and (signs > 0).all() else None
