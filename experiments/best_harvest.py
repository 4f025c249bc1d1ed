"""The best harvest of `delayed_scavenger` under a posterior, and its risk on 10,000 fresh draws.

The check shares nothing with `optimise` but the solver: it samples the posterior again with another seed, and
forecasts each draw from the first census with `predict`.
"""

import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxeco as je

UNKNOWN = ("b", "c1", "e1", "d2", "d3", "tau1")
KEEP = {"prey": 0.02, "predator": 0.05, "scavenger": 0.05}
TIMES = np.linspace(60, 160, 201)


def main() -> None:
    model = je.models.delayed_scavenger("coexistence")
    options = {"fixed": [name for name in model.params if name not in UNKNOWN], "progress": False}
    posterior, began = je.sample(model, "synthetic_delayed_scavenger", **options), time.perf_counter()
    policy = je.optimise(
        posterior,
        TIMES,
        {"h": (0, 2)},
        lambda run, p: jnp.trapezoid(p.h * run["prey"], run.times) / 100,
        keep=KEEP,
    )
    print(posterior, policy, f"optimise took {time.perf_counter() - began:.0f} s", sep="\n\n")
    policy.plot(Path(__file__).parent / "output" / "best_harvest.png")

    own = posterior.predict(np.linspace(60, 160, 1001), change=policy.values, draws=4000)
    print("On the first posterior's own draws:", own.risk(KEEP), sep="\n")
    again = je.sample(model, "synthetic_delayed_scavenger", draws=2500, seed=1, **options)
    forecast = again.predict(np.linspace(60, 160, 1001), change=policy.values, draws=10_000, seed=1)
    earned = np.trapezoid(policy.values["h"] * forecast["prey"], forecast.times).mean() / 100
    print(f"On 10,000 fresh draws the yield is {earned:.5g}.", forecast.risk(KEEP), sep="\n")


if __name__ == "__main__":
    main()
