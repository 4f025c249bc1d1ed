"""Run by `test_placement.py` with three CPU devices. Devices 0 and 1 stand in for GPUs.

JAX's default is device 0, as it is a GPU where there is one, so whatever jaxeco fails to place lands there.
For each piece of work it prints the devices for which anything was compiled, and the answer.
"""

import json
import warnings

import jax
import numpy as np
from jax._src import compiler

import jaxeco as je
from jaxeco.core.program import placement

*gpus, cpu = jax.local_devices()
placement._has_plugin, placement._cpu, placement.accelerators = lambda: True, lambda: cpu, lambda: gpus
placement.WIDE, placement.cpu_cores = 50, lambda: 1
used, compile_for = set(), compiler.compile_or_get_cached


def noting(backend, computation, devices, *rest, **named):
    used.update(device.id for device in np.ravel(devices))
    return compile_for(backend, computation, devices, *rest, **named)


compiler.compile_or_get_cached = noting
warnings.simplefilter("ignore", je.JaxecoWarning)
ricker, times = je.models.ricker().replace(r=0.8, K=100), np.arange(12.0)


def batch(count, length=3):
    """The mean of log(N(1) / N(0)), which is r (1 - N(0) / K)."""
    values = je.simulate_batch(ricker, range(length), {"population_0": np.linspace(1, 49, count)}).values
    return np.log(values[:, 1] / values[:, 0]).mean()


def chosen(device, work):
    with jax.default_device(device):
        return work()


def slider():
    from jaxeco.report.explore.scene import Scene

    scene = Scene(je.models.beverton_holt(), {}, 30)
    return scene.run([one.value for one in scene.sliders])["values"][0][-1]


def particles():
    counts = je.simulate_counts(ricker, times, seed=1)
    likelihood = je.Likelihood(ricker, counts, process_noise=True, particles=200)
    return likelihood(sigma_population=0.1, process_population=0.1)


def fit(series):
    import pandas as pd

    frames = [
        je.simulate_counts(ricker, times, seed=site).to_frame().assign(site=f"s{site}")
        for site in range(series)
    ]
    return je.fit(ricker, pd.concat(frames), starts=8).estimates["r"]


WORK = {
    "one run": lambda: je.simulate(je.models.logistic(), times).values.sum(),
    "analysis": lambda: len(je.equilibria(ricker)),
    "sliders": slider,
    "small batch": lambda: batch(10),
    "large batch": lambda: batch(1000),
    "large batch, on a chosen GPU": lambda: chosen(gpus[1], lambda: batch(1000, 40)),
    "large batch, on the chosen CPU": lambda: chosen(cpu, lambda: batch(1000, 90)),
    "one run, on a chosen GPU": lambda: chosen(gpus[1], lambda: je.simulate(ricker, times).values.sum()),
    "the user's own JAX": lambda: jax.jit(lambda x: x + 7)(1.0),
    "particles": particles,
    "one series": lambda: fit(1),
    "many series": lambda: fit(8),
}
found = {}
for name, work in WORK.items():
    used.clear()
    answer = float(work())
    found[name] = sorted(used), answer
print(json.dumps(found))
