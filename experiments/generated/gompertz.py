"""Multivariate Gompertz communities with sparse interactions, of the size for which TMB is used."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeco as je


def step(t: Any, n: Any, p: Any) -> Any:
    return jnp.exp(p.m + p.B @ (jnp.log(n[:]) - p.m))


def model(species: int) -> je.Map:
    """With no knowledge of the truth."""
    start = {f"s{i}": 50 for i in range(species)}
    params = {"m": np.full(species, 4.0), "B": np.eye(species) / 2}
    return je.Map(step, start, params, bounds=dict.fromkeys(params, (None, None)))


def counts(species: int, censuses: int = 200) -> pd.DataFrame:
    """A species feels about two others. The process noise is 0.3, and that of the counts 0.15."""
    rng, square = np.random.default_rng(species), (species, species)
    own = rng.uniform(0.4, 0.8, species)
    is_linked = rng.random(square) < 2 / species
    interactions = is_linked * rng.normal(0, 0.2, square)
    np.fill_diagonal(interactions, own)
    logs = np.tile(means := rng.uniform(2, 6, species), (censuses, 1))
    for t in range(1, censuses):
        logs[t] += interactions @ (logs[t - 1] - means) + rng.normal(0, 0.3, species)
    seen = np.exp(logs + rng.normal(0, 0.15, logs.shape)).round(4)
    return pd.DataFrame({"time": np.arange(censuses)} | {f"s{i}": seen[:, i] for i in range(species)})


def fit(model: je.Model, counts: Any) -> tuple[float, float]:
    """With default options and standard errors. Returns the spectral radius of B, and sigma."""
    result = je.fit(model, counts, process_noise=True, pool_noise=True)
    assert result.converged and np.isfinite(list(result.std_errors.values())).all()
    return np.abs(np.linalg.eigvals(result.model.params["B"])).max(), result.estimates["sigma_pooled"]
