"""The sampler is built from parts of numpyro that it does not promise to keep, so those are held here."""

import inspect
import tomllib
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from numpyro.infer import hmc_util
from scipy import stats

import jaxeco as je


def test_numpyro_is_pinned_to_the_versions_that_were_tried():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    (wanted,) = (line for line in project["project"]["dependencies"] if line.startswith("numpyro"))
    assert "<" in wanted


def test_the_parts_keep_their_form():
    assert list(inspect.signature(hmc_util.build_tree).parameters)[:6] == [
        *("verlet_update", "kinetic_fn", "verlet_state", "inverse_mass_matrix", "step_size", "rng_key")
    ]
    assert hmc_util.IntegratorState._fields == ("z", "r", "potential_energy", "z_grad")
    proposal = {"z_proposal", "z_proposal_pe", "z_proposal_grad", "z_proposal_energy"}
    record = {"z_left_grad", "z_right_grad", "depth", "diverging", "sum_accept_probs", "num_proposals"}
    assert proposal | record <= set(hmc_util.TreeInfo._fields)
    assert {"step_size", "inverse_mass_matrix", "mass_matrix_sqrt"} <= set(hmc_util.HMCAdaptState._fields)


def test_the_covariance_is_shrunk_by_the_amount_that_our_scale_assumes():
    begin, update, finish = hmc_util.welford_covariance(diagonal=True)
    state = begin(1)
    for _ in range(5):
        state = update(jax.numpy.ones(1), state)
    assert finish(state, regularize=True)[0][0] == pytest.approx(0.005 / (5 + 5))


@pytest.mark.slow
def test_parallel_chains_with_a_diffrax_solver_draw_a_known_posterior():
    """With a flat prior and known noise, the rate of exponential growth is normal."""
    model = je.ODE(lambda t, n, p: [p.r * n.x], {"x": 5}, {"r": 0.2})
    counts = je.simulate_counts(model, np.arange(8.0), sigma=0.2)
    fixed, priors = {"sigma_x": 0.2, "x_0": 5}, {"r": "uniform(0, 1)"}
    post = je.sample(model, counts, fixed=fixed, priors=priors, solver=diffrax.Dopri5(), warmup=300)
    squares = counts.times @ counts.times
    exact = stats.norm(counts.times @ np.log(counts["x"] / 5) / squares, 0.2 / np.sqrt(squares))
    assert post.converged and stats.kstest(post.draws["r"].ravel()[::8], exact.cdf).pvalue > 0.001
