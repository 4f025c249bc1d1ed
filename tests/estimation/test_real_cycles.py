"""Predator-prey cycles whose phase drifts, on which alike starts agree on a poor optimum."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hard_series import hard_series
from scipy import signal

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


@pytest.fixture(scope="module")
def veilleux(field_data):
    return je.read_counts(field_data / "tidy" / "veilleux_paramecium_didinium.csv")


@pytest.fixture(scope="module")
def paired(veilleux):
    """With the predator's counts at the prey's times."""
    prey, predator = veilleux["prey"], veilleux["predator"]
    return pd.DataFrame(
        {"time": veilleux.times[prey > 0], "prey": prey[prey > 0], "predator": predator[predator > 0]}
    )


@pytest.mark.slow
def test_every_seed_finds_the_best_cycle_through_veilleuxs_counts(veilleux):
    for seed in range(4):
        fit = je.fit("rosenzweig_macarthur", veilleux, seed=seed)
        assert fit.log_likelihood == pytest.approx(-693.54, abs=0.01)  # SciPy's best
    best, second, *_ = fit.optima
    assert len(best.starts) > 1 and sum(best.starts.values()) == fit.starts_at_best and second.behind > 0.05
    assert "Other optima" in str(fit) and "counts cycle" not in str(fit)


@pytest.mark.slow
def test_the_state_space_fits_of_those_counts_are_cycles(veilleux, paired):
    assert je.fit("rosenzweig_macarthur", paired, process_noise=True).log_likelihood > -618.46
    periods, logs = np.linspace(2, 15, 300), np.log(paired["prey"])
    seen = periods[signal.lombscargle(paired["time"], logs - logs.mean(), 2 * np.pi / periods).argmax()]
    for counts in (veilleux, paired):
        fit = je.fit("lotka_volterra", counts, process_noise=True)
        period = 2 * np.pi / np.sqrt(fit.estimates["alpha"] * fit.estimates["gamma"])
        assert period == pytest.approx(seen, rel=0.2)
        assert min(fit.residuals().skill.values()) > 0.15
        assert not any("adds nothing" in message or "counts cycle" in message for message in fit.warnings)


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


def spiky_series(number):
    """With kept counts, since few draws of the noise give a spike."""
    counts = pd.read_csv(Path(__file__).with_name(f"hard_series_{number}.csv"))
    return *hard_series(number)[:2], counts


@pytest.mark.slow
def test_a_fit_that_can_only_end_in_a_spike_says_so():
    truth, _, counts = spiky_series(85)
    assert "no true optimum" in str(je.fit(truth, counts, process_noise=True, starts=2, seed=1))


@pytest.mark.slow
def test_a_hidden_species_does_not_lead_a_long_search_into_a_spike():
    _, guess, counts = spiky_series(1034)
    assert je.fit(guess, counts, process_noise=True, starts=160).estimates["sigma_prey"] > 0.05


@pytest.mark.slow
def test_nine_cycles_of_pelts_are_not_taken_for_two_random_walks():
    model = je.models.lotka_volterra().replace(alpha=1, beta=1, gamma=1, delta=1)
    options = {"data": Path(__file__).with_name("pelts_1845_1935.csv"), "process_noise": True}
    options["observe"] = {"prey": "hare", "predator": "lynx"}
    walks = je.fit(model, fixed={"beta": 1e-12, "delta": 1e-12}, **options)
    assert "adds nothing" in str(walks) and "counts cycle" in str(walks)
    assert max(walks.residuals().skill.values()) < 0.02
    fit = je.fit(model, **options)
    assert fit.log_likelihood > walks.log_likelihood + 14.5 and "adds nothing" not in str(fit)
