"""Annual cycles, against SciPy's yearly map and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxeco as je
from jaxeco.checks.consequences import outlook


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_every_annual_cycle_with_its_multipliers_in_any_unit(seasonal_predator, in_units, unit):
    found = je.equilibria(in_units(seasonal_predator, unit))
    assert [(c.present, c.stability) for c in found] == [
        ((), "unstable"),
        (("x",), "unstable"),
        (("x", "y"), "stable"),
    ]
    assert found[2].multipliers == approx([-0.4681, -0.2491], abs=1e-4)
    # The mean of 1 / (a + b sin t) is 1 / sqrt(a^2 - b^2).
    assert found[1].invasion_rates["y"] == approx(2 * np.pi * (2 / np.sqrt(1.6**2 - 0.3**2) - 1))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, *(pytest.param(u, marks=pytest.mark.slow) for u in (1e-9, 1e9))])
def test_the_annual_cycle_flips_or_meets_a_torus(seasonal_predator, in_units, unit):
    seasonal_predator = in_units(seasonal_predator, unit)
    diagram = je.bifurcations(seasonal_predator, "b0", (0.4, 0.8))
    assert [(p.kind, p.value) for p in diagram.points] == [("flip", approx(0.491674, abs=1e-6))]
    assert [(c.period, c.stability) for c in diagram.cycles_at(0.47) if len(c.present) == 2] == [
        (1, "unstable"),
        (2, "stable"),
    ]
    assert je.limit_cycle(seasonal_predator.replace(b0=0.47)).description == "stable 2-year cycle"
    weak = je.bifurcations(seasonal_predator.replace(eps=0.1), "b0", (0.31, 0.5))
    assert [(p.kind, p.value) for p in weak.cycle_points] == [("torus", approx(0.333893, abs=1e-6))]
    assert [point.kind for point in weak.points] == ["neimark_sacker"]


def test_draws_give_the_probability_of_a_stable_annual_cycle(seasonal_predator):
    vectors = np.array([seasonal_predator.replace(b0=b0).vector for b0 in (0.45, 0.48, 0.5, 0.6, 1.3)])
    found = outlook(seasonal_predator, vectors, 0.9)
    assert (found.feasible, found.stable, found.persistent, found.invasion["y"]) == (0.8, 0.4, 0.8, 0.8)


def test_a_yearly_harvest_and_its_sensitivity():
    """The year's map is Beverton and Holt's."""
    harvest = [je.Event(0, multiply={"N": "keep"})]
    model = je.ODE(
        lambda t, n, p: [p.r * n.N * (1 - n.N / 100)],
        {"N": 50},
        {"r": 0.8, "keep": 0.6},
        period=1,
        events=harvest,
    )
    gain = np.exp(0.8)
    origin, cycle = je.equilibria(model)
    assert origin.invasion_rates["N"] == approx(0.8 + np.log(0.6)) == -cycle.growth
    assert cycle.state["N"] == approx(100 * (gain - 1 / 0.6) / (gain - 1))
    assert (cycle.minimum["N"], cycle.mean["N"]) == approx(
        (0.6 * cycle.state["N"], 100 * (1 + np.log(0.6) / 0.8)), 1e-5
    )
    slopes = je.sensitivity(cycle)
    found = [slopes.derivatives["keep"][0], slopes.mean_derivatives["keep"][0], slopes.growth["keep"]]
    assert_allclose(found, [100 / 0.36 / (gain - 1), 100 / 0.48, -1 / 0.6], 1e-4)


@pytest.mark.slow
def test_a_brief_season_of_hunting_drives_a_population_out():
    def rates(t, n, p):
        return [n.N * (0.4 * (1 - n.N / 1000) - jnp.where((t % 1 > 0.75) & (t % 1 < 0.75 + 1 / 12), p.h, 0))]

    (point,) = je.bifurcations(je.ODE(rates, {"N": 500}, {"h": 3.6}, period=1), "h", (0, 8)).points
    assert (point.kind, point.value) == ("transcritical", approx(4.8))


def test_a_map_whose_young_are_absent_for_part_of_the_year():
    def step(t, n, p):
        return [jnp.where(t % 4 == 0, p.f * n.A * jnp.exp(-n.A), 0), 0.8 * n.A + 0.5 * n.J]

    model = je.Map(step, {"J": 0.1, "A": 1}, {"f": 6}, period=4)
    assert je.equilibria(model)[1].state == approx({"J": 0, "A": np.log(6 * 0.5 * 0.64 / (1 - 0.8**4))})
    (origin,) = je.invasion(model)
    assert origin.rates == approx(dict.fromkeys("JA", np.log(0.8**4 + 6 * 0.5 * 0.64) / 4))


@pytest.mark.slow
def test_a_delay_equation_with_a_breeding_season_and_a_cull():
    def rates(t, n, past, p):
        return [jnp.where(t % 1 < 0.3, 24, 0) * past.tau.N * jnp.exp(-past.tau.N) - 2 * n.N]

    model = je.DDE(
        rates, {"N": 1}, {"tau": 0.45}, ["tau"], period=1, events=[je.Event(0.62, multiply={"N": 0.5})]
    )
    origin, cycle = je.equilibria(model)
    late = je.simulate(model, [0, 10, 11, 100], rtol=1e-11)["N"]
    assert cycle.state["N"] == approx(late[-1], 1e-6)
    assert cycle.leading_eigenvalue == approx((late[2] - late[3]) / (late[1] - late[3]), 1e-2)
    rare = je.simulate(model.replace(N_0=1e-30), [0, 10, 11], rtol=1e-10)["N"]
    assert origin.invasion_rates["N"] == approx(np.log(rare[2] / rare[1]), 1e-5)


@pytest.mark.slow
def test_a_very_unstable_threshold_is_found():
    def rates(t, n, p):
        return [0.5 * n.N * (n.N / (100 + 50 * jnp.sin(2 * np.pi * t / 365)) - 1) * (1 - n.N / 1000)]

    _, threshold, _ = je.equilibria(je.ODE(rates, {"N": 500}, period=365))
    assert threshold.growth == approx(0.45, 1e-2) and threshold.mean["N"] == approx(100, 1e-2)


def test_what_does_not_repeat_is_refused():
    def build(**options):
        return je.ODE(
            lambda t, n, p: [n.x * (p.rain * jnp.sin(p.w * t) + 1 - n.x)],
            {"x": 1},
            {"w": 2 * np.pi},
            **options,
        )

    with pytest.raises(je.ModelError, match="does not repeat after its period of 1.5"):
        build(period=1.5, covariates={"rain": 1})
    model = build(period=1, covariates={"rain": 1})
    for other, words in [
        (model.replace(w=6), "does not repeat"),
        (model.replace(rain=([0, 5], [1, 2])), "covariate rain does not repeat"),
        (model.with_events([je.Event(7.3, add={"x": 1})]), "events of .* do not repeat"),
    ]:
        with pytest.raises(je.ModelError, match=words):
            je.equilibria(other)
    with pytest.raises(je.ModelError, match="does not repeat"):
        je.bifurcations(model, "w", (1, 7))
    with pytest.raises(je.ModelError, match="whole number of the map's steps"):
        je.Map(lambda t, n, p: [n.x], {"x": 1}, period=2.5)
