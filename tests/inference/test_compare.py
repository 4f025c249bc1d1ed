import numpy as np
import pandas as pd
import pytest

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


@pytest.mark.slow
def test_compare_prefers_the_model_that_made_the_data(lynx_hare):
    models = [je.models.lotka_volterra(), je.models.rosenzweig_macarthur("stable")]
    for truth, times in zip(models, (np.arange(21), np.arange(21) * 2.0), strict=True):
        counts = je.simulate_counts(truth, times, sigma=0.05)
        named = pd.DataFrame({"time": times, "hare": counts["prey"], "lynx": counts["predator"]})
        ranking = je.compare(
            [je.fit(model, named, observe=lynx_hare["observe"], starts=6) for model in models]
        )
        assert ranking.best == truth.name


FRAME = pd.DataFrame({"time": range(15), "x": [5, 7, 6, 9, 8, 12, 11, 15, 19, 17, 24, 22, 31, 30, 41]})


def test_rolling_forecasts_are_those_of_refitted_regressions(geometric):
    logs = np.log(FRAME["x"].to_numpy())
    misses = [
        np.polyval(np.polyfit(range(cut), logs[:cut], 1), cut + 1) - logs[cut + 1] for cut in (11, 12, 13)
    ]
    scores = je.compare({"line": je.fit(geometric, FRAME)}, method="forecast", horizon=2, origins=3).scores[
        "line"
    ]
    assert scores["error"] == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=1e-2)
    assert scores["no_change_error"] == pytest.approx(np.sqrt(np.mean((logs[12:] - logs[10:13]) ** 2)))


def test_compare_refuses_what_cannot_be_ranked(geometric):
    fit = je.fit(geometric, FRAME)
    with pytest.raises(je.FitError, match="different data"):
        je.compare(fit, je.fit(geometric, FRAME.assign(x=FRAME["x"] * 10)))
    with pytest.raises(je.FitError, match="not comparable"):
        je.compare(fit, je.fit(geometric, FRAME, noise="poisson"))
    with pytest.raises(je.FitError, match="needs posteriors"):
        je.compare(fit, method="loo")
