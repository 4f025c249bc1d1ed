"""Classic ODEs of predators and their prey."""

from jaxeco.core.arrays import Quantity, ScalarLike
from jaxeco.core.formulas.responses import holling_ii
from jaxeco.core.kinds import ODE
from jaxeco.core.names import NamedParams, NamedState
from jaxeco.models.catalogue.entries import Scenario, build, entry


def _lotka_volterra(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    return [n.prey * (p.alpha - p.beta * n.predator), n.predator * (p.delta * n.prey - p.gamma)]


@entry(
    ("prey", "predator"),
    {
        "alpha": "prey's growth rate",
        "beta": "loss of prey to a predator",
        "gamma": "predator's death rate",
        "delta": "predator's gain from prey",
    },
    {"lynx_hare": Scenario((0.55, 0.028, 0.8, 0.024), (30, 4), "neutral cycles of about ten years")},
)
def lotka_volterra(scenario: str | None = None) -> ODE:
    """Prey N and predator P on neutral cycles.

        N' = N (alpha - beta P)
        P' = P (delta N - gamma)

    The values are posteriordb's means for the lynx and hare, rounded.

    Source: Lotka (1925), Elements of Physical Biology; Volterra (1926), Mem. Accad. Naz. Lincei 2:
    31-113.
    """
    return build(lotka_volterra, ODE, _lotka_volterra, scenario)


def _rosenzweig_macarthur(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    intake = holling_ii(n.prey, p.a, p.h)
    return [p.r * n.prey * (1 - n.prey / p.K) - intake * n.predator, n.predator * (p.e * intake - p.m)]


@entry(
    ("prey", "predator"),
    {
        "r": "prey's growth rate when rare",
        "K": "prey's carrying capacity",
        "a": "attack rate",
        "h": "handling time",
        "e": "conversion of prey into predators",
        "m": "predator's death rate",
    },
    {
        "cycle": Scenario((1, 10, 0.5, 0.5, 0.5, 0.3), (5, 2), "a limit cycle"),
        "stable": Scenario((1, 5, 0.5, 0.5, 0.5, 0.3), (5, 2), "with less food, both spiral to a point"),
    },
)
def rosenzweig_macarthur(scenario: str | None = None) -> ODE:
    """Logistic prey N and a type II predator P.

        N' = r N (1 - N/K) - a N P/(1 + a h N)
        P' = e a N P/(1 + a h N) - m P

    Source: after Rosenzweig and MacArthur (1963), American Naturalist 97: 209-223.
    """
    return build(rosenzweig_macarthur, ODE, _rosenzweig_macarthur, scenario)


def _hastings_powell(t: ScalarLike, n: NamedState, p: NamedParams) -> list[Quantity]:
    x, y, z = n
    f1, f2 = p.a1 * x / (1 + p.b1 * x), p.a2 * y / (1 + p.b2 * y)
    return [x * (1 - x) - f1 * y, y * (f1 - p.d1) - f2 * z, z * (f2 - p.d2)]


@entry(
    ("prey", "predator", "top_predator"),
    {
        "a1": "predator's attack rate",
        "b1": "saturation of the predator's feeding",
        "a2": "top predator's attack rate",
        "b2": "saturation of the top predator's feeding",
        "d1": "predator's death rate",
        "d2": "top predator's death rate",
    },
    {
        "chaos": Scenario((5, 3, 0.1, 2, 0.4, 0.01), (0.8, 0.2, 9), "the chaotic teacup attractor"),
        "stable": Scenario((5, 2, 0.1, 2, 0.4, 0.01), (0.8, 0.2, 9), "all three spiral to a point"),
    },
)
def hastings_powell(scenario: str | None = None) -> ODE:
    """A chaotic food chain of prey x, predator y and top predator z.

        x' = x (1 - x) - a1 x y/(1 + b1 x)
        y' = a1 x y/(1 + b1 x) - a2 y z/(1 + b2 y) - d1 y
        z' = a2 y z/(1 + b2 y) - d2 z

    Source: Hastings and Powell (1991), Ecology 72: 896-903.
    """
    return build(hastings_powell, ODE, _hastings_powell, scenario)
