"""A sparse Lotka-Volterra community of 20 species in 10 perturbed replicates, fitted with no guess.

The counts come from SciPy. Run it with their sigma and the seeds to try, as in
`sparse_community.py 0.1 11 12 13`.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxeco as je

SPECIES, REPLICATES, TIMES, CONNECTANCE = 20, 10, np.linspace(0, 10, 21), 0.15
NAMES = [f"taxon{i + 1}" for i in range(SPECIES)]


def community(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The equilibrium, and interactions under which it is globally stable."""
    while True:
        effects = rng.normal(0, 0.3, (SPECIES, SPECIES)) * (rng.random((SPECIES, SPECIES)) < CONNECTANCE)
        np.fill_diagonal(effects, -rng.uniform(0.6, 1.2, SPECIES))
        if np.linalg.eigvalsh(effects + effects.T)[-1] < 0:
            return rng.uniform(0.5, 1.5, SPECIES), effects


def counts_from(
    levels: np.ndarray, effects: np.ndarray, sigma: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Each replicate starts with every species off its equilibrium, by a lognormal factor."""
    frames = []
    for replicate in range(REPLICATES):
        start = np.log(levels) + rng.normal(-0.5, 1, SPECIES)
        run = solve_ivp(
            lambda t, x: effects @ (np.exp(x) - levels), TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-9
        )
        seen = np.exp(run.y.T + rng.normal(0, sigma, run.y.T.shape))
        frames.append(pd.DataFrame(seen, columns=NAMES).assign(time=TIMES, replicate=f"jar {replicate + 1}"))
    return pd.concat(frames)


def rates(t: Any, n: Any, p: Any) -> dict[str, Any]:
    return {"N": n.N * (p.r + p.A @ n.N)}


def main(sigma: float, seeds: list[int]) -> None:
    model = je.ODE(
        rates, {"N": dict.fromkeys(NAMES, 1)}, {"r": np.zeros(SPECIES), "A": np.zeros((SPECIES, SPECIES))}
    )
    between = ~np.eye(SPECIES, dtype=bool)
    print("| seed | shrunk | seconds | converged | covered | of the links | error |\n" + "|---" * 7 + "|")
    for seed in seeds:
        levels, effects = community(rng := np.random.default_rng(seed))
        counts = counts_from(levels, effects, sigma, rng)
        for shrink in ([], ["A"]):
            start = time.perf_counter()
            fit = je.fit(model, counts, shrink=shrink)
            matrix, seconds = fit.matrix("A", level=0.9), time.perf_counter() - start
            covered = (matrix.lower <= effects) & (effects <= matrix.upper)
            error = np.sqrt(np.mean((matrix.estimates - effects)[between] ** 2))
            shares = f"{covered[between].mean():.1%} | {covered[between & (effects != 0)].mean():.1%}"
            print(
                f"| {seed} | {bool(shrink)} | {seconds:.0f} | {fit.converged} | {shares} | {error:.4f} |",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    main(float(sys.argv[1]), list(map(int, sys.argv[2:])))
