"""Each pair of features works through a whole analysis, or is refused in the table's words."""

import re

import jax
import pytest
from generated.covering import CASES, HEAVIEST, LONG
from generated.features import (
    OF_A_STUDY,
    RATE,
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
@pytest.mark.parametrize("name", [name for name in CASES if name not in LONG])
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


@pytest.mark.slow
def test_the_heaviest_study_prefers_the_true_rate():
    """Its whole analysis takes minutes, and is in `experiments/long/`."""
    case = CASES[HEAVIEST]
    options = {name: value for name, value in options_with(case).items() if name != "priors"}
    likelihood = je.Likelihood(model_with(case), counts_with(case), **options)
    noise = {name: 0.3 for name in likelihood.names if name.startswith("sigma")}
    slow, true, fast = (likelihood(noise, r=RATE * factor) for factor in (0.4, 1, 2.5))
    assert true > max(slow, fast) > -float("inf")


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: "-".join(sorted(one.name for one in pair)))
def test_a_pair_that_does_not_go_together_is_refused(pair):
    case = completed(pair)
    conflicts = [text for both, text in CONFLICTS.items() if set(both) <= case]
    lacking = Feature.MARGINAL if Feature.RANDOM_EFFECTS in case else Feature.LEARNED_TERMS
    lacking = Feature.SHRINKAGE if Feature.SHRINKAGE in case else lacking
    words = conflicts[0] if conflicts else UNSUPPORTED[lacking][1]
    for verb in (je.Likelihood, je.fit, *[je.sample] * (lacking != Feature.MARGINAL)):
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
