"""A few of the generated random models; `experiments/random_futures.py` runs 300."""

import pytest
from generated.relations import trial

QUICK, SLOW = (24, 39, 54), (15, 18, 36, 57)


@pytest.mark.parametrize("number", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_a_generated_model_holds_its_relations(number):
    outcome = trial(number, per_equations=3)
    assert outcome.misses and outcome.is_right, outcome
