"""Recover known parameters from the synthetic counts, and judge stability on both sides of a Hopf point.

Each start is off by a factor of 2, alternately up and down. The script fails if a target is missed.
"""

import sys
from typing import Any

import numpy as np
from synthetic_data import DESIGNS, SIGMA

import jaxeco as je


def request(name: str) -> tuple[Any, dict[str, Any]]:
    design = DESIGNS[name]
    truth = getattr(je.models, name)(design.scenario)
    guess = truth.replace(
        **{key: truth.params[key] * 2.0 ** (-1) ** i for i, key in enumerate(design.identifiable)}
    )
    return truth, {"model": guess, "fixed": [key for key in truth.params if key not in design.identifiable]}


def judge(title: str, truth: Any, estimates: dict[str, float], errors: dict[str, float]) -> bool:
    scores = {
        key: (estimates[key] - truth.params[key]) / errors[key] for key in truth.params if key in estimates
    }
    print(
        f"{title}: " + ", ".join(f"{key} {estimates[key]:.4g} ({z:+.1f} se)" for key, z in scores.items()),
        flush=True,
    )
    return all(abs(z) < 3 for z in scores.values())


def main() -> bool:
    passed = []
    for name in DESIGNS:
        truth, arguments = request(name)
        fit = je.fit(data=f"synthetic_{name}", **arguments)
        passed.append(judge(name, truth, fit.estimates, fit.std_errors) and fit.converged)
    truth, arguments = request("delayed_scavenger")
    post = je.sample(data="synthetic_delayed_scavenger", warmup=400, draws=500, **arguments)
    spreads = {key: values.std() for key, values in post.draws.items()}
    passed.append(judge("delayed_scavenger, sampled", truth, post.estimates, spreads))
    for delay, (low, high) in {1.5: (0.9, 1), 2.1: (0, 0.1)}.items():
        counts = je.simulate_counts(truth.replace(tau1=delay), np.arange(61.0), sigma=SIGMA)
        post = je.sample(data=counts, warmup=400, draws=500, **arguments)
        outlook = post.stability()
        print(f"tau1 = {delay}: {outlook.verdict}\n{post.tipping_point('tau1', (0.5, 4))}", flush=True)
        passed.append(low <= outlook.stable <= high)
    return all(passed)


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
