"""Lafta and Borkar: a prey, a predator and a scavenger in discrete time."""

import numpy as np
from claims import Claims, matches, numbers, with_species

import jaxeco as je
from jaxeco.analysis.long_run.unbounded import growth_text

scenario = je.models.discrete_scavenger
# In the order of the paper's figures: the point that each calls stable.
PRINTED = {
    "predator_only": (0, 1, 0),
    "prey_predator": (0.048258, 1.001834, 0),
    "prey_scavenger": (0.978261, 0, 0.543478),
    "predator_scavenger": (0, 0.6875, 0.069375),
    "coexistence": (0.491403, 3.371929, 0.885095),
}


def example(claims: Claims, number: int, name: str) -> None:
    model, printed = scenario(name), PRINTED[name]
    point = with_species(je.equilibria(model), *(s for s, x in zip(model.species, printed, strict=True) if x))
    claims.add(
        f"Figure {number} has the fixed point {numbers(printed)}",
        numbers(point.values),
        matches(point.values, printed, 6),
    )
    computed = f"{point.stability}, moduli {numbers(abs(point.eigenvalues))}"
    # Some of the paper's orbits pass through negative abundances, which only signed states may do.
    signed = je.Map(lambda t, n, p: model.evaluate(t, n[:]), model.initial, scale="signed")
    # A batch of one, since a batch keeps the start of a failed run where a single run raises.
    runs = je.simulate_batch(signed, np.arange(401), {"prey_0": [model.initial["prey"]]})
    run = je.Trajectory(runs.times, runs.values[0], runs.log_values[0], runs.status[0], model.species)
    claims.draw(f"figure{number}", run, title=name)
    if (negative := (run.values < 0).any(1)).any():
        computed += f"; the orbit is negative at step {negative.argmax()}"
    if run.ok:
        claims.draw(f"figure{number}_phase", run, phase=True, model=model, title=name)
    else:
        computed += f" and overflows at step {np.isfinite(run.values[:, 0]).sum()}"
    changes = je.bifurcations(model, "h", (0.001, 3)).points
    own = [p for p in changes if p.changes_stability and matches(list(p.state.values()), point.values, 6)]
    computed += "".join(
        f"; stable below the {p.kind.replace('neimark_sacker', 'Neimark-Sacker')} point at h = {p.value:.6f}"
        for p in own
    )
    claims.add("It is stable", computed, point.stability == "stable")


def main() -> None:
    claims = Claims("discrete_scavenger")
    for number, name in enumerate(PRINTED, 1):
        example(claims, number, name)
    faces = {point.present for name in PRINTED for point in je.equilibria(scenario(name))}
    alone = with_species(je.equilibria(scenario()), "scavenger")
    computed = f"{len(faces)} over the five examples; (0, 0, d/g) is one, {numbers(alone.values)} in Figure 5"
    claims.add("There are seven fixed points", computed, len(faces) == 7)
    point = with_species(je.equilibria(scenario("prey_scavenger", as_printed=True)), "prey", "scavenger")
    computed = numbers(point.values) if point else "no such point; it needs r x z and s y z for r z and s z"
    claims.add("The equations as printed have Figure 3's point", computed, point)
    invasion = je.invasion(scenario())
    rate = next(one.rates["scavenger"] for one in invasion if one.present == ("prey", "predator"))
    runaway = "; ".join(growth_text(*one) for resident in invasion for one in resident.growth.items())
    claims.add(
        "All three coexist in Figure 5",
        f"the scavenger invades the others at the rate {rate:.6f}; alone and above d/g, the {runaway}",
        rate > 0,
    )
    claims.draw(
        "orbits", je.orbit_diagram(scenario("prey_predator"), "h", (0.35, 0.59)), species=["prey", "predator"]
    )
    claims.write()


if __name__ == "__main__":
    main()
