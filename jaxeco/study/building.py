"""From a model, data and options to a `Study`, with every check on the way."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxeco.core.arguments.kinds import OnlyKeys
from jaxeco.core.axes.labelled import ArrayLike, by_element
from jaxeco.core.errors import FitError, ModelError, listing, unknown
from jaxeco.core.formulas.given import FormulaLike, as_formula
from jaxeco.core.model import Model
from jaxeco.core.names import as_names
from jaxeco.core.program.frozen import Missing
from jaxeco.core.runtime import uses_float64
from jaxeco.counts.datasets import as_counts
from jaxeco.counts.read import CountsLike
from jaxeco.counts.table import Counts
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.checked_inputs import checked_process_noise
from jaxeco.solve.settings import Settings, SolverOptions
from jaxeco.study.effects.design import Design, parse_all
from jaxeco.study.effects.formula import Predictor
from jaxeco.study.effects.joining import ROW, features_of_design, join_design, varying_noise, with_row_numbers
from jaxeco.study.effects.numbers import (
    block_owners,
    groupings,
    held_intercepts,
    intercept_levels,
    named_singly,
    varied,
    with_places,
    with_random_effects,
)
from jaxeco.study.effects.table import readable_columns
from jaxeco.study.engines.choice import choose_engine
from jaxeco.study.features import NEEDS, Feature, check_together, those
from jaxeco.study.matrices.partition import Partition, partition_for, require_dense
from jaxeco.study.observation.channels import Channel
from jaxeco.study.observation.matching import resolve_channels
from jaxeco.study.observation.model import ObservationModel
from jaxeco.study.packed import PackedStudy
from jaxeco.study.parameters.pools import with_pools
from jaxeco.study.parameters.slots import Slots, lay_out
from jaxeco.study.parameters.unknowns import Unknowns, by_name, choose_unknowns
from jaxeco.study.particles.estimate import FIRST_PARTICLES
from jaxeco.study.penalty import FIRST_ROUGHNESS, Penalty
from jaxeco.study.priors import PlacedPrior
from jaxeco.study.rows import Rows, stack_rows
from jaxeco.study.series import Series, build_series, columns_read, find_absent, typical_interval
from jaxeco.study.side_terms import OtherData, names_of_numbers, of_parameters
from jaxeco.study.structure import Structure
from jaxeco.study.study import Study, StudyOptions
from jaxeco.study.with_arrays import by_element_throughout, correlated

_RTOL = 1e-8  # A likelihood is then smooth enough for differences of its gradient.
_MANY_COUNTS = 2000  # from which standard errors are a few percent
_MOST_BENT = 3  # species; each adds a second derivative to every step of the filter
_FEWEST_PARTICLES, _MOST_PARTICLES = 10, 10_000_000  # The most take gigabytes with a few species.


def build_study(model: ModelLike, data: CountsLike, options: StudyOptions) -> Study:
    _check_precision()
    model, counts, options, array_notes = by_element_throughout(as_model(model), as_counts(data), options)
    noisy = _noisy_species(model, options.get("process_noise"))
    requested = _features_of_request(options, noisy) | those(
        {Feature.OTHER_DATA: _extra_likelihood(model, options)}
    )
    check_together(_features_of_model(model) | requested, model=model.name)

    # The counts meet the model.
    observe, events, history = options.get("observe"), options.get("events"), _history(options.get("history"))
    present, absent = find_absent(model, counts, observe, events, options.get("absent"))
    initial_sd = _initial_sd(model, options.get("initial_sd"))
    fixed = {f"initial_sd_{name}": size for name, size in initial_sd.items()} | dict(
        by_name(options.get("fixed"))
    )
    tied = [
        name
        for name in present.columns
        if any(name in text for text in fixed.values() if isinstance(text, str))
    ]
    hierarchical = as_names(options.get("hierarchical"))
    predictors = parse_all(options.get("effects") or {}, hierarchical, readable_columns(counts))
    treatments = [name for one in predictors.values() for name in one.columns]
    channels, channel_notes = resolve_channels(
        model, present, observe, options.get("noise"), tied + treatments
    )
    channels, pools = with_pools(model.species, channels, noisy, options.get("equal"))
    overridden = [
        name
        for name, _ in model.spec.starts
        if any(key.startswith(name) and fixed[key] is not None for key in fixed)
    ]
    series, series_notes = build_series(
        model.without_formulas(overridden),
        with_row_numbers(present) if predictors else present,
        channels,
        absent,
        events,
        history,
        options.get("start"),
        [*columns_read(channels), *([ROW] if predictors else [])],
    )
    model = model.with_spec(triggers=series[0].model.spec.triggers)
    features = requested | _features_of_counts(channels, series)
    check_together(features, model=model.name)

    # What is estimated.
    design, series, unknowns = _what_is_estimated(
        model, present, channels, series, predictors, options, fixed, pools
    )
    penalty = Penalty(model, unknowns, as_names(options.get("shrink")))
    features |= those(
        {
            Feature.LEARNED_TERMS: penalty.learned,
            Feature.SHRINKAGE: penalty.shrunk,
            Feature.TIES: unknowns.ties,
        }
    )
    features |= features_of_design(design) if design else frozenset()
    if model.has_lags:
        model, series = _with_memory(model, series, unknowns, history)

    # How it is scored.
    engine = choose_engine(features, terms=listing(penalty.learned))
    if penalty.places or Feature.PARTICLES in engine.supports:
        what = (
            "A learned term" if penalty.learned else "Shrinkage" if penalty.shrunk else "The particle filter"
        )
        require_dense(len(unknowns.names), what)
    first, flat = series[0].model, np.zeros(len(unknowns.names))
    tallies = tuple(channel.tally for channel in channels if channel.tally)
    observation = ObservationModel(
        channels,
        unknowns.layout,
        Feature.POOLED_NOISE in features,
        first.spec,
        columns_read(channels),
        tallies,
        varying_noise(design),
    )
    rows = stack_rows(list(map(engine.with_pauses, series)), unknowns, typical_interval(series))
    side_terms = _other_data(_extra_likelihood(model, options), unknowns)
    packed = PackedStudy(
        Structure(
            type(first),
            first.spec,
            unknowns.layout,
            observation,
            _starts_from_zero(model, unknowns),
            _is_bent(model, rows, features),
            pools if pools != tuple(model.species) else (),
        ),
        engine,
        rows,
        unknowns.transform,
        _settings(options),
        tuple(PlacedPrior(where, prior) for _, where, prior in unknowns.priors),
        centre=flat,
        precision=flat,
        jacobian=flat,
        side_terms=side_terms,
        groups=tuple(groupings(unknowns, design)) if design else (),
        partition=_partition(unknowns, design, side_terms),
        particles=_particles(model, options.get("particles")) if Feature.PARTICLES in engine.supports else 0,
    )
    notes = (*array_notes, *channel_notes, *series_notes)
    study = Study(
        model, counts, options.copy(), features, series, unknowns, penalty, packed, notes, {}, {}, design
    )
    if held := study.held_lags:
        study = study.noting(
            f"A map's lag is a whole number of steps, so it is held. The profile of {listing(held)} "
            "(fit.profile, --profile) refits at other values."
        )
    study = study.rescaled(unknowns.transform.scale)
    return study.smoothed(dict.fromkeys(penalty.places, FIRST_ROUGHNESS), dict.fromkeys(penalty.places, 0.0))


def _what_is_estimated(
    model: Model,
    data: Counts,
    channels: Sequence[Channel],
    series: tuple[Series, ...],
    predictors: Mapping[str, Predictor],
    options: StudyOptions,
    fixed: Mapping[str, ArrayLike | FormulaLike | None],
    pools: Sequence[str],
) -> tuple[Design | None, tuple[Series, ...], Unknowns]:
    """Effects may give each series a model whose parameters vary."""
    priors = {name: prior for name, prior in (options.get("priors") or {}).items() if prior is not None}
    noisy = set(_noisy_species(model, options.get("process_noise")))

    def slots_of(model: Model) -> Slots:
        return lay_out(
            model,
            channels,
            series,
            pooled=bool(options.get("pool_noise")),
            noisy={name: pool for name, pool in zip(model.species, pools, strict=True) if name in noisy},
            correlated=correlated(options),
            longest_delay=_history(options.get("history")),
            uncertain=_initial_sd(model, options.get("initial_sd")),
            extra=options.get("extra_params") or {},
        )

    choose = partial(
        choose_unknowns,
        channels=channels,
        data=data,
        separate=options.get("separate"),
        shared=options.get("shared"),
        given_priors=priors,
    )
    if not predictors:
        return None, series, choose(model, slots_of(model), series, fixed=fixed, levels={})
    hierarchical = as_names(options.get("hierarchical"))
    for name in set(options.get("effects") or ()).intersection(as_names(options.get("separate"))):
        raise ModelError(
            f"{name} is separate in each series, so it can have no effects. Give it one or the other."
        )
    design, series = join_design(
        predictors, hierarchical, data, series, channels, slots_of(model), [*fixed, *priors]
    )
    slots = with_places(slots_of(model := varied(model, design, 0)), design)
    fixed, levels = held_intercepts(design) | dict(fixed), intercept_levels(design, slots.layout)
    names = [one.name for one in series]
    if named_singly(slots.layout, names, priors)[
        :, [slot for slot, own in levels.items() if own is None]
    ].any():
        raise ModelError(
            "A hierarchical parameter, or one with effects, takes priors for its median, its effects and "
            "their sd, not for single series."
        )
    unknowns = choose(model, slots, series, fixed=fixed, levels=levels)
    return design, series, with_random_effects(unknowns, design, named_singly(slots.layout, names, fixed))


def check_other_data(study: Study) -> None:
    """Laplace's approximation takes each random effect to bear on its own series alone."""
    if study.other_data is not None and study.unknowns.is_random[study.other_data.where].any():
        raise ModelError(
            "extra_likelihood reads one series' own value, which has random effects. Use je.sample, or read "
            "the parameter by its plain name, which is its intercept."
        )


def with_model_priors(model: Model, options: StudyOptions) -> StudyOptions:
    """The options, with the model's own priors for whatever has no other. None drops one."""
    given = options.get("priors") or {}
    merged = {**dict(model.spec.priors), **given}
    return {
        **options,
        "priors": {name: prior for name, prior in merged.items() if str(prior).lower() != "none"},
    }


def _check_precision() -> None:
    if not uses_float64():
        raise FitError(
            "Fitting needs float64. Unset JAX_ENABLE_X64 and JAXECO_CONFIGURE, or set JAX_ENABLE_X64=1."
        )


def _features_of_model(model: Model) -> frozenset[Feature]:
    spec = model.spec
    return those(
        {
            Feature.CONTINUOUS_TIME: model.step_length is None,
            Feature.DELAYS: spec.delays,
            Feature.DRAWS: spec.draws,
            Feature.SWITCHES: _has_switches(model),
            Feature.TIMED_EVENTS: model.drivers.events is not None,
            Feature.TRIGGERED_EVENTS: spec.triggers,
            Feature.COVARIATES: spec.covariates,
            Feature.SEASONS: spec.period is not None,
            Feature.SIGNED_STATES: any(spec.signed),
        }
    )


def _has_switches(model: Model) -> bool:
    """A result that was loaded without its functions has none that can be read."""
    functions = (model.spec.function, *(trigger.when for trigger in model.spec.triggers))
    return not any(isinstance(function, Missing) for function in functions) and bool(model.switches)


def _features_of_request(options: StudyOptions, noisy: Sequence[str]) -> frozenset[Feature]:
    correlation, particles = options.get("correlation", False), options.get("particles")
    if correlation and len(noisy) == 1:
        raise ModelError(NEEDS[Feature.CORRELATION][1].format())
    return those(
        {
            Feature.PROCESS_NOISE: noisy,
            Feature.CORRELATION: correlation,
            Feature.PARTICLES: particles is not None and particles is not False,
            Feature.POOLED_NOISE: options.get("pool_noise"),
            Feature.PRIORS: options.get("priors"),
            Feature.HISTORY: options.get("history") is not None,
            Feature.EARLY_START: options.get("start") not in (None, {}),
            Feature.INITIAL_SD: options.get("initial_sd") not in (None, {}),
        }
    )


def _features_of_counts(channels: Sequence[Channel], series: Sequence[Series]) -> frozenset[Feature]:
    """With those of each series' own model, which may have other events."""
    families = {channel.family for channel in channels if channel.sigma_block(pooled=False)}
    features = those({Feature.REPLICATES: len(series) > 1, Feature.MIXED_FAMILIES: len(families) > 1})
    return features.union(
        *(one.features for one in channels), *(_features_of_model(one.model) for one in series)
    )


def _with_memory(
    model: Model, series: Sequence[Series], unknowns: Unknowns, history: float | None
) -> tuple[Model, tuple[Series, ...]]:
    """`fixed` may have given a map's lags other values than the model's."""
    lags = {name: unknowns.base[:, model.index(name)] for name in model.delays}
    for name, values in lags.items():
        if history is not None and values.max() > history:
            raise ModelError(
                f"The lag {name} is {values.max():g}, so a history of {history:g} is too short. Lengthen it."
            )
    return model.with_memory(lags), tuple(
        dataclasses.replace(one, model=one.model.with_memory(lags)) for one in series
    )


def _is_bent(model: Model, rows: Rows, features: frozenset[Feature]) -> bool:
    """Linearising biases an estimate by about a percent, which shows once the counts are very many."""
    is_affordable = len(model.species) <= _MOST_BENT and Feature.INTERVALS not in features
    return (
        Feature.PROCESS_NOISE in features
        and is_affordable
        and int(np.isfinite(rows.counts).sum()) >= _MANY_COUNTS
    )


def _starts_from_zero(model: Model, unknowns: Unknowns) -> bool:
    is_held_at_zero = ((unknowns.base == 0) & (unknowns.place < 0))[:, unknowns.layout.initial]
    return model.step_length is None and bool((is_held_at_zero & ~np.array(model.spec.vanishing)).any())


def _initial_sd(
    model: Model, given: float | str | Mapping[str, float | str] | None
) -> dict[str, float | str]:
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(model.species, given)
    given = by_element(model.species, given, "initial_sd")
    for name in given.keys() - set(model.species):
        raise ModelError(f"In initial_sd: {unknown('species', name, model.species)}")
    return dict(given)


def _extra_likelihood(model: Model, options: StudyOptions) -> FormulaLike | None:
    """The user's, or else a model file's own."""
    given = options.get("extra_likelihood") or model.spec.extra_likelihood or None
    if given is None and options.get("extra_params"):
        raise ModelError("extra_params are the parameters of an extra_likelihood. Give that too.")
    return given


def _other_data(given: FormulaLike | None, unknowns: Unknowns) -> tuple[OtherData, ...]:
    if given is None:
        return ()
    formula = as_formula(given, names_of_numbers(unknowns), "extra_likelihood")
    return (OtherData(of_parameters(unknowns, formula, None, "extra_likelihood")),)


def _partition(
    unknowns: Unknowns, design: Design | None, side_terms: Sequence[OtherData]
) -> Partition | None:
    joint = [where for _, where, prior in unknowns.priors if prior.event_shape]
    coupled = np.concatenate([np.zeros(0, int), *joint, *(term.function.where for term in side_terms)])
    if design is None or not design.batches:
        return partition_for(unknowns.owner, coupled)
    return partition_for(block_owners(unknowns, design), coupled, always=True)


def _settings(options: StudyOptions) -> Settings:
    solving: dict[str, Any] = {
        name: value for name, value in options.items() if name in SolverOptions.__annotations__
    }
    return Settings.checked(float(solving.pop("rtol", _RTOL)), **solving)


def _history(given: float | None) -> float | None:
    if given is not None and not 0 < given < np.inf:
        raise ModelError(
            "history is the length of the first stretch of data to use, at least the longest delay."
        )
    return None if given is None else float(given)


def _noisy_species(model: Model, given: bool | Sequence[str] | None) -> list[str]:
    if not given:
        return []
    if isinstance(given, OnlyKeys):
        raise ModelError(
            "In a fit, process_noise is True or a list of species; to fix its size, use "
            'fixed={"process_<species>": ...}.'
        )
    names = list(model.species) if given is True else model.species.each(as_names(given))
    checked_process_noise(model, dict.fromkeys(names, 0.0))
    return [name for name in model.species if name in names]


def _particles(model: Model, given: int | bool | None) -> int:
    if given is None or given is True:
        return FIRST_PARTICLES
    if not _FEWEST_PARTICLES <= given <= _MOST_PARTICLES:
        hint = " To leave out the model's draws, give model.skeleton()." if model.spec.draws else ""
        raise ModelError(
            f"particles must be a whole number from {_FEWEST_PARTICLES} to {_MOST_PARTICLES:,}, or True to "
            f"have it chosen, not {given!r}.{hint}"
        )
    return int(given)
