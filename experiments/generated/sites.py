"""Ricker populations at many sites, each with its own capacity, and with process noise and Poisson counts."""

from typing import Any

import numpy as np
import pandas as pd

import jaxeco as je

RATE, CAPACITY, SPREAD, PROCESS = 0.4, 30, 0.6, 0.2


def counts(sites: int, years: int = 30) -> pd.DataFrame:
    rng = np.random.default_rng(sites)
    capacities = CAPACITY * np.exp(rng.normal(0, SPREAD, sites))
    abundance, seen = capacities * np.exp(rng.normal(0, PROCESS, sites)), []
    for _ in range(years):
        seen.append(rng.poisson(abundance))
        abundance = abundance * np.exp(RATE * (1 - abundance / capacities) + rng.normal(0, PROCESS, sites))
    index = pd.MultiIndex.from_product([[f"g{i:04}" for i in range(sites)], 1990 + np.arange(years)])
    return pd.DataFrame({"birds": np.ravel(seen, "F")}, index).rename_axis(["site", "year"]).reset_index()


def fit(data: Any, **options: Any) -> je.Fit:
    """With no guess. A site's first state scatters around its capacity as any later one would."""
    return je.fit(
        "ricker",
        data,
        observe={"population": "birds"},
        noise="poisson",
        process_noise=True,
        hierarchical=["K"],
        fixed={"population_0": "K"},
        initial_sd="process_population",
        **options,
    )
