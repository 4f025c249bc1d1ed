import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore:The model explains little")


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


def _culled(kind, event, **options):
    """A population that doubles in each unit of time, fitted where nothing but its start is unknown."""
    rule = (lambda t, n, p: [2 * n.x]) if kind is je.Map else (lambda t, n, p: [np.log(2) * n.x])
    model = kind(rule, {"x": 8}, {"spared": 0.5, "day": 5, "limit": 100}, events=[event], **options)
    counts = je.simulate_counts(model, [0, 1, 2, 3], sigma=1e-6)
    return je.fit(model, counts, fixed={**dict.fromkeys(model.params), "sigma_x": 1e-6}, starts=1)


@pytest.mark.parametrize("kind", [je.Map, je.ODE])
def test_a_change_reaches_the_amount_of_an_event(kind):
    yearly = _culled(kind, je.Event(0, multiply={"x": "spared"}), period=1)
    ahead = yearly.predict([3, 4, 6], change={"spared": 0.25}, draws=4)["x"]
    np.testing.assert_allclose(ahead[0], [8, 4, 1], rtol=1e-4)


def test_a_change_reaches_the_time_of_an_event():
    once = _culled(je.ODE, je.Event("day", multiply={"x": "spared"}))
    ahead = once.predict([4, 6, 8], change={"day": 7, "spared": 0.25}, draws=4)["x"]
    np.testing.assert_allclose(ahead[0], [128, 512, 512], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "expected"), [(je.Map, [256, 512, 256]), (je.ODE, [256, 128, 256])])
def test_a_change_reaches_an_event_that_waits_on_the_state(kind, expected):
    waiting = _culled(kind, je.Event(when=lambda t, n, p: n.x - p.limit, multiply={"x": "spared"}))
    ahead = waiting.predict([5, 6, 7], change={"limit": 300, "spared": 0.25}, draws=4)["x"]
    np.testing.assert_allclose(ahead[0], expected, rtol=1e-4)


def test_a_change_reaches_an_observed_quantity():
    model = je.Map(lambda t, n, p: [n.x], {"x": 10}, {"h": 0.5})
    table = pd.DataFrame({"time": [0, 1, 2], "catch": [4.9, 5.1, 5.0]})
    fit = je.fit(model, table, observe={"catch": je.Observed(of="h * x")}, fixed=["h"], starts=1)
    catch = fit.predict([2, 3], change={"h": 1.0}, draws=4)["catch"]
    np.testing.assert_allclose(catch[:, 1], 2 * catch[:, 0])


def test_a_forecast_takes_a_date_and_doubts_a_year(geometric):
    dates = ["2020-01-01", "2020-01-03", "2020-01-04", "2020-01-06", "2020-01-07"]
    fit = je.fit(geometric, pd.DataFrame({"date": dates, "x": [5, 5.1, 4.9, 5.2, 5]}), starts=1)
    assert fit.predict(until="2020-02-01", draws=4).times[-1] == 31
    with pytest.warns(je.JaxecoWarning, match="2030 days since 2020-01-01"):
        fit.predict(until=2030, draws=4)
    with pytest.raises(je.ModelError, match="or a date such as"):
        fit.predict(until="soon")
