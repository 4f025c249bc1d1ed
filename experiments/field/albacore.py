"""South Atlantic albacore: a surplus-production model, and Meyer and Millar's (1999) version under quotas."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from common import present, tidy

import jaxeco as je

INDEX = {"cpue": je.Observed(of="q * B")}


def step(t: Any, n: Any, p: Any) -> dict[str, Any]:
    return {"B": n.B + p.r * n.B * (1 - n.B / p.K) - p.catch}


def stock(r: float = 1.0, K: float = 750, q: float = 0.09) -> je.Map:
    """The default values are wrong by a factor of about 3."""
    derived = {"msy": "r * K / 4", "depletion": "B / K"}
    params = {"r": r, "K": K, "q": q}
    return je.Map(step, {"B": "K"}, params, covariates=["catch"], derived=derived, name="albacore")


def root_of_inverse_gamma(shape: float, scale: float) -> dist.Distribution:
    """Their priors are on variances."""
    return dist.TransformedDistribution(dist.InverseGamma(shape, scale), dist.transforms.PowerTransform(0.5))


def posterior(counts: je.Counts, **options: Any) -> Any:
    """The stock starts at K, give or take one year's noise."""
    priors = {
        "r": dist.LogNormal(-1.38, 0.510),
        "K": dist.LogNormal(5.0429, 0.5157),
        "q": dist.LogUniform(0.001, 10),
        "process_B": root_of_inverse_gamma(3.785518, 0.010223),
        "sigma_cpue": root_of_inverse_gamma(1.708603, 0.008613854),
    }
    chance = {"process_noise": True, "initial_sd": "process_B"}
    return je.sample(stock(), counts, observe=INDEX, priors=priors, **chance, **options)


def projection(result: Any, quota: float) -> tuple[float, float, float]:
    """The median of B / K in 1989 and in 2010, and the risk of falling under 0.2 in between."""
    ahead = result.predict(until=2010, covariates={"catch": quota}, draws=4000)
    last = result.derived.estimates["depletion"][-1]
    later = np.median(ahead["B"][:, -1]) / result.estimates["K"]
    return last, later, ahead.risk({"B / K": 0.2}).probability["B / K"][-1]


def main() -> None:
    present("albacore", je.fit(stock(), tidy("albacore"), observe=INDEX))
    result = posterior(tidy("albacore"))
    quota = result.predict(until=2010, covariates={"catch": 20})
    present("albacore with process noise", result, **{"a quota of 20": quota})
    for quota in (15, 20, 25):
        line = "Quota {}: B / K is {:.3f} in 1989 and {:.2f} in 2010; risk {:.2f}"
        print(line.format(quota, *projection(result, quota)))


if __name__ == "__main__":
    main()
