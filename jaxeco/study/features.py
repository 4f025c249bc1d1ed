"""What a study can have, and the one table of what goes together.

Each engine declares the features that it `supports`. Every refusal of a combination is raised here, and
`tests/study/test_pairs.py` takes each pair of features that is not refused through a whole analysis.
"""

from collections.abc import Collection, Mapping
from enum import Enum, auto

from jaxeco.core.errors import FitError, JaxecoError, ModelError


class Feature(Enum):
    # Of the model.
    CONTINUOUS_TIME = auto()
    DELAYS = auto()  # or a map's lags
    DRAWS = auto()
    SWITCHES = auto()
    TIMED_EVENTS = auto()
    TRIGGERED_EVENTS = auto()
    COVARIATES = auto()
    SEASONS = auto()
    SIGNED_STATES = auto()
    LEARNED_TERMS = auto()
    # Of the counts, and how they were made.
    REPLICATES = auto()
    QUANTITIES = auto()  # that are not species
    WHOLE_COUNTS = auto()
    MIXED_FAMILIES = auto()  # of noise, among those with a sigma
    DETECTION_LIMITS = auto()
    KNOWN_ERRORS = auto()
    EFFORT = auto()
    INTERVALS = auto()  # sums since the census before
    TRIALS = auto()
    COLUMNS = auto()  # that a quantity reads
    MID_STEP = auto()  # a survey between a map's steps
    OWN_NOISE = auto()
    COMPOSITION = auto()  # how a sample divides between several columns
    # Of the request.
    PROCESS_NOISE = auto()
    CORRELATION = auto()
    PARTICLES = auto()
    POOLED_NOISE = auto()
    PRIORS = auto()
    HISTORY = auto()
    EARLY_START = auto()
    TIES = auto()  # initial or fixed values that are formulas
    INITIAL_SD = auto()
    OTHER_DATA = auto()
    TREATMENTS = auto()  # fixed effects
    RANDOM_EFFECTS = auto()
    PERIODS = auto()  # effects that change within a series
    SHRINKAGE = auto()  # of an array's elements towards 0
    # Of what is then asked of the likelihood, or of a result.
    GRADIENTS = auto()
    EXACT_TERMS = (
        auto()
    )  # each count's density and expected value, at any parameters, with no Monte Carlo error
    LEAVE_ONE_OUT = auto()
    CHANGED_PAST = auto()
    CENSUS_PLANS = auto()
    BOOTSTRAP = auto()
    MARGINAL = auto()  # the likelihood with the random effects integrated out
    POLICIES = auto()


EVERY = frozenset(Feature)
CHANCE = frozenset({Feature.DRAWS, Feature.PROCESS_NOISE})  # what makes a run random

# A feature, and those of which it needs one.
NEEDS: dict[Feature, tuple[frozenset[Feature], str]] = {
    Feature.HISTORY: (
        frozenset({Feature.DELAYS}),
        "history is for delay equations and maps with lags; this model has no delays.",
    ),
    Feature.CORRELATION: (
        frozenset({Feature.PROCESS_NOISE}),
        "In a fit, correlation=True estimates the correlation of the process noise, which two or more "
        'species must have. To fix it, add fixed={{"correlation_<first>_<second>": ...}}.',
    ),
    Feature.PARTICLES: (
        CHANCE,
        "Nothing in {model} is random, so every particle would be the same. Add process_noise=True, or "
        "leave particles out.",
    ),
    Feature.INITIAL_SD: (
        CHANCE,
        "Nothing in {model} is random, so its first state is either estimated or known. Add "
        "process_noise=True, or leave initial_sd out and give the initial value a prior.",
    ),
}

Conflicts = Mapping[tuple[Feature, Feature], str]
_UNKNOWN_FROM_THE_STATE = (Feature.DRAWS, Feature.DELAYS, Feature.TIMED_EVENTS, Feature.TRIGGERED_EVENTS)
# Pairs that mean nothing together, whatever the engine.
CONFLICTS: Conflicts = {
    (Feature.HISTORY, Feature.EARLY_START): (
        "With history, the run starts where that stretch ends. Give history or start, not both."
    ),
    (Feature.PROCESS_NOISE, Feature.SIGNED_STATES): (
        "Process noise acts on the log scale, so it cannot be used with signed states."
    ),
    (Feature.POOLED_NOISE, Feature.MIXED_FAMILIES): (
        "pool_noise needs one noise family for all species, since their sigmas mean different things."
    ),
    (Feature.MID_STEP, Feature.CONTINUOUS_TIME): (
        "at is for a map. In continuous time, give each survey its own time in the data."
    ),
    **dict.fromkeys(
        ((Feature.MID_STEP, other) for other in _UNKNOWN_FROM_THE_STATE),
        "With draws, lags or events, the state at a census does not say where the step goes, so at cannot "
        "be used. Work out the surveyed number in the model's step, name it with je.record, and observe that "
        "with per_interval=True, at the time when the step ends.",
    ),
}
# Pairs that one column cannot have, though two columns can.
CONFLICTS_IN_A_CHANNEL: Conflicts = {
    (Feature.KNOWN_ERRORS, Feature.WHOLE_COUNTS): (
        "Known standard errors of {name} need normal or lognormal noise, not {family}."
    ),
    (Feature.KNOWN_ERRORS, Feature.OWN_NOISE): (
        "Known standard errors of {name} need normal or lognormal noise."
    ),
    (Feature.DETECTION_LIMITS, Feature.TRIALS): (
        "{name} is counted out of a known number, so it takes no limit."
    ),
    (Feature.DETECTION_LIMITS, Feature.OWN_NOISE): (
        "A detection limit of {name} needs one of the built-in families of noise."
    ),
    (Feature.INTERVALS, Feature.MID_STEP): "{name} is a sum over each interval, so it takes no at.",
}

# What to say when the engine that a study needs does not support a feature.
UNSUPPORTED: dict[Feature, tuple[type[JaxecoError], str]] = {
    Feature.LEARNED_TERMS: (
        ModelError,
        "The unknown function {terms} cannot be learned by particles. Fit model.skeleton(), with process "
        "noise only if it has no delays or when= events; or fix the function.",
    ),
    Feature.SHRINKAGE: (
        ModelError,
        "The scale of shrink cannot be estimated by particles. Give those elements a normal prior, or fit "
        "model.skeleton(), with process noise only if it has no delays or when= events.",
    ),
    Feature.GRADIENTS: (
        ModelError,
        "A likelihood by particles has no derivative, since particles are chosen in jumps. Use je.fit or "
        "je.sample, which need none, or a method that takes only values.",
    ),
    Feature.MARGINAL: (
        ModelError,
        "Random effects cannot be integrated out of a likelihood by particles. Use je.sample, which draws "
        "them; or fit model.skeleton(), with process noise only if it has no delays or when= events.",
    ),
    Feature.LEAVE_ONE_OUT: (
        FitError,
        "With process noise ({results}), counts are not independent given the parameters, so one cannot be "
        'left out. Use method="forecast", or AICc on fits.',
    ),
    Feature.CHANGED_PAST: (
        ModelError,
        "With process noise, a change can start only at or after the last census ({end:g}).",
    ),
    Feature.CENSUS_PLANS: (
        ModelError,
        "Under process noise each count changes what the next would tell, which this cannot foresee. Give "
        "fit.model.skeleton() for a schedule that ignores it.",
    ),
}
# What a result cannot be asked if its study has a feature, whatever the engine.
RULED_OUT: Conflicts = {
    (Feature.CENSUS_PLANS, Feature.INTERVALS): (
        "A further census would split an interval, and so change what the next one tells, which this cannot "
        "foresee. Compare schedules by fitting counts from je.simulate_counts."
    ),
    **dict.fromkeys(
        ((Feature.CENSUS_PLANS, other) for other in (Feature.RANDOM_EFFECTS, Feature.PERIODS)),
        "A schedule cannot be planned with random effects, or with effects that change within a series. Give "
        "fit.model for one that ignores them.",
    ),
    (Feature.POLICIES, Feature.PERIODS): (
        "A policy cannot be optimised with effects that change within a series. Compare policies with "
        "predict(change=...), or give fit.model for one that ignores those changes."
    ),
    (Feature.LEAVE_ONE_OUT, Feature.COMPOSITION): (
        "The counts of a composition add up to its total, so one cannot be left out alone. Use "
        'method="forecast", or AICc on fits.'
    ),
    (Feature.BOOTSTRAP, Feature.OTHER_DATA): (
        "The other data of extra_likelihood cannot be simulated, so a bootstrap would be too narrow. Use "
        "profile() or je.sample."
    ),
}


def those(has: Mapping[Feature, object]) -> frozenset[Feature]:
    return frozenset(feature for feature, is_present in has.items() if is_present)


def check_together(
    features: Collection[Feature], conflicts: Conflicts = CONFLICTS, **details: object
) -> None:
    """`details` fill the gaps in a message."""
    for feature, (needed, message) in NEEDS.items():
        if feature in features and needed.isdisjoint(features):
            raise ModelError(message.format(**details))
    for (first, second), message in conflicts.items():
        if first in features and second in features:
            raise ModelError(message.format(**details))


def check_question(question: Feature, features: Collection[Feature]) -> None:
    check_together({question, *features}, RULED_OUT)


def unsupported(feature: Feature, **details: object) -> JaxecoError:
    kind, message = UNSUPPORTED[feature]
    return kind(message.format(**details))
