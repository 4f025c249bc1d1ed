"""`invasion`: each absent species' long-run growth rate on every attractor of the others.

The rates are those of invasion analysis (Chesson 2000). `permanence.py` draws the conclusion from them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxeco.analysis.coexistence.community import Community, PerSpecies
from jaxeco.analysis.coexistence.permanence import CAUSES, Verdict, invasion_graph
from jaxeco.analysis.coexistence.residents import Residents
from jaxeco.analysis.coexistence.verdicts import Verdicts
from jaxeco.analysis.equilibria.root_search import MOST_FOLLOWED_FACES
from jaxeco.analysis.equilibria.thresholds import threshold_notes
from jaxeco.analysis.linear import names_of
from jaxeco.analysis.long_run.unbounded import growth_text
from jaxeco.analysis.one_period import with_regular_events
from jaxeco.analysis.preconditions import repeating
from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import SpeciesMask
from jaxeco.core.errors import ModelError, listing, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table, cell
from jaxeco.core.results.result import Result

ASSUMPTIONS = (
    "This assumes that abundances stay bounded, and that the search found every attractor. It holds for all "
    "starts but those that lead exactly onto an unstable equilibrium or cycle of fewer species."
)
_PERSISTENCE = {
    True: "From some starts, all the species last together.",
    False: "No attractor with all the species was found.",
    None: "Whether all the species can last together could not be told.",
}

_SHOWN_ERROR = 1e-5  # of a rate; a smaller error hardly touches the digits that are printed


@dataclass(frozen=True, repr=False, eq=False)
class Resident(Result):
    """An attractor of the species `present`, with the invasion `rates` of the rest and their `errors`.

    A rate is for a unit of time, or the log of a factor for a step of a map. Stages of one species share one.

    Attributes:
        kind: "equilibrium", "cycle", "irregular" (chaos or a torus), "family of cycles" (neutral ones; the
            rate is their median), "family of equilibria", "unsettled", or "unbounded" (whose rates are NaN).
        growth: the rate of any species that grows without bound.
    """

    present: tuple[str, ...]
    kind: str
    rates: dict[str, float]
    errors: dict[str, float]
    period: float | None
    minimum: dict[str, float]
    maximum: dict[str, float]
    growth: dict[str, float]

    @classmethod
    def of(cls, model: Model, found: Community) -> "Resident":
        def by_name(values: PerSpecies, kept: SpeciesMask) -> dict[str, float]:
            return dict(zip(names_of(model, kept), values[kept].tolist(), strict=True))

        absent, every = ~found.face, np.ones_like(found.face)
        return cls(
            names_of(model, found.face),
            found.kind,
            by_name(found.rates, absent),
            by_name(found.errors, absent),
            None if np.isnan(found.period) else float(found.period),
            by_name(found.lowest, every),
            by_name(found.highest, every),
            by_name(found.growth, ~np.isnan(found.growth)),
        )

    @property
    def label(self) -> str:
        return ", ".join(self.present) or "no species"

    @property
    def rates_text(self) -> str:
        if self.growth:
            return "; ".join(growth_text(*one) for one in self.growth.items())
        errors = {
            n: f" ± {e:.1g}" if e > _SHOWN_ERROR * abs(self.rates[n]) else "" for n, e in self.errors.items()
        }
        return ", ".join(f"{name} {cell(rate)}{errors[name]}" for name, rate in self.rates.items())

    def _fields(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def _parts(self) -> Iterator[Part]:
        yield f"{self.label} ({self.kind}): {self.rates_text}"


class Invasion(Finding, list[Resident]):
    """A list of the attractors that lack a species, those with fewest species first.

    Attributes:
        graph: the invasion graph's edges, as pairs of places in the list; None stands for all the species.
        permanent: whether every species recovers from any decline; None if the rates do not decide.
        persistent: whether all can last together from some starts; None if that could not be told.
        verdict: the first in words, with its cause. `notes` holds the assumptions and any exceptions to them.
    """

    def __init__(self, model: Model, verdicts: Verdicts, notes: list[str]) -> None:
        (communities,), (found,), (self.persistent,) = (
            verdicts.communities,
            verdicts.permanence,
            verdicts.persistence,
        )
        every = [Resident.of(model, one) for one in communities]
        communities = [one for one in communities if not one.face.all()]  # Any with all species came last.
        list.__init__(self, every[: len(communities)])
        edges = np.argwhere(invasion_graph(communities)).tolist()
        complete = [(i, None) for i, one in enumerate(communities) if (one.signs[~one.face] > 0).all()]
        self.graph: list[tuple[int, int | None]] = [*((a, b) for a, b in edges), *complete]
        self.model, self.permanent, self.verdict = model, found.permanent, self._in_words(found, every)
        self.notes = [ASSUMPTIONS, *notes] if found.permanent and self else list(notes)

    def _in_words(self, found: Verdict, every: list[Resident]) -> str:
        if found.detail:
            return CAUSES[found.cause].format(found.detail)
        if not self:
            return "No species can be absent, so there is nothing to invade."
        if found.cause == "unbounded":
            growth = {name: rate for i in found.culprits for name, rate in every[i].growth.items()}
            return CAUSES[found.cause].format("; ".join(growth_text(*one) for one in growth.items()))
        return CAUSES[found.cause].format(" and ".join(f"{i} ({self[i].label})" for i in found.culprits))

    def _fields(self) -> dict[str, Any]:
        told = {
            name: getattr(self, name) for name in ("graph", "permanent", "persistent", "verdict", "notes")
        }
        return {"model": self.model.name, "attractors": [one.to_dict() for one in self], **told}

    def _parts(self) -> Iterator[Part]:
        def targets(start: int) -> str:
            return ", ".join("all" if b is None else str(b) for a, b in self.graph if a == start)

        rows = [
            [i, one.label, one.kind, one.period, one.rates_text, targets(i)] for i, one in enumerate(self)
        ]
        yield f"Invasion in {self.model.name}"
        if rows:
            yield Table(["", "residents", "settle on", "period", "invasion rates", "can lead to"], rows)
        yield self.verdict
        if not self.permanent:
            yield _PERSISTENCE[self.persistent]
        yield from self.notes


def _exceptions(model: Model, repellers: list[Community]) -> list[str]:
    held = [one for one in repellers if one.resists]
    return [
        f"The unstable {one.kind} of {listing(names_of(model, one.face))} is such an exception, since "
        "nothing invades there. So the community is not permanent in the strictest sense."
        for one in held
    ]


@checked
@on_skeleton
def invasion(model: Model) -> Invasion:
    """Every attractor that lacks a species, the rate at which each absent one grows there when rare, and what
    follows for permanence. It takes ODEs, delay equations and maps, seasonal or not, with up to 6 species.

    Args:
        model: the whole community. It needs no particular initial state. Events that it lists at even
            intervals are taken to go on.

    Examples:
        >>> found = je.invasion(je.models.logistic().replace(r=0.5))
        >>> [round(rate, 3) for rate in found[0].rates.values()], found.permanent
        ([0.5], True)
    """
    model, about_events = with_regular_events(model)
    model = repeating(model, "attractors of its own")
    residents = Residents(model, np.asarray(model.vector)[None])
    if not residents.is_thorough:
        raise ModelError(
            f"The search for attractors is limited to {MOST_FOLLOWED_FACES} combinations of species (6 "
            f"species), and {model.name} has {len(residents.faces)}. je.equilibria gives invasion rates at "
            "equilibria."
        )
    verdicts = Verdicts(residents)
    notes = residents.notes + threshold_notes(model)
    notes += [
        f"The rates for {listing(names_of(model, one.face))} are those at one point of a continuum."
        for one in verdicts.communities[0]
        if one.kind == "family of equilibria"
    ]
    warn_of(notes)
    reasons = verdicts.breaches.reasons(model) if verdicts.permanence[0].cause != "assumptions" else []
    breached = [f"Invasion rates do not tell all here, since {reason}." for reason in reasons]
    found = Invasion(model, verdicts, [*about_events, *notes, *breached])
    if found.permanent:
        found.notes += _exceptions(model, residents.repellers(0))
    return found
