"""Classic ODEs of growth and competition."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from jaxeco.core.arrays import Quantity, ScalarLike, State
from jaxeco.core.formulas.powers import power
from jaxeco.core.kinds import ODE
from jaxeco.core.names import NamedParams, NamedState
from jaxeco.models.catalogue.entries import CATALOGUE, Scenario, build, entry, names_from, origin_of

MOST_SPECIES = 300  # A has the square of this many parameters, and a saved file may ask for any number.


def _logistic(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    return [p.r * n.population * (1 - n.population / p.K)]


@entry(
    ("population",),
    {"r": "growth rate when rare", "K": "carrying capacity"},
    {"growth": Scenario((0.5, 100), (10,), "rises to K")},
)
def logistic(scenario: str | None = None) -> ODE:
    """One population N that grows to a carrying capacity.

        N' = r N (1 - N/K)

    Source: Verhulst (1838), Correspondance Mathématique et Physique 10: 113-121.
    """
    return build(logistic, ODE, _logistic, scenario)


def _theta_logistic(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    return [p.r * n.population * (1 - power(n.population / p.K, p.theta))]


@entry(
    ("population",),
    {"r": "growth rate when rare", "K": "carrying capacity", "theta": "shape; above 1, crowding acts late"},
    {"growth": Scenario((0.5, 100, 2), (10,), "rises to K")},
)
def theta_logistic(scenario: str | None = None) -> ODE:
    """Logistic growth of N with curved density dependence.

        N' = r N (1 - (N/K)^theta)

    Source: Gilpin and Ayala (1973), Proceedings of the National Academy of Sciences 70: 3590-3593.
    """
    return build(theta_logistic, ODE, _theta_logistic, scenario)


def _competition(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    n1, n2 = n
    return [p.r1 * n1 * (1 - (n1 + p.a12 * n2) / p.K1), p.r2 * n2 * (1 - (n2 + p.a21 * n1) / p.K2)]


@entry(
    ("species1", "species2"),
    {
        "r1": "growth rate of species 1 when rare",
        "r2": "growth rate of species 2 when rare",
        "K1": "carrying capacity of species 1",
        "K2": "carrying capacity of species 2",
        "a12": "crowding of species 1 by one of species 2, relative to one of its own",
        "a21": "crowding of species 2 by one of species 1, relative to one of its own",
    },
    {
        "coexistence": Scenario((1, 0.8, 100, 80, 0.6, 0.5), (5, 5), "both persist"),
        "exclusion": Scenario((1, 0.8, 100, 80, 0.6, 1.2), (5, 5), "species 1 wins from any start"),
        "bistable": Scenario((1, 0.8, 100, 80, 1.6, 1.2), (5, 5), "the start decides the winner"),
    },
)
def competition(scenario: str | None = None) -> ODE:
    """Lotka-Volterra competition between N1 and N2.

        N1' = r1 N1 (1 - (N1 + a12 N2)/K1)
        N2' = r2 N2 (1 - (N2 + a21 N1)/K2)

    Source: Lotka (1925), Elements of Physical Biology; Volterra (1926), Mem. Accad. Naz. Lincei 2:
    31-113; Gause (1934), The Struggle for Existence.
    """
    return build(competition, ODE, _competition, scenario)


def _community_rates(t: ScalarLike, n: NamedState, p: NamedParams) -> State:
    return n[:] * (p.r + p.A @ n[:])


@entry(
    (),
    {"r": "growth rate of each species when all are rare", "A": "A[i,j] is the effect of species j on i"},
    {"coexistence": Scenario((), (), "weak competitors, all of which persist")},
)
def generalised_lotka_volterra(species: int | Sequence[str] = 3, *, scenario: str | None = None) -> ODE:
    """Any number of species N[i] with pairwise interactions.

        N[i]' = N[i] (r[i] + sum over j of A[i,j] N[j])

    In Python, give the number of species or a list of their names. A fit may change the sign of any
    element of r or A.

    Source: after Lotka (1925), Elements of Physical Biology; Volterra (1926), Mem. Accad. Naz. Lincei 2:
    31-113.
    """
    CATALOGUE["generalised_lotka_volterra"].choose(scenario)
    return _community(names_from(species, "species", MOST_SPECIES))


@lru_cache(maxsize=32)
def _community(names: tuple[str, ...]) -> ODE:
    count = len(names)
    # Competition from all the others sums to less than self-limitation, so that every species persists.
    effects = -np.where(np.tri(count, dtype=bool), 0.3, 0.6) / count
    np.fill_diagonal(effects, -1)
    model = ODE(
        _community_rates,
        dict(zip(names, np.linspace(0.1, 0.3, count), strict=True)),
        {"r": np.linspace(1, 0.8, count), "A": effects},
        bounds={"r": (None, None), "A": (None, None)},
    )
    return model.with_spec(origin=origin_of(generalised_lotka_volterra, {"species": names}))
