"""Derived quantities and other data, where the answers are those of a linear regression."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxeco as je


def line_at(regression, time):
    """The log abundance then, with its least-squares standard error and its t interval."""
    fit, line = regression
    times = fit.data.times
    error = line.stderr * np.sqrt(times.var() + (time - times.mean()) ** 2)
    middle = line.intercept + line.slope * time
    return middle, error, stats.t.interval(0.95, times.size - 2, middle, error)


def test_a_function_of_two_parameters_has_the_exact_interval(regression):
    fit, (middle, error, interval) = regression[0], line_at(regression, 20)
    derived = fit.derive(later="x_0 * growth ^ 20")
    assert derived.estimates["later"] == pytest.approx(np.exp(middle), rel=1e-5)
    by_likelihood = np.sqrt(13 / 15)  # Its sigma divides by the counts, and not by those to spare.
    assert derived.std_errors["later"] == pytest.approx(np.exp(middle) * error * by_likelihood, rel=1e-3)
    assert np.log(derived.intervals()["later"]) == pytest.approx(interval, abs=0.01 * error)
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(list(fit.std_errors.values()))


@pytest.mark.slow
def test_a_quantity_through_time_has_its_band_and_its_profile(regression):
    derived = regression[0].derive({"size": lambda n, p: jnp.log(n.x)}, draws=20_000)
    middle, error, interval = line_at(regression, derived.times["size"])
    assert derived.estimates["size"] == pytest.approx(middle, abs=1e-5)
    assert derived.std_errors["size"] == pytest.approx(error * np.sqrt(13 / 15), rel=1e-3)
    np.testing.assert_allclose(derived.intervals()["size"], interval, atol=0.1 * error.max())
    assert derived.profile(time=3).intervals["size"] == pytest.approx(line_at(regression, 3)[2], abs=2e-3)
    assert derived.plot().axes and len(derived.to_frame()) == 15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_only_what_the_counts_determine_gets_an_error(regression):
    model = je.Map(lambda t, n, p: [p.births * p.survival * n.x], {"x": 5}, {"births": 2, "survival": 0.5})
    derived = je.fit(model, regression[0].data, starts=2).derive(
        net="births * survival", odd="births / survival"
    )
    assert derived.std_errors["net"] == pytest.approx(regression[0].std_errors["growth"], rel=1e-3)
    assert np.isnan(derived.std_errors["odd"]) and "do not determine odd" in derived.warnings[0]


@pytest.mark.parametrize(
    ("formulas", "words"),
    [({}, "by name"), ({"a": "grwth"}, "growth"), ({"a": "__import__('os')"}, "quantity a")],
)
def test_bad_formulas_are_refused(regression, formulas, words):
    with pytest.raises(je.ModelError, match=words):
        regression[0].derive(formulas)


def survivors(p):
    """Of 50 marked animals 20 were seen again, and of 40 with radio tags 30."""
    seen = p.growth / 2 * p.sighting
    return 20 * jnp.log(seen) + 30 * jnp.log1p(-seen) + 30 * jnp.log(p.sighting) + 10 * jnp.log1p(-p.sighting)


OTHER = {"extra_likelihood": survivors, "extra_params": {"sighting": (0.3, 0, 1)}}


@pytest.mark.slow
def test_other_data_join_the_fit_and_what_follows_it(regression, geometric, tmp_path):
    counts = regression[0].data

    def loss(values):
        p = pd.Series(values, ["growth", "x_0", "sigma", "sighting"])
        means = p.x_0 * p.growth**counts.times
        return -stats.lognorm(p.sigma, scale=means).logpdf(counts["x"]).sum() - float(survivors(p))

    best = optimize.minimize(loss, [1.1, 5, 0.2, 0.7], method="Nelder-Mead", options={"xatol": 1e-7})
    fit = je.fit(geometric, counts, starts=4, **OTHER)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-3)
    with pytest.raises(je.FitError, match="same extra_likelihood"):
        je.compare(fit, regression[0])
    with pytest.raises(je.ModelError, match="cannot be simulated"):
        fit.bootstrap()

    fit.save(tmp_path / "fit.nc")
    assert str(je.load(tmp_path / "fit.nc")) == str(fit)
    loaded = je.load(tmp_path / "fit.nc", geometric, extra_likelihood=survivors)
    assert loaded.predict(until=20)["x"] == pytest.approx(fit.predict(until=20)["x"])
    with pytest.raises(je.ModelError, match="extra_likelihood"):
        je.load(tmp_path / "fit.nc", geometric, extra_likelihood=lambda p: 2 * survivors(p))


@pytest.mark.slow
def test_a_posterior_takes_other_data_and_derives(regression, geometric):
    """The other data alone tell of the sighting, so under a flat prior it is beta."""
    other = {
        "extra_likelihood": "30 * log(sighting) + 10 * log(1 - sighting)",
        "extra_params": OTHER["extra_params"],
    }
    post = je.sample(geometric, regression[0].data, priors={"sighting": "uniform(0, 1)"}, **other)
    missed, exact = post.derive(missed="1 - sighting"), stats.beta(11, 31)
    assert missed.estimates["missed"] == pytest.approx(exact.median(), abs=0.1 * exact.std())
    assert missed.intervals(0.9)["missed"] == pytest.approx(exact.interval(0.9), abs=0.2 * exact.std())
