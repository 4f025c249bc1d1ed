"""The lynx-hare posterior, 4 chains of 1,000 + 1,000, against Stan: the least bulk ESS a second.

Both have a tolerance of 1e-6. Stan uses Cash-Karp on the natural scale, which of its two explicit solvers on
either scale is the most accurate. It runs through stanli, from the mode, with the better of its diagonal and
dense metrics; jaxeco has to find the mode itself.
"""

from functools import partial

import numpy as np
import stanli
from arviz_stats.base import array_stats
from timing import once, row

import jaxeco as je

PRIORS = {
    **dict.fromkeys(("alpha", "gamma"), "normal(1, 0.5)"),
    **dict.fromkeys(("beta", "delta"), "normal(0.05, 0.05)"),
    **dict.fromkeys(("prey_0", "predator_0"), "lognormal(log(10), 1)"),
    **dict.fromkeys(("sigma_prey", "sigma_predator"), "lognormal(-1, 1)"),
}
STAN = """
functions {
  vector growth(real t, vector x, real alpha, real beta, real gamma, real delta) {
    vector[2] rates;
    rates[1] = x[1] * (alpha - beta * x[2]);
    rates[2] = x[2] * (delta * x[1] - gamma);
    return rates;
  }
}
data { array[20] real times; array[21] vector[2] logs; }
parameters { real<lower=0> alpha, beta, gamma, delta; vector<lower=0>[2] start, sigma; }
model {
  array[20] vector[2] x
    = log(ode_ckrk_tol(growth, start, 0, times, 1e-6, 1e-6, 100000, alpha, beta, gamma, delta));
  [alpha, gamma] ~ normal(1, 0.5);
  [beta, delta] ~ normal(0.05, 0.05);
  start ~ lognormal(log(10), 1);
  sigma ~ lognormal(-1, 1);
  logs[1] ~ normal(log(start), sigma);
  for (k in 1:2) logs[2:, k] ~ normal(x[:, k], sigma[k]);
}
"""


def ours(seed: int) -> float:
    observe = {"prey": "hare", "predator": "lynx"}
    post = je.sample("lotka_volterra", "lynx_hare", observe=observe, priors=PRIORS, seed=seed)
    return min(values["ess_bulk"] for values in post.summary().parameters.values())


def stan_rate(metric: str) -> tuple[float, float]:
    counts = je.datasets.load("lynx_hare")
    data = {"times": np.arange(1.0, 21), "logs": np.log(np.column_stack([counts["hare"], counts["lynx"]]))}
    mode = {
        "alpha": 0.54,
        "beta": 0.027,
        "gamma": 0.8,
        "delta": 0.024,
        "start": [34.6, 5.8],
        "sigma": [0.22, 0.22],
    }
    model = stanli.Model(stan_code=STAN, data=data, fast_math=True)
    seconds, fit = once(partial(model.sample, inits=model.unconstrain(mode), metric=metric, refresh=0))
    return min(array_stats.ess(fit.draws(name)) for name in fit.names) / seconds, seconds


def main() -> None:
    import numpyro  # noqa: F401  (Imports are not timed, for either side.)

    assert callable(je.sample)
    cold = once(partial(ours, 0))
    warm = once(partial(ours, 1))
    rates = {metric: stan_rate(metric) for metric in ("diag_e", "dense_e")}
    theirs = max(rate for rate, _ in rates.values())
    for name, (seconds, ess) in (("our compile counted", cold), ("once compiled", warm)):
        detail = f"{ess / seconds:.0f} ESS/s in {seconds:.1f} s"
        row(
            f"lynx-hare posterior against Stan, {name}", f"{ess / seconds / theirs:.1f} times as fast", detail
        )
    for metric, (rate, seconds) in rates.items():
        row(f"... Stan with the metric {metric}", f"{rate:.0f} ESS/s", f"in {seconds:.1f} s")


if __name__ == "__main__":
    main()
