"""State-space fits of cycles, on which a search can end in a spike or in a random walk."""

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


def spiky_series(number):
    """With kept counts, since few draws of the noise give a spike."""
    counts = pd.read_csv(Path(__file__).with_name(f"hard_series_{number}.csv"))
    return *hard_series(number)[:2], counts


def test_a_fit_that_can_only_end_in_a_spike_says_so():
    truth, _, counts = spiky_series(85)
    assert "no true optimum" in str(je.fit(truth, counts, process_noise=True, starts=2, seed=1))


def test_a_hidden_species_does_not_lead_a_long_search_into_a_spike():
    _, guess, counts = spiky_series(1034)
    assert je.fit(guess, counts, process_noise=True, starts=160).estimates["sigma_prey"] > 0.05


def test_nine_cycles_of_pelts_are_not_taken_for_two_random_walks():
    model = je.models.lotka_volterra().replace(alpha=1, beta=1, gamma=1, delta=1)
    options = {"data": Path(__file__).with_name("pelts_1845_1935.csv"), "process_noise": True}
    options["observe"] = {"prey": "hare", "predator": "lynx"}
    walks = je.fit(model, fixed={"beta": 1e-12, "delta": 1e-12}, **options)
    assert "adds nothing" in str(walks) and "counts cycle" in str(walks)
    assert max(walks.residuals().skill.values()) < 0.02
    for seed in range(3):
        fit = je.fit(model, seed=seed, **options)
        assert fit.log_likelihood > walks.log_likelihood + 14.5 and "adds nothing" not in str(fit)
