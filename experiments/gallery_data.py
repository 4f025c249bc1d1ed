"""Write the simulated counts of the manual's gallery to data/, each with its true values in the header."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeco as je
from jaxeco.core.arrays import Quantity
from jaxeco.core.names import NamedParams, NamedState


def deer(t: float, n: NamedState, p: NamedParams) -> list[Quantity]:
    return [p.r * (1 + jnp.sin(2 * jnp.pi * t)) * n.deer * (1 - n.deer / p.K)]


def owls(t: float, n: NamedState, p: NamedParams) -> list[Quantity]:
    young = je.random.poisson(p.fecundity * n.owl * jnp.exp(-n.owl / p.room))
    return [young + je.random.binomial(n.owl, p.survival)]


def wide(counts: je.Counts, time: str) -> pd.DataFrame:
    return pd.DataFrame({time: counts.times, **counts.columns})


def write(name: str, what: str, truth: dict[str, object], frame: pd.DataFrame) -> None:
    values = "; ".join(f"{key} = {value}" for key, value in truth.items())
    header = f"# Synthetic counts, not observations: {what}.\n# Made by experiments/gallery_data.py.\n"
    body = frame.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    (Path(__file__).parents[1] / "data" / f"synthetic_{name}.csv").write_text(
        f"{header}# True values: {values}\n{body}"
    )


def main() -> None:
    hunt = je.Event(0.8, multiply={"deer": "spared"})
    herd = je.ODE(deer, {"deer": 100}, {"r": 0.5, "K": 1000, "spared": 0.8}, period=1, events=[hunt])
    times = (np.arange(2005, 2025)[:, None] + [0.25, 0.75]).ravel()
    counts = wide(je.simulate_counts(herd, times, sigma=0.05), "year").round({"deer": 0})
    write(
        "deer",
        "a hunted herd, each April and October, with lognormal noise of sigma 0.05",
        herd.params,
        counts,
    )

    beetles = je.models.flour_beetle_lpa()
    counts = wide(
        je.simulate_counts(beetles, range(0, 41, 2), noise="poisson", observe=["larvae", "adults"]), "week"
    )
    write("beetles", "flour_beetle_lpa with Poisson noise", beetles.params | beetles.initial, counts)

    capacities, cultures = {"low": 60, "middle": 100, "high": 150}, []
    for seed, (name, capacity) in enumerate(capacities.items()):
        made = je.simulate_counts(je.models.logistic().replace(K=capacity), range(20), sigma=0.1, seed=seed)
        cultures.append(wide(made, "day").assign(culture=name).round(1))
    truth = {"r": 0.5} | {f"K[{name}]": capacity for name, capacity in capacities.items()}
    write("cultures", "logistic growth with lognormal noise of sigma 0.1", truth, pd.concat(cultures))

    colony = je.Map(owls, {"owl": 12}, {"fecundity": 0.6, "room": 40, "survival": 0.6})
    counts = wide(je.simulate_counts(colony, range(1995, 2025), noise="poisson"), "year")
    write("owls", "owls that breed and die by chance, with Poisson noise", colony.params, counts)


if __name__ == "__main__":
    main()
