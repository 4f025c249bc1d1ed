"""What follows from a fit: its uncertainty, carried through the analysis of who coexists.

Each draw is analysed by itself, and a probability is the share of the draws. Permanence is judged by invasion
rates (Hofbauer and Schreiber 2022).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.checks.prediction import tails
from jaxeco.core.errors import warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Cells, Part, Table

if TYPE_CHECKING:
    from jaxeco.analysis.coexistence.rest import Rest

_TOO_MANY = "With over 6 species, only equilibria are examined. All may also persist on a cycle."
_WORTH_SAYING = 0.01  # of the draws, since probabilities are printed to two places


@dataclass(frozen=True, repr=False, eq=False)
class Outlook(Finding):
    """Coexistence over draws of the parameters. In a `seasonal` model, read annual cycle for equilibrium.

    Attributes:
        persistent: the probability that all species can persist together, at rest, cycling or in chaos.
        permanent: the probability that each also recovers from any decline; None if the rates seldom decide.
        feasible: the probability that an equilibrium with every species exists.
        stable: the probability that one exists and is stable (`neutral`: neither stable nor unstable).
        invasion: for each species that can be absent, the probability that it grows when rare, on every
            attractor without it that the species then absent could not themselves invade.
        equilibria: for each set of present species, its probabilities and an interval for each abundance.
    """

    draws: int
    level: float
    feasible: float
    stable: float
    neutral: float
    invasion: dict[str, float]
    equilibria: list[dict[str, Any]]
    persistent: float
    permanent: float | None
    seasonal: bool
    notes: list[str]

    @property
    def verdict(self) -> str:
        neutral = f" (neutral with probability {self.neutral:.2f})" if self.neutral else ""
        permanent = (
            ""
            if self.permanent is None
            else f", and each recovers from any decline with probability {self.permanent:.2f}"
        )
        return (
            f"All species persist, at rest or cycling, with probability {self.persistent:.2f}{permanent}. "
            f"An {'annual cycle' if self.seasonal else 'equilibrium'} with every species exists with "
            f"probability {self.feasible:.2f}, and is stable "
            f"with probability {self.stable:.2f}{neutral}."
        )

    @property
    def findings(self) -> list[str]:
        invasion = (
            f"{name} can invade when rare with probability {p:.2f}." for name, p in self.invasion.items()
        )
        return [self.verdict, *invasion]

    def summary_rows(self) -> Cells:
        def interval(ends: Sequence[float]) -> str:
            return "0" if not any(ends) else f"{ends[1]:.4g} ({ends[0]:.4g} to {ends[2]:.4g})"

        header = [
            "present",
            "exists",
            "stable",
            "neutral",
            *(self.equilibria[0]["state"] if self.equilibria else ()),
        ]
        rows = [
            [
                ", ".join(row["present"]) or "none",
                row["feasible"],
                row["stable"],
                row["neutral"],
                *map(interval, row["state"].values()),
            ]
            for row in self.equilibria
        ]
        return header, rows

    def _parts(self) -> Iterator[Part]:
        when = " at the start of the year" if self.seasonal else ""
        title = f"Probabilities, and medians{when} with {self.level:.0%} intervals, from {self.draws} draws:"
        yield from self.findings
        yield title
        yield Table(*self.summary_rows(), digits=3)
        yield from self.notes


def _equilibria(model: Model, rest: "Rest", draws: int, level: float) -> list[dict[str, Any]]:
    """Of several with the same species, each draw's most stable one stands for them."""
    from jaxeco.analysis.equilibria.root_search import ordered
    from jaxeco.analysis.linear import names_of

    (low, high), rest, rows = tails(level), rest.take(np.argsort(rest.growth, stable=True)), []
    for face in ordered(rest.faces):
        own = rest.take((rest.faces == face).all(1))
        own = own.take(np.unique(own.owners, return_index=True)[1])
        bands = np.quantile(own.states, [low, 0.5, high], axis=0)
        rows.append(
            {
                "present": list(names_of(model, face)),
                "feasible": len(own.owners) / draws,
                "stable": float((own.growth < -own.tolerance).sum() / draws),
                "neutral": float((np.abs(own.growth) <= own.tolerance).sum() / draws),
                "state": dict(zip(model.species, bands.T.tolist(), strict=True)),
            }
        )
    return rows


def _share(verdicts: Sequence[bool | None]) -> float:
    return sum(map(bool, verdicts)) / len(verdicts)


@on_skeleton
def outlook(model: Model, vectors: Float[np.ndarray, "draws numbers"], level: float) -> Outlook:
    from jaxeco.analysis.coexistence.permanence import can_invade, permanence, persists
    from jaxeco.analysis.coexistence.residents import Residents
    from jaxeco.analysis.equilibria.ensemble import checked_draws

    tails(level)
    model, vectors = checked_draws(model, vectors)
    residents = Residents(model, vectors)
    every, invasion = residents.communities, {}
    permanent = [permanence([one for one in own if one.bears_on_permanence]).permanent for own in every]
    persistent = [lasting or persists(own) for lasting, own in zip(permanent, every, strict=True)]
    asked = {"if all persist": persistent}
    for i, name in enumerate(model.species):
        verdicts = [can_invade(i, own) for own in every]
        if any(one is not None for one in verdicts):
            invasion[name] = _share(verdicts)
            asked[f"if {name} can invade"] = verdicts
    notes = [
        f"In {verdicts.count(None) / len(vectors):.0%} of the draws it could not be told {what}. "
        "They count as no."
        for what, verdicts in asked.items()
        if verdicts.count(None) >= _WORTH_SAYING * len(vectors)
    ]
    notes += residents.notes
    if not residents.is_thorough:
        notes.append(_TOO_MANY)
    warn_of(notes)
    rows = _equilibria(model, residents.rest, len(vectors), level)
    everyone = next((row for row in rows if len(row["present"]) == len(model.species)), {})
    feasible, stable, neutral = (everyone.get(key, 0.0) for key in ("feasible", "stable", "neutral"))
    lasting = None if permanent.count(None) > len(vectors) / 2 else _share(permanent)
    more = _share(persistent), lasting, model.period is not None, notes
    return Outlook(len(vectors), level, feasible, stable, neutral, invasion, rows, *more)
