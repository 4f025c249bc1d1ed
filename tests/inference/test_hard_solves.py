"""Fits whose models have switches, are stiff, or need very many steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.solve.integrate import integrate
from jaxeco.solve.settings import Settings


def managed(t, n, p):
    """The season runs from `opening` to the year's end, while the stock is over `limit`."""
    is_hunted = (t % 1 > p.opening) & (n.deer > p.limit)
    return [n.deer * (p.r * (1 - n.deer / p.K) - jnp.where(is_hunted, p.harvest, 0))]


@pytest.mark.slow
def test_a_season_its_harvest_and_a_threshold_are_recovered_from_yearly_counts():
    truth = {"opening": 0.7, "harvest": 2.0, "limit": 300}
    model = je.ODE(managed, {"deer": 20}, truth | {"r": 0.8, "K": 1000}, bounds={"opening": (0, 1)})
    times, rng = np.arange(15.0), np.random.default_rng(0)
    starts = {"low": 20, "high": 3000}
    runs = [je.simulate(model.replace(deer_0=start), times, rtol=1e-9)["deer"] for start in starts.values()]
    counts = np.concatenate(runs) * rng.lognormal(0, 0.01, 30)
    data = je.Counts(np.tile(times, 2), {"deer": counts}, np.repeat(list(starts), 15))
    fit = je.fit(model.replace(opening=0.5, harvest=1, limit=200), data, fixed=["r", "K"])
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3 * fit.std_errors[name] < value


@pytest.mark.slow
def test_a_stiff_model_is_fitted_without_being_declared_so():
    model = je.ODE(
        lambda t, n, p: [p.r * n.x * (1 - n.y), 1e7 * (n.x - n.y)], {"x": 0.1, "y": 0.1}, {"r": 0.5}
    )
    plain = je.ODE(lambda t, n, p: [p.r * n.x * (1 - n.x)], {"x": 0.1}, {"r": 0.8})
    counts = je.simulate_counts(plain, np.arange(10), sigma=0.05, seed=0)
    fit, expected = je.fit(model, counts, fixed=["y_0"], starts=2), je.fit(plain, counts, starts=2)
    assert fit.estimates == pytest.approx(expected.estimates, rel=1e-4)
    assert any("stiff solver was used" in note for note in fit.notes)


def test_a_fit_that_rests_on_the_solvers_error_says_so_even_when_reopened(tmp_path):
    def rates(t, n, p):
        return [n.x * (p.r - 500 * jnp.exp(-(((t - 4.321) / 0.002) ** 2)))]

    model = je.ODE(rates, {"x": 1}, {"r": 0.1})
    counts = je.simulate_counts(je.ODE(lambda t, n, p: [0.1 * n.x], {"x": 1}), np.arange(11), seed=0)
    with pytest.warns(je.JaxecoWarning, match="second solver"):
        je.fit(model, counts, starts=2).save(tmp_path / "fit.nc")
    assert any("second solver" in message for message in je.load(tmp_path / "fit.nc").warnings)


@pytest.mark.parametrize("times", [np.array([0.0, 900]), np.linspace(0, 900, 40)])
def test_reverse_mode_is_right_over_more_steps_than_its_tape_holds(times):
    model = je.ODE(lambda t, n, p: [p.w * n.y, -p.w * n.x], {"x": 0, "y": 1}, {"w": 1}, scale="signed")

    def total(w):
        return integrate(model.replace(w=w), times, Settings(1e-10).reversed()).values[:, 0].sum()

    found = jax.jit(jax.value_and_grad(total))(1.0)
    np.testing.assert_allclose(found, [np.sin(times).sum(), (times * np.cos(times)).sum()], rtol=1e-5)


def test_many_unknowns_give_the_same_likelihood_as_few():
    def rates(t, n, p):
        return [n.x * (p.parts.sum() - n.y), n.y * (n.x - 1)]

    model = je.ODE(rates, {"x": 2, "y": 1}, {"parts": np.full(45, 1 / 45)})
    counts = je.simulate_counts(model, np.linspace(0, 600, 30), seed=0)
    many, few = (je.Likelihood(model, counts, fixed=held) for held in ([], ["parts"]))
    np.testing.assert_allclose(many(sigma_x=0.1, sigma_y=0.1), few(sigma_x=0.1, sigma_y=0.1), atol=0.01)
