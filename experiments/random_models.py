"""Are generated models solved rightly, or else with a complaint? Arguments: how many, or a range."""

import os
import sys
from collections import Counter
from importlib import metadata
from multiprocessing import get_context

import numpy as np
from generated.trial import Outcome, trial

from jaxeco.core.runtime import cpu_cores

PER_SHAPE = 10


def one_shape(first: int) -> list[Outcome]:
    outcomes = [trial(number, PER_SHAPE) for number in range(first, first + PER_SHAPE)]
    for outcome in outcomes:
        if not outcome.is_right:
            print(outcome, flush=True)
    print(f"Models {first} to {first + PER_SHAPE - 1} are done", file=sys.stderr)
    return outcomes


def report(outcomes: list[Outcome]) -> None:
    solved = [outcome for outcome in outcomes if not outcome.complaint]
    right = sum(outcome.is_right for outcome in solved)
    print(f"{len(outcomes)} models: {right} right, {len(outcomes) - len(solved)} with an error or a warning,")
    print(f"and {len(solved) - right} wrong without one.")
    print("Features:", dict(Counter(feature for outcome in outcomes for feature in outcome.features)))
    for name in ("value_error", "gradient_error"):
        median, high, worst = np.quantile([getattr(outcome, name) for outcome in solved], [0.5, 0.99, 1])
        print(f"{name}: median {median:.1e}, 99th percentile {high:.1e}, worst {worst:.1e}")


if __name__ == "__main__":
    numbers = range(*map(int, sys.argv[1:] or [500]))
    if metadata.version("jaxlib").startswith("0.10."):  # Compiling is most of the time, and this halves it.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    # A process is renewed now and then, since compiled code is never freed.
    with get_context("spawn").Pool(cpu_cores(), maxtasksperchild=10) as pool:
        report([outcome for part in pool.imap(one_shape, numbers[::PER_SHAPE]) for outcome in part])
