"""`equilibria`: every feasible equilibrium of a model.

The search is in `root_search.py`, and the verdicts on stability in `spectra.py`.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.equilibria import newton, root_search
from jaxeco.analysis.equilibria.point import Equilibrium, roots_text, roots_title
from jaxeco.analysis.equilibria.thresholds import threshold_notes
from jaxeco.analysis.large.resilience import resilience_over
from jaxeco.analysis.linear import initial_scale, present_in
from jaxeco.analysis.preconditions import concrete, repeating, unforced
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table, cell

if TYPE_CHECKING:
    from jaxeco.analysis.periodic.cycle import PeriodicOrbit
    from jaxeco.analysis.seasons.annual import AnnualCycles

Steady = TypeVar("Steady", bound="Equilibrium | PeriodicOrbit")

_ONLY_ONE = (
    "There are too many species to try every subset, so this is only the equilibrium that a run leads to."
)
_CROWD = 12  # equilibria on one face; so many suggest a periodic term, with more than a search can find
_NUDGE = 0.2  # of each size; the starts that test for a continuum lie this far from the root
_MOVED = 1e-3  # of each size; well above the error with which Newton's method finds a double root


class Equilibria(Finding, list[Equilibrium]):
    """A list of equilibria, those with fewest species first."""

    def __init__(self, model: Model, found: list[Equilibrium], is_complete: bool = True) -> None:
        list.__init__(self, found)
        self.model, self.is_complete = model, is_complete

    def _fields(self) -> dict[str, Any]:
        return {"model": self.model.name, "equilibria": [point.to_dict() for point in self]} | (
            {} if self.is_complete else {"is_complete": False}
        )

    def _parts(self) -> Iterator[Part]:
        model = self.model
        if not self:
            yield f"No feasible equilibrium of {model.name} was found."
            return
        if not self.is_complete:
            yield from (*self[0].parts(), _ONLY_ONE)
            return
        header = [
            "",
            *model.species,
            "stability",
            "kind",
            roots_title(model),
        ]
        rows = [
            [
                number,
                *point.values,
                point.stability,
                point.description,
                roots_text(point.eigenvalues, 3),
                ", ".join(f"{name} {cell(rate)}" for name, rate in point.invasion_rates.items()),
            ]
            for number, point in enumerate(self)
        ]
        notes = [f"{number}: {note}" for number, point in enumerate(self) for note in point.notes]
        title = f"{len(self)} feasible {'equilibria' if len(self) > 1 else 'equilibrium'} of {model.name}"
        yield title
        yield Table([*header, "invasion rates"], rows)
        yield from notes


def _dimension(model: Model, state: Float[np.ndarray, " species"], freedom: int) -> int:
    """A root that is not simple is a continuum if starts beside it settle beside it, not on it."""
    if not freedom:
        return 0
    scale = initial_scale(model)
    sizes = newton.sizes_of(model, state, scale) * present_in(model, state)
    starts = state + sizes * np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, (8, len(state)))
    others = newton.solve(model, model.vector, starts, scale)
    moved = others[(np.abs(others - state) > _MOVED * sizes).any(1)]
    return int(freedom) if newton.freedom(model, model.vector, moved, scale).any() else 0


@checked
@on_skeleton
def equilibria(model: Model) -> "Equilibria | AnnualCycles":
    """All equilibria at which no abundance is negative, for up to 10 species that can each be absent.

    Each set of species that can stand alone is searched by Newton's method from many starts of widely
    different size, so no guess is needed. A continuum of equilibria is listed once. With more species,
    the list holds only the equilibrium that a run tends to, and says so.

    For a seasonal model they are its annual cycles.

    Args:
        model: an ODE, a delay equation or a map. Unless it is seasonal, it must not depend on the time.

    Examples:
        >>> [point.stability for point in je.equilibria(je.models.logistic())]
        ['unstable', 'stable']
    """
    model = repeating(model)
    if model.period is None:
        try:
            return steady_states(model)
        except root_search.TooManyFacesError:
            state = np.asarray(resilience_over(model, None).state)
        warn_of([_ONLY_ONE])
        return Equilibria(model, [Equilibrium(model, state)], is_complete=False)
    from jaxeco.analysis.seasons.annual import annual_cycles

    cycles = annual_cycles(model.without_history())
    warn_of(cycles.notes)
    return cycles


def steady_states(model: Model) -> Equilibria:
    model = concrete(unforced(model))
    roots = root_search.search(model, model.vector[None], root_search.find_faces(model, model.vector))
    present = present_in(model, roots.states)
    dimensions = np.array(
        [_dimension(model, *root) for root in zip(roots.states, roots.freedom, strict=True)]
    )
    found = []
    for i in np.lexsort((*roots.states.T[::-1], *(~present).T[::-1], present.sum(1))):
        is_edge = dimensions[i] and ((present >= present[i]).all(1) & (dimensions > dimensions[i])).any()
        if not is_edge:
            found.append(Equilibrium(model, roots.states[i], continuum=int(dimensions[i])))
    if max(Counter(point.present for point in found).values(), default=0) > _CROWD:
        message = f"{model.name} has over {_CROWD} equilibria with the same species; more may be missing."
        warn_of([message])
    warn_of(threshold_notes(model))
    return Equilibria(model, found)


def principal(found: Iterable[Steady]) -> Steady | None:
    """The equilibrium of most interest: a stable one if there is any, with as many species as can be."""
    return max(found, key=lambda e: (e.stability == "stable", len(e.present), -e.growth), default=None)
