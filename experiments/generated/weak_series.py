"""Short series that say little: early growth, a stock fished one way, and a few counts of a cycle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxeco as je


class Design(NamedTuple):
    truth: je.Model
    times: np.ndarray
    sigma: float
    ahead: list[float]  # the times of the forecasts
    options: dict[str, object]


def schaefer(t: float, n: object, p: object) -> list:
    return [jnp.maximum(n.stock + p.r * n.stock * (1 - n.stock / p.K) - p.catch, 1e-3)]


CATCHES = (np.arange(21.0), np.append(np.linspace(12, 26, 15), np.full(6, 10)))
DESIGNS = {
    "early growth": Design(
        je.models.logistic().replace(r=0.3, K=400, population_0=10), np.arange(10.0), 0.1, [11, 15], {}
    ),
    "fished one way": Design(
        je.Map(schaefer, {"stock": 250}, {"r": 0.3, "K": 250}, covariates={"catch": CATCHES}),
        np.arange(15.0),
        0.1,
        [16, 19],
        {},
    ),
    "part of a cycle": Design(
        je.models.lotka_volterra(), 1.5 * np.arange(7.0), 0.15, [11, 14], {"pool_noise": True}
    ),
}


def trial(name: str, seed: int) -> dict[str, bool]:
    """Whether each interval and band of a fit holds the truth, and whether it says not to rely on them."""
    truth, times, sigma, ahead, options = DESIGNS[name]
    rng = np.random.default_rng(seed)
    guess = truth.replace(**{key: value * 2 ** rng.uniform(-0.5, 1) for key, value in truth.params.items()})
    fit = je.fit(
        guess,
        je.simulate_counts(truth, times, sigma=sigma, seed=seed),
        noise="lognormal",
        seed=seed,
        **options,
    )
    exact = dict(zip(truth.names, truth.vector, strict=True))
    found = {key: low <= exact.get(key, sigma) <= high for key, (low, high) in fit.intervals().items()}
    future, forecast = je.simulate(truth, [times[0], *ahead]), fit.predict(ahead, seed=seed)
    for species in truth.species:
        low, _, high = forecast.band(species)
        states = future[species][1:]
        found |= {
            f"band of {species} at {t}": bool(holds)
            for t, holds in zip(ahead, (low <= states) & (states <= high), strict=True)
        }
    return found | {"says so": bool(fit.uncertainty.diagnostics or not fit.converged)}
