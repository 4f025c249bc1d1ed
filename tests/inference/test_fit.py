import diffrax
import numpy as np
import pytest
from scipy import stats

import jaxeco as je

# SciPy's maximum-likelihood estimates for the lynx and hare (DOP853 at 1e-11).
BEST = -122.92595
ESTIMATES = [0.540014, 0.027156, 0.796599, 0.023702, 34.5992, 5.84374, 0.21838, 0.22008]


def test_lynx_and_hare(lynx_hare_fit):
    fit = lynx_hare_fit
    assert fit.log_likelihood == pytest.approx(BEST, abs=1e-4)
    np.testing.assert_allclose(list(fit.estimates.values()), ESTIMATES, rtol=5e-5)
    assert fit.converged and fit.starts_at_best > 3 and fit.identifiability.ok
    assert [message[:28] for message in fit.warnings] == ["Residuals are autocorrelated"]
    assert fit.model.params["alpha"] == fit.estimates["alpha"]


@pytest.mark.parametrize("unit", [1000, 1e-6])
def test_the_unit_and_the_time_origin_do_not_matter(lynx_hare, lynx_hare_fit, unit):
    frame = lynx_hare["data"].to_frame()
    fit = je.fit(**lynx_hare | {"data": frame.assign(count=frame["count"] * unit, time=frame["time"] + 1e9)})
    factors = np.array([1, 1 / unit, 1, 1 / unit, unit, unit, 1, 1])
    for name in ("estimates", "std_errors"):
        scaled = np.array(list(getattr(fit, name).values())) / factors
        np.testing.assert_allclose(scaled, list(getattr(lynx_hare_fit, name).values()), rtol=1e-4)


def test_estimates_errors_and_both_intervals_are_the_regressions(regression):
    fit, line = regression
    growth, exact = np.exp(line.slope), np.exp(line.slope + stats.t.ppf([0.05, 0.95], 13) * line.stderr)
    assert fit.estimates["growth"] == pytest.approx(growth, rel=1e-6)
    assert fit.std_errors["growth"] == pytest.approx(growth * line.stderr * np.sqrt(13 / 15), rel=1e-4)
    np.testing.assert_allclose(fit.profile(level=0.9)["growth"].interval, exact, rtol=2e-4)
    np.testing.assert_allclose(fit.intervals(0.9)["growth"], exact, rtol=2e-3)


def test_a_delay_is_recovered_with_the_data_as_history():
    truth = je.models.hutchinson()
    counts = je.simulate_counts(truth, np.arange(0, 40, 0.25), sigma=0.01)
    fit = je.fit(truth.replace(r=0.5, K=200, tau=0.9), counts, history=5, starts=6)
    for name, value in truth.params.items():
        assert fit.estimates[name] == pytest.approx(value, rel=0.01)


def test_lynx_and_hare_by_a_diffrax_solver(lynx_hare):
    fit = je.fit(**lynx_hare, solver=diffrax.Dopri5())
    assert fit.converged and fit.log_likelihood == pytest.approx(BEST, abs=1e-4)
    np.testing.assert_allclose(list(fit.estimates.values()), ESTIMATES, rtol=5e-5)
