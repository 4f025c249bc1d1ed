import numpy as np
import pandas as pd
import pytest

import jaxeco as je

TIMES = np.arange(15.0)


def test_a_schedule_is_judged_before_there_are_data(geometric):
    planned = je.identifiability(geometric, TIMES, sigma=0.2)
    assert planned.ok and planned.precision["growth"] == pytest.approx(0.2 / np.sqrt(15 * TIMES.var()))


@pytest.mark.slow
def test_births_and_deaths_are_named_as_inseparable():
    model = je.models.intraguild_predation("figure3")
    counts = je.simulate_counts(model, np.linspace(0, 6, 61), sigma=0.05)
    with pytest.warns(je.JaxecoWarning, match="inseparable"):
        fit = je.fit(model, counts, starts=8)
    assert set(map(frozenset, fit.identifiability.inseparable)) == set(
        map(frozenset, [("alpha", "sigma"), ("beta", "kappa"), ("gamma", "xi")])
    )


def test_a_ceiling_never_reached_has_an_open_profile_and_no_standard_error():
    model = je.Map(
        lambda t, n, p: {"x": p.growth * n.x / (1 + n.x / p.ceiling)},
        {"x": 5},
        {"growth": 1.1, "ceiling": 1e3, "idle": 1},
    )
    frame = pd.DataFrame(
        {"time": TIMES, "x": 5 * np.exp(0.1 * TIMES + 0.001 * TIMES**2 + 0.05 * (-1) ** TIMES)}
    )
    with pytest.warns(je.JaxecoWarning) as caught:
        fit = je.fit(model, frame)
    assert "do not depend on idle" in str(caught[0].message) and "ceiling" in str(caught[1].message)
    assert np.isnan(fit.std_errors["ceiling"]) and np.isfinite(fit.std_errors["growth"])
    profile = fit.profile("ceiling")["ceiling"]
    assert profile.open == (False, True) and 50 < profile.interval[0] < profile.interval[1] == np.inf
