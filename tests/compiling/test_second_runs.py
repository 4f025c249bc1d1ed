"""A script gives the same answers in a new process, whatever the store holds and however sets are ordered."""

import subprocess
import sys

import pytest

HASH_SEEDS = ("1", "6", "2", "9", "17")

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


def test_a_prior_means_the_same_at_the_second_run(tmp_path, start):
    kept = []
    for seed in HASH_SEEDS[:2]:
        printed = start(tmp_path, ONE_PRIOR, PYTHONHASHSEED=seed).communicate()[0]
        assert float(printed) == pytest.approx(1.2056, abs=1e-4)
        kept.append(sorted(tmp_path.rglob("*.entry")))
    assert kept[0] == kept[1]
