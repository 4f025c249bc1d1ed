import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco.batch import runs, workers
from jaxeco.estimation.sampler import nuts


def test_work_is_shared_over_several_devices():
    code = """
import json, jaxeco as je, jax, numpy as np
from jaxeco.batch.workers import in_threads
import threading
barrier = threading.Barrier(3)
def where(_):
    barrier.wait(60)
    return jax.jit(lambda x: x + 1)(np.ones(1)).device.id
runs = je.simulate_batch(je.models.ricker(), range(3), {"population_0": np.linspace(1, 50, 999)})
print(json.dumps([sorted(in_threads(where, range(3))), runs["population"][:, 1].tolist()]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    code = "import os; os.cpu_count = lambda: 1; vars(os).pop('sched_getaffinity', None)\n" + code
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    )
    devices, values = json.loads(done.stdout)
    model, starts = je.models.ricker(), np.linspace(1, 50, 999)
    assert devices == [0, 1, 2]
    np.testing.assert_allclose(values, starts * np.exp(model.params["r"] * (1 - starts / model.params["K"])))


@pytest.mark.parametrize(("is_wide", "dtype"), [(True, np.float64), (False, np.float32)])
def test_threads_carry_the_callers_precision(is_wide, dtype):
    with jax.enable_x64(is_wide):
        assert set(workers.in_threads(lambda _: jax.numpy.ones(1).dtype, range(4))) == {np.dtype(dtype)}


@pytest.fixture
def gpu_layout(monkeypatch):
    for module in (workers, runs, nuts):
        monkeypatch.setattr(module, "on_cpu", lambda: False)


@pytest.mark.parametrize("count", [4, 20_000, 250_000])
def test_four_gpus_each_get_a_share_of_any_batch(count, gpu_layout, monkeypatch):
    chunks = []

    def in_turn(work, starts):
        chunks.extend(starts)
        return map(work, starts)

    monkeypatch.setattr(workers, "worker_devices", lambda: list(range(4)))
    monkeypatch.setattr(workers, "in_threads", in_turn)
    starts = np.linspace(1, 50, count)
    found = je.simulate_batch(je.models.ricker(), range(2), {"population_0": starts})
    assert chunks == list(range(0, count, count // 4)) and (found["population"][:, 0] == starts).all()


@pytest.mark.slow
def test_chains_refits_and_profiles_run_side_by_side_on_one_gpu(regression, gpu_layout, monkeypatch):
    fit, line = regression
    widths, call = set(), workers.EachMember.__call__

    def noting(self, shared, block):
        widths.add(len(jax.tree.leaves(block)[0]))
        return call(self, shared, block)

    monkeypatch.setattr(workers.EachMember, "__call__", noting)
    reach = stats.t.ppf(0.975, 13) * line.stderr
    np.testing.assert_allclose(
        np.log(fit.profile().intervals["growth"]), line.slope + np.array([-reach, reach]), rtol=2e-3
    )
    assert 2 in widths
    assert fit.bootstrap(60).std_errors["growth"] == pytest.approx(fit.std_errors["growth"], rel=0.3)
    assert 64 in widths
    post = je.sample(fit.model, fit.data, chains=3, warmup=300, draws=600, starts=2)
    assert np.log(post.estimates["growth"]) == pytest.approx(line.slope, abs=line.stderr / 3) and 3 in widths
