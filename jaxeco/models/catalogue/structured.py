"""Models whose species are arrays: stages, a community, and patches."""

from collections.abc import Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from jaxeco.core.arrays import Quantity, ScalarLike
from jaxeco.core.axes.labelled import Along, checked_axis
from jaxeco.core.axes.sharing import MOST_STATES
from jaxeco.core.formulas.responses import holling_ii
from jaxeco.core.kinds import ODE, Map
from jaxeco.core.names import NamedParams, NamedState
from jaxeco.core.program.frozen import is_for_reading
from jaxeco.models.catalogue.entries import CATALOGUE, Scenario, entry, names_from, origin_of
from jaxeco.models.catalogue.growth import MOST_SPECIES

_TURTLE_STAGES = ("hatchling", "small", "large", "subadult", "novice", "remigrant", "mature")


def _projected(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    return [p.A @ n.N]


@entry(
    ("N",),
    {"A": "A[i,j] is what one individual in stage j gives to stage i in a year"},
    {"loggerheads": Scenario((), (), "loggerhead turtles, which decline by 5.5% a year")},
)
def stage_matrix(scenario: str | None = None) -> Map:
    """A population N[i] in stages, projected by a Lefkovitch matrix.

        N[i]+ = sum over j of A[i,j] N[j]

    The stages are hatchlings, small and large juveniles, subadults, novice breeders, first remigrants and
    mature breeders. The matrix's zeros are fixed.

    Source: Crouse, Crowder and Caswell (1987), Ecology 68: 1412-1423.
    """
    CATALOGUE["stage_matrix"].choose(scenario)
    return _turtles()


@lru_cache(maxsize=1)
def _turtles() -> Map:
    staying = np.diag([0, 0.7370, 0.6610, 0.6907, 0, 0, 0.8089])
    matrix = staying + np.diag([0.6747, 0.0486, 0.0147, 0.0518, 0.8091, 0.8091], -1)
    matrix[0, 4:] = 127, 4, 80
    stage = checked_axis("stage", _TURTLE_STAGES, "stage")
    start = Along([2000, 6000, 1500, 100, 10, 10, 40], (stage,))
    model = Map(_projected, {"N": start}, {"A": matrix}, masks={"A": np.where(matrix > 0, "+", "0")})
    return model.with_spec(origin=origin_of(stage_matrix, {}))


def _gompertz(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    if is_for_reading.get():
        return [jnp.exp(p.a + p.B @ jnp.log(n.N))]
    is_present = n.N > 0
    logs = jnp.log(jnp.where(is_present, n.N, 1))
    return [jnp.where(is_present, jnp.exp(p.a + p.B @ logs), 0)]


@entry(
    ("N",),
    {
        "a": "log growth of each species when all are at 1",
        "B": "B[i,j] is the effect of log abundance j on the next log abundance i",
    },
    {"stable": Scenario((), (), "a chain of prey and their predators, which returns to its equilibrium")},
)
def gompertz_community(species: int | Sequence[str] = 3, *, scenario: str | None = None) -> Map:
    """The multivariate Gompertz model of a community N[i], also called MAR(1).

        log N[i]+ = a[i] + sum over j of B[i,j] log N[j]

    In Python, give the number of species or a list of their names. A species at 0 stays there, and has no
    effect on the others.

    Source: Ives, Dennis, Cottingham and Carpenter (2003), Ecological Monographs 73: 301-330.
    """
    CATALOGUE["gompertz_community"].choose(scenario)
    return _community(names_from(species, "species", MOST_SPECIES))


@lru_cache(maxsize=32)
def _community(names: tuple[str, ...]) -> Map:
    count, axis = len(names), checked_axis("species", names, "species")
    effects = 0.6 * np.eye(count) + 0.2 * np.eye(count, k=-1) - 0.3 * np.eye(count, k=1)
    levels = np.linspace(100, 20, count)
    params = {"a": (np.eye(count) - effects) @ np.log(levels), "B": effects}
    model = Map(
        _gompertz, {"N": Along(levels / 2, (axis,))}, params, bounds=dict.fromkeys("aB", (None, None))
    )
    return model.with_spec(origin=origin_of(gompertz_community, {"species": names}))


def _patches(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    intake = holling_ii(n.prey, p.a, p.h)
    return [
        p.r * n.prey * (1 - n.prey / p.K) - intake * n.predator + p.d * (n.prey.mean() - n.prey),
        n.predator * (p.e * intake - p.m) + p.c * (n.predator.mean() - n.predator),
    ]


@entry(
    ("prey", "predator"),
    {
        "r": "prey's growth rate when rare",
        "K": "prey's carrying capacity in each patch",
        "a": "attack rate",
        "h": "handling time",
        "e": "conversion of prey into predators",
        "m": "predator's death rate",
        "d": "rate at which prey leave a patch",
        "c": "rate at which predators leave a patch",
    },
    {
        "cycle": Scenario((1, 14, 0.5, 0.5, 0.5, 0.3, 0.05, 0.1), (5, 2), "the patches cycle in step"),
        "stable": Scenario((1, 6, 0.5, 0.5, 0.5, 0.3, 0.05, 0.1), (5, 2), "with less food, all come to rest"),
    },
)
def metapopulation(patches: int | Sequence[str] = 3, *, scenario: str | None = None) -> ODE:
    """Rosenzweig-MacArthur prey N[i] and predators P[i] on patches, joined by dispersal.

        N[i]' = r N[i] (1 - N[i]/K[i]) - a N[i] P[i]/(1 + a h N[i]) + d (mean of N - N[i])
        P[i]' = e a N[i] P[i]/(1 + a h N[i]) - m P[i] + c (mean of P - P[i])

    In Python, give the number of patches or a list of their names. Those who leave settle in any patch
    alike. The first patch has the scenario's K, and the last half of it.

    Source: after Rosenzweig and MacArthur (1963), American Naturalist 97: 209-223; Jansen (2001),
    Theoretical Population Biology 59: 119-131.
    """
    chosen = CATALOGUE["metapopulation"].choose(scenario)
    return _metapopulation(names_from(patches, "patches", MOST_STATES // 2, "patch"), chosen)


@lru_cache(maxsize=32)
def _metapopulation(names: tuple[str, ...], scenario: str) -> ODE:
    listed, axis = CATALOGUE["metapopulation"], checked_axis("patches", names, "patch")
    values, start, _ = listed.scenarios[scenario]
    params = dict(zip(listed.meanings, values, strict=True))
    params["K"] = np.asarray(params["K"]) * np.linspace(1, 0.5, len(names))
    initial = {name: Along(value, (axis,)) for name, value in zip(listed.species, start, strict=True)}
    return ODE(_patches, initial, params).with_spec(origin=origin_of(metapopulation, {"patches": names}))
