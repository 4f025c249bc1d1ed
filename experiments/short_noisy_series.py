"""Coverage of intervals and bands in short series with process noise, and the share that warns of it."""

import warnings

import numpy as np
import pandas as pd

import jaxeco as je

MODEL = je.models.ricker().replace(r=0.5, population_0=20)
TRUTH = {"r": 0.5, "K": 100, "sigma_population": 0.1, "process_population": 0.15}
COUNTED, AHEAD = 20, [20, 25]


def trial(seed: int) -> dict[str, bool]:
    states = je.simulate(
        MODEL, np.arange(AHEAD[-1] + 1), process_noise=TRUTH["process_population"], seed=seed
    )["population"]
    counts = states[:COUNTED] * np.random.default_rng(seed).lognormal(0, TRUTH["sigma_population"], COUNTED)
    fit = je.fit(
        MODEL,
        pd.DataFrame({"time": range(COUNTED), "population": counts}),
        process_noise=True,
        noise="lognormal",
    )
    intervals, (low, _, high) = fit.intervals(), fit.predict(AHEAD, draws=500).band("population")
    found = {name: intervals[name][0] <= value <= intervals[name][1] for name, value in TRUTH.items()}
    found |= {f"band at {t}": low[i] <= states[t] <= high[i] for i, t in enumerate(AHEAD)}
    return found | {"warns": any(one.code == "few_counts" for one in fit.diagnostics)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxecoWarning)
    found = pd.DataFrame(map(trial, range(100)))
    print(pd.DataFrame({"all": found.mean(), "the others": found[~found["warns"]].mean()}).round(2))
