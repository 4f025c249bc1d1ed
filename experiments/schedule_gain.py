"""Whether refits of synthetic counts show the gain that `best_schedule` promises over even spacing.

The gain is the ratio of the wanted estimates' generalised variances, on the log scale and for each dimension.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxeco as je

SIGMA = 0.03
SINGLY = {"parameters": ["alpha", "gamma"], "at_once": 1}
CASES = [
    ("logistic", (0, 40), 6, {}),
    ("hutchinson", (0, 20), 8, {}),
    ("hastings_powell", (0, 60), 10, {"fixed": ["b1", "b2", "d1"]}),
    ("lotka_volterra", (0, 20), 14, SINGLY | {"gap": 0.5}),
    ("lotka_volterra", (0, 20), 10, SINGLY),
]


def log_estimates(
    model: je.Model,
    start: float,
    times: np.ndarray,
    species: list[tuple[str, ...]],
    fixed: list[str],
    sets: int,
    seed: int,
) -> pd.DataFrame:
    rows = []
    held = dict.fromkeys(fixed) | {f"sigma_{name}": SIGMA for name in model.species}
    for i in range(sets):
        counts = je.simulate_counts(model, np.append(start, times), sigma=SIGMA, seed=seed + i)
        columns = {
            name: np.where([name in own for own in species], counts[name][1:], np.nan)
            for name in model.species
        }
        data = je.Counts(times, columns, np.full(times.size, "all"))
        fit = je.fit(model, data, fixed=held, noise="lognormal", start=start, starts=8, progress=False)
        rows.append(fit.estimates)
    return np.log(pd.DataFrame(rows))


def gain_of(even: pd.DataFrame, best: pd.DataFrame) -> float:
    return (np.linalg.det(even.cov()) / np.linalg.det(best.cov())) ** (1 / even.shape[1])


def main(sets: int) -> None:
    print("| model | censuses | promised gain | gain in refits | seconds to plan |")
    for name, span, count, options in CASES:
        model, began = getattr(je.models, name)(), time.perf_counter()
        plan = je.best_schedule(model, span, count, sigma=SIGMA, **options)
        seconds, wanted, fixed = time.perf_counter() - began, list(plan.errors), options.get("fixed", [])
        in_turn = [
            (model.species[i % len(model.species)],) if "at_once" in options else model.species
            for i in range(count)
        ]
        designs = ((plan.even_times, in_turn, 0), (plan.times, plan.species, sets))
        even, best = (
            log_estimates(model, span[0], times, own, fixed, sets, seed)[wanted]
            for times, own, seed in designs
        )
        near = [own[(own - own.median()).abs().max(axis=1) < 1] for own in (even, best)]
        gain, astray = gain_of(*near), 2 * sets - sum(map(len, near))
        error = gain * np.sqrt(4 / (sets * len(wanted)))  # Each log determinant has variance 2 p / n.
        remark = (
            f"{astray} refits were off by a factor of e or more; with them, {gain_of(even, best):.2f}"
            * bool(astray)
        )
        print(
            f"| `{name}` | {count} | {plan.gain:.2f} | {gain:.2f} ± {error:.2f} | {seconds:.0f} | {remark} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
