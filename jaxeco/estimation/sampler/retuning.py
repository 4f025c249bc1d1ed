"""Divergences are answered with smaller steps, in coordinates that straighten the posterior."""

import numpy as np

from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.nuts import Sampler
from jaxeco.estimation.sampler.target import Target
from jaxeco.estimation.sampler.transport_map import straightened

_SMALLER_STEPS = (0.95, 0.99)  # target acceptance rates to try in turn
_TRIAL, _RETUNING = 400, 300  # draws that may show divergences early; iterations that tune a new step


def _retuned(sampler: Sampler, first: Target, accept: float, rng: np.random.Generator, draws: int) -> Sampler:
    """New chains from where these were after `draws`, in coordinates that are learnt from them all."""
    coordinates = np.asarray(sampler.target.coordinates(sampler.drawn(draws)[0]))
    target, positions = straightened(first, coordinates.reshape(-1, first.origin.size))
    ends, seeds = positions.reshape(coordinates.shape)[:, -1], rng.integers(2**31, size=len(coordinates))
    plan = sampler.plan._replace(target_accept=accept)
    return Sampler(plan, target, ends, seeds, skipped=max(plan.warmup - _RETUNING, 0))


def without_divergences(sampler: Sampler, first: Target, rng: np.random.Generator, watch: Watch) -> Sampler:
    """The sampler, or one with smaller steps, once it has its draws. `first` is the target at the mode."""
    draws = sampler.plan.draws
    for accept in (accept for accept in _SMALLER_STEPS if accept > sampler.plan.target_accept):
        for goal in (min(_TRIAL, draws), draws):
            sampler.run_to(goal, watch, draws)
            if watch.timed_out or sampler.drawn(sampler.draws)[1].diverging.any():
                break
        else:
            break
        if watch.elapsed > watch.limit / 2:  # There is no time to begin again.
            break
        watch.begin("Sampling again, since some steps diverged")
        sampler = _retuned(sampler, first, accept, rng, sampler.draws)
    sampler.run_to(draws, watch, draws)
    return sampler
