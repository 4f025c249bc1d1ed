"""Write data/synthetic_*.csv: noisy counts from each published system, with the true values in the header."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxeco as je

SIGMA = 0.05


class Design(NamedTuple):
    scenario: str
    times: np.ndarray
    identifiable: tuple[str, ...]  # the parameters that experiments/recovery.py estimates


DESIGNS = {
    "holling_scavenger": Design(
        "persistent", np.arange(0, 121, 2.0), ("alpha1", "alpha2", "beta1", "theta2", "theta4")
    ),
    "refuge_alternative_prey": Design("cycle", np.arange(0, 30.1, 0.5), ("a1", "a2", "p", "k", "d")),
    "intraguild_predation": Design(
        "figure3", np.arange(61) / 10, ("beta", "gamma", "delta", "rho", "tau", "phi", "mu", "epsilon")
    ),
    "delayed_scavenger": Design("coexistence", np.arange(61.0), ("b", "c1", "e1", "d2", "d3", "tau1")),
    "discrete_scavenger": Design("coexistence", np.arange(61.0), ("a", "b", "d", "f", "s")),
}


def main() -> None:
    for seed, (name, design) in enumerate(DESIGNS.items()):
        model = getattr(je.models, name)(design.scenario)
        counts = je.simulate_counts(model, design.times, sigma=SIGMA, seed=seed)
        truth = "; ".join(f"{key} = {value:g}" for key, value in zip(model.names, model.vector, strict=True))
        lines = [
            f"# Synthetic counts, not observations: {name}, scenario {design.scenario}, in the model's own "
            "units.",
            f"# Made by experiments/synthetic_data.py with lognormal noise of sigma {SIGMA} and seed {seed}.",
            f"# True values: {truth}",
            ",".join(["time", *counts.species]),
            *(
                ",".join(f"{value:.6g}" for value in row)
                for row in zip(counts.times, *counts.columns.values(), strict=True)
            ),
        ]
        (Path(__file__).parents[1] / "data" / f"synthetic_{name}.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
