"""Each pair of features works through a whole analysis, or is refused in the table's words."""

import re

import jax
import pytest
from generated.features import (
    OF_A_STUDY,
    analyse,
    completed,
    counts_with,
    engine_for,
    model_with,
    options_with,
    pairs,
)

import jaxeco as je
from jaxeco.study.engines.choice import ENGINES
from jaxeco.study.features import CHANCE, CONFLICTS, NEEDS, UNSUPPORTED, Feature

LEAST = dict(zip(ENGINES, ([], [Feature.PROCESS_NOISE], [Feature.PARTICLES]), strict=True))  # to get each


def covering(engine, is_continuous):
    """A few rich studies, which between them have every pair that this engine takes."""
    least = frozenset([*LEAST[engine], *[Feature.CONTINUOUS_TIME] * is_continuous])

    def suits(features):
        whole = completed(features)
        return engine_for(whole) == engine and (Feature.CONTINUOUS_TIME in whole) == is_continuous

    # Maps are the cheaper, so they take every pair that does not need continuous time.
    needed = (pair for pair in pairs() if (Feature.CONTINUOUS_TIME in completed(pair)) == is_continuous)
    left = [pair for pair in needed if suits(least | pair)]
    while left:
        case = least
        for pair in left:
            case = case | pair if suits(case | pair) else case
        yield (case := completed(case))
        left = [pair for pair in left if not pair <= case]


CASES = {
    f"{type(engine).__name__}-{'continuous' if is_continuous else 'map'}-{number}": case
    for engine in ENGINES
    for is_continuous in (False, True)
    for number, case in enumerate(covering(engine, is_continuous))
}
REFUSED = [pair for pair in pairs() if engine_for(completed(pair)) is None]


def in_words(template):
    return ".*".join(
        map(re.escape, re.split(r"\{\w+(?::g)?\}", template.replace("{{", "{").replace("}}", "}")))
    )


def test_every_pair_is_covered_or_refused():
    covered = [pair for pair in pairs() if any(pair <= case for case in CASES.values())]
    assert len(covered) + len(REFUSED) == len(OF_A_STUDY) * (len(OF_A_STUDY) - 1) // 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
@pytest.mark.parametrize("name", CASES)
def test_features_work_together(name, tmp_path):
    case = CASES[name]
    fit = analyse(case, tmp_path)
    options = {name: value for name, value in options_with(case).items() if name != "priors"}
    uses = {
        Feature.CHANGED_PAST: lambda: fit.predict([9], series="A", change={"r": 0.1}, change_at=5, draws=8),
        Feature.CENSUS_PLANS: lambda: je.best_schedule(fit, (9, 12), 2),
        Feature.GRADIENTS: lambda: jax.grad(je.Likelihood(model_with(case), fit.data, **options))(
            fit.estimates
        ),
    }
    for feature in uses.keys() - fit.study.engine.supports:
        with pytest.raises(je.JaxecoError, match=in_words(UNSUPPORTED[feature][1])):
            uses[feature]()


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "-".join(sorted(one.name for one in pair)))
def test_a_pair_that_does_not_go_together_is_refused(pair):
    case = completed(pair)
    conflicts = [text for both, text in CONFLICTS.items() if set(both) <= case]
    words = conflicts[0] if conflicts else UNSUPPORTED[Feature.LEARNED_TERMS][1]
    for verb in (je.Likelihood, je.fit, je.sample):
        with pytest.raises(je.ModelError, match=in_words(words)):
            verb(model_with(case), counts_with(case), **options_with(case))


@pytest.mark.parametrize("feature", NEEDS)
def test_a_feature_without_what_it_needs_is_refused(feature):
    case = frozenset({feature})
    with pytest.raises(je.ModelError, match=in_words(NEEDS[feature][1])):
        je.fit(model_with(case), counts_with(case), **options_with(case))


def test_whatever_the_most_general_engine_lacks_has_words():
    lacking = set(Feature) - ENGINES[-1].supports - CHANCE
    assert lacking - set(UNSUPPORTED) == {Feature.EXACT_TERMS}  # That is never demanded.
