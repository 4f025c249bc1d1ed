"""Re-run the five papers. Figures and tables go to experiments/output/<system>/."""

import time

import delayed_scavenger
import discrete_scavenger
import holling_scavenger
import intraguild_predation
import refuge_alternative_prey

if __name__ == "__main__":
    start = time.perf_counter()
    for paper in (
        holling_scavenger,
        refuge_alternative_prey,
        intraguild_predation,
        delayed_scavenger,
        discrete_scavenger,
    ):
        paper.main()
    print(f"All five took {time.perf_counter() - start:.0f} s.")
