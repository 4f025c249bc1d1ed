import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def test_compare_prefers_the_model_that_made_the_data(lynx_hare):
    models = [je.models.lotka_volterra(), je.models.rosenzweig_macarthur("stable")]
    for truth, times in zip(models, (np.arange(21), np.arange(21) * 2.0), strict=True):
        counts = je.simulate_counts(truth, times, sigma=0.05)
        named = pd.DataFrame({"time": times, "hare": counts["prey"], "lynx": counts["predator"]})
        ranking = je.compare(
            [je.fit(model, named, observe=lynx_hare["observe"], starts=6) for model in models]
        )
        assert ranking.best == truth.name


def geometric(t, n, p):
    return {"x": p.growth * n.x}


MODEL = je.Map(geometric, {"x": 5}, {"growth": 1.1})
FRAME = pd.DataFrame({"time": range(15), "x": [5, 7, 6, 9, 8, 12, 11, 15, 19, 17, 24, 22, 31, 30, 41]})


def test_rolling_forecasts_are_those_of_refitted_regressions():
    logs = np.log(FRAME["x"].to_numpy())
    misses = [
        np.polyval(np.polyfit(range(cut), logs[:cut], 1), cut + 1) - logs[cut + 1] for cut in (11, 12, 13)
    ]
    scores = je.compare({"line": je.fit(MODEL, FRAME)}, method="forecast", horizon=2, origins=3).scores[
        "line"
    ]
    assert scores["error"] == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=1e-2)
    assert scores["no_change_error"] == pytest.approx(np.sqrt(np.mean((logs[12:] - logs[10:13]) ** 2)))


def test_compare_refuses_what_cannot_be_ranked():
    fit = je.fit(MODEL, FRAME)
    with pytest.raises(je.FitError, match="different data"):
        je.compare(fit, je.fit(MODEL, FRAME.assign(x=FRAME["x"] * 10)))
    with pytest.raises(je.FitError, match="not comparable"):
        je.compare(fit, je.fit(MODEL, FRAME, noise="poisson"))
    with pytest.raises(je.FitError, match="needs posteriors"):
        je.compare(fit, method="loo")


def test_uncertainty_is_carried_to_stability_and_the_tipping_point():
    """Ricker's equilibrium is K, and it is stable exactly when r is under 2."""
    model = je.models.ricker()
    fit = je.fit(model, je.simulate_counts(model.replace(r=1.97, population_0=80), np.arange(15), sigma=0.1))
    r, error = fit.estimates["r"], fit.std_errors["r"]
    outlook = fit.stability()
    assert outlook.feasible == outlook.invasion["population"] == 1
    assert outlook.stable == pytest.approx(stats.norm.cdf(np.log(2 / r) / (error / r)), abs=0.05)
    assert outlook.equilibria[-1]["state"]["population"][1] == pytest.approx(fit.estimates["K"], rel=0.01)
    assert fit.stability(change={"r": lambda r: 2 * r}).stable == 0
    point = fit.tipping_point("r", (1, 3), draws=50)
    np.testing.assert_allclose(point.values, 2, atol=1e-4)
    assert set(point.kinds) == {"flip"}


@pytest.mark.parametrize(
    ("family", "variance"), [("normal", 0.09), ("poisson", 50), ("negative_binomial", 50 + 225)]
)
def test_synthetic_counts_have_their_familys_moments(family, variance):
    counts = je.simulate_counts(
        MODEL.replace(growth=1, x_0=50), range(15), noise=family, sigma=0.3, series=800
    )["x"]
    assert counts.mean() == pytest.approx(50, rel=0.01) and counts.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize(
    "name",
    [
        "holling_scavenger",
        "refuge_alternative_prey",
        "intraguild_predation",
        "delayed_scavenger",
        "discrete_scavenger",
    ],
)
def test_each_published_system_has_labelled_synthetic_counts(name):
    counts, model = je.datasets.load(f"synthetic_{name}"), getattr(je.models, name)()
    notes = " ".join(counts.notes)
    assert counts.species == model.species and "Synthetic" in notes
    assert all(f"{parameter} = " in notes for parameter in model.names)
