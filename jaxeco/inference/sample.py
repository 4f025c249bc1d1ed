"""`sample`: the posterior distribution, and the check of the priors before it."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from jaxeco.checks.calls import as_called
from jaxeco.checks.predictive import PredictiveCheck, predictive_check
from jaxeco.core.arguments.checking import checked
from jaxeco.core.errors import FitError, ModelError
from jaxeco.core.results.diagnostics import announce
from jaxeco.counts.read import CountsLike
from jaxeco.estimation.estimators import estimator_for
from jaxeco.estimation.progress import Progress, TimeLimit, Watch
from jaxeco.estimation.sampler.default_priors import (
    default_priors,
    describe_default,
    draw_prior,
    with_default_priors,
)
from jaxeco.estimation.sampler.modes import missed_modes
from jaxeco.estimation.sampler.record import Chains
from jaxeco.estimation.search.multistart import OptimizerChoice, SearchRequest
from jaxeco.inference.posterior import Posterior
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.study.building import build_study, with_model_priors
from jaxeco.study.matrices.partition import require_dense
from jaxeco.study.observation.channels import Families, Observe
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.unknowns import Fixed
from jaxeco.study.priors import describe
from jaxeco.study.study import FurtherOptions, Priors, Study, StudyOptions, study_options
from jaxeco.study.unobserved.levels import with_new_groups

_MOST_CHAINS, _MOST_NUMBERS = 10_000, 2**29  # Those numbers take 4 GB.
_NEVER_MOVED = -1e99  # A chain begins with a log density under this, so that it takes any first move.


def _study(model: ModelLike, data: CountsLike, options: StudyOptions) -> Study:
    model = as_model(model)
    options = with_model_priors(model, options)
    options.setdefault("rtol", 1e-4 if options.get("process_noise") else 1e-6)  # A filter forgets its errors.
    return build_study(model, data, options)


def _check_size(chains: int, warmup: int, draws: int, unknowns: int) -> None:
    require_dense(unknowns, "sample")
    if chains > _MOST_CHAINS or chains * (warmup + draws) * (unknowns + 8) > _MOST_NUMBERS:
        raise ModelError(
            f"{chains:,} chains of {warmup:,} + {draws:,} draws are too many to keep in memory. A few "
            "thousand draws in 4 chains are enough for most posteriors."
        )


@checked
def sample(
    model: ModelLike,
    data: CountsLike,
    *,
    observe: Observe | None = None,
    noise: Families | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    separate: Sequence[str] | None = None,
    process_noise: bool | Sequence[str] = False,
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
    time_limit: TimeLimit = None,
    mend: bool = True,
    until_converged: bool = False,
    **options: Unpack[FurtherOptions],
) -> Posterior:
    """Draw from the posterior with NUTS, in parallel chains that start scattered around the best fit.

    It takes the options of `fit`, with `rtol` 1e-6 (1e-4 with process noise). A parameter without a prior
    gets a weak one, which the summary prints. Where the likelihood is by particles, the sampler is particle
    marginal Metropolis-Hastings, whose target is the exact posterior.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        data: `Counts`, a DataFrame, a path or a bundled name.
        observe, noise, fixed, priors, separate, hierarchical, process_noise: as in `fit`.
        chains: how many to run.
        warmup: the iterations of each that tune it, and are then dropped. A fifth or so of them do, if
            the posterior proves to have the shape that it has at its mode.
        draws: those that are kept.
        target_accept: the first to try; nearer to 1, the steps are smaller.
        mend: begin again with smaller steps after divergences, and run slowly mixing chains up to 4 times
            as long (8, by particles), thinned to `draws`.
        until_converged: double the draws, up to 64 times, until R-hat and the effective sizes are good.
        max_tree_depth: NUTS takes at most 2 to this power of steps for a draw.
        starts, optimizer: for the search that comes first, as in `fit`.
        seed: of the search and the chains.
        progress, time_limit: as in `fit`. The search gets half of that time.
        **options: the other options of `fit`.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> posterior = je.sample("ricker", counts, priors={"r": "lognormal(0, 1)"}, chains=2)
        >>> posterior.draws["r"].shape, round(posterior.estimates["r"], 1)
        ((2, 1000), 0.5)
    """
    from jaxeco.estimation.sampler.chains import SamplingRequest
    from jaxeco.estimation.sampler.nuts import ChainSettings

    call = as_called(sample, locals())
    if chains < 1 or warmup < 1 or draws < 4 or not 0 < target_accept < 1 or not 1 <= max_tree_depth <= 20:
        raise ModelError(
            "sample needs at least 1 chain, 1 warm-up step and 4 draws, target_accept under 1 and "
            "max_tree_depth from 1 to 20."
        )
    given = study_options(
        options,
        observe=observe,
        noise=noise,
        fixed=fixed,
        priors=priors,
        separate=separate,
        hierarchical=hierarchical or None,
        process_noise=process_noise,
    )
    study = _study(model, data, given)
    _check_size(chains, warmup, draws, len(study.names))
    settings = ChainSettings(warmup, draws, target_accept, max_tree_depth)
    request = SamplingRequest(chains, settings, mend, until_converged)
    with Watch(progress, time_limit) as watch:
        searching = SearchRequest(starts, optimizer, seed, watch)
        found, was_cut_short, explored, information, run, modes = estimator_for(study).sample(
            study, searching, request
        )
        if (run.stats.lp < _NEVER_MOVED).any():
            raise FitError(
                "A chain never found a point with a finite posterior. Run je.fit first, and read its "
                "warnings."
            )
        pool = run.values.reshape(-1, len(study.names))
        record = Chains(
            names=study.names,
            values=run.values,
            stats=run.stats._asdict(),
            priors=_described(study, explored.packed),
            plan=run.settings._asdict(),
            starts=found.starts,
            reached=found.reached,
            information=information,
            peaks=found.peaks,
            timed_out=was_cut_short or watch.timed_out,
            defaults=_defaults(explored.packed),
            missed=missed_modes(explored.packed, study.names, modes, explored.packed.transform.free(pool)),
        )
        result = Posterior(found.study.noting(*run.notes), record, seed)
        result.call = call
        diagnostics = list(result._diagnose_sampler())
    announce(diagnostics)
    return result


def _defaults(packed: PackedStudy) -> list[list[float]]:
    return np.transpose([*packed.transform, packed.centre, packed.precision]).tolist()


def _described(study: Study, packed: PackedStudy) -> dict[str, str]:
    texts = dict.fromkeys(study.names, "")
    for i in np.flatnonzero(packed.precision).tolist():
        centre, spread = float(packed.centre[i]), float(packed.precision[i]) ** -0.5
        default = describe_default(packed.transform.take(i), centre, spread)
        texts[study.names[i]] = f"{default} (default)"
    return texts | {study.names[place]: describe(prior) for where, prior in packed.priors for place in where}


@checked
def prior_check(
    model: ModelLike, data: CountsLike, *, draws: int = 500, seed: int = 0, **options: Unpack[StudyOptions]
) -> PredictiveCheck:
    """Compare the counts with data sets simulated from the priors alone.

    A parameter without a prior gets a weak one around the model's value.

    Args:
        model: a model, a catalogue name, or the path of a model file.
        data: `Counts`, a DataFrame, a path or a bundled name.
        draws: how many data sets to simulate.
        seed: of the random numbers.
        **options: those of `fit` that describe the study, such as `priors` and `observe`.

    Examples:
        >>> counts = je.simulate_counts(je.models.ricker().replace(r=0.5), np.arange(20), seed=1)
        >>> check = je.prior_check("ricker", counts, priors={"r": "uniform(0, 2)"}, draws=100)
        >>> [row["statistic"] for row in check.statistics][:2]
        ['mean', 'sd']
    """
    study, rng = _study(model, data, options), np.random.default_rng(seed)
    packed = with_default_priors(study, *default_priors(study, None))
    return predictive_check(study, with_new_groups(study, draw_prior(packed, draws, rng), rng), "prior", rng)
