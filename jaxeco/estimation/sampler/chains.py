"""What every sampler's run has: a search, default priors, and chains that go on until they have mixed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxeco.checks.mixing import FEWEST_EFFECTIVE, has_mixed
from jaxeco.core.arrays import Curvature, Free
from jaxeco.core.errors import FitError
from jaxeco.estimation.descent.routes import Point
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler.default_priors import default_priors, with_default_priors
from jaxeco.estimation.sampler.nuts import ChainSettings, Positions, Stats
from jaxeco.estimation.sampler.target import Target
from jaxeco.estimation.search.multistart import Found
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

DISPERSION = 2.0  # of the chains' starts, in posterior standard deviations, so that R-hat can tell
_LONGEST = 64  # times the draws that were asked for, with until_converged
_THINNABLE = 5 * FEWEST_EFFECTIVE  # Fewer kept draws would not be enough, however independent.
_FEWEST_DRAWS = 4  # for which R-hat is defined
_NO_DRAWS = "The time limit passed before the sampler had warmed up, so there are no draws. Raise time_limit."


class SamplingRequest(NamedTuple):
    """The options of `sample` that steer the chains."""

    chains: int
    settings: ChainSettings
    mend: bool
    until_converged: bool


class ChainRun(NamedTuple):
    values: Float[np.ndarray, "chains draws parameters"]
    stats: Stats
    settings: ChainSettings  # with which it ended
    notes: list[str]


class Sampled(NamedTuple):
    found: Found
    was_cut_short: bool  # the search, by the time limit
    target: Target
    information: Curvature  # of the data alone, with any penalty on roughness
    run: ChainRun
    modes: Sequence[Point]


class ChainSampler(Protocol):
    """Chains that can be run on."""

    plan: ChainSettings
    target: Target
    warmup: int  # the iterations that each chain has had of it

    @property
    def draws(self) -> int: ...

    def run_to(self, draws: int, watch: Watch, planned: int) -> None: ...

    def drawn(self, most: int) -> tuple[Positions, Stats]: ...


def in_half_the_time(search: Callable[[], Found], watch: Watch) -> tuple[Found, bool]:
    """A search must leave time to sample. Also whether that cut it short."""
    limit, watch.limit = watch.limit, watch.limit / 2
    found, was_cut_short = search(), watch.timed_out
    watch.timed_out, watch.limit, watch.best = False, limit, -np.inf
    return found, was_cut_short


def check_time_to_sample(watch: Watch) -> None:
    if watch.must_stop():
        raise FitError(_NO_DRAWS)


def with_priors(study: Study, best: Point) -> tuple[PackedStudy, Free]:
    """The study with its default priors, and the fit with any parameter at a limit brought within them."""
    centre, sd = default_priors(study, best)
    packed = with_default_priors(study, centre, sd)
    within = np.clip(best.free, centre - 2 * sd, centre + 2 * sd)
    return packed, np.where(packed.precision > 0, within, best.free)


def _thinned(
    sampler: ChainSampler, draws: int, every: int
) -> tuple[Float[np.ndarray, "chains draws parameters"], Stats]:
    """Every so many draws, each marked with any mishap since the last."""
    positions, stats = sampler.drawn(draws * every)
    kept = Stats(*(part[:, every - 1 :: every] for part in stats))
    mishaps = {
        name: getattr(stats, name).reshape(len(positions), -1, every).any(2)
        for name in ("diverging", "failed_solve")
    }
    return sampler.target.values(positions[:, every - 1 :: every]), kept._replace(**mishaps)


def run_until_mixed(
    sampler: ChainSampler, request: SamplingRequest, most_thinning: int, watch: Watch
) -> ChainRun:
    """Chains that mix slowly double their length, and keep the draws that were asked for by thinning."""
    draws, notes = request.settings.draws, []
    sampler.run_to(draws, watch, draws)
    if sampler.draws < _FEWEST_DRAWS:
        raise FitError(_NO_DRAWS)
    if sampler.plan != request.settings:
        notes.append(
            "Some transitions diverged, so the chains were tuned again with "
            f"target_accept={sampler.plan.target_accept}."
        )
    values, stats = _thinned(sampler, draws, 1)
    can_thin = request.mend and request.chains * draws >= _THINNABLE
    times, longest = 1, _LONGEST if request.until_converged else most_thinning if can_thin else 1
    while times < longest and not has_mixed(values) and not watch.must_stop():
        watch.begin("Sampling on, since the chains have not mixed")
        sampler.run_to(2 * times * draws, watch, 2 * times * draws)
        times = min(2 * times, sampler.draws // draws)
        kept, every = (draws * times, 1) if request.until_converged else (draws, times)
        values, stats = _thinned(sampler, kept, every)
    if times > 1:
        thinned = "" if request.until_converged else " and were thinned"
        notes.append(f"The chains mixed slowly, so they ran {times} times as long{thinned}.")
    return ChainRun(values, stats, sampler.plan._replace(warmup=sampler.warmup), notes)
