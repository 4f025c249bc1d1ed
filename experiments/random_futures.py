"""Do generated random models hold their relations, or else complain? Arguments: how many, or a range."""

import os
import sys
from collections import Counter
from importlib import metadata
from multiprocessing import get_context

from generated.relations import Outcome, trial

from jaxeco.core.runtime import cpu_cores

PER_EQUATIONS = 3


def one_set(first: int) -> list[Outcome]:
    outcomes = [trial(number, PER_EQUATIONS) for number in range(first, first + PER_EQUATIONS)]
    for outcome in outcomes:
        if not outcome.is_right:
            print(outcome, flush=True)
    print(f"Cases {first} to {first + PER_EQUATIONS - 1} are done", file=sys.stderr)
    return outcomes


def report(outcomes: list[Outcome]) -> None:
    right, complaints = sum(one.is_right for one in outcomes), sum(bool(one.complaint) for one in outcomes)
    print(f"{len(outcomes)} cases: {right} right, {complaints} with an error or a warning,")
    print(f"and {len(outcomes) - right - complaints} wrong without one.")
    print("Features:", dict(Counter(feature for outcome in outcomes for feature in outcome.features)))
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.misses):
        misses = [outcome.misses[name] for outcome in outcomes if name in outcome.misses]
        print(f"{name}: {len(misses)} cases, the worst at {max(misses):.2f} of what is allowed")


if __name__ == "__main__":
    numbers = range(*map(int, sys.argv[1:] or [3000, 3300]))
    if metadata.version("jaxlib").startswith("0.10."):  # Compiling is most of the time, and this halves it.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    # A process is renewed now and then, since compiled code is never freed.
    with get_context("spawn").Pool(cpu_cores(), maxtasksperchild=10) as pool:
        report([outcome for part in pool.imap(one_set, numbers[::PER_EQUATIONS]) for outcome in part])
