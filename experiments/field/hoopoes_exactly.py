"""The hoopoes' joint fit in NumPy and SciPy alone, for comparison with ours by particles.

Only the number of pairs matters to the counts, so the forward algorithm sums over that.
"""

from collections.abc import Mapping

import numpy as np
from scipy import optimize, stats

Table = Mapping[str, np.ndarray]

NAMES = ("f", "sj", "sa", "im", "recapture")
PAIRS = np.arange(251)


def of_counts(table: Table, f: float, sj: float, sa: float, im: float) -> float:
    recruits = stats.poisson.pmf(PAIRS, (f * sj / 2 + im) * PAIRS[:, None])
    survivors = stats.binom.pmf(PAIRS, PAIRS[:, None], sa)
    moves = np.array([np.convolve(*both)[: PAIRS.size] for both in zip(recruits, survivors, strict=True)])
    belief, total = 1.0 * (PAIRS == 36), 0.0
    for count in table["pairs"]:
        belief = belief * stats.poisson.pmf(count, PAIRS)
        total += np.log(belief.sum())
        belief = belief / belief.sum() @ moves
    return total + np.nansum(stats.poisson.logpmf(table["fledged"], f * table["broods"]))


def of_recaptures(marked: np.ndarray, first_survival: float, sa: float, recapture: float) -> float:
    total = 0.0
    for year, row in enumerate(marked):
        unseen = first_survival * (sa * (1 - recapture)) ** np.arange(len(marked) - year)
        chances = np.append(unseen * recapture, 1 - recapture * unseen.sum())
        total += row[year:] @ np.log(chances)
    return total


def fit(table: Table, young: np.ndarray, adults: np.ndarray) -> tuple[float, dict[str, float]]:
    def loss(values: np.ndarray) -> float:
        f, sj, sa, im, recapture = values
        marked = of_recaptures(young, sj, sa, recapture) + of_recaptures(adults, sa, sa, recapture)
        return -of_counts(table, f, sj, sa, im) - marked

    best = optimize.minimize(loss, [6.4, 0.11, 0.4, 0.3, 0.7], method="Nelder-Mead")
    return -best.fun, dict(zip(NAMES, best.x.tolist(), strict=True))
