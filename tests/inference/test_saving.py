from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.core.results.result import plain

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


def step(t, n, p):
    return {"a/b": n["a/b"] * p.growth * p.rain, "c": n.c}


def total(n, p):
    return n["a/b"] + n.c


MODEL = je.Map(step, {"a/b": 5, "c": 2}, {"growth": 1.1}, covariates=["rain"])
FRAME = pd.DataFrame(
    {
        "site": list("PPPPPQQQQ"),
        "time": [0, 1, 2, 3, 4, 0, 1, 2, 3],
        "n": [7, 8, np.nan, 12, 11, 22, 25, 26, 31],
        "rain": np.linspace(1, 1.1, 9),
    }
)
OBSERVE = {"all": je.Observed("n", of=total, detection=0.9)}
PRIORS = {"growth": dist.Weibull(1.2, 5)}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    events = {"P": [je.Event(1, add={"c": 1})]}
    fit = je.fit(MODEL, FRAME, observe=OBSERVE, priors=PRIORS, fixed=["c_0"], events=events, starts=4, seed=3)
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return fit, path


def test_everything_comes_back_when_the_code_is_passed_in(saved):
    fit, path = saved
    again = je.load(path, MODEL, observe=OBSERVE, priors=PRIORS)
    assert plain(again) == plain(fit) and again.data.to_frame().equals(fit.data.to_frame())
    np.testing.assert_array_equal(
        again.predict(series="P", draws=5)["all"], fit.predict(series="P", draws=5)["all"]
    )


def test_without_the_code_the_numbers_open_and_can_be_saved_again(saved, tmp_path):
    fit, path = saved
    je.load(path).save(tmp_path / "copy.nc")
    again = je.load(tmp_path / "copy.nc")
    assert str(again) == str(fit)
    with pytest.raises(je.ModelError, match="Pass it in again"):
        again.predict(series="P")


def test_other_equations_are_refused(saved):
    other = je.Map(
        lambda t, n, p: step(t, n, p) | {"c": 0.99 * n.c}, MODEL.initial, MODEL.params, covariates=["rain"]
    )
    with pytest.raises(je.ModelError, match="equations differ"):
        je.load(saved[1], other)
    with pytest.raises(je.ModelError, match="not the model that was fitted"):
        je.load(saved[1], je.models.ricker())


def test_files_of_format_1_open_whole():
    fit, post = je.load(SAVED / "fit_v1.nc"), je.load(SAVED / "posterior_v1.nc")
    assert fit.log_likelihood == pytest.approx(-122.926, abs=1e-3) and fit.model.name == "lotka_volterra"
    assert fit.std_errors["alpha"] == pytest.approx(0.05486, rel=1e-3) and len(fit.data.times) == 21
    assert post.draws["r"].shape == (2, 100) and post.priors["r"] == "lognormal(0, 1)" and post.seed == 7
    assert post.predict([20], draws=50).band("birds")[1, 0] == pytest.approx(100, rel=0.2)


def test_xarray_and_arviz_open_a_posterior(tmp_path):
    import arviz_stats

    post = je.load(SAVED / "posterior_v1.nc")
    post.save(tmp_path / "post.nc")
    with xr.open_datatree(tmp_path / "post.nc") as tree:
        assert tree.attrs["jaxeco_format"] == 7 and "jax_version" in tree.attrs
        assert float(arviz_stats.rhat(tree)["r"]) == pytest.approx(post.summary()["r"]["r_hat"])


def test_foreign_damaged_and_later_files_get_a_message(tmp_path):
    path, good = tmp_path / "x.nc", (SAVED / "fit_v1.nc").read_bytes()
    for content in (b"", b"year,count\n", good[: len(good) // 2]):
        path.write_bytes(content)
        with pytest.raises(je.DataError, match="damaged"):
            je.load(path)
    for attributes, words in (
        ({}, "not saved by jaxeco"),
        ({"jaxeco_format": 99}, "Upgrade"),
        ({"jaxeco_format": 1}, "damaged"),
    ):
        xr.Dataset(attrs=attributes).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(je.DataError, match=words):
            je.load(path)


def test_a_file_of_format_2_keeps_its_events():
    fit = je.load(SAVED / "fit_v2.nc")
    assert fit.estimates["quota"] == pytest.approx(2.9987, rel=1e-4) and len(fit.model.spec.triggers) == 2
    band = fit.predict([9], draws=20)
    assert 25 <= band.band("deer")[1, 0] <= 50 and band.band("grouse")[1, 0] == 0


def test_a_file_of_format_1_keeps_a_signed_parameter_between_bounds():
    """The figures are those that it gave when it was saved."""
    bounds = {"r": (-2, 7), "s": (-3, np.inf)}
    model = je.Map(
        lambda t, n, p: [n.x * np.e ** (p.r + p.s * t)], {"x": 5}, {"r": 0.3, "s": -0.1}, bounds=bounds
    )
    fit = je.load(SAVED / "bounded_v1.nc", model)
    assert [fit.estimates["r"], fit.estimates["s"], fit.std_errors["r"]] == pytest.approx(
        [0.33493621, -0.11032404, 0.02237176], rel=1e-6
    )
    assert fit.profile("r")["r"].deviance.min() > -1e-6
