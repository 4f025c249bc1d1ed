"""A script gives the same answers in a new process, whatever the store holds and however sets are ordered."""

import json
import subprocess
import sys

import jax
import pytest

from jaxeco.compiling.jit import TESTED_RELEASES
from jaxeco.study import priors

HASH_SEEDS = ("1", "6", "2")

GROWTH = """
import json, warnings
import numpy as np, pandas as pd, jaxeco as je
warnings.simplefilter("ignore", je.JaxecoWarning)
model = je.Map(lambda t, n, p: {"x": p.growth * n.x}, {"x": 100}, {"growth": 1.1})
counts = pd.DataFrame({"time": range(8), "x": [103.5, 146.5, 188.3, 215.9, 363.5, 468.6, 573.3, 865.5]})
"""

ONE_PRIOR = (
    GROWTH + 'print(je.fit(model, counts, priors={"growth": "normal(1.2, 0.01)"}).estimates["growth"])'
)


def test_the_seeds_order_a_priors_fields_both_ways():
    command = [sys.executable, "-c", "print(*{*('loc', 'scale')})"]
    orders = {subprocess.check_output(command, env={"PYTHONHASHSEED": seed}) for seed in HASH_SEEDS[:2]}
    assert len(orders) == 2


@pytest.mark.slow
def test_a_prior_means_the_same_at_the_second_run(tmp_path, start):
    kept = []
    for seed in HASH_SEEDS[:2]:
        printed = start(tmp_path, ONE_PRIOR, PYTHONHASHSEED=seed).communicate()[0]
        assert float(printed) == pytest.approx(1.2056, abs=1e-4)
        kept.append(sorted(tmp_path.rglob("*.entry")))
    assert kept[0] == kept[1]


PRIORS = {
    "normal": "normal(1.2, 0.1)",
    "lognormal": "lognormal(0.2, 0.3)",
    "halfnormal": "halfnormal(2)",
    "truncatednormal": "truncatednormal(1.1, 0.2, 0.5, 3)",
    "uniform": "uniform(0.5, 2)",
    "loguniform": "loguniform(0.4, 3)",
    "exponential": "exponential(0.7)",
    "gamma": "gamma(20, 15)",
    "inversegamma": "inversegamma(12, 17)",
    "beta": "beta(9, 3)",
    "cauchy": "cauchy(1.3, 0.2)",
    "halfcauchy": "halfcauchy(1.5)",
    "studentt": "studentt(5, 1.1, 0.3)",
    "laplace": "laplace(1.4, 0.25)",
}

EVERYTHING = (
    GROWTH
    + """
import sys, jax.numpy as jnp, numpyro.distributions as dist
priors = json.loads(sys.argv[1])
priors["nested"] = dist.MixtureSameFamily(
    dist.Categorical(np.array([0.3, 0.7])), dist.Normal(np.array([0.8, 1.0]), np.array([0.3, 0.2]))
)
each = je.Map(lambda t, n, p: {name: p[name] * n[name] for name in priors}, dict.fromkeys(priors, 10),
    dict.fromkeys(priors, 0.9))
table = je.simulate_counts(each, range(5), sigma=0.2, seed=0)
options = {"priors": priors, "fixed": {f"{name}_0": 10 for name in priors}, "pool_noise": True, "starts": 2}
random = je.Map(lambda t, n, p: {"x": je.random.poisson(p.growth * n.x)}, {"x": 100}, {"growth": 1.3})
found = {
    "fit": list(je.fit(each, table, **options).estimates.values()),
    "posterior": list(je.sample(each, table, chains=2, warmup=60, draws=30, **options).estimates.values()),
    "batch": je.simulate_batch(je.models.lotka_volterra(), [0, 3], {"prey_0": [5, 50]}).values.tolist(),
    "analysis": [one.eigenvalues.real.tolist() for one in je.equilibria(je.models.rosenzweig_macarthur())],
    "particles": float(je.Likelihood(random, counts, particles=200)(sigma_x=0.1)),
}
print(json.dumps(found))
"""
)


def test_every_family_of_prior_is_tried():
    assert set(PRIORS) == set(priors._FAMILIES)


@pytest.mark.slow
def test_three_hash_seeds_share_one_store_and_get_the_answers_of_none(tmp_path, start):
    def begun(**variables):
        return start(tmp_path, EVERYTHING, json.dumps(PRIORS), **variables)

    def answers(process):
        return json.loads(process.communicate()[0])

    without, first = begun(JAXECO_CACHE_MB="0"), begun(PYTHONHASHSEED=HASH_SEEDS[0])
    expected = answers(without)
    assert answers(first) == expected
    kept = sorted(tmp_path.rglob("*.entry"))
    for seed in HASH_SEEDS[1:]:
        assert answers(begun(PYTHONHASHSEED=seed)) == expected
    assert sorted(tmp_path.rglob("*.entry")) == kept
    assert bool(kept) == (jax.__version__ in TESTED_RELEASES)
