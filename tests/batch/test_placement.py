"""Where work runs. CPU devices stand in for GPUs, so this shows the placement and nothing of a real card."""

import json
import os
import platform
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco.cli import benchmark
from jaxeco.compiling import keys
from jaxeco.core.program import placement

GPUS, CPU = [0, 1], [2]


@pytest.mark.slow
def test_only_wide_work_goes_to_a_gpu_and_a_chosen_device_is_honoured():
    settings = os.environ | {"JAXECO_CACHE_MB": "0", "JAX_NUM_CPU_DEVICES": "3"}
    settings["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    script = Path(__file__).with_name("with_stand_in_gpus.py")
    done = subprocess.run([sys.executable, script], env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert {name: devices for name, (devices, _) in found.items()} == {
        **dict.fromkeys(["one run", "analysis", "sliders", "small batch", "one series"], CPU),
        "large batch": GPUS,
        "large batch, on a chosen GPU": [1],
        "large batch, on the chosen CPU": CPU,
        "one run, on a chosen GPU": [1],
        "the user's own JAX": [0],
        **dict.fromkeys(["particles", "many series"], GPUS + CPU),
    }
    assert [answer for name, (_, answer) in found.items() if "batch" in name] == pytest.approx([0.6] * 4)
    assert found["many series"][1] == pytest.approx(0.8, abs=0.1)


def test_a_call_begins_on_the_cpu_and_leaves_the_users_device_as_it_was(monkeypatch):
    monkeypatch.setattr(placement, "_has_plugin", lambda: True)
    seen = []

    def doubling(t, n, p):
        seen.append(jax.default_device.value)
        return [2 * n.x]

    assert je.simulate(je.Map(doubling, {"x": 1}), [0, 3])["x"][-1] == 8
    assert set(seen) == {"cpu"} and jax.default_device.value is None


def test_workers_claim_only_the_memory_of_a_card_that_they_use():
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_stored_programs_outlast_a_change_of_the_hosts_name(monkeypatch):
    def key_on(host):
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        monkeypatch.setattr(platform, "node", lambda: host)
        return getattr(keys._processor, "__wrapped__", keys._processor)()

    assert key_on("home") == key_on("campus")


def test_the_benchmark_fails_a_device_that_disagrees(monkeypatch, command):
    answers = iter(np.repeat([1.0, 1.1, 5.0, 5.0], 3))
    for name in ("_batch", "_particles"):
        monkeypatch.setattr(benchmark, name, lambda: lambda: benchmark.Answer(next(answers), 0.01))
    own = benchmark.timings
    monkeypatch.setattr(benchmark, "timings", lambda devices, say: own(devices[:1] * 2, say))
    done = command("devices", "--benchmark", "--json")
    assert [row["agrees"] for row in json.loads(done.out)["benchmark"]] == [True, False, True, True]
    assert done.code == 1 and "gave other answers" in done.err


@pytest.mark.slow
def test_the_benchmark_times_a_batch_and_a_pass_of_particles(monkeypatch, command):
    monkeypatch.setattr(benchmark, "RUNS", 100)
    monkeypatch.setattr(benchmark, "PARTICLES", 200)
    rows = json.loads(command("devices", "--benchmark", "--json").out)["benchmark"]
    assert [(row["work"], row["agrees"]) for row in rows] == [("100 runs", True), ("200 particles", True)]
