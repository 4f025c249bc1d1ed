"""What a likelihood's gradient costs with about 300 unknowns, and how that grows with the study."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import fastest, row

import jaxeco as je

SPECIES, CENSUSES, SERIES = 16, 100, 3


def growth(state: Any, p: Any) -> Any:
    return p.r + p.A @ state


def studies() -> dict[str, tuple[je.Model, dict[str, Any]]]:
    """Competing species, whose interactions are all free."""
    rng, times = np.random.default_rng(0), np.arange(10 * CENSUSES + 1.0)
    start = {f"s{i}": value for i, value in enumerate(rng.uniform(0.2, 1.5, SPECIES))}
    params = {
        "r": rng.uniform(0.8, 1.2, SPECIES),
        "A": rng.normal(0, 0.05, (SPECIES, SPECIES)) - np.eye(SPECIES),
    }
    ricker = je.Map(lambda t, n, p: n[:] * jnp.exp(growth(n[:], p)), start, params)
    rain = {"rain": (times, rng.standard_normal(times.size))}
    forced = je.ODE(lambda t, n, p: n[:] * (growth(n[:], p) + p.rain / 4), start, params, covariates=rain)
    delayed = je.DDE(
        lambda t, n, past, p: n[:] * growth(past.tau[:], p), start, params | {"tau": 1.1}, ["tau"]
    )
    return {
        "a map": (ricker, {}),
        "an ODE with a covariate": (forced, {}),
        "a delay equation": (delayed, {}),
        "the Gaussian filter": (ricker, {"process_noise": True}),
    }


def costs(model: je.Model, options: dict[str, Any], censuses: int, series: int) -> tuple[float, float, int]:
    """Seconds for a value and for a gradient, and the bytes that the gradient works in."""
    counts = je.simulate_counts(model, np.arange(censuses), series=series)
    likelihood = je.Likelihood(model, counts, shared=[f"{name}_0" for name in model.species], **options)
    given = dict(zip(model.names, model.vector, strict=True))
    vector = np.array([given.get(name, 0.1) for name in likelihood.names])

    def value(vector: Any) -> Any:
        return likelihood(dict(zip(likelihood.names, vector, strict=True)))

    programs = [jax.jit(function).lower(vector).compile() for function in (value, jax.grad(value))]
    assert np.isfinite(programs[1](vector)).all()
    seconds = fastest(*(lambda own=own: own(vector).block_until_ready() for own in programs), repeats=15)
    return *seconds, programs[1].memory_analysis().temp_size_in_bytes


if __name__ == "__main__":
    for name, study in studies().items():
        value, *gradient = costs(*study, CENSUSES, SERIES)
        sizes = ((10 * CENSUSES, SERIES), (CENSUSES, 10 * SERIES))
        longer, more = (np.divide(costs(*study, *size)[1:], gradient) for size in sizes)
        row(
            f"a gradient of {name}",
            f"{gradient[0] / value:.1f} values",
            f"{1e3 * gradient[0]:.1f} ms. Ten times the censuses take {longer[0]:.1f} times as long and "
            f"{longer[1]:.1f} times the memory; ten times the series, {more[0]:.1f} and {more[1]:.1f}",
        )
