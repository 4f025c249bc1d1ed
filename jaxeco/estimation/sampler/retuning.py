"""New chains in coordinates that the old ones have learnt: to cut a warm-up short, or after divergences."""

import numpy as np

from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.nuts import Positions, Sampler
from jaxeco.estimation.sampler.target import Target
from jaxeco.estimation.sampler.transport_map import straightened

_SMALLER_STEPS = (0.95, 0.99)  # target acceptance rates to try in turn
_TRIAL, _RETUNING = 400, 300  # draws that may show divergences early; iterations that tune a new step
_OPENING = 0.15  # of the warm-up: by default, numpyro's first two windows. Its first third is not judged.
_LAST_WINDOW = 50  # iterations, in which numpyro tunes the step alone
_DRAWS_PER_COORDINATE = 25  # They tell the extreme variances to a factor of 1.5 (Marchenko and Pastur 1967).
_FEWEST_PER_COORDINATE = 2
_WILD = 0.05  # of the iterations: the step is wild for a few after each window, and those diverge
_UNLIKE_THE_MODE = 3.0  # the factor between a variance and the mode's, from which a whole warm-up is needed


def _learnt(sampler: Sampler, first: Target, positions: Positions) -> tuple[Target, Positions]:
    """A target that suits these draws, and where each chain ends in it."""
    coordinates = np.asarray(sampler.target.coordinates(positions))
    target, straight = straightened(first, coordinates.reshape(-1, first.origin.size))
    return target, straight.reshape(coordinates.shape)[:, -1]


def _retuned(sampler: Sampler, first: Target, accept: float, rng: np.random.Generator) -> Sampler:
    target, ends = _learnt(sampler, first, sampler.drawn(sampler.draws)[0])
    plan, seeds = sampler.plan._replace(target_accept=accept), rng.integers(2**31, size=len(ends))
    return Sampler(plan, target, ends, seeds, skipped=max(plan.warmup - _RETUNING, 0), earlier=sampler.warmup)


def briefly_warmed(sampler: Sampler, rng: np.random.Generator, watch: Watch) -> Sampler:
    """If the first iterations bear out the curvature at the mode, only the step is left to tune."""
    plan, size = sampler.plan, sampler.target.origin.size
    if (opening := int(_OPENING * plan.warmup)) < _LAST_WINDOW:
        return sampler
    sampler.run_to(opening - plan.warmup, watch, plan.draws)
    if watch.timed_out:
        return sampler
    positions, stats = sampler.iterations(opening // 3, opening)
    pooled = positions.reshape(-1, size)
    if len(pooled) < _FEWEST_PER_COORDINATE * size or stats.diverging.mean() > _WILD:
        return sampler
    # Too few draws to learn from can still bear the mode out, if their own scatter is allowed for.
    can_learn = len(pooled) >= _DRAWS_PER_COORDINATE * size
    scatter = 0 if can_learn else np.sqrt(size / len(pooled))
    least, most = np.linalg.eigvalsh(np.atleast_2d(np.cov(pooled.T)))[[0, -1]]
    if least < (1 - scatter) ** 2 / _UNLIKE_THE_MODE or most > (1 + scatter) ** 2 * _UNLIKE_THE_MODE:
        return sampler
    target, ends = (
        _learnt(sampler, sampler.target, positions) if can_learn else (sampler.target, positions[:, -1])
    )
    if target.bend is not None:
        return sampler
    seeds = rng.integers(2**31, size=len(ends))
    return Sampler(plan, target, ends, seeds, skipped=plan.warmup - _LAST_WINDOW, earlier=opening)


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
        sampler = _retuned(sampler, first, accept, rng)
    sampler.run_to(draws, watch, draws)
    return sampler
