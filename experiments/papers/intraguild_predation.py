"""Kwaghkor, Adamu, Fori and Bukar (2024): lions, leopards and hares."""

import numpy as np
from claims import Claims, numbers, with_species

import jaxeco as je

# The species that the paper's discussion of each figure says is lost; it names none for Figure 3.
LOST = {1: "leopard", 2: "leopard", 3: None, 4: "hare", 5: "hare"}
MODELS = {number: je.models.intraguild_predation(f"figure{number}") for number in LOST}


def equilibria(claims: Claims) -> None:
    found = [je.equilibria(model) for model in MODELS.values()]
    counts = sorted({len(points) for points in found})
    claims.add(
        "Five equilibria, all positive",
        f"{', '.join(map(str, counts))} are feasible in every figure",
        counts == [5],
    )
    for present in [(), ("lion", "hare"), ("lion", "leopard")]:
        points = [with_species(each, *present) for each in found]
        figures: dict[str, list[str]] = {}
        for number, point in zip(MODELS, points, strict=True):
            figures.setdefault(point.stability, []).append(str(number))
        verdicts = "; ".join(f"{verdict} in Figures {', '.join(which)}" for verdict, which in figures.items())
        roots = points[0].eigenvalues
        listed = f"include {numbers(roots[roots.imag != 0])}" if present else numbers(roots)
        claims.add(
            f"The {'point with ' + ' and '.join(present) if present else 'origin'} is asymptotically stable",
            f"{verdicts}; eigenvalues {listed}",
            set(figures) == {"stable"},
        )
    diagram = je.bifurcations(MODELS[1], "phi", (0.01, 0.5))
    interior = next(branch for branch in diagram.branches if len(branch.present) == 3)
    point = je.equilibria(MODELS[1].replace(phi=(interior.values.min() + interior.values.max()) / 2))[-1]
    claims.add(
        "The point with all three is asymptotically stable",
        "with Figure 1's other values it exists for phi from "
        f"{interior.values.min():.4f} to {interior.values.max():.4f}, "
        f"where it is {point.stability} with trace {abs(np.trace(point.jacobian)):.0f}",
        point.stability == "stable",
    )


def persistence(claims: Claims) -> None:
    found = [je.invasion(model) for model in MODELS.values()]
    lost = [
        "; ".join(
            f"{name} {rate:.3g}"
            for one in own
            for name, rate in one.rates.items()
            if len(one.present) == 2 and rate < 0
        )
        for own in found
    ]
    claims.add(
        "The three species can coexist (as a stable interior point would imply)",
        f"{sum(own.permanent is False for own in found)} of 5 figures are not permanent. The rates that are "
        f"negative on the cycles of the other two: {', '.join(f'({one})' for one in lost)}",
        all(own.permanent for own in found),
    )


def runs(claims: Claims) -> None:
    for number, model in MODELS.items():
        run = je.simulate(model, np.linspace(0, 50, 2001), rtol=1e-11)
        claims.draw(f"figure{number}", run, title=f"Figure {number}")
        claims.draw(f"figure{number}_log", run, log=True, title=f"Figure {number} on a log scale")
        ends = run.log_values[-1] / np.log(10)
        if lost := LOST[number]:
            claim, agree = f"In Figure {number} the {lost} dies out", ends[model.species.index(lost)] < -9
        else:
            claim, agree = f"In Figure {number} all three go on rising and falling together", ends.min() > -9
        claims.add(claim, f"log10 of the state at t = 50 is {numbers(ends)}", agree)


def main() -> None:
    claims = Claims("intraguild_predation")
    equilibria(claims)
    persistence(claims)
    runs(claims)
    claims.write()


if __name__ == "__main__":
    main()
