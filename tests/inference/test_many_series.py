"""Very many series with unknowns of their own, against least squares and against a dense curvature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.study.matrices import partition

pytestmark = pytest.mark.slow

GROWTH = je.Map(lambda t, n, p: [n.n * jnp.exp(p.r + p.trend * t)], {"n": 5.0}, {"r": 0.1, "trend": 0.01})
TIMES = np.arange(6.0)


def sites(count, seed=0):
    rng = np.random.default_rng(seed)
    rates, starts = rng.normal(0.3, 0.05, (count, 1)), rng.normal(3, 0.5, (count, 1))
    logs = starts + rates * TIMES + 0.01 * TIMES * (TIMES - 1) + rng.normal(0, 0.05, (count, TIMES.size))
    names = np.repeat([f"s{i}" for i in range(count)], TIMES.size)
    return logs, pd.DataFrame({"site": names, "time": np.tile(TIMES, count), "n": np.exp(logs).ravel()})


def test_thousands_of_series_give_the_answer_of_a_regression(tmp_path):
    """Each site's own line is projected out, which leaves one regressor (Frisch and Waugh 1933)."""
    logs, counts = sites(2000)
    line = np.column_stack([np.ones(TIMES.size), TIMES])
    off_line = np.eye(TIMES.size) - line @ np.linalg.pinv(line)
    bend = off_line @ (TIMES * (TIMES - 1) / 2)
    trend, spare = (logs @ bend).mean() / (bend @ bend), logs.size - 4001
    variance = ((logs @ off_line - trend * bend) ** 2).sum() / spare
    reach = stats.t.ppf(0.975, spare) * np.sqrt(variance / (bend @ bend) / 2000)

    fit = je.fit(GROWTH, counts, separate=["r"])
    assert len(fit.estimates) == 4002 and fit.converged
    assert fit.estimates["trend"] == pytest.approx(trend, rel=1e-6)
    assert np.ptp(fit.intervals()["trend"]) == pytest.approx(2 * reach, rel=1e-3)
    rates = np.linalg.lstsq(line, (logs - trend * TIMES * (TIMES - 1) / 2).T)[0][1]
    assert [fit.estimates[f"r[s{i}]"] for i in range(2000)] == pytest.approx(rates, rel=1e-5)

    fit.save(tmp_path / "sites.nc")
    assert (tmp_path / "sites.nc").stat().st_size < 5e6
    assert je.load(tmp_path / "sites.nc", GROWTH).std_errors == fit.std_errors
    with pytest.raises(je.ModelError, match="sample takes at most 3,000 unknowns, not 4,002"):
        je.sample(GROWTH, counts, separate=["r"])


@pytest.mark.filterwarnings("ignore:Residuals are autocorrelated")
def test_blocks_give_what_a_dense_curvature_gives(monkeypatch):
    """With other data that join two series, a prior, a held start, and a pair that cannot be told apart."""

    def step(t, n, p):
        return [n.n * jnp.exp(p.r + p.a * p.b * t)]

    def answers():
        fit = je.fit(
            je.Map(step, {"n": 5.0}, {"r": 0.1, "a": 0.1, "b": 0.1}),
            sites(12)[1],
            separate=["r"],
            fixed={"n_0[s3]": 20},
            priors={"r[s5]": dist.LogNormal(-1, 0.1)},
            extra_likelihood=lambda p: -(((p["r[s0]"] - p["r[s1]"]) / 0.01) ** 2) / 2,
        )
        derived = fit.derive(trend="a * b", gap="`r[s7]` - `r[s8]`")
        numbers = [fit.log_likelihood, *derived.std_errors.values(), *derived.intervals()["gap"]]
        known = [name for name in fit.estimates if name not in "ab"]
        numbers += [*fit.covariance.loc[known, known].to_numpy().ravel(), *fit.intervals()["r[s2]"]]
        return fit, numbers

    with pytest.warns(je.JaxecoWarning, match="a and b are inseparable"):
        whole, expected = answers()
    monkeypatch.setattr(partition, "_FEWEST_IN_BLOCKS", 0)
    monkeypatch.setattr(partition, "_TIMES_AS_MANY", 0)
    with pytest.warns(je.JaxecoWarning, match="a and b are inseparable"):
        blocked, found = answers()
    assert whole.study.packed.partition is None and blocked.study.packed.partition.shared.size == 5
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-8)
    assert blocked.identifiability.undetermined == whole.identifiability.undetermined == ("a", "b")
