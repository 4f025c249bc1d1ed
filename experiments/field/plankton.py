"""Plankton of West Long Lake (Ives et al. 2003): a Gompertz community with correlated process noise."""

from typing import Any

import jax.numpy as jnp
from common import present, tidy

import jaxeco as je

SIGMAS = {"large_phyto": 0.2, "small_phyto": 0.2, "daphnia": 0.4, "other_zoo": 0.4}
EFFECTS = ("B11", "B22", "B33", "B44", "B12", "B23", "B24", "B42", "C1", "C2")  # The others are 0.


def step(t: Any, n: Any, p: Any) -> Any:
    large, small, daphnia, others = jnp.log(n[:])
    logs = [
        p.B11 * large + p.B12 * small + p.C1 * p.phosphorus,
        p.B22 * small + p.B23 * daphnia + p.B24 * others + p.C2 * p.phosphorus,
        p.B33 * daphnia,
        p.B44 * others + p.B42 * small,
    ]
    return jnp.exp(jnp.array(logs))


def fit(counts: je.Counts) -> je.Fit:
    start, params = dict.fromkeys(SIGMAS, 1), dict.fromkeys(EFFECTS, 0)
    model = je.Map(step, start, params, covariates=["phosphorus"], name="plankton")
    fixed = {f"sigma_{name}": sigma for name, sigma in SIGMAS.items()}
    return je.fit(model, counts, fixed=fixed, process_noise=True, correlation=True)


def main() -> None:
    present("plankton", fit(tidy("ives_west_long_lake")))


if __name__ == "__main__":
    main()
