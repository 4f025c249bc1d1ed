"""The lynx-hare posterior, 4 chains of 1,000 + 1,000, against Stan: the least bulk ESS a second.

Both have a tolerance of 1e-6. Stan uses Cash-Karp on the natural scale, which of its two explicit solvers on
either scale is the most accurate. It starts at the mode, with the diagonal metric that PyStan offers; jaxeco
has to find the mode itself.
"""

import os
import subprocess
import sys
from functools import partial

import numpy as np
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


def stan_rate() -> tuple[float, float]:
    import stan
    from arviz_stats.base import array_stats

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
    model = stan.build(STAN, data=data)  # Without a seed, PyStan cannot answer from its cache of fits.
    seconds, fit = once(
        partial(model.sample, num_chains=4, num_warmup=1000, num_samples=1000, init=[mode] * 4)
    )
    draws = np.concatenate([fit[name] for name in mode]).reshape(8, 1000, 4).swapaxes(1, 2)
    return array_stats.ess(draws).min() / seconds, seconds


def main() -> None:
    import arviz_stats.base  # noqa: F401  (Imports are not timed, for either side.)
    import numpyro  # noqa: F401

    assert callable(je.sample)
    cold = once(partial(ours, 0))
    warm = once(partial(ours, 1))
    stan = subprocess.run(
        [os.environ.get("STAN_PYTHON", sys.executable), __file__, "stan"], capture_output=True, text=True
    )
    if stan.returncode:
        sys.exit(f"{stan.stderr[-500:]}\nStan failed. Set STAN_PYTHON to a Python in which it works.")
    theirs, their_seconds = map(float, stan.stdout.split()[-2:])
    for name, (seconds, ess) in (("our compile counted", cold), ("once compiled", warm)):
        detail = (
            f"{ess / seconds:.0f} ESS/s in {seconds:.1f} s, against {theirs:.0f} in {their_seconds:.1f} s"
        )
        row(
            f"lynx-hare posterior against Stan, {name}", f"{ess / seconds / theirs:.1f} times as fast", detail
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["stan"]:
        print(*stan_rate())
    else:
        main()
