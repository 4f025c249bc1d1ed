"""Predator-prey cycles whose phase drifts, on which alike starts agree on a poor optimum."""

import pytest
from hard_series import hard_series

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


@pytest.fixture(scope="module")
def veilleux(field_data):
    return je.read_counts(field_data / "tidy" / "veilleux_paramecium_didinium.csv")


@pytest.mark.slow
def test_every_seed_finds_the_best_cycle_through_veilleuxs_counts(veilleux):
    for seed in range(4):
        fit = je.fit("rosenzweig_macarthur", veilleux, seed=seed)
        assert fit.log_likelihood == pytest.approx(-693.54, abs=0.01)  # SciPy's best
    best, second, *_ = fit.optima
    assert len(best.starts) > 1 and sum(best.starts.values()) == fit.starts_at_best and second.behind > 0.05
    assert "Other optima" in str(fit) and "counts cycle" not in str(fit)


@pytest.mark.parametrize("number", [2003, 2007, 2011, pytest.param(2019, marks=pytest.mark.slow)])
def test_a_blind_fit_of_a_hard_series_is_as_good_as_one_from_the_truth(number):
    truth, guess, counts = hard_series(number)
    assert je.fit(guess, counts).log_likelihood > je.fit(truth, counts, starts=2).log_likelihood - 0.1


@pytest.mark.slow
def test_a_fit_with_process_noise_is_no_worse_than_the_one_without():
    _, guess, counts = hard_series(43)
    assert (
        je.fit(guess, counts, process_noise=True).log_likelihood > je.fit(guess, counts).log_likelihood - 1e-3
    )
