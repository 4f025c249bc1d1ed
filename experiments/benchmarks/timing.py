"""Timing, matching tolerances to a measured error, and printing a row of the table."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

os.environ["JAXECO_CACHE_MB"] = "0"  # Compiling is part of what is measured.


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = work()
    return time.perf_counter() - start, answer


def fastest(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The least time of each, taken in turns so that all meet the same disturbances."""
    return in_bursts(*works, turns=repeats, calls=1).min((1, 2)).tolist()


def in_bursts(*works: Callable[[], Any], turns: int, calls: int = 5) -> np.ndarray:
    """Times (work, turn, call), for work so short that its first call after another's finds cold caches."""
    times = [[[once(work)[0] for _ in range(calls)] for work in works] for _ in range(turns)]
    return np.swapaxes(times, 0, 1)


def loosest(error_at: Callable[[float], float], target: float) -> float:
    """The loosest tolerance, in steps of an eighth of a decade, from which on the error meets the target."""
    chosen = None
    for tolerance in target * 10 ** np.arange(-2.5, 2.1, 0.125):
        if not error_at(tolerance) <= target:
            break
        chosen = float(tolerance)
    if chosen is None:
        raise RuntimeError("No tolerance reaches the target error.")
    return chosen


def row(work: str, figure: str, detail: str) -> None:
    print(f"| {work} | {figure} | {detail} |", flush=True)
