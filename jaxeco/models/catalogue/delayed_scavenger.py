"""Ali and Mustafa's harvested food web with two delays."""

from jaxeco.core.arrays import Quantity, ScalarLike
from jaxeco.core.formulas.responses import holling_ii
from jaxeco.core.kinds import DDE
from jaxeco.core.names import NamedParams, NamedPast, NamedState
from jaxeco.models.catalogue.entries import Scenario, build, entry

_MEANINGS = {
    "b": "prey's birth rate",
    "Th": "handling time",
    "e1": "conversion of prey into predators",
    "d2": "predator's death rate",
    "c2": "crowding of the predator",
    "e2": "conversion of prey that died naturally into scavengers",
    "c3": "crowding of the scavenger",
    "d3": "scavenger's death rate",
    "c1": "crowding of the prey",
    "alpha": "predator's attack rate",
    "d1": "prey's natural death rate",
    "h": "harvest rate of the prey",
    "e3": "conversion of the remains of kills into scavengers",
    "tau1": "delay from a kill to the predator's growth",
    "tau2": "delay from feeding to the scavenger's growth",
}

# The paper gives neither tau2 nor a history.
_SHARED = (1.3, 1.2, 0.5, 0.4, 0.16, 1.7, 1)  # c1, alpha, d1, h, e3, tau1 and tau2
_START = (0.5, 0.5, 0.5)
_SCENARIOS = {  # The first eight values are b, Th, e1, d2, c2, e2, c3 and d3.
    "coexistence": Scenario(
        (1.99, 0.41, 0.825, 0.15, 0.05, 0.98, 0.1, 0.1, *_SHARED), _START, "all three spiral to a point"
    ),
    "scavenger_free": Scenario(
        (1.99, 0.41, 0.825, 0.15, 0.05, 0.98, 0.1, 0.5, *_SHARED), _START, "the scavenger dies out"
    ),
    "extinction": Scenario((0.89, 4.1, 0.7, 0.7, 0.5, 0.58, 0.5, 0.5, *_SHARED), _START, "all three die out"),
    "prey_only": Scenario(
        (2, 4.1, 0.7, 0.7, 0.5, 0.58, 0.5, 0.5, *_SHARED), _START, "only the prey survives"
    ),
    "predator_free": Scenario(
        (2, 4.1, 0.7, 0.7, 0.5, 0.58, 0.1, 0.1, *_SHARED), _START, "the predator dies out"
    ),
}


def _rates(t: ScalarLike, n: NamedState, past: NamedPast, p: NamedParams) -> list[Quantity]:
    x, y, z = n
    x1, x2, y2 = past.tau1.prey, past.tau2.prey, past.tau2.predator
    H, H1, H2 = (holling_ii(prey, p.alpha, p.Th) for prey in (x, x1, x2))
    return [
        (p.b - p.d1 - p.h) * x - p.c1 * x**2 - H * y,
        y * (p.e1 * H1 - p.c2 * y - p.d2),
        z * (p.e2 * p.d1 * x2 + p.e3 * H2 * y2 - p.c3 * z - p.d3),
    ]


@entry(("prey", "predator", "scavenger"), _MEANINGS, _SCENARIOS)
def delayed_scavenger(scenario: str | None = None) -> DDE:
    """Harvested prey x, predator y and scavenger z, with two delays.

        H(x) = alpha x / (1 + alpha Th x)
        x' = (b - d1 - h) x - c1 x^2 - H(x) y
        y' = e1 H(x(t-tau1)) y - c2 y^2 - d2 y
        z' = e2 d1 x(t-tau2) z + e3 H(x(t-tau2)) y(t-tau2) z - c3 z^2 - d3 z

    The history is the initial state. The paper's examples call the birth rate a.

    Source: Ali and Mustafa (2019), Analysis of a mathematical model in a food web system containing
    scavenger species, Journal of University of Babylon for Pure and Applied Sciences 27(5).
    """
    return build(delayed_scavenger, DDE, _rates, scenario, delays=("tau1", "tau2"))
