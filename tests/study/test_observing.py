"""Sums, trials, columns, formulas and other data in a likelihood, against SciPy, with every engine."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxeco as je

FAINT = {"process_noise": True, "fixed": {"process_x": 1e-7}}
ENGINES = {"exact": {}, "filter": FAINT, "particles": FAINT | {"particles": 10}}
each_engine = pytest.mark.parametrize(
    "engine",
    [pytest.param(own, id=name, marks=[pytest.mark.slow] * bool(own)) for name, own in ENGINES.items()],
)
STEPS = je.Map(
    lambda t, n, p: [n.x - je.record("deaths", -jnp.expm1(-p.m) * n.x)], {"x": 100}, {"m": 0.3}, name="steps"
)
FLOWING = je.ODE(lambda t, n, p: [-je.record("deaths", p.m * n.x)], {"x": 100}, {"m": 0.3}, name="flowing")
TIMES = np.array([1.0, 2, 4, 5, 8])
ALIVE = 100 * np.exp(-0.3 * TIMES)
DIED = -np.diff(ALIVE, prepend=100)
TABLE = je.read_counts(
    pd.DataFrame(
        {
            "time": TIMES,
            "dead": [24, np.nan, 27, 7, 15],
            "x": [70, 56, 31, 20, 10],
            "marked": [30, 20, 9, 0, 2],
            "caught": [40, 40, 30, 0, 25],
            "staff": [1, 2, 3, 1, 2],
        }
    )
)


def gamma_noise(mean, sigma):
    return dist.Gamma(sigma**-2, sigma**-2 / mean)


def likelihood(model, observe, **options):
    return je.Likelihood(model, TABLE, observe={"x": None} | observe, start=0, **options)


@each_engine
@pytest.mark.parametrize("model", [STEPS, FLOWING], ids=lambda model: model.name)
def test_every_kind_of_count_at_once(model, engine):
    """A blank census still ends an interval, and none out of none says nothing."""
    observe = {
        "dead": je.Observed(of="deaths * staff / 2", per_interval=True, noise="poisson"),
        "marked": je.Observed(of="caught * x / 100", trials="caught", noise="beta_binomial"),
        "x": je.Observed(noise=gamma_noise),
    }
    share = ALIVE / 100
    exact = (
        np.nansum(stats.poisson(DIED * TABLE["staff"] / 2).logpmf(TABLE["dead"]))
        + stats.betabinom(TABLE["caught"].astype(int), 25 * share, 25 * (1 - share))
        .logpmf(TABLE["marked"])
        .sum()
        + stats.gamma(100, scale=ALIVE / 100).logpdf(TABLE["x"]).sum()
    )
    assert likelihood(model, observe, **engine)(sigma_marked=0.2, sigma_x=0.1) == pytest.approx(
        exact, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", [STEPS, FLOWING], ids=lambda model: model.name)
def test_under_real_process_noise_the_filter_agrees_with_particles(model):
    observe = {
        "dead": je.Observed(of="deaths", per_interval=True, noise="poisson"),
        "marked": je.Observed(of="caught * x / (x + 50)", trials="caught"),
    }
    noisy = {"process_noise": True, "fixed": {"process_x": 0.12}}
    by_particles = likelihood(model, observe, particles=4000, **noisy)()
    assert likelihood(model, observe, **noisy)() == pytest.approx(
        by_particles, abs=0.05 + 3 * by_particles.error
    )
    assert abs(likelihood(model, observe)() - by_particles) > 0.5  # so the noise matters


@each_engine
def test_a_survey_between_steps_lies_on_the_line_between_them(engine):
    exact = stats.poisson(ALIVE * (0.75 + 0.25 * np.exp(-0.3))).logpmf(TABLE["x"]).sum()
    observe = {"x": je.Observed(noise="poisson", at=0.25)}
    assert likelihood(STEPS, observe, **engine)() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("particles", [None, pytest.param(20_000, marks=pytest.mark.slow)])
def test_the_first_state_has_the_uncertainty_that_is_given(particles):
    """On the log scale this is a random walk, whose counts are jointly normal."""
    covariance = 0.3**2 + 0.1**2 * np.minimum.outer(TIMES, TIMES) + 0.2**2 * np.eye(TIMES.size)
    logs = np.log(TABLE["x"])
    exact = stats.multivariate_normal(np.log(ALIVE), covariance).logpdf(logs) - logs.sum()
    options = {"process_noise": True, "initial_sd": "3 * process_x", "fixed": {"sigma_x": "2 * process_x"}}
    found = likelihood(STEPS, {"x": "x"}, particles=particles, **options)
    assert list(found.names) == ["m", "x_0", "process_x"]
    value = found(process_x=0.1)
    assert value == pytest.approx(exact, abs=1e-6 + 4 * getattr(value, "error", 0))


TRIALS = pd.DataFrame({"trial": [*"abc"], "time": 1, "offered": [10, 20, 40], "eaten": [3, 4, 12]})
EATEN = {"observe": {"eaten": je.Observed(of="offered - x", trials="offered")}, "fixed": {"x_0": "offered"}}


def test_each_trial_starts_from_its_column_and_other_data_add_their_term():
    exact = stats.binom(TRIALS["offered"], -np.expm1(-0.3)).logpmf(TRIALS["eaten"]).sum()
    other = {"extra_likelihood": lambda p: -((p.m - p.seen) ** 2), "extra_params": {"seen": 1.0}}
    assert je.Likelihood(STEPS, TRIALS, start=0, **EATEN, **other)(seen=0.8) == pytest.approx(exact - 0.25)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            TRIALS.assign(eaten=[3, 21, 12]),
            "eaten is 21 at time 1 in series b, which is more than its trials",
        ),
        (TRIALS.assign(offered=[10, 20.5, 40]), "whole number of trials"),
        (TRIALS.drop(columns="trial"), "no one value at the start"),
        (TRIALS.assign(time=[1, 2, 3]), "no one value at the start"),
    ],
)
def test_trials_that_cannot_be_are_refused(table, words):
    with pytest.raises(je.DataError, match=words):
        je.Likelihood(STEPS, table, start=0, **EATEN)


def test_a_number_stocked_before_the_first_count_needs_a_start():
    table = pd.DataFrame({"time": [0, 1, 2], "stocked": [50, None, None], "x": [None, 35, 28]})
    with pytest.raises(je.DataError, match="start=0"):
        je.Likelihood(STEPS, table, fixed={"x_0": "stocked"})


@pytest.mark.parametrize(
    ("model", "how", "options", "words"),
    [
        (STEPS, {"of": "deaths", "per_interval": True}, {}, "beginning is not known"),
        (STEPS, {"of": "exp(deaths / staff)", "per_interval": True}, {"start": 0}, "factor of its own"),
        (STEPS, {"noise": "binomial"}, {}, "number out of which"),
        (STEPS, {"noise": "poisson", "trials": 100}, {}, "need .binomial."),
        (STEPS, {"noise": lambda mean: mean}, {}, "numpyro distribution"),
        (STEPS, {"at": 1.5}, {}, "from 0 to 1"),
        (FLOWING, {"at": 0.5}, {}, "at is for a map"),
        (STEPS, {}, {"fixed": {"m": "staff"}}, "no one value throughout"),
        (STEPS, {}, {"fixed": {"m": "x_0", "x_0": "m"}}, "circle"),
        (STEPS, {}, {"extra_params": {"seen": 1}}, "Give that too"),
    ],
)
def test_what_cannot_be_observed_is_refused(model, how, options, words):
    with pytest.raises(je.JaxecoError, match=words):
        je.Likelihood(model, TABLE, observe={"x": je.Observed(**how)}, **options)


def test_synthetic_counts_follow_the_same_observation_model():
    design = pd.DataFrame({"trial": np.arange(150), "time": 2, "offered": np.tile([5, 50, 200], 50)})
    counts = je.simulate_counts(STEPS, design, start=0, **EATEN, seed=1)
    assert len(counts.series) == 150 and (counts["eaten"] <= counts["offered"]).all()
    exact = stats.binom(counts["offered"].astype(int), -np.expm1(-0.6))
    scores = (counts["eaten"] - exact.mean()) / exact.std()
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.2
