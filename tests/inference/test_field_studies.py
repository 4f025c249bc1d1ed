"""The studies of `experiments/field/`, from values off by a factor of 3, against independent fits."""

from importlib import import_module
from pathlib import Path

import pytest

import jaxeco as je

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")]


@pytest.fixture
def study(field_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments" / "field")
    return lambda script, data: (import_module(script), je.read_counts(field_data / "tidy" / f"{data}.csv"))


def test_feeding_trials_have_scipys_optimum(study):
    script, trials = study("feeding_trials", "sentis_feeding_trials")
    fit = script.fit(trials)
    assert fit.log_likelihood == pytest.approx(-337.8296, abs=2e-4)
    assert fit.estimates == pytest.approx({"a": 1.91689, "h": 0.0102635}, rel=1e-4)


def test_measles_have_scipys_optimum_and_pomps_likelihood(study):
    script, cases = study("measles", "consett_measles")
    fit = script.fit(cases)
    assert fit.log_likelihood == pytest.approx(-102.4537, abs=2e-4)
    assert fit.estimates == pytest.approx(
        {"beta": 4.05467, "sigma_cases": 0.61452, "detection_cases": 0.06686}, 1e-3
    )
    by_particles = script.by_particles(cases)
    assert by_particles == pytest.approx(-104.27, abs=3 * (by_particles.error**2 + 0.04**2) ** 0.5)


def test_plankton_go_from_a_model_file_to_a_report_with_the_published_matrix(study, tmp_path):
    """Those of model 4 in the MARSS User Guide."""
    script, counts = study("plankton", "ives_west_long_lake")
    fit = script.fit(counts)
    published = [[0.61, -0.46, 0, 0], [0, 0.33, -0.02, -0.05], [0, 0, 0.89, 0], [0, 0.05, 0, 0.66]]
    assert fit.matrix("B").estimates.round(2).tolist() == published
    assert fit.matrix("C").estimates.round(2).tolist() == [0.14, 0.16, 0, 0]
    je.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "-0.46*" in page and "Leading modulus 0.887" in page and "Not available" not in page


def test_hoopoes_with_their_recaptures_agree_with_the_forward_algorithm(study):
    script, counts = study("hoopoes", "hoopoe_counts")
    exactly, table = script.hoopoes_exactly, counts.columns
    assert exactly.of_counts(table, 6.4, 0.11, 0.4, 0.3) == pytest.approx(-79.630, abs=1e-3)
    alone = je.Likelihood(script.population(), counts, observe=script.SEEN, fixed=["young_0", "old_0"])()
    assert alone == pytest.approx(-79.630, abs=3 * alone.error)
    fit, (highest, best) = script.fit(counts), exactly.fit(table, *script.m_arrays())
    assert fit.converged and fit.log_likelihood == pytest.approx(
        highest, abs=0.05 + 3 * fit.log_likelihood_error
    )
    assert all(abs(fit.estimates[name] - value) < 0.2 * fit.std_errors[name] for name, value in best.items())
