"""A type II functional response with depletion, from the feeding trials of Sentis et al. (2017)."""

from typing import Any

from common import present, tidy

import jaxeco as je


def rates(t: Any, n: Any, p: Any) -> dict[str, Any]:
    return {"prey": -p.a * n.prey / (1 + p.a * p.h * n.prey)}


def fit(trials: je.Counts, a: float = 0.64, h: float = 0.03) -> je.Fit:
    """The default values are wrong by a factor of about 3."""
    model = je.ODE(rates, {"prey": 10}, {"a": a, "h": h}, name="feeding")
    eaten = je.Observed(of="offered - prey", noise="binomial", trials="offered")
    return je.fit(model, trials, observe={"eaten": eaten}, fixed={"prey_0": "offered"}, start=0)


def main() -> None:
    present("feeding trials", fit(tidy("sentis_feeding_trials")))


if __name__ == "__main__":
    main()
