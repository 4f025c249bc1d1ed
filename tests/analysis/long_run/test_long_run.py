import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je

M = je.models
pytestmark = pytest.mark.filterwarnings("error::jaxeco.core.errors.JaxecoWarning")


def test_the_refuge_cycle():
    cycle = je.limit_cycle(M.refuge_alternative_prey())
    assert cycle.period == pytest.approx(8.86720, abs=5e-6) and cycle.converged
    assert cycle.maximum["prey"] == pytest.approx(24.6263, abs=5e-5)
    assert cycle.multipliers[0] == pytest.approx(1, abs=1e-7) and (abs(cycle.multipliers[1:]) < 1).all()


@pytest.mark.parametrize(("tau", "amplitude"), [(1.8, 0.04986), (1.842, 0.09865)])
def test_the_delayed_cycle(tau, amplitude):
    cycle = je.limit_cycle(M.delayed_scavenger().replace(tau1=tau))
    assert cycle.amplitude["prey"] == pytest.approx(amplitude, abs=5e-6)
    # The scavenger's equation is logistic, and gives one multiplier in closed form.
    assert cycle.multipliers[[0, 2]] == pytest.approx(
        [1, np.exp(-0.1 * cycle.mean["scavenger"] * cycle.period)], 1e-5
    )


def test_a_cycle_in_closed_form(hopf_form):
    cycle = je.limit_cycle(hopf_form)
    assert_allclose([cycle.period, cycle.maximum["x"], cycle.minimum["y"]], [np.pi, 0.5, -0.5], rtol=1e-7)
    assert_allclose(cycle.multipliers, [1, np.exp(-0.5 * np.pi)], rtol=1e-7)
    assert_allclose(je.lyapunov_exponents(hopf_form, duration=400).exponents, [0, -0.5], atol=1e-4)


@pytest.mark.parametrize(("unit", "time"), [(1e6, 1e-5), (1e-6, 1e5)])
def test_a_cycle_in_any_unit_and_from_its_own_centre(unit, time):
    model = M.rosenzweig_macarthur()
    scaled = model.replace(r=1 / time, K=10 * unit, a=0.5 / unit / time, h=0.5 * time, m=0.3 / time)
    scaled = scaled.replace(**{f"{name}_0": x for name, x in je.equilibria(scaled)[-1].state.items()})
    one, other = je.limit_cycle(model), je.limit_cycle(scaled)
    assert_allclose(
        [other.period / time, other.maximum["prey"] / unit], [one.period, one.maximum["prey"]], rtol=1e-6
    )


def test_a_spiky_cycle_obeys_liouvilles_formula():
    cycle = je.limit_cycle(M.rosenzweig_macarthur().replace(K=40))
    prey, predator = cycle.orbit.values[:-1].T
    trace = 1 - prey / 20 - 0.5 * predator / (1 + prey / 4) ** 2 + prey / (4 + prey) - 0.3
    assert cycle.minimum["prey"] < 1e-8
    assert_allclose(cycle.multipliers, [1, np.exp(trace.mean() * cycle.period)], atol=1e-5)


def test_the_cycles_of_a_map(logistic_map):
    cycle = je.limit_cycle(logistic_map.replace(r=3.2))
    assert (cycle.period, cycle.multipliers[0]) == (2, pytest.approx(4 + 2 * 3.2 - 3.2**2))
    assert [je.limit_cycle(logistic_map.replace(r=r)).period for r in (3.449, 3.5, 3.83)] == [2, 4, 3]


def test_no_cycle_says_what_happens_instead(logistic_map, seasonal):
    cases = {
        "neutral": M.lotka_volterra(),
        "settles at the equilibrium prey = 1.71429": M.rosenzweig_macarthur("stable"),
        "without repeating": logistic_map,
        "failed": logistic_map.replace(r=5),
    }
    for words, model in cases.items():
        with pytest.raises(je.SolveError, match=words):
            je.limit_cycle(model)
    with pytest.raises(je.ModelError, match="reads the time"):
        je.limit_cycle(seasonal)


def test_exponents_of_the_logistic_map(logistic_map):
    chaos, calm = (je.lyapunov_exponents(logistic_map.replace(r=r)) for r in (4, 2.5))
    assert chaos.largest == pytest.approx(np.log(2), abs=5e-4) and chaos.chaotic
    assert calm.largest == pytest.approx(np.log(0.5)) and not calm.chaotic


def test_exponents_with_forcing_and_with_a_delay(seasonal):
    assert je.lyapunov_exponents(seasonal, duration=2000).largest == pytest.approx(-0.7, abs=1e-3)
    model = M.delayed_scavenger().replace(tau1=1)
    found = je.lyapunov_exponents(model, duration=2000)
    assert_allclose(found.exponents, je.equilibria(model)[-1].eigenvalues[:3].real, atol=5e-4)


def test_survey_finds_the_basins(budworm):
    low, middle, high = (point.values[0] for point in je.equilibria(budworm)[1:])
    found = je.survey(budworm, {"x": (0.1, 20)}, starts=32)
    ends = np.array([attractor.maximum["x"] for attractor in found.attractors])
    assert_allclose(ends[found.reached], np.where(found.starts[:, 0] < middle, low, high))


def test_survey_tells_who_persists_and_counts_failures(hopf_form):
    (alone,) = je.survey(M.rosenzweig_macarthur().replace(K=1.7), starts=8).attractors
    assert (alone.kind, alone.persists, alone.maximum) == (
        "equilibrium",
        ("prey",),
        {"prey": pytest.approx(1.7), "predator": 0},
    )
    (cycle,) = je.survey(M.refuge_alternative_prey(), starts=8).attractors
    assert (cycle.kind, cycle.period) == ("cycle", pytest.approx(8.8672, rel=1e-3))
    assert [a.kind for a in je.survey(M.lotka_volterra(), starts=8).attractors] == ["family of cycles"]
    found = je.survey(hopf_form.replace(m=-1, s=1), starts=32)
    assert ((found.reached < 0) == (np.hypot(*found.starts.T) > 1)).all()
    assert f"{found.failed} of 32 runs failed" in str(found)


def test_regimes_follow_the_closed_form():
    regimes = je.regime_map(M.rosenzweig_macarthur(), {"K": (0.5, 30), "m": (0.1, 0.9)}, size=9)
    K, m = np.meshgrid(*regimes.values.values(), indexing="ij")
    entry = 4 * m / (1 - m)
    wanted = np.where(2 * entry + 4 < K, "cycle: prey, predator", "equilibrium: prey, predator")
    assert (regimes.labels == np.where(entry > K, "equilibrium: prey", wanted)).all()


def test_orbit_diagrams(logistic_map, hopf_form):
    diagram = je.orbit_diagram(logistic_map, "r", (2.5, 4.5), count=5)
    assert_allclose(diagram.points["x"][0], 0.6)
    assert len(np.unique(diagram.points["x"][2].round(8))) == 4
    assert np.isnan(diagram.points["x"][4]).all() and "1 of 5 runs failed" in str(diagram)
    peaks = je.orbit_diagram(hopf_form, "m", (0.25, 1), count=2).points["x"]
    assert_allclose([np.nanmin(peaks, 1), np.nanmax(peaks, 1)], [[0.5, 1]] * 2, rtol=1e-5)
