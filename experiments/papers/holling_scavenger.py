"""Hassen and Gelu: a prey, a predator and a scavenger with type II feeding."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from claims import Claims, matches, numbers, unbounded_in, with_species

import jaxeco as je

scenario = je.models.holling_scavenger


def figures(claims: Claims) -> None:
    runs = {
        "figure1": ("prey_predator", 300),
        "figure2": ("predator_scavenger", 100),
        "figure3": ("prey_scavenger", 50),
        "figure4": ("coexistence", 600),
        "figure6": ("prey_only", 200),
        "persistent": ("persistent", 600),
    }
    for file, (name, end) in runs.items():
        claims.draw(file, je.simulate(scenario(name), np.linspace(0, end, 1001)), title=name)
    model = scenario("prey_only")
    claims.draw("figure7", je.simulate(model, np.linspace(0, 200, 1001)), phase=True, model=model)
    model = scenario("equilibria")
    # The paper starts these figures beside the points that it lists.
    starts = {
        5: (0.2, 0.1, 0.5),
        8: (4, 10, 0.01),
        10: (0.01, 2, 1),
        11: (1.9854, 0, 7.2185),
        12: (0.03, 1.9, 0.9),
    }
    for number, (x, y, z) in starts.items():
        run = je.simulate(model.replace(prey_0=x, predator_0=y, scavenger_0=z), np.linspace(0, 150, 1001))
        claims.draw(f"figure{number}", run, title=f"from {numbers((x, y, z))}")
        if number == 8:
            claims.draw("figure9", run, phase=True, model=model)


def equilibria(claims: Claims) -> None:
    model = scenario("equilibria")
    found = je.equilibria(model)
    verdicts = ", ".join(sorted({point.stability for point in found}))
    claims.add("Six equilibria in the numerical example", f"{len(found)}, all {verdicts}", len(found) == 6)
    for printed in [(10, 0, 0), (4, 10, 0), (0, 2, 1), (1.9854, 0, 7.2185), (0.0321, 1.8874, 0.9251)]:
        point = with_species(found, *(name for name, x in zip(model.species, printed, strict=True) if x))
        computed = numbers(point.values) if point else "none with just these species"
        claims.add(
            f"{numbers(printed)} is an equilibrium", computed, point and matches(point.values, printed, 4)
        )
    point = with_species(je.equilibria(model.replace(theta4=0.01)), "predator", "scavenger")
    computed = f"that gives {numbers(point.values)}; they need 0.1"
    claims.add("Those points have theta4 = 0.01", computed, matches(point.values, (0, 2, 1), 4))
    point = with_species(je.equilibria(scenario("equilibria", as_printed=True)), "predator", "scavenger")
    claims.add(
        "Equation 8 as printed has the point (0, 2, 1)",
        numbers(point.values) if point else "no such point",
        point,
    )
    roots = found[0].eigenvalues
    claims.add(
        "The origin has eigenvalues (1, -0.2, -0.3)", numbers(roots), matches(roots, (1, -0.2, -0.3), 4)
    )
    point = with_species(je.equilibria(scenario("prey_only")), "prey")
    claims.add(
        "In `prey_only`, (10, 0, 0) is stable with eigenvalues (-0.023, -0.29, -1)",
        f"{point.stability}, {numbers(point.eigenvalues)}",
        matches(point.eigenvalues, (-0.023, -0.29, -1), 3),
    )


def theorem(claims: Claims) -> None:
    model = scenario("equilibria")
    point = with_species(je.equilibria(model), "prey", "predator")
    claims.add(
        "The scavenger-free point is globally stable if beta1 > alpha2",
        f"with 0.3 > 0.25, {numbers(point.values)} is {point.stability}: {numbers(point.eigenvalues)}",
        point.stability == "stable",
    )
    x, y, _ = point.values

    def candidate(n: Any, p: Any) -> Any:
        prey, predator, scavenger = n
        return prey - x * jnp.log(prey) + predator - y * jnp.log(predator) + scavenger**2 / 2

    check = je.check_lyapunov(model, candidate, equilibrium=point)
    computed = (
        "it never rises" if check.passed else f"it rises at {numbers(check.counterexample.values(), 3)}"
    )
    claims.add("The function V of that proof never rises", computed, check.passed)


def boundedness(claims: Claims) -> None:
    for name in ("equilibria", "coexistence", "prey_only"):
        found = unbounded_in(scenario(name))
        claims.add(
            f"All solutions are uniformly bounded (`{name}`)",
            found or "every attractor is bounded",
            not found,
        )


def coexistence(claims: Claims) -> None:
    model = scenario("coexistence")
    end = je.simulate(model, np.linspace(0, 20_000, 1001), rtol=1e-10).values[-1]
    rate = with_species(je.equilibria(model), "prey", "predator").invasion_rates["scavenger"]
    diagram = je.bifurcations(model, "theta3", (0, 0.04))
    threshold = next(p.value for p in diagram.points if p.invader and p.changes_stability)
    claims.draw("theta3", diagram)
    claims.add(
        "All three coexist in Figure 4",
        f"the run ends at {numbers(end)}; "
        f"the scavenger invades at rate {rate:.6f}, and needs theta3 < {threshold:.6f}",
        rate > 0,
    )
    end = je.simulate(scenario("predator_scavenger"), np.linspace(0, 500, 1001)).values[-1]
    claims.add("Without prey, both others die out (Figure 2)", f"{numbers(end)} at t = 500", end.max() < 1e-6)


def main() -> None:
    claims = Claims("holling_scavenger")
    for part in (figures, equilibria, theorem, boundedness, coexistence):
        part(claims)
    claims.write()


if __name__ == "__main__":
    main()
