"""A posterior by NUTS, from starts that are scattered around its mode (Gelman and Rubin 1992)."""

from functools import partial

import numpy as np
from jaxtyping import Float

from jaxeco.batch.workers import await_all, awaited, compile_ahead, in_background
from jaxeco.estimation.descent.levenberg_marquardt import evaluate, settle
from jaxeco.estimation.progress import Watch
from jaxeco.estimation.sampler import nuts
from jaxeco.estimation.sampler.chains import (
    DISPERSION,
    Sampled,
    SamplingRequest,
    check_time_to_sample,
    in_half_the_time,
    run_until_mixed,
    with_priors,
)
from jaxeco.estimation.sampler.modes import candidates
from jaxeco.estimation.sampler.retuning import briefly_warmed, without_divergences
from jaxeco.estimation.sampler.target import Target, build_target, outline
from jaxeco.estimation.search.groups import search_with_groups
from jaxeco.estimation.search.multistart import SearchRequest
from jaxeco.estimation.search.strategy import Strategy
from jaxeco.study.matrices.algebra import dense
from jaxeco.study.packed import PackedStudy
from jaxeco.study.study import Study

_MOST_THINNING = 4  # Chains that need more have a fault that the user should hear of.
_MODE_GOAL = 1e-3  # The mode only places and scales the chains.
_HALVINGS, _CLIFF = (
    12,
    10.0,
)  # of a start's distance; and how much more than a normal posterior would it may drop


def _dispersed(
    target: Target, packed: PackedStudy, rng: np.random.Generator, watch: Watch
) -> Float[np.ndarray, " size"]:
    """Far from normal, the same distance can be a cliff, or another mode's slope."""

    def depth(position: Float[np.ndarray, " size"]) -> float:
        return float(evaluate(packed, target.free_at(position)).value)

    position = DISPERSION * rng.standard_normal(target.origin.size)
    deepest = depth(0 * position) + _CLIFF + 2 * DISPERSION**2 * position.size
    for _ in range(_HALVINGS):
        if watch.must_stop() or depth(position) < deepest:
            break
        position /= 2
    return position


def sample_by_nuts(
    study: Study, searching: SearchRequest, strategy: Strategy, request: SamplingRequest
) -> Sampled:
    watch, rng = searching.watch, np.random.default_rng(searching.seed)
    compiling = in_background(nuts.prepare, request.settings, outline(study), request.chains)
    found, was_cut_short = in_half_the_time(partial(search_with_groups, study, searching, strategy), watch)
    study = found.study

    watch.begin("Compiling the sampler")
    check_time_to_sample(watch)
    packed, tamed = with_priors(study, found.point)
    starts = (found.point.free, tamed, *(peak.free(packed) for peak in candidates(found.peaks)))
    modes = [settle(packed, start, goal=_MODE_GOAL, watch=watch) for start in starts]
    mode = min(modes, key=lambda point: point.value)
    check_time_to_sample(watch)
    target = build_target(packed, mode)
    positions = np.array([_dispersed(target, packed, rng, watch) for _ in range(request.chains)])
    await_all(compile_ahead(study.engine.given_groups.programs(study.packed.given_groups())))
    awaited(compiling)
    of_data = dense(evaluate(packed.replace(prior_weight=0.0), mode.free).information)

    watch.begin("Sampling")
    sampler = nuts.Sampler(request.settings, target, positions, rng.integers(2**31, size=request.chains))
    sampler = briefly_warmed(sampler, rng, watch)
    if request.mend:
        sampler = without_divergences(sampler, target, rng, watch)
    run = run_until_mixed(sampler, request, _MOST_THINNING, watch)
    # Chains that ran on may have reached a narrow part only then.
    while request.mend and (retuned := without_divergences(sampler, target, rng, watch)) is not sampler:
        sampler, run = retuned, run_until_mixed(retuned, request, _MOST_THINNING, watch)
    return Sampled(found, was_cut_short, target, of_data + np.diag(study.packed.precision), run, modes)
