"""`sample`: the posterior distribution, and the check of the priors before it."""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
from jaxtyping import Int

from jaxeco.checks.predictive import PredictiveCheck, predictive_check
from jaxeco.core.errors import FitError, ModelError, warn_of
from jaxeco.counts.read import CountsLike
from jaxeco.estimation.multistart import OptimizerChoice
from jaxeco.estimation.progress import Progress, Watch
from jaxeco.estimation.sampler import target
from jaxeco.estimation.sampler.default_priors import (
    default_priors,
    describe_default,
    draw_prior,
    with_default_priors,
)
from jaxeco.inference.calls import as_called
from jaxeco.inference.posterior import Chains, Posterior
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study import priors
from jaxeco.study.priors import PriorLike
from jaxeco.study.study import Study, StudyOptions, with_model_priors
from jaxeco.study.unknowns import as_names

_MOST_CHAINS, _MOST_NUMBERS = 10_000, 2**29


def _study(
    model: ModelLike, data: CountsLike, hierarchical: Sequence[str], options: StudyOptions
) -> tuple[Study, dict[str, PriorLike]]:
    """The study, and the priors that belong to the common distributions instead."""
    model = as_model(model)
    options = with_model_priors(model, options)
    given = options["priors"] or {}
    labels = [label for name in hierarchical for label in (name, f"{name}_sd")]
    hyper = {label: prior for label in labels if (prior := given.get(label)) is not None}
    options["priors"] = {name: prior for name, prior in given.items() if name not in hyper}
    options.setdefault("rtol", 1e-4 if options.get("process_noise") else 1e-6)  # A filter forgets its errors.
    if hierarchical:
        options["separate"] = [*as_names(options.get("separate")), *hierarchical]
    return Study(model, data, options), hyper


def _check_size(chains: int, warmup: int, draws: int, unknowns: int) -> None:
    if chains > _MOST_CHAINS or chains * (warmup + draws) * (unknowns + 8) > _MOST_NUMBERS:
        raise ModelError(
            f"{chains:,} chains of {warmup:,} + {draws:,} draws are too many to keep in memory. A few "
            "thousand draws in 4 chains are enough for most posteriors."
        )


def sample(
    model: ModelLike,
    data: CountsLike,
    *,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    hierarchical: Sequence[str] = (),
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    starts: int | None = None,
    optimizer: OptimizerChoice = None,
    seed: int = 0,
    progress: Progress = None,
    time_limit: float | None = None,
    mend: bool = True,
    until_converged: bool = False,
    **options: Unpack[StudyOptions],
) -> Posterior:
    """Draw from the posterior with NUTS, in parallel chains that start scattered around the best fit.

    It takes the options of `fit`, with `rtol` 1e-6 (1e-4 with process noise). A parameter without a prior
    gets a weak one, which the summary prints. Where the likelihood is by particles, the sampler is particle
    marginal Metropolis-Hastings, whose target is the exact posterior.

    Args:
        hierarchical: parameters that differ between series but come from a common distribution, normal
            on the log scale if they are positive. For `r`, its median is `r` and its standard deviation
            `r_sd`; priors by those names apply to them.
        target_accept: the first to try; nearer to 1, the steps are smaller.
        mend: begin again with smaller steps after divergences, and run slowly mixing chains up to 4 times
            as long (8, by particles), thinned to `draws`.
        until_converged: double the draws, up to 64 times, until R-hat and the effective sizes are good.
    """
    from jaxeco.estimation.sampler import mending, nuts, outset

    call = as_called(sample, locals())
    if chains < 1 or warmup < 1 or draws < 4 or not 0 < target_accept < 1 or not 1 <= max_tree_depth <= 20:
        raise ModelError(
            "sample needs at least 1 chain, 1 warm-up step and 4 draws, target_accept under 1 and "
            "max_tree_depth from 1 to 20."
        )
    study, given = _study(model, data, as_names(hierarchical), options)
    groups, rng = target.group_members(study, as_names(hierarchical)), np.random.default_rng(seed)
    if any(
        np.isin(where, members).any() for _, where, _ in study.unknowns.priors for members in groups.values()
    ):
        raise ModelError(
            "A hierarchical parameter takes priors for its median and its sd, not for single series."
        )
    _check_size(chains, warmup, draws, len(study.names))
    plan = nuts.Plan(warmup, draws, target_accept, max_tree_depth)
    with Watch(progress, time_limit) as watch:
        searching = outset.Searching(starts, optimizer, seed, watch)
        begin = outset.by_particles if study.structure.particles else outset.by_gradients
        found, explored, beginnings, information = begin(study, groups, given, chains, plan, searching, rng)
        run = mending.run_chains(plan, explored, beginnings, rng, watch, mend, until_converged)
        if (run.stats.lp < -1e99).any():
            raise FitError(
                "A chain never found a point with a finite posterior. Run je.fit first, and read its "
                "warnings."
            )
        study.notes += run.notes
        names = (*study.names, *(label for name in groups for label in (name, f"{name}_sd")))
        record = Chains(
            names,
            run.values,
            run.stats._asdict(),
            _described(explored, names, groups),
            run.plan._asdict(),
            found.starts,
            found.reached,
            information,
            found.peaks,
            searching.was_cut_short or watch.timed_out,
            _defaults(explored),
        )
        result = Posterior(study, record, seed)
        result._call = call
        doubts = result._sampler_warnings()
    warn_of(doubts)
    return result


def _defaults(explored: target.Target) -> list[list[float]]:
    parts = (explored.packed, explored.hyper)
    return np.hstack([np.array([*part.transform, part.centre, part.precision]) for part in parts]).T.tolist()


def _described(
    explored: target.Target, names: Sequence[str], groups: Mapping[str, Int[np.ndarray, " _"]]
) -> dict[str, str]:
    texts: list[str] = []
    for part in (explored.packed, explored.hyper):
        own = {int(place): priors.describe(prior) for where, prior in part.priors for place in where}
        for i, (centre, precision) in enumerate(zip(part.centre, part.precision, strict=True)):
            default = (
                f"{describe_default(part.transform.take(i), centre, precision**-0.5)} (default)"
                if precision
                else ""
            )
            texts.append(own.get(i, default))
    for name, members in groups.items():
        for place in members:
            texts[place] = f"common distribution ({name}, {name}_sd)"
    return dict(zip(names, texts, strict=True))


def prior_check(
    model: ModelLike, data: CountsLike, *, draws: int = 500, seed: int = 0, **options: Unpack[StudyOptions]
) -> PredictiveCheck:
    """Compare the counts with data sets simulated from the priors alone.

    It takes the options of `fit`. A parameter without a prior gets a weak one around the model's value.
    """
    study, rng = _study(model, data, (), options)[0], np.random.default_rng(seed)
    packed = with_default_priors(study, *default_priors(study, None))
    return predictive_check(study, draw_prior(packed, draws, rng), "prior", rng)
