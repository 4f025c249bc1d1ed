"""What follows from a fit: its uncertainty, carried through the analysis of who coexists.

Each draw is analysed by itself, and a probability is the share of the draws. Permanence is judged by invasion
rates (Hofbauer and Schreiber 2022), and then tried against runs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.skeleton import Finding, on_skeleton
from jaxeco.checks.prediction import tails
from jaxeco.checks.states import BOUNDARY, FLOOR, state_rows
from jaxeco.core.arrays import TINY
from jaxeco.core.errors import warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Cells, Part, Table

_TOO_MANY = "With over 6 species, only equilibria are examined. All may also persist on a cycle."
_WORTH_SAYING = 0.01  # of the draws, since probabilities are printed to two places


def _interval(ends: Sequence[float], digits: int = 4) -> str:
    low, median, high = (f"{end:.{digits}g}" for end in ends)
    return median if low == high else f"{median} ({low} to {high})"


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
        equilibria: for each, the species `present`, its probabilities, its `role` ("boundary", "floor" or
            none), and the lower end, median and upper end of its `state`, leading `eigenvalue` and
            `return_time`.
        alternative: the probability that more than one equilibrium is stable.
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
    alternative: float = 0.0
    _is_map: bool = False

    def _principal(self, key: str) -> list[float] | None:
        whole = (
            row
            for row in self.equilibria
            if len(row["present"]) == len(row["state"]) and row["role"] != FLOOR
        )
        return max(whole, key=lambda row: (row["stable"], row["feasible"]), default={key: None})[key]

    @property
    def eigenvalue(self) -> list[float] | None:
        """The leading one's real part (a map's modulus), at the likeliest stable state with every species."""
        return self._principal("eigenvalue")

    @property
    def return_time(self) -> list[float] | None:
        """In which a small disturbance of that state shrinks by a factor e; infinite if it does not."""
        return self._principal("return_time")

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"eigenvalue": self.eigenvalue, "return_time": self.return_time}

    @property
    def verdict(self) -> str:
        neutral = f" (neutral with probability {self.neutral:.2f})" if self.neutral else ""
        permanent = (
            ", and whether each recovers from any decline is undecided"
            if self.permanent is None
            else f", and each recovers from any decline with probability {self.permanent:.2f}"
        )
        return (
            "All species can persist, at rest or cycling, with probability "
            f"{self.persistent:.2f}{permanent}. An {'annual cycle' if self.seasonal else 'equilibrium'} with "
            f"every species exists with probability {self.feasible:.2f}, and is stable "
            f"with probability {self.stable:.2f}{neutral}."
        )

    @property
    def findings(self) -> list[str]:
        invasion = (
            f"{name} can invade when rare with probability {p:.2f}." for name, p in self.invasion.items()
        )
        found = [self.verdict, *invasion]
        if self.alternative >= _WORTH_SAYING:
            found.append(f"There are alternative stable states with probability {self.alternative:.2f}.")
        if any(row["role"] == BOUNDARY for row in self.equilibria):
            found.append(
                "The outcome depends on the start, and differs on the two sides of the row marked as a "
                "boundary."
            )
        return found

    @property
    def labels(self) -> list[str]:
        """Of the equilibria. Those with the same species are numbered, from the smallest."""
        plain = [
            (", ".join(row["present"]) or "none") + (f" ({row['role']})" if row["role"] else "")
            for row in self.equilibria
        ]
        return [
            f"{label} (state {plain[: i + 1].count(label)})" if plain.count(label) > 1 else label
            for i, label in enumerate(plain)
        ]

    def summary_rows(self) -> Cells:
        species = self.equilibria[0]["state"] if self.equilibria else ()
        rows: list[list[object]] = [
            [label, row["feasible"], row["stable"], row["neutral"], *map(_interval, row["state"].values())]
            for label, row in zip(self.labels, self.equilibria, strict=True)
        ]
        return ["present", "exists", "stable", "neutral", *species], rows

    def tables(self) -> list[Table]:
        """Where the equilibria lie, and how fast each that may be stable, or has every species, recovers."""
        recovery = [
            [label, _interval(row["eigenvalue"], 3), _interval(row["return_time"], 3)]
            for label, row in zip(self.labels, self.equilibria, strict=True)
            if row["stable"] or len(row["present"]) == len(row["state"])
        ]
        header = ["present", "leading modulus" if self._is_map else "leading eigenvalue", "return time"]
        both = (Table(*self.summary_rows(), digits=3), Table(header, recovery))
        return [table for table in both if table.rows]

    def _parts(self) -> Iterator[Part]:
        when = " at the start of the year" if self.seasonal else ""
        title = f"Probabilities, and medians{when} with {self.level:.0%} intervals, from {self.draws} draws:"
        yield from self.findings
        if self.equilibria:
            yield title
            yield from self.tables()
        yield from self.notes


def _share(verdicts: Sequence[bool | None]) -> float:
    return sum(map(bool, verdicts)) / len(verdicts)


@on_skeleton
def outlook(
    model: Model, vectors: Float[np.ndarray, "draws numbers"], level: float, caveats: Sequence[str] = ()
) -> Outlook:
    from jaxeco.analysis.coexistence.permanence import can_invade
    from jaxeco.analysis.coexistence.residents import Residents
    from jaxeco.analysis.coexistence.verdicts import Verdicts
    from jaxeco.analysis.equilibria.ensemble import checked_draws

    tails(level)
    model, vectors = checked_draws(model, vectors)
    residents, draws = Residents(model, vectors), len(vectors)
    verdicts, invasion = Verdicts(residents), {}
    asked = {"if all persist": verdicts.persistence}
    for i, name in enumerate(model.species):
        invades = [can_invade(i, own) for own in residents.communities]
        if any(one is not None for one in invades):
            invasion[name] = _share(invades)
            asked[f"if {name} can invade"] = invades
    notes = [
        f"In {answers.count(None) / draws:.0%} of the draws it could not be told {what}. They count as no."
        for what, answers in asked.items()
        if answers.count(None) >= _WORTH_SAYING * draws
    ]
    notes += residents.notes
    if not residents.is_thorough:
        notes.append(_TOO_MANY)
    warn_of(notes)

    rest, breaches = residents.rest, verdicts.breaches
    if reasons := breaches.reasons(model):
        notes.append(f"Invasion rates cannot show that the species recover, since {', and '.join(reasons)}.")
    whole = rest.take(rest.faces.all(1) & ~breaches.are_on_a_floor(rest.highest))
    least = np.full(draws, np.inf)  # of the growth of a disturbance, in tolerances
    np.minimum.at(least, whole.owners, whole.growth / (whole.tolerance + TINY))
    stable_states = rest.stable_counts(draws)
    permanent = [one.permanent for one in verdicts.permanence]
    return Outlook(
        draws=draws,
        level=level,
        feasible=np.unique(whole.owners).size / draws,
        stable=float(np.mean(least < -1)),
        neutral=float(np.mean(np.abs(least) <= 1)),
        invasion=invasion,
        equilibria=list(state_rows(model, rest, breaches, draws, level)),
        persistent=_share(verdicts.persistence),
        permanent=None if permanent.count(None) > draws / 2 else _share(permanent),
        seasonal=model.period is not None,
        notes=[*caveats, *notes],
        alternative=float(np.mean(stable_states > 1)),
        _is_map=model.step_length is not None,
    )
