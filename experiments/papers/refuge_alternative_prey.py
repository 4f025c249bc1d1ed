"""Roy (2019): a predator with a sheltered prey and an alternative one."""

from types import SimpleNamespace

import numpy as np
from claims import Claims, matches, numbers, unbounded_in, with_species

import jaxeco as je

scenario = je.models.refuge_alternative_prey


def dynamics(claims: Claims) -> None:
    for number, name in ((1, "cycle"), (3, "focus")):
        run = je.simulate(scenario(name), np.linspace(0, 300, 3001))
        claims.draw(f"figure{number}", run, title=name)
        claims.draw(f"figure{number + 1}", run, phase=True, title=name)
    cycle = je.limit_cycle(scenario("cycle"))
    computed = f"period {cycle.period:.5f}, prey maximum {cycle.maximum['prey']:.4f}"
    claims.add("A limit cycle at a2 = 0.33", computed, cycle.converged)
    point = je.equilibria(scenario("focus"))[-1]
    computed = f"{point.description} at {numbers(point.values)}, eigenvalues {numbers(point.eigenvalues)}"
    claims.add("A stable focus at a2 = 0.56", computed, point.description == "stable spiral")
    diagram = je.bifurcations(scenario(), "a2", (0.2, 0.7))
    claims.draw("figure5", diagram)
    first, second = (p for p in diagram.points if p.kind == "hopf")
    loss = next(p for p in diagram.points if p.species == ("alternative_prey",))
    claims.add(
        "Raising a2 turns the cycle into a stable focus",
        f"a {first.criticality} Hopf point at {first.value:.6f}, frequency {first.frequency:.6f}; cycles "
        f"return at {second.value:.6f}, and the alternative prey's equilibrium reaches 0 at {loss.value:.6f}",
        first.changes_stability,
    )


def attack_and_refuge(claims: Claims) -> None:
    found = je.bifurcation_curves(scenario(), {"a2": (0.2, 0.7), "m": (0, 0.95)})
    claims.draw("a2_m", found)
    hopf = next(curve for curve in found.curves if curve.kind == "hopf" and len(curve.present) == 3)
    verdicts = [je.invasion(scenario(name)).permanent for name in ("cycle", "focus")]
    unbounded = "".join(unbounded_in(scenario(name)) for name in ("cycle", "focus"))
    claims.add(
        "All three coexist in both examples",
        f"{verdicts.count(True)} of 2 are permanent, and {unbounded or 'every attractor is bounded'}; "
        f"their equilibrium has no Hopf point for a refuge over {hopf.values['m'].max():.3f}",
        all(verdicts) and not unbounded,
    )


def formulas(claims: Claims) -> None:
    model = scenario()
    found, p = je.equilibria(model), SimpleNamespace(**model.params)
    later = je.equilibria(model.replace(a2=0.59))
    computed = f"{len(found)} are feasible at a2 = 0.33, and {len(later)} at 0.59"
    claims.add("There are up to seven equilibria", computed, len(later) == 7)
    verdicts = [point.stability for point in found[:3]]
    claims.add(
        "The origin and both one-prey points are unstable", ", ".join(verdicts), set(verdicts) == {"unstable"}
    )
    x, _, z = with_species(found, "prey", "predator").values
    printed = p.p * x * (1 - x / p.k) * (1 + p.b1 * (1 - p.m) * x) / (p.a1 * (1 - p.m))
    computed = f"{z:.6f}; the formula has a further factor x4 = {printed / z:.6f}"
    claims.add(f"Its formula for the predator in E4 gives {printed:.6f}", computed, matches(z, printed, 4))


def thresholds(claims: Claims) -> None:
    """Each R is compared with 1 just where the species that it concerns starts to invade."""

    def at_threshold(model: je.Model, name: str, span: tuple, absent: str, others: int) -> tuple:
        points = je.bifurcations(model, name, span).points
        point = next(
            q
            for q in points
            if q.species == (absent,) and q.invader and np.count_nonzero(list(q.state.values())) == others
        )
        return SimpleNamespace(**model.replace(**{name: point.value}).params), point

    p, point = at_threshold(scenario(), "d", (0.1, 0.5), "predator", 2)
    gain, need = p.e1 * p.a1 * (1 - p.m) * p.k * (1 + p.b2), p.d * (1 + p.b2) - p.e2_ratio * p.a2**2
    printed, mended = (gain / ((1 + b * (1 - p.m) * p.k) * need) for b in (p.b2, p.b1))
    computed = f"at d = {point.value:.6f} it is {printed:.6f}; with b1 for the b2 beside k it is {mended:.6f}"
    claims.add("R03 = 1 where the predator starts to invade", computed, matches(printed, 1, 6))
    p, point = at_threshold(scenario(), "a2", (0.2, 0.7), "alternative_prey", 2)
    value = p.q / (p.a2 * point.state["predator"])
    computed = f"at a2 = {point.value:.6f} it is {value:.6f}, with the computed z4"
    claims.add("R04 = 1 where the alternative prey starts to invade", computed, matches(value, 1, 6))
    p, point = at_threshold(scenario().replace(a2=0.7), "p", (1, 10), "prey", 2)
    value = p.p / ((1 - p.m) * p.a1 * point.state["predator"])
    computed = f"at a2 = 0.7, p = {point.value:.6f} it is {value:.6f}"
    claims.add("R05 = 1 where the prey starts to invade", computed, matches(value, 1, 6))


def theorem(claims: Claims) -> None:
    """Theorem 3, at values that meet its conditions for every state (D and D1 are least at x = y = 0)."""
    model = scenario().replace(b1=0.002, b2=0.05)
    point, p = je.equilibria(model)[-1], SimpleNamespace(**model.params)
    x, y, z = point.values
    least, other = 1 + p.b1 * (1 - p.m) * x, 1 + p.b2 * y
    ceiling = min(p.p * least / (p.k * p.a1 * p.b1 * (1 - p.m) ** 2), p.q * other / (p.a2 * p.b2))
    assert z < ceiling and p.e1 < least and p.e2_ratio * p.a2 < other
    printed = je.check_lyapunov(model, equilibrium=point, weights=dict.fromkeys(model.species, 1))
    best = je.check_lyapunov(model, equilibrium=point)
    computed = (
        "it never rises" if printed.passed else f"it rises at {numbers(printed.counterexample.values(), 3)}"
    )
    if best.passed:
        computed += f"; with weights {numbers(best.weights.values(), 4)} no rise is found"
    claims.add(
        "Under Theorem 3's conditions (met at b1 = 0.002, b2 = 0.05) L never rises", computed, printed.passed
    )


def main() -> None:
    claims = Claims("refuge_alternative_prey")
    for part in (dynamics, attack_and_refuge, formulas, thresholds, theorem):
        part(claims)
    claims.write()


if __name__ == "__main__":
    main()
