"""Seconds that the analyses take once compiled: the least of several runs, since others share a machine."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxeco as je
from jaxeco.analysis.bifurcations.boundary import stability_boundary
from jaxeco.analysis.equilibria.ensemble import roots_over

DIAGRAMS = {
    "holling_scavenger": ("theta3", (0, 0.05)),
    "refuge_alternative_prey": ("a2", (0.2, 0.7)),
    "intraguild_predation": ("phi", (0.01, 0.5)),
    "delayed_scavenger": ("tau1", (0, 3)),
    "discrete_scavenger": ("h", (0.001, 0.1)),
}


def least(work: Callable[[], Any], repeats: int = 3) -> float:
    work()
    return min(timeit.repeat(work, number=1, repeat=repeats))


def main() -> None:
    print(f"{'model':25} {'equilibria':>10} {'diagram':>8} {'with cycles':>12}")
    for name, (parameter, span) in DIAGRAMS.items():
        model = getattr(je.models, name)()
        diagram = partial(je.bifurcations, model, parameter, span)
        # Printing forces every eigenvalue to be computed.
        listed = least(lambda model=model: str(je.equilibria(model)), 7)
        whole = least(lambda diagram=diagram: diagram().cycle_points, 2)
        print(f"{name:25} {listed:10.3f} {least(diagram):8.2f} {whole:12.2f}")
    model = je.models.delayed_scavenger()
    draws = model.vector * np.random.default_rng(0).lognormal(0, 0.05, (1000, len(model.names)))
    print(
        f"1,000 draws of {model.name}: equilibria {least(partial(roots_over, model, draws), 2):.1f}",
        end="",
    )
    print(f", critical delay {least(partial(stability_boundary, model, draws, 'tau1', (0, 5)), 2):.1f}")


if __name__ == "__main__":
    main()
