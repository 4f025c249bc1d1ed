"""The maximum of the exact likelihood of the benchmark's sites, by a filter on a grid, without jaxeco.

TMB approximates the states by Laplace, and jaxeco by a Gaussian filter, so this judges between them.
"""

import sys
from functools import cache

import numpy as np
from generated.sites import CAPACITY, PROCESS, RATE, SPREAD, counts
from scipy import optimize, special, stats

STATES, STATE_STEP = np.linspace(-1.6, 1.4, 76, retstep=True)  # of log(N / K)
OFFSETS, OFFSET_STEP = np.linspace(-0.72, 0.72, 19, retstep=True)  # of log K, from a site's mean count


def main(sites: int) -> None:
    birds = counts(sites).birds.to_numpy().reshape(sites, -1)
    log_capacities = np.log(birds.mean(1))[:, None] + OFFSETS
    logs = log_capacities[..., None] + STATES
    seen = [np.exp(n * logs - np.exp(logs) - special.gammaln(n + 1)) for n in birds.T[..., None, None]]

    @cache
    def given_capacities(rate: float, process: float) -> np.ndarray:
        means = STATES + rate * (1 - np.exp(STATES))
        moves = STATE_STEP * stats.norm.pdf(STATES, means[:, None], process)
        belief = STATE_STEP * stats.norm.pdf(STATES, 0, process) * seen[0]
        for chances in seen[1:]:
            belief = (belief.reshape(-1, STATES.size) @ moves).reshape(logs.shape) * chances
        return belief.sum(-1)

    def loss(free: np.ndarray) -> float:
        rate, capacity, spread, process = np.exp(free)
        weights = OFFSET_STEP * stats.norm.pdf(log_capacities, np.log(capacity), spread)
        return -np.log((weights * given_capacities(rate, process)).sum(1)).mean()

    best = optimize.minimize(loss, np.log([RATE, CAPACITY, SPREAD, PROCESS]), options={"gtol": 1e-3})
    print(f"Log-likelihood {-sites * best.fun:.2f}; r, K, its sd and the process noise: {np.exp(best.x)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3000)
