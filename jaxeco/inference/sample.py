"""`sample`: the posterior distribution, and the check of the priors before it."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Unpack

import numpy as np
from jaxtyping import Float, Int

from jaxeco.batch.workers import as_caller
from jaxeco.checks.predictive import PredictiveCheck, predictive_check
from jaxeco.core.errors import FitError, ModelError, warn_of
from jaxeco.counts.read import CountsLike
from jaxeco.estimation import target
from jaxeco.estimation.default_priors import default_priors, describe_default, draw_prior, with_default_priors
from jaxeco.estimation.levenberg_marquardt import evaluate, settle
from jaxeco.estimation.multistart import OptimizerChoice, Progress, search
from jaxeco.inference.fit import quiet
from jaxeco.inference.posterior import Chains, Posterior
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study import priors
from jaxeco.study.packed import PackedStudy
from jaxeco.study.priors import PriorLike
from jaxeco.study.study import Study, StudyOptions, with_model_priors
from jaxeco.study.unknowns import as_names

_DISPERSION = 2.0  # of the chains' starts, in posterior standard deviations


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
    options.setdefault("rtol", 1e-6)
    if hierarchical:
        options["separate"] = [*as_names(options.get("separate")), *hierarchical]
    return Study(model, data, options), hyper


def _dispersed(
    explored: target.Target, packed: PackedStudy, rng: np.random.Generator
) -> Float[np.ndarray, " size"]:
    position = _DISPERSION * rng.standard_normal(explored.origin.size)
    peak = evaluate(packed, explored.unpack(0 * position, np)[0]).value
    for _ in range(12):  # Far from normal, the same distance can be a cliff, or another mode's slope.
        if (
            evaluate(packed, explored.unpack(position, np)[0]).value - peak
            < 10 + 2 * _DISPERSION**2 * position.size
        ):
            break
        position /= 2
    return position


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
    progress: Progress = quiet,
    **options: Unpack[StudyOptions],
) -> Posterior:
    """Draw from the posterior with NUTS, in parallel chains that start scattered around the best fit.

    It takes the options of `fit`, with `rtol` 1e-6. A parameter without a prior gets a weak one, which
    the summary prints.

    Args:
        hierarchical: parameters that differ between series but come from a common distribution, normal
            on the log scale if they are positive. For `r`, its median is `r` and its standard deviation
            `r_sd`; priors by those names apply to them.
        target_accept: raise it towards 1 for smaller steps, if there are divergences.
    """
    from jaxeco.estimation import nuts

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
    plan = nuts.Plan(warmup, draws, target_accept, max_tree_depth)
    with ThreadPoolExecutor(1) as background:  # The sampler compiles on another core during the search.
        compiling = background.submit(
            as_caller(nuts.prepare), plan, target.outline(study, groups, given), chains
        )
        found = search(study, starts, optimizer, seed, progress)
        progress("Compiling the sampler")
        compiling.result()
    centre, sd = default_priors(study, found.point)
    packed = with_default_priors(study, centre, sd)
    # A parameter that the fit drove to a limit starts again from within its prior.
    tamed = np.where(
        packed.precision > 0, np.clip(found.point.free, centre - 2 * sd, centre + 2 * sd), found.point.free
    )
    mode = min(
        (settle(packed, start, goal=1e-3) for start in (found.point.free, tamed)),
        key=lambda point: point.value,
    )
    hyper = target.hyper_priors(packed, groups, given)
    explored = target.build_target(packed, hyper, list(groups.values()), mode)
    tasks = [(_dispersed(explored, packed, rng), int(rng.integers(2**31))) for _ in range(chains)]
    report = _Counter(chains * (warmup + draws), progress)
    beginnings, seeds = map(np.array, zip(*tasks, strict=True))
    positions, stats = nuts.run_chains(plan, explored, beginnings, seeds, report)
    if (stats.lp < -1e99).any():
        raise FitError(
            "A chain never found a point with a finite posterior. Run je.fit first, and read its warnings."
        )
    free, upper, _ = explored.unpack(positions, np)
    values = np.concatenate([packed.transform.values(free), hyper.transform.values(upper)], axis=-1)
    names = (*study.names, *(label for name in groups for label in (name, f"{name}_sd")))
    information = evaluate(packed.replace(prior_weight=0.0), mode.free).information
    described = _described(explored, names, groups)
    record = Chains(
        names, values, stats._asdict(), described, plan._asdict(), found.starts, found.reached, information
    )
    result = Posterior(study, record, seed)
    warn_of(result._sampler_warnings())
    return result


class _Counter:
    """Adds up the chains' progress."""

    def __init__(self, total: int, progress: Progress) -> None:
        self.total, self.progress, self.done, self.lock = total, progress, 0, threading.Lock()

    def __call__(self, iterations: int) -> None:
        with self.lock:
            before, self.done = self.done, self.done + iterations
            if 5 * self.done // self.total > 5 * before // self.total:
                self.progress(f"Sampling: {self.done / self.total:.0%}")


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
