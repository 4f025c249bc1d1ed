import gc
import os
import shutil
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxeco
from jaxeco.cli.app import main
from jaxeco.compiling import jit

_QUICK = " --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("JAXECO_CACHE", str(Path(__file__).parents[1] / ".jax_cache"))
# JAX's own cache lets the workers share the tests' small programs too.
jax.config.update("jax_compilation_cache_dir", os.environ["JAXECO_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_configure(config):
    """Compiling is most of the quick tests' time, and JAX 0.10 can be told to do it quickly rather than well.

    Any run that includes the slow tests compiles as a user's does.
    """
    if config.option.markexpr == "not slow" and metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "").replace(_QUICK, "") + _QUICK
        jit.FOR_PARTICLES |= {
            "xla_backend_optimization_level": 2
        }  # Particles run for longer than they compile.


def make_room():
    """Linux lets a process map 65,530 pieces of memory, and every compiled program takes some."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jit._executable.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_module():
    make_room()


@pytest.fixture(autouse=True)
def room_for_a_slow_test(request):
    if request.node.get_closest_marker("slow"):
        make_room()


@pytest.fixture(scope="session")
def field_data():
    folder = os.environ.get("JAXECO_FIELD_DATA")
    if not folder:
        pytest.skip("JAXECO_FIELD_DATA is not set; the field data are not part of this project")
    return Path(folder)


@pytest.fixture
def command(capsys):
    """Run the command line in this process; the answer has .code, .out and .err."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=printed.out, err=printed.err)

    return run


@pytest.fixture
def compilations():
    """A list that grows by one each time JAX lowers a function for compiling."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def lynx_hare():
    """The arguments of the lynx-hare fit."""
    observe = {"prey": "hare", "predator": "lynx"}
    return {
        "model": jaxeco.models.lotka_volterra(),
        "data": jaxeco.datasets.load("lynx_hare"),
        "observe": observe,
    }


@pytest.fixture(scope="session")
def lynx_hare_fit(lynx_hare):
    with pytest.warns(jaxeco.JaxecoWarning, match="autocorrelated"):
        return jaxeco.fit(**lynx_hare)


@pytest.fixture(scope="session")
def logistic_map():
    return jaxeco.Map(lambda t, n, p: [p.r * n.x * (1 - n.x)], {"x": 0.3}, {"r": 4})


@pytest.fixture(scope="session")
def geometric():
    return jaxeco.Map(lambda t, n, p: {"x": p.growth * n.x}, {"x": 5}, {"growth": 1.1})


@pytest.fixture(scope="session")
def regression(geometric):
    """On the log scale this fit is a linear regression, so all its answers are known."""
    counts = jaxeco.simulate_counts(geometric, np.arange(15.0), sigma=0.2, seed=1)
    return jaxeco.fit(geometric, counts), stats.linregress(counts.times, np.log(counts["x"]))


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)
