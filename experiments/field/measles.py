"""Measles in Consett in 1948: weekly cases under an SIR model, as an ODE and in daily binomial steps."""

from typing import Any

import jax.numpy as jnp
from common import present, tidy

import jaxeco as je

PEOPLE, RECOVERY = 38_000, 2
CASES = {
    "cases": je.Observed(of="recovery", per_interval=True, noise="negative_binomial", detection="estimate")
}


def rates(t: Any, n: Any, p: Any) -> dict[str, Any]:
    infection = p.beta * n.S * n.I / PEOPLE
    return {"S": -infection, "I": infection - je.record("recovery", RECOVERY * n.I)}


def fit(cases: je.Counts, beta: float = 12.0) -> je.Fit:
    """The default value is wrong by a factor of about 3."""
    model = je.ODE(rates, {"S": 0.5885 * PEOPLE, "I": 1}, {"beta": beta}, name="measles")
    return je.fit(model, cases, observe=CASES, fixed=["S_0", "I_0"], start=0)


def day(t: Any, n: Any, p: Any) -> dict[str, Any]:
    infected = je.random.binomial(n.S, -jnp.expm1(-p.beta * n.I / PEOPLE / 7))
    recovered = je.record("recovery", je.random.binomial(n.I, -jnp.expm1(-RECOVERY / 7)))
    return {"S": n.S - infected, "I": n.I + infected - recovered}


def by_particles(cases: je.Counts) -> Any:
    """The log-likelihood at the values that King and Ionides' course on pomp gives."""
    model = je.Map(day, {"S": round(0.58846 * PEOPLE), "I": 1}, {"beta": 3.788}, step_length=1 / 7)
    likelihood = je.Likelihood(model, cases, observe=CASES, fixed=["S_0", "I_0"], start=0)
    return likelihood(detection_cases=0.05785, sigma_cases=10**-0.5)


def main() -> None:
    present("measles", fit(tidy("consett_measles")))
    print(f"By particles: {by_particles(tidy('consett_measles'))!r}")


if __name__ == "__main__":
    main()
