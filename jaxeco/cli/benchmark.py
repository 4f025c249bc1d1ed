"""What `devices --benchmark` times, and how it tells that two devices agree."""

import time
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxeco.batch.runs import simulate_batch
from jaxeco.inference.likelihood import Likelihood
from jaxeco.inference.synthetic import simulate_counts
from jaxeco.models.catalogue.classic_maps import stochastic_blowflies
from jaxeco.models.catalogue.food_chains import rosenzweig_macarthur
from jaxeco.study.assessment import MonteCarlo

RUNS, PARTICLES, CENSUSES = 200_000, 50_000, 50
_RTOL = 1e-8
_ALLOWED = 1e-5  # relative; rounding can change a solver's steps, whose errors then add up over the run
_ALLOWED_ERRORS = 5.0  # Rounding can change which particles live on, so they agree only to their own error.
_REPEATS = 2


class Answer(NamedTuple):
    values: Float[np.ndarray, "..."]
    tolerance: Float[np.ndarray, "..."] | float


class Timing(NamedTuple):
    work: str
    device: str
    first_seconds: float  # with compiling
    seconds: float
    speed: float  # as a multiple of the first device's
    agrees: bool


def _batch() -> Callable[[], Answer]:
    """A predator and its prey, on both sides of the paradox of enrichment."""
    model = rosenzweig_macarthur()
    values = {"K": float(model.params["K"]) * np.linspace(0.5, 1.5, RUNS)}
    prey = itemgetter(model.species[0])

    def run() -> Answer:
        last = simulate_batch(model, [0, 50], values, reduce=prey, rtol=_RTOL).values[:, -1]
        return Answer(last, _ALLOWED * np.abs(last).max())

    return run


def _particles() -> Callable[[], Answer]:
    """The likelihood of simulated blowflies."""
    model = stochastic_blowflies()
    counts = simulate_counts(model, 2.0 * np.arange(CENSUSES), noise="negative_binomial", sigma=0.2, seed=0)
    likelihood = Likelihood(model, counts, noise="negative_binomial", particles=PARTICLES)

    def run() -> Answer:
        total = likelihood(sigma_adults=0.2)
        assert isinstance(total, MonteCarlo)
        return Answer(np.asarray(total), _ALLOWED_ERRORS * total.error)

    return run


def _timed(run: Callable[[], Answer]) -> tuple[float, Answer]:
    began = time.perf_counter()
    answer = run()
    return time.perf_counter() - began, answer


def timings(devices: Sequence[jax.Device], say: Callable[[str], None]) -> list[Timing]:
    """Each kind of work on each device, against the first. A CPU works with all its cores."""
    found = []
    for work, run in {f"{RUNS:,} runs": _batch(), f"{PARTICLES:,} particles": _particles()}.items():
        reference: tuple[float, Answer] | None = None
        for device in devices:
            say(f"Timing {work} on {device}")
            with jax.default_device(device):
                first, answer = _timed(run)
                seconds = min(_timed(run)[0] for _ in range(_REPEATS))
            base, expected = reference = reference or (seconds, answer)
            gap = np.abs(answer.values - expected.values)
            agrees = bool(np.all(gap <= np.hypot(answer.tolerance, expected.tolerance)))
            found.append(Timing(work, str(device), first, seconds, base / seconds, agrees))
    return found
