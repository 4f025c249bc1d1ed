"""Studies with treatments and groups. Exponential growth with lognormal counts is a linear mixed model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, stats

import jaxeco as je


def step(t: Any, n: Any, p: Any) -> dict[str, Any]:
    return {"x": n.x * jnp.exp(p.r)}


GROWTH = je.Map(step, {"x": 20}, {"r": 0.05}, bounds={"r": (None, None)}, name="growth")


def jars(count: int, seed: int, spread: float = 0.05, days: int = 8) -> pd.DataFrame:
    """Each has a temperature, a food and a shelf. A degree adds 0.01 to r, and rich food 0.1."""
    rng, numbers = np.random.default_rng(seed), np.arange(count)
    units = pd.DataFrame(
        {
            "jar": [f"j{i:02}" for i in numbers],
            "temp": 10.0 + 5 * (numbers // 2 % 4),
            "food": np.where(numbers % 2, "rich", "poor"),
            "shelf": [f"s{i // 3}" for i in numbers],
        }
    )
    rates = 0.01 * units.temp + 0.1 * (units.food == "rich") + rng.normal(0, spread, count)
    frame = units.assign(rate=rates, start=rng.normal(3, 0.3, count)).merge(
        pd.DataFrame({"day": range(days)}), "cross"
    )
    logs = frame.pop("start") + frame.pop("rate") * frame.day + rng.normal(0, 0.2, len(frame))
    return frame.assign(x=np.exp(logs))


OF_CULTURES = {"r:temp": 0.06, "r_sd_jar": 0.15, "K": 200}


def cultures(count: int, seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """Poisson counts of logistic growth at four temperatures, and each jar's true rate."""
    rng, (slope, spread, capacity) = np.random.default_rng(seed), OF_CULTURES.values()
    units = pd.DataFrame(
        {"jar": [f"j{i:02}" for i in range(count)], "temp": 10.0 + 5 * (np.arange(count) % 4)}
    )
    units["rate"] = 0.2 * np.exp(slope * units.temp + rng.normal(0, spread, count))
    frame = units.merge(pd.DataFrame({"day": range(0, 15, 2)}), "cross")
    means = capacity / (1 + (capacity / 5 - 1) * np.exp(-frame.pop("rate") * frame.day))
    return frame.assign(population=rng.poisson(means)), dict(zip(units.jar, units.rate, strict=True))


def surveys(sites: int, years: int, seed: int) -> pd.DataFrame:
    """Sites differ in their level and their rate, and share each year's rate. A fifth of rows are lost."""
    rng = np.random.default_rng(seed)
    rates = 0.03 + rng.normal(0, 0.04, (sites, 1)) + rng.normal(0, 0.15, years)
    logs = rng.normal(3, 0.5, (sites, 1)) + np.cumsum(rates, axis=1) - rates + rng.normal(0, 0.2, rates.shape)
    index = pd.MultiIndex.from_product([[f"s{i:02}" for i in range(sites)], 2000 + np.arange(years)])
    frame = pd.DataFrame({"x": np.exp(logs).ravel()}, index).rename_axis(["site", "year"]).reset_index()
    return frame[(frame.year == 2000) | (rng.random(len(frame)) > 0.2)].reset_index(drop=True)


def visits(sites: int, years: int, seed: int) -> pd.DataFrame:
    """Poisson counts with a trend, at sites of different sizes. Birds are easier to see in some years."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(2, 0.7, (sites, 1)) - 0.03 * np.arange(years) + rng.normal(0, 0.3, years)
    index = pd.MultiIndex.from_product([[f"s{i:03}" for i in range(sites)], 2000 + np.arange(years)])
    frame = pd.DataFrame({"x": rng.poisson(np.exp(logs)).ravel()}, index).rename_axis(["site", "year"])
    return frame[rng.random(len(frame)) > 0.2].reset_index()


def fit_visits(frame: pd.DataFrame) -> je.Fit:
    """That is a Poisson mixed model with crossed groups."""
    return je.fit(
        je.Map(step, {"x": 20}, {"r": 0.05, "q": 1}, bounds={"r": (None, None)}),
        frame,
        observe={"x": je.Observed(of="q * x", noise="poisson")},
        effects={"x_0": "(1 | site)", "q": "(1 | year)"},
        fixed=["q"],
        start=2000,
    )


def two_visits(mean: float, spread: float, seed: int, sites: int = 400) -> pd.DataFrame:
    """Poisson counts around a lognormal mean for each site."""
    rng = np.random.default_rng(seed)
    means = mean * np.exp(rng.normal(0, spread, sites)).repeat(2)
    return pd.DataFrame({"site": np.arange(sites).repeat(2), "year": [0, 1] * sites, "x": rng.poisson(means)})


def indicators(labels: Sequence[object]) -> np.ndarray:
    return pd.get_dummies(pd.Series(labels)).to_numpy(float)


def marginal_fit(counts: Any, fixed: np.ndarray, random: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The maximum of the normal likelihood, by SciPy. `random` has the Z of each independent effect."""
    logs = np.log(np.asarray(counts, float))

    def given(sizes: np.ndarray) -> dict[str, Any]:
        covariance = sizes[0] ** 2 * np.eye(logs.size)
        for size, matrix in zip(sizes[1:], random.values(), strict=True):
            covariance += size**2 * matrix @ matrix.T
        weighted = np.linalg.solve(covariance, fixed)
        beta = np.linalg.solve(fixed.T @ weighted, weighted.T @ logs)
        log = stats.multivariate_normal(fixed @ beta, covariance).logpdf(logs) - logs.sum()
        spreads = dict(zip(["sigma_x", *random], np.abs(sizes), strict=True))
        return {
            "log": log,
            "beta": beta,
            "errors": np.sqrt(np.diag(np.linalg.inv(fixed.T @ weighted))),
            "spreads": spreads,
            "covariance": covariance,
        }

    first = np.full(1 + len(random), 0.15)
    best = optimize.minimize(
        lambda sizes: -given(sizes)["log"],
        first,
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-8},
    )
    return given(best.x)
