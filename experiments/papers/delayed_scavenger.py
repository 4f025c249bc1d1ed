"""Ali and Mustafa (2019): a harvested food web with two delays."""

from types import SimpleNamespace

import numpy as np
from claims import Claims, matches, numbers, with_species

import jaxeco as je

scenario = je.models.delayed_scavenger
TIMES = np.linspace(0, 1500, 3001)


def oscillations(claims: Claims) -> None:
    for first, name, printed in ((1, "scavenger_free", 0), (3, "coexistence", 0.3125)):
        model, printed_state = scenario(name), (0.2075, 0.7576, printed)
        for number, tau in ((first, 1.7), (first + 1, 1.8)):
            run = je.simulate(model.replace(tau1=tau), TIMES)
            claims.draw(f"figure{number}", run, title=f"{name}, tau1 = {tau}")
            claims.draw(f"figure{number}_phase", run, phase=True, title=f"{name}, tau1 = {tau}")
        point = with_species(je.equilibria(model), *model.species[: 3 if printed else 2])
        claims.add(
            f"An equilibrium at {numbers(printed_state)}",
            numbers(point.values),
            matches(point.values, printed_state, 4),
        )
        computed = f"{point.stability}, rightmost roots {numbers(point.eigenvalues[:1], 7)}"
        claims.add(f"It is stable at tau1 = 1.7 (Figure {first})", computed, point.stability == "stable")
        cycle = je.limit_cycle(model.replace(tau1=1.8))
        computed = f"period {cycle.period:.4f}, prey half-range {cycle.amplitude['prey']:.5f}"
        claims.add(f"A cycle surrounds it at tau1 = 1.8 (Figure {first + 1})", computed, cycle.converged)


def critical_delay(claims: Claims) -> None:
    diagrams = [je.bifurcations(scenario().replace(tau2=tau2), "tau1", (0, 3)) for tau2 in (1, 20)]
    hopf, other = (next(p for p in diagram.points if p.changes_stability) for diagram in diagrams)
    claims.draw("tau1", diagrams[0])
    computed = f"{hopf.value:.6f}, frequency {hopf.frequency:.6f}"
    claims.add("The Hopf point is at tau1 = 1.71", computed, matches(hopf.value, 1.71, 2))
    claims.add(
        "It is subcritical (the abstract; its Theorem 2 says supercritical)",
        hopf.criticality,
        hopf.criticality == "subcritical",
    )
    claims.add(
        "tau2 does not affect stability",
        f"{other.value:.6f} at tau2 = 20",
        matches(other.value, hopf.value, 8),
    )


def delay_and_harvest(claims: Claims) -> None:
    found = je.bifurcation_curves(scenario(), {"tau1": (0, 6), "h": (0, 1.4)})
    claims.draw("tau1_h", found)
    hopf = next(curve for curve in found.curves if curve.kind == "hopf" and len(curve.present) == 3)
    delays, harvests = (np.sort(values) for values in hopf.values.values())
    verdicts = [je.invasion(scenario().replace(tau1=tau)).permanent for tau in (1.7, 1.8, 4)]
    claims.add(
        "All three coexist on both sides of the Hopf point",
        f"permanent at {verdicts.count(True)} of tau1 = 1.7, 1.8 and 4; harvest raises the critical "
        f"delay from {delays[0]:.4f} to {delays[-1]:.4f}, and ends the scavenger at h = {harvests[-1]:.4f}",
        all(verdicts),
    )


def boundary_points(claims: Claims) -> None:
    cases = {"extinction": (0, 0, 0), "prey_only": (0.8462, 0, 0), "predator_free": (0.8462, 0, 1.4538)}
    for number, (name, printed) in enumerate(cases.items(), 5):
        model, delays = scenario(name), [1, 2, 20]
        runs = je.simulate_batch(model, TIMES / 10, {"tau1": delays})
        claims.draw(f"figure{number}", runs, phase=True, model=model, title=name)
        stable = [
            p.values
            for tau in delays
            for p in je.equilibria(model.replace(tau1=tau))
            if p.stability == "stable"
        ]
        computed = f"{numbers(stable[0])} is stable at {len(stable)} of the 3"
        agree = len(stable) == 3 and matches(stable, printed, 4)
        claims.add(f"{numbers(printed)} is stable for tau1 = 1, 2 and 20", computed, agree)


def bounds(claims: Claims) -> None:
    for tau in (1.8, 4):
        model = scenario().replace(tau1=tau)
        p = SimpleNamespace(**model.params)
        prey, predator = (p.b - p.d1 - p.h) / p.c1, (p.e1 - p.Th * p.d2) / (p.c2 * p.Th)
        limits = (prey, predator, (p.e2 * p.d1 * prey + p.e3 * predator / p.Th - p.d3) / p.c3)
        found = je.survey(model, starts=16)
        highest = np.max([list(attractor.maximum.values()) for attractor in found.attractors], axis=0)
        claims.add(
            f"Theorem 1 bounds the long run by {numbers(limits, 4)}",
            f"at most {numbers(highest, 4)} from 16 starts, at tau1 = {tau}",
            not found.failed and (highest <= limits).all(),
        )


def main() -> None:
    claims = Claims("delayed_scavenger")
    for part in (oscillations, critical_delay, delay_and_harvest, boundary_points, bounds):
        part(claims)
    claims.write()


if __name__ == "__main__":
    main()
