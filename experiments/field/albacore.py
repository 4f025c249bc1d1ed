"""South Atlantic albacore under three quotas, by Meyer and Millar's (1999) surplus-production model."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from common import present, tidy

import jaxeco as je


def step(t: Any, n: Any, p: Any) -> dict[str, Any]:
    """The stock is a share of K. Nothing keeps it above 0."""
    return {"stock": n.stock + p.r * n.stock * (1 - n.stock) - p.catch / p.K}


def root_of_inverse_gamma(shape: float, scale: float) -> dist.Distribution:
    """Their priors are on variances."""
    return dist.TransformedDistribution(dist.InverseGamma(shape, scale), dist.transforms.PowerTransform(0.5))


def posterior(counts: je.Counts, **options: Any) -> Any:
    model = je.Map(step, {"stock": 1}, {"r": 0.3, "K": 250, "q": 0.25}, covariates=["catch"], name="albacore")
    priors = {
        "r": dist.LogNormal(-1.38, 0.510),
        "K": dist.LogNormal(5.0429, 0.5157),
        "q": dist.LogUniform(0.001, 10),
        "stock_0": dist.LogNormal(0, 0.001),  # It starts at K, give or take one year's noise.
        "process_stock": root_of_inverse_gamma(3.785518, 0.010223),
        "sigma_cpue": root_of_inverse_gamma(1.708603, 0.008613854),
    }
    observe = {"cpue": je.Observed(of="q * K * stock")}
    return je.sample(model, counts, observe=observe, process_noise=True, priors=priors, **options)


def projection(result: Any, quota: float) -> tuple[float, float, float]:
    """The median stock in 1989 and in 2010, and the risk of falling under 0.2 in between."""
    ahead = result.predict(until=2010, covariates={"catch": quota}, draws=4000)
    medians = ahead.band("stock")[1]
    return medians[np.searchsorted(ahead.times, 1989)], medians[-1], ahead.risk(0.2).probability["stock"][-1]


def main() -> None:
    result = posterior(tidy("albacore"))
    present("albacore", result, **{"a quota of 20": result.predict(until=2010, covariates={"catch": 20})})
    for quota in (15, 20, 25):
        print(
            "Quota {}: stock {:.3f} in 1989 and {:.2f} in 2010; risk {:.2f}".format(
                quota, *projection(result, quota)
            )
        )


if __name__ == "__main__":
    main()
