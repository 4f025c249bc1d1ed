"""Synthetic field studies, with the true values of what each is after."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxeco as je


class Study(NamedTuple):
    model: je.Model
    design: pd.DataFrame
    sigma: float
    options: dict[str, Any]
    formulas: dict[str, str]
    truths: dict[str, float]

    def fit(self, seed: int) -> je.Fit:
        """From a guess that is off by up to a factor of 2."""
        counts = je.simulate_counts(self.model, self.design, sigma=self.sigma, seed=seed, **self.options)
        rng, fixed = np.random.default_rng(seed), self.options.get("fixed", ())
        free = {name: value for name, value in self.model.params.items() if name not in fixed}
        guess = self.model.replace(**{name: value * 2 ** rng.uniform(-1, 1) for name, value in free.items()})
        return je.fit(guess, counts, starts=8, seed=seed, **self.options)


def _stock() -> Study:
    years, catches = np.arange(30), np.repeat([20.0, 40, 35, 20, 12, 18], 5)
    model = je.Map(
        lambda t, n, p: [n.B + p.r * n.B * (1 - n.B / p.K) - p.catch],
        {"B": "K"},
        {"r": 0.35, "K": 300, "q": 0.2},
        covariates=["catch"],
    )
    last = je.simulate(model.replace(catch=(years, catches)), years)["B"][-1]
    return Study(
        model,
        pd.DataFrame({"year": years, "catch": catches}),
        0.15,
        {"observe": {"cpue": je.Observed(of="q * B")}},
        {"msy": "r * K / 4", "depletion": "B / K"},
        {"msy": 0.35 * 300 / 4, "depletion": last / 300},
    )


def _trials() -> Study:
    eaten = je.Observed(of="offered - prey", noise="beta_binomial", trials="offered")
    return Study(
        je.ODE(
            lambda t, n, p: [-je.responses.holling_ii(n.prey, p.a, p.h)], {"prey": 10}, {"a": 1.5, "h": 0.02}
        ),
        pd.DataFrame({"trial": np.arange(36), "time": 1, "offered": np.repeat([5, 10, 20, 40, 80, 160], 6)}),
        0.2,
        {"observe": {"eaten": eaten}, "fixed": {"prey_0": "offered"}, "start": 0},
        {"most": "1 / h", "half_saturation": "1 / (a * h)"},
        {"most": 50, "half_saturation": 100 / 3},
    )


def _epidemic() -> Study:
    def rates(t: Any, n: Any, p: Any) -> list[Any]:
        infection = je.record("infection", p.beta * n.S * n.I / 20_000)
        return [-infection, infection - p.gamma * n.I]

    cases = je.Observed(of="infection", per_interval=True, noise="negative_binomial", detection=0.4)
    return Study(
        je.ODE(rates, {"S": 20_000, "I": 5}, {"beta": 2.0, "gamma": 1.0}),
        pd.DataFrame({"week": np.arange(1, 19)}),
        0.2,
        {"observe": {"cases": cases}, "fixed": ["S_0"], "start": 0},
        {"R0": "beta / gamma", "early_growth": "beta - gamma"},
        {"R0": 2, "early_growth": 1},
    )


STUDIES = {"a stock": _stock(), "feeding trials": _trials(), "an epidemic": _epidemic()}
