import numpy as np
import pytest
from scipy import stats


def test_the_bootstrap_and_the_bands_agree_with_theory(regression):
    fit, _ = regression
    assert fit.bootstrap(400).std_errors["growth"] == pytest.approx(fit.std_errors["growth"], rel=0.12)
    prediction, sigma = fit.predict([7], draws=20_000), fit.estimates["sigma_x"]
    width = 2 * stats.t.ppf(0.95, 13) * sigma * np.sqrt(15 / 13)
    low, _, high = np.log(prediction.band("x")[:, 0])
    assert high - low == pytest.approx(width / np.sqrt(15), rel=0.03)
    low, _, high = np.log(prediction.band("x", counts=True)[:, 0])
    assert high - low == pytest.approx(width * np.sqrt(1 + 1 / 15), rel=0.05)


def test_a_changed_parameter_acts_only_after_the_data(regression):
    fit, _ = regression
    plain, halved = (
        fit.predict([10, 14, 17], **change)["x"] for change in ({}, {"change": {"growth": lambda g: g / 2}})
    )
    np.testing.assert_allclose(halved, plain * [1, 1, 1 / 8])
