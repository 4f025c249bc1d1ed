import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

MODEL, TIMES = je.models.ricker(), np.arange(20)
GRID = {"r": np.linspace(0.1, 1.9, 50), "K": np.linspace(10, 100, 20)}


def last(run):
    return {"last": run["population"][-1]}


def sweep(folder, model=MODEL, times=TIMES, values=GRID, **options):
    return je.sweep(
        model, times, values, folder, **{"grid": True, "reduce": last, "chunk_size": 50} | options
    )


@pytest.fixture(scope="module")
def expected():
    return je.simulate_batch(MODEL, TIMES, GRID, grid=True, reduce=last)["last"]


def test_a_killed_sweep_resumes_where_it_stopped(tmp_path, expected):
    code = f"""
import os, numpy as np, jaxeco as je
grid = {{"r": np.linspace(0.1, 1.9, 50), "K": np.linspace(10, 100, 20)}}
je.sweep(je.models.ricker(), np.arange(20), grid, {str(tmp_path)!r}, grid=True, chunk_size=50,
         reduce=lambda run: {{"last": run["population"][-1]}},
         progress=lambda line: line.startswith("150") and os.kill(os.getpid(), 9))
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode != 0
    with pytest.raises(je.DataError, match="resume"):
        je.load_sweep(tmp_path)
    lines = []
    result = sweep(tmp_path, progress=lines.append)
    assert lines[0].startswith("Resuming: 150 of 1,000") and len(lines) == 18
    np.testing.assert_array_equal(result["last"], expected)
    np.testing.assert_array_equal(result.inputs["K"], np.tile(GRID["K"], 50))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"times": TIMES + 1}, "times"),
        ({"values": GRID | {"K": GRID["K"] + 1}}, "values"),
        ({"model": MODEL.replace(population_0=3)}, "model"),
        ({"model": MODEL.with_spec(function=je.models.gompertz().spec.function)}, "equations"),
        ({"reduce": lambda run: {"last": run["population"].max()}}, "summary"),
        ({"process_noise": 0.1}, "settings"),
        ({"chunk_size": 10}, "chunk size"),
    ],
)
def test_a_different_sweep_is_refused(tmp_path, change, words):
    sweep(tmp_path)
    with pytest.raises(je.DataError, match=f"different sweep.*{words}"):
        sweep(tmp_path, **change)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(je.DataError, match="not a sweep"):
        sweep(tmp_path)
    assert os.listdir(tmp_path) == ["thesis.txt"]


@pytest.mark.parametrize("name", ["sweep_v1", "sweep_v2", "sweep_v3"])
def test_a_folder_of_each_version_opens_and_resumes(name, tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "saved" / name, tmp_path / "sweep", copy_function=shutil.copyfile
    )
    saved = je.load_sweep(folder)
    (folder / "chunk-000001.npz").unlink()
    again = sweep(folder, times=np.arange(2), values={"r": [0.5, 1.0, 1.5]}, chunk_size=2)
    for result in (saved, again):
        np.testing.assert_allclose(result["last"], 10 * np.exp(0.9 * np.array([0.5, 1, 1.5])))
    manifest = json.loads((folder / "sweep.json").read_text())
    (folder / "sweep.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(je.DataError, match="Upgrade"):
        je.load_sweep(folder)


not_under_wine = pytest.mark.skipif(
    sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version"),
    reason="Dask's scheduler waits for the coarse ticks of Windows' clock, which Wine's lacks",
)


@not_under_wine
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_result(tmp_path, expected, command):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        workers = client.run(os.getpid)

        def kill_one(line):
            if line.startswith("100 of"):
                os.kill(next(iter(workers.values())), getattr(signal, "SIGKILL", signal.SIGTERM))

        result = sweep(
            tmp_path / "a",
            client=client,
            progress=kill_one,
            reduce=lambda run: {"last": run["population"][-1]},
        )
        np.testing.assert_array_equal(result["last"], expected)
        assert next(iter(workers.values())) not in client.run(os.getpid).values()
        done = command(
            "sweep",
            "ricker",
            "--vary",
            "r=1,1.5",
            "--until",
            60,
            "--out",
            tmp_path / "b",
            "--scheduler",
            cluster.scheduler_address,
        )
    assert done.code == 0, done.err
    np.testing.assert_allclose(je.load_sweep(tmp_path / "b")["population_final"], 100)


def test_a_threshold_or_a_constant_in_a_branch_makes_another_sweep(tmp_path):
    def model(tax):
        return je.Map(lambda t, n, p: [n.x * jnp.where(abs(n.x - 77) < 1, tax, p.r)], {"x": 77}, {"r": 1})

    def run(tax=0.5, level=50):
        return sweep(tmp_path, model(tax), values={"r": [1, 2]}, reduce=lambda run: run["x"].min() < level)

    assert run().values.tolist() == run().values.tolist() == [True, True]
    with pytest.raises(je.DataError, match="summary"):
        run(level=5)
    with pytest.raises(je.DataError, match="equations"):
        run(tax=0.4)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["programs"], manifest["precision"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"version": 1}))
    with pytest.warns(je.JaxecoWarning, match="now give other results"):
        run(level=5)


@not_under_wine
def test_a_worker_without_float64_is_given_the_callers(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        client.run(exec, "import jaxeco, jax; jax.config.update('jax_enable_x64', False)")
        result = sweep(tmp_path, client=client, chunk_size=500, reduce=lambda run: run["population"][-1])
    np.testing.assert_allclose(result.values, expected, rtol=1e-12)
