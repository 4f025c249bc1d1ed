"""`resilience`: how a community answers a brief disturbance, and a sustained one.

Reactivity is that of Neubert and Caswell (1997), and for a map of Caswell and Neubert (2005). The responses
to a press are the negative inverse of the Jacobian (Bender, Case and Gilpin 1984; Yodzis 1988).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxeco.analysis.equilibria.point import Equilibrium
from jaxeco.analysis.large.settling import Settled, Vectors, settle
from jaxeco.analysis.large.uncertain import ByDraw, Uncertain
from jaxeco.analysis.linear import jacobians_at, present_in
from jaxeco.analysis.preconditions import concrete, unforced
from jaxeco.analysis.skeleton import on_skeleton
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import Numbers
from jaxeco.core.axes.axis import Axis
from jaxeco.core.axes.labelled import labelled
from jaxeco.core.errors import SolveError, listing, warn_of
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Part, Table

ONE_OF_MANY = "Other sets of species were not tried, so another start may lead to another equilibrium."
_MOST_ROWS, _MOST_COLUMNS = 30, 8  # of a printed table
_MOST_NUMBERS = 2e7  # in the responses of all the draws


@dataclass(frozen=True, repr=False, eq=False)
class Resilience(Uncertain):
    """The equilibrium that a run from the initial state tends to. Arrays are also read by label.

    Attributes:
        state: each species' abundance there.
        stability: "stable", "unstable" or "neutral"; `settles` says whether the run does come to rest there.
        eigenvalue: the leading one's real part, or for a map its modulus.
        return_time: in which a small disturbance shrinks by a factor e; infinite if it does not.
        reactivity: the fastest that one can grow at first; for a map, its log factor in a step. It measures
            a disturbance in the species' own units. With delays it is NaN.
        responses: `responses[i, j]` is the lasting change in i for each unit of j that is added in unit time
            (for a map, in each step). It is NaN unless the equilibrium is stable.
        stable: for a fit, the probability that a run settles; `feasible`, that it does so with every species.
    """

    model: Model
    state: Numbers
    stability: str
    settles: bool
    eigenvalue: float
    return_time: float
    reactivity: float
    responses: Numbers
    stable: float
    feasible: float
    notes: list[str]
    draws: ByDraw = field(default_factory=dict)

    @property
    def present(self) -> tuple[str, ...]:
        return tuple(np.array(self.model.species)[present_in(self.model, np.asarray(self.state))].tolist())

    @property
    def findings(self) -> list[str]:
        kept = f"{len(self.present)} of its {len(self.model.species)} species"
        verb = "tends to" if self.settles else "does not come to rest at"
        article = "an" if self.stability == "unstable" else "a"
        found = [f"{self.model.name} {verb} {article} {self.stability} equilibrium with {kept}."]
        if count := len(self.draws.get("state", ())):
            found.append(
                f"It comes to rest with probability {self.stable:.2f}, and with no species lost with "
                f"probability {self.feasible:.2f}. Intervals are of 90%, from {count} draws."
            )
        kind = "Leading modulus" if self.model.step_length else "Leading eigenvalue"
        titles = {"eigenvalue": kind, "return_time": "return time", "reactivity": "reactivity"}
        shown = (name for name in titles if not np.isnan(getattr(self, name)))
        return [*found, "; ".join(f"{titles[name]} {self._with_interval(name)}" for name in shown) + "."]

    def _parts(self) -> Iterator[Part]:
        yield from self.findings
        species, columns = self.model.species, self._columns("abundance", "state")
        rows = zip(species[:_MOST_ROWS], *columns.values(), strict=False)
        yield Table(["species", *columns], rows, 4)
        if len(species) > _MOST_ROWS:
            yield f"({_MOST_ROWS} of {len(species)} shown; state has all)"
        if len(species) <= _MOST_COLUMNS and self.stability == "stable":
            rows = zip(species, np.asarray(self.responses), strict=True)
            yield Table(["response, to a push on", *species], ([name, *row] for name, row in rows), 3)
        yield from self.notes


def _measures(model: Model, vectors: Vectors, found: Settled) -> dict[str, Float[np.ndarray, "rows ..."]]:
    step, count = model.step_length, len(model.species)
    reactivity, responses = np.full(len(vectors), np.nan), np.full((len(vectors), count, count), np.nan)
    if (rows := np.flatnonzero(np.isfinite(found.states).all(1))).size:
        matrices = jacobians_at(model, vectors[rows], found.states[rows])[0].sum(1)
        with np.errstate(divide="ignore"):
            if not model.delays and step is None:
                reactivity[rows] = np.linalg.eigvalsh(matrices + matrices.mT)[:, -1] / 2
            elif not model.delays:
                reactivity[rows] = np.log(np.linalg.norm(matrices, 2, axis=(1, 2)))
        stable = found.is_stable[rows]
        responses[rows[stable]] = np.linalg.inv((step is not None) * np.eye(count) - matrices[stable])
    growth = np.where(found.growth < np.inf, found.growth, np.nan)
    with np.errstate(divide="ignore"):
        return_time = np.where(found.is_stable, -(step or 1) / growth, np.inf + 0 * growth)
    return {
        "state": found.states,
        "eigenvalue": growth if step is None else np.exp(growth),
        "return_time": return_time,
        "reactivity": reactivity,
        "responses": responses,
    }


@on_skeleton
def resilience_over(model: Model, draws: Vectors | None, caveats: Sequence[str] = ()) -> Resilience:
    """At the model's own values, and for as many of the draws as memory allows."""
    model = concrete(unforced(model))
    own = np.asarray(model.vector)[None]
    most = max(20, int(_MOST_NUMBERS / len(model.species) ** 2))
    vectors = own if draws is None else np.vstack([own, draws[:most]])
    found = settle(model, vectors)
    if not np.isfinite(found.states[0]).all():
        raise SolveError(
            f"A run of {model.name} leads to no single equilibrium: it fails, grows without end, or wanders. "
            "Look at it with je.simulate, and for a linear model ask je.asymptotic_growth."
        )
    measures, axis, doubts = _measures(model, vectors, found), Axis("species", tuple(model.species)), []
    if not found.is_reached[0]:
        doubts.append("The run does not settle. This is the equilibrium that its mean state leads to.")
    if (lost := np.isnan(found.states[1:]).any(1)).any():
        doubts.append(
            f"No equilibrium was found in {lost.mean():.0%} of the draws, which the intervals leave out."
        )
    warn_of(doubts)
    gone = np.array(model.species)[~present_in(model, found.states[0])]
    chosen = slice(0 if draws is None else 1, None)
    is_whole = found.is_reached & present_in(model, found.states).all(1)
    return Resilience(
        model,
        labelled(found.states[0], [axis]),
        str(Equilibrium(model, found.states[0]).stability) if not found.is_stable[0] else "stable",
        bool(found.is_reached[0]),
        eigenvalue=float(measures["eigenvalue"][0]),
        return_time=float(measures["return_time"][0]),
        reactivity=float(measures["reactivity"][0]),
        responses=labelled(measures["responses"][0], [axis, axis]),
        stable=float(found.is_reached[chosen].mean()),
        feasible=float(is_whole[chosen].mean()),
        notes=[*caveats, *doubts, *[f"Absent: {listing(gone)}."] * bool(gone.size), ONE_OF_MANY],
        draws={} if draws is None else {name: values[1:] for name, values in measures.items()},
    )


@checked
def resilience(model: Model) -> Resilience:
    """The equilibrium that a model tends to, with its return time, reactivity and responses to a press.

    It takes any number of species, since it follows one run and does not try every subset of them.

    Args:
        model: an ODE, a delay equation or a map that does not depend on the time.

    Examples:
        >>> found = je.resilience(je.models.logistic())
        >>> round(found.return_time, 3), round(float(found.responses["population", "population"]), 3)
        (2.0, 2.0)
    """
    return resilience_over(model, None)
