"""A few of the random models; `experiments/random_models.py` runs 500."""

import pytest
from generated.trial import trial

QUICK, SLOW = (3,), (0, 9, 10, 11, 12, 20, 21, 22)


@pytest.mark.parametrize("number", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_a_generated_model_matches_scipy_in_value_and_gradient(number):
    outcome = trial(number, per_shape=10)
    assert outcome.is_right, outcome


@pytest.mark.slow
@pytest.mark.parametrize("number", [341, 353, 356])
def test_a_delayed_species_that_slides_along_a_threshold_matches_scipy(number):
    outcome = trial(number, per_shape=20)
    assert outcome.is_right, outcome


@pytest.mark.slow
def test_the_gradient_of_a_stiff_model_in_units_far_apart_matches_scipy():
    outcome = trial(268, per_shape=20)
    assert outcome.is_right, outcome
