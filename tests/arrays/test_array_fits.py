import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
TIMES = np.arange(6.0)
START = {"north": 10.0, "south": 20.0, "east side": 40.0}
GROWTH = np.array([1.2, 1.0, 0.8])
MEANS = np.array(list(START.values())) * GROWTH ** TIMES[:, None]
COUNTS = np.random.default_rng(0).poisson(MEANS)
WIDE = pd.DataFrame(COUNTS, columns=list(START)).assign(time=TIMES)
LONG = WIDE.melt("time", var_name="plot", value_name="vole").sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def voles():
    return je.Map(lambda t, n, p: {"vole": p.g * n.vole}, {"vole": START}, {"g": GROWTH})


@pytest.mark.parametrize(
    "table",
    [
        WIDE[["time", "south", "east side", "north"]],
        WIDE.rename(columns={name: f"vole[{name}]" for name in START}),
        WIDE.rename(columns={"north": "North vole", "south": "vole_south", "east side": "vole.east.side"}),
        LONG,
        LONG.rename(columns={"vole": "count"}),
    ],
)
def test_columns_and_long_tables_are_matched_by_label(voles, table):
    assert je.Likelihood(voles, table, noise="poisson")() == pytest.approx(
        stats.poisson.logpmf(COUNTS, MEANS).sum()
    )


def test_a_label_that_the_model_lacks_is_named(voles):
    with pytest.raises(je.DataError, match="'nroth', which the model lacks"):
        je.Likelihood(voles, LONG.replace("north", "nroth"), noise="poisson")


def test_counts_of_a_sum(voles):
    table = pd.DataFrame({"time": TIMES, "all": COUNTS.sum(1)})
    found = je.Likelihood(voles, table, observe={"all": je.Observed(of="sum(vole)", noise="poisson")})()
    assert found == pytest.approx(stats.poisson.logpmf(COUNTS.sum(1), MEANS.sum(1)).sum())


def test_compositions_against_scipy(voles):
    shares, totals = MEANS / MEANS.sum(1, keepdims=True), COUNTS.sum(1)
    found = je.Likelihood(voles, WIDE, noise="multinomial")()
    assert found == pytest.approx(stats.multinomial.logpmf(COUNTS, totals, shares).sum())
    spread = je.Likelihood(voles, LONG, noise="dirichlet_multinomial")
    (sigma,) = (name for name in spread.names if name.startswith("sigma"))
    exact = stats.dirichlet_multinomial.logpmf(COUNTS, shares / 0.2**2, totals).sum()
    assert spread({sigma: 0.2}) == pytest.approx(exact)
    with pytest.raises(je.DataError, match="Write 0 if there were none"):
        je.Likelihood(voles, WIDE.replace({"north": {COUNTS[2, 0]: np.nan}}), noise="multinomial")


@pytest.mark.slow
def test_a_composition_is_fitted_saved_and_forecast(voles, tmp_path):
    fixed = {"vole_0[north]": 10, "g[south]": 1}
    fit = je.fit(voles, LONG, noise="multinomial", fixed=fixed)

    def cost(logs):
        means = np.exp([np.log(10), *logs[:2]] + TIMES[:, None] * [logs[2], 0, logs[3]])
        return -stats.multinomial.logpmf(COUNTS, COUNTS.sum(1), means / means.sum(1, keepdims=True)).sum()

    best = optimize.minimize(cost, [3, 3, 0, 0])
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert fit.estimates["g[east side]"] == pytest.approx(np.exp(best.x[3]), rel=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = je.load(tmp_path / "fit.nc", voles)
    assert str(loaded) == str(fit) and loaded.predict([6, 7], draws=20).band("vole[north]")[1].shape == (2,)
    assert np.nanstd(fit.residuals().values) == pytest.approx(1, abs=0.5)


def test_equal_noise_and_masks_set_what_is_estimated():
    model = je.models.gompertz_community(["a", "b", "c"])
    counts = je.simulate_counts(model, TIMES, seed=0)
    options = {"process_noise": True, "equal": ["sigma_N", "process_N"], "correlation": "species"}
    likelihood = je.Likelihood(model, counts, masks={"B": ["+ - 0", "+ + -", "0 ? +"]}, **options)
    assert sum(name.startswith("B") for name in likelihood.names) == 7
    *_, sigma, process, correlation = (name for name in likelihood.names if name[0] in "spc")
    pairs = je.Likelihood(model, counts, process_noise=True, correlation=True)
    sizes = {"s": 0.1, "p": 0.2, "c": 0.4}
    by_pairs = pairs({name: sizes[name[0]] for name in pairs.names if name[0] in sizes})
    assert likelihood({name: sizes[name[0]] for name in (sigma, process, correlation)}) == pytest.approx(
        by_pairs
    )


@pytest.fixture(scope="module")
def ridge():
    """Each element is the mean of its counts, so the best scale and the shrunk values have closed forms.

    The elements differ enough that the weak prior on the scale hardly counts.
    """
    rng = np.random.default_rng(0)
    table = (
        pd.DataFrame(rng.normal(0, 1.5, 12) + rng.normal(0, 1, (4, 12)))
        .add_prefix("x_")
        .assign(time=TIMES[1:5])
    )
    model = je.Map(lambda t, n, p: [p.b], {"x": np.zeros(12)}, {"b": np.full(12, 0.1)}, scale="signed")
    options = {"noise": "normal", "fixed": {"x_0": 0, "sigma_x": 1}, "start": 0, "shrink": ["b"]}
    means = table.drop(columns="time").mean().to_numpy()
    return model, table, options, means, np.mean(means**2) - 1 / 4


@pytest.mark.slow
def test_shrinkage_is_that_of_james_and_stein(ridge, tmp_path):
    model, table, options, means, variance = ridge
    fit = je.fit(model, table, **options)
    matrix, kept = fit.matrix("b"), variance / (variance + 1 / 4)
    assert matrix.scale == pytest.approx(np.sqrt(variance), rel=0.03)
    np.testing.assert_allclose(matrix.estimates, kept * means, atol=0.02)
    fit.save(tmp_path / "fit.nc")
    assert str(je.load(tmp_path / "fit.nc", model)) == str(fit)
    posterior = je.sample(model, table, **options)
    np.testing.assert_allclose(posterior.matrix("b").estimates, kept * means, atol=0.08)


@pytest.mark.slow
def test_a_fitted_matrix_carries_its_uncertainty_into_growth():
    def step(t, n, p):
        return [p.A @ n.N]

    model = je.Map(
        step, {"N": {"young": 200, "old": 10}}, {"A": [[0, 2], [0.3, 0.5]]}, masks={"A": ["0 +", "+ +"]}
    )
    fit = je.fit(model, je.simulate_counts(model, np.arange(12.0), seed=1), equal=["sigma_N"])
    growth, exact = (
        fit.asymptotic_growth(),
        fit.derive(factor="A[old,old] / 2 + sqrt(A[old,old]^2 / 4 + A[young,old] * A[old,young])"),
    )
    assert growth.factor == pytest.approx(exact.estimates["factor"], rel=1e-3)
    assert growth.interval("factor", 0.95) == pytest.approx(exact.intervals()["factor"], rel=0.005)
    low, high = growth.interval("A")
    assert (
        low["old", "old"] < je.asymptotic_growth(model).elasticities["A"]["old", "old"] < high["old", "old"]
    )
