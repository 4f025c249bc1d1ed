import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.estimation.progress import Watch

pytestmark = pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")


@pytest.mark.slow
def test_a_curved_posterior_is_straightened_and_keeps_its_distribution():
    """The counts fix a + b**2 tightly, so b keeps its prior, weighted by that of a at -b**2."""
    model = je.Map(lambda t, n, p: [jnp.exp(p.a + p.b**2)], {"x": 1}, {"a": -0.1, "b": -0.1})
    options = {
        "data": pd.DataFrame({"time": [0, 1], "x": [1.0, 1.0]}),
        "fixed": {"x_0": 1, "sigma_x": 0.05},
        "priors": {"a": "normal(0, 3)", "b": "normal(0.3, 0.7)"},
    }
    plain, mended = (je.sample(model, mend=mend, **options) for mend in (False, True))
    assert plain.divergences > 5 * mended.divergences and any("tuned again" in note for note in mended.notes)
    grid = np.linspace(-4, 4, 2001)
    weights = stats.norm(0.3, 0.7).pdf(grid) * stats.norm(0, 3).pdf(grid**2)
    shares = np.interp(mended.draws["b"].ravel(), grid, np.cumsum(weights) / weights.sum())
    assert mended.converged and mended.draws["b"].shape == (4, 1000)
    assert np.quantile(shares, [0.05, 0.5, 0.95]) == pytest.approx([0.05, 0.5, 0.95], abs=0.04)


def test_chains_run_on_until_they_have_converged(geometric):
    counts = je.simulate_counts(geometric, np.arange(15.0), sigma=0.2)
    post = je.sample(geometric, counts, draws=25, until_converged=True)
    assert post.converged and min(row["ess_tail"] for row in post.summary().parameters.values()) >= 400


def test_chains_stop_when_the_time_is_up(geometric, monkeypatch):
    """The clock moves only with the sampler, so that a slow machine changes nothing. It warms up in 200."""
    monkeypatch.setattr(Watch, "elapsed", property(lambda self: self.share * (self.stage == "Sampling")))
    counts = je.simulate_counts(geometric, np.arange(15.0), sigma=0.2)
    cut = je.sample(geometric, counts, warmup=1000, draws=9000, mend=False, time_limit=0.15)
    assert cut.timed_out and 1300 <= cut.draws["growth"].shape[1] <= 1500 and "time limit" in str(cut)
    with pytest.raises(je.FitError, match="before the sampler had warmed up"):
        je.sample(geometric, counts, warmup=1000, draws=9000, time_limit=0.01)
