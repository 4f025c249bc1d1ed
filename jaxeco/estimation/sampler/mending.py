"""A run of the sampler that answers divergences with smaller steps, and slow mixing with more draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeco.checks.mixing import FEWEST_EFFECTIVE, has_mixed
from jaxeco.core.errors import FitError
from jaxeco.estimation.particle.chains import ParticleSampler
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.nuts import Plan, Positions, Sampler, Stats
from jaxeco.estimation.sampler.straightening import straightened
from jaxeco.estimation.sampler.target import Target

_SMALLER_STEPS = (0.95, 0.99)  # target acceptance rates to try in turn
_TRIAL, _RETUNING = 400, 300  # draws that may show divergences early; iterations that tune a new step
_LONGEST_THINNED, _LONGEST_BY_PARTICLES, _LONGEST = 4, 8, 64  # times the draws that were asked for


class Run(NamedTuple):
    values: Float[np.ndarray, "chains draws parameters"]
    stats: Stats
    plan: Plan
    notes: list[str]


def _retuned(sampler: Sampler, first: Target, accept: float, rng: np.random.Generator, draws: int) -> Sampler:
    """New chains from where these were after `draws`, in coordinates that are learnt from them all."""
    coordinates = np.asarray(sampler.target.coordinates(sampler.drawn(draws)[0]))
    target, positions = straightened(first, coordinates.reshape(-1, first.origin.size))
    ends, seeds = positions.reshape(coordinates.shape)[:, -1], rng.integers(2**31, size=len(coordinates))
    plan = sampler.plan._replace(target_accept=accept)
    return Sampler(plan, target, ends, seeds, skipped=max(plan.warmup - _RETUNING, 0))


def _thinned(
    sampler: Sampler | ParticleSampler, draws: int, every: int
) -> tuple[Float[np.ndarray, "chains draws parameters"], Stats]:
    """Every so many draws, each marked with any mishap since the last."""
    positions, stats = sampler.drawn(draws * every)
    kept = Stats(*(part[:, every - 1 :: every] for part in stats))
    mishaps = {
        name: getattr(stats, name).reshape(len(positions), -1, every).any(2)
        for name in ("diverging", "failed_solve")
    }
    return sampler.target.values(positions[:, every - 1 :: every]), kept._replace(**mishaps)


def _without_divergences(sampler: Sampler, rng: np.random.Generator, watch: Watch) -> Sampler:
    """The sampler, or one with smaller steps, once it has its draws."""
    draws, first = sampler.plan.draws, sampler.target
    for accept in (accept for accept in _SMALLER_STEPS if accept > sampler.plan.target_accept):
        for goal in (min(_TRIAL, draws), draws):
            sampler.run_to(goal, watch, draws)
            if watch.timed_out or sampler.drawn(goal)[1].diverging.any():
                break
        else:
            break
        if watch.elapsed > watch.limit / 2:  # There is no time to begin again.
            break
        watch.begin("Sampling again, since some steps diverged")
        sampler = _retuned(sampler, first, accept, rng, goal)
    sampler.run_to(draws, watch, draws)
    return sampler


def run_chains(
    plan: Plan,
    target: Target,
    positions: Positions,
    rng: np.random.Generator,
    watch: Watch,
    mend: bool,
    until_converged: bool,
) -> Run:
    watch.begin("Sampling")
    sampler: Sampler | ParticleSampler
    draws, notes = plan.draws, []
    if target.packed.structure.particles:
        sampler, thinnest = ParticleSampler(plan, target, positions, rng), _LONGEST_BY_PARTICLES
    else:
        sampler, thinnest = (
            Sampler(plan, target, positions, rng.integers(2**31, size=len(positions))),
            _LONGEST_THINNED,
        )
        sampler = _without_divergences(sampler, rng, watch) if mend else sampler
    sampler.run_to(draws, watch, draws)
    if sampler.draws < 4:
        raise FitError(
            "The time limit passed before the sampler had warmed up, so there are no draws. Raise time_limit."
        )
    if sampler.plan != plan:
        notes.append(
            "Some transitions diverged, so the chains were tuned again with "
            f"target_accept={sampler.plan.target_accept}."
        )
    values, stats = _thinned(sampler, draws, 1)
    # Thinning keeps the number of draws that was asked for, and can only help if that is enough.
    can_thin = mend and len(positions) * draws >= 5 * FEWEST_EFFECTIVE
    times, longest = 1, _LONGEST if until_converged else thinnest if can_thin else 1
    while times < longest and not has_mixed(values) and not watch.must_stop():
        watch.begin("Sampling on, since the chains have not mixed")
        sampler.run_to(2 * times * draws, watch, 2 * times * draws)
        times = min(2 * times, sampler.draws // draws)
        values, stats = _thinned(sampler, *((draws * times, 1) if until_converged else (draws, times)))
    if times > 1:
        notes.append(
            f"The chains mixed slowly, so they ran {times} times as long"
            + ("." if until_converged else " and were thinned.")
        )
    return Run(values, stats, sampler.plan, notes)
