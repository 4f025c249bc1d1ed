"""The five published systems as whole individuals: their risk of extinction, beside the papers' equations.

The papers give densities, so an area is chosen at which the rarest species starts with 20, 200 or 2,000. Each
species' positive terms are its births, and its negative ones its deaths. The map draws a Poisson number
around its next state. The papers give net rates in places, and the true turnover would add to the risk.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxeco as je

RAREST, RUNS = (20, 200, 2000), 1000
PerHead = Callable[..., list[tuple[Any, Any]]]  # each species' birth and death rate a head


def holling(x: Any, y: Any, z: Any, _: Any, p: Any) -> list[tuple[Any, Any]]:
    return [
        (1, p.alpha1 * x + (p.beta1 * y + p.theta1 * z) / (1 + x)),
        (p.alpha2 * x / (1 + x) + p.beta2 * z / (1 + z), p.theta2),
        (p.alpha3 * x / (1 + x) + p.beta3 * y / (1 + y), p.theta3 + p.theta4 * z),
    ]


def refuge(x: Any, y: Any, z: Any, _: Any, p: Any) -> list[tuple[Any, Any]]:
    first, second = p.a1 * (1 - p.m) / (1 + p.b1 * (1 - p.m) * x), p.a2 / (1 + p.b2 * y)
    return [
        (p.p, p.p * x / p.k + first * z),
        (p.q, p.q * y + second * z),
        (p.e1 * first * x + p.e2_ratio * p.a2 * second * y, p.d),
    ]


def intraguild(x: Any, y: Any, z: Any, _: Any, p: Any) -> list[tuple[Any, Any]]:
    return [
        (p.alpha + p.delta * y + p.rho * z, p.sigma),
        (p.beta + p.tau * z, p.kappa + p.phi * x),
        (p.gamma, p.xi + p.mu * x + p.epsilon * y),
    ]


def delayed(x: Any, y: Any, z: Any, past: Any, p: Any) -> list[tuple[Any, Any]]:
    (x1, _, _), (x2, y2, _) = past
    now, first, second = (p.alpha / (1 + p.alpha * p.Th * prey) for prey in (x, x1, x2))
    return [
        (p.b, p.d1 + p.h + p.c1 * x + now * y),
        (p.e1 * first * x1, p.c2 * y + p.d2),
        (p.e2 * p.d1 * x2 + p.e3 * second * x2 * y2, p.c3 * z + p.d3),
    ]


# The system, its scenario, its births and deaths, and the time to run.
CASES = [
    ("holling_scavenger", "coexistence", holling, 500),
    ("holling_scavenger", "persistent", holling, 500),
    ("refuge_alternative_prey", "cycle", refuge, 100),
    ("refuge_alternative_prey", "focus", refuge, 100),
    ("intraguild_predation", "figure3", intraguild, 50),
    ("delayed_scavenger", "coexistence", delayed, 500),
    ("discrete_scavenger", "coexistence", None, 500),
]


def in_individuals(model: je.Model, per_head: PerHead | None, area: float) -> je.Model:
    start = {name: round(area * value) for name, value in model.initial.items()}
    if per_head is None:

        def step(t: Any, n: Any, p: Any) -> Any:
            return je.random.poisson(area * jnp.maximum(model.evaluate(t, n[:] / area), 0))

        return je.Map(step, start)

    def rates(t: Any, n: Any, *past_and_p: Any) -> list[Any]:
        past = [past_and_p[0][delay][:] / area for delay in model.delays]
        pairs = zip(n, per_head(*(n[:] / area), past, past_and_p[-1]), strict=True)
        return [
            je.random.flow(count * birth) - je.random.flow(count * death) for count, (birth, death) in pairs
        ]

    counted = (
        je.DDE(rates, start, model.params, model.delays)
        if model.delays
        else je.ODE(rates, start, model.params)
    )
    trial = jnp.array([0.7, 1.3, 2.1])
    np.testing.assert_allclose(counted.evaluate(0, area * trial) / area, model.evaluate(0, trial), rtol=1e-9)
    return counted


def main() -> None:
    print(
        "| system, scenario, time | deterministic | rarest at the start | deterministic low | risk "
        "| first to go | median time |"
    )
    print("|---" * 7 + "|")
    for name, scenario, per_head, end in CASES:
        model, times = getattr(je.models, name)(scenario), np.linspace(0, end, 501)
        verdict = {True: "permanent", False: "not permanent", None: "undecided"}[je.invasion(model).permanent]
        lowest = je.simulate(model, times).values.min()
        for rarest in RAREST:
            area = rarest / min(model.initial.values())
            counted = in_individuals(model, per_head, area)
            runs = je.simulate_batch(
                counted, times, {f"{model.species[0]}_0": np.full(RUNS, counted.initial_state[0])}
            )
            has_lost = np.logical_or.accumulate((runs.values == 0).any(2), axis=1)
            assert (runs.ok | has_lost[:, -1]).all()
            lost = np.flatnonzero(has_lost[:, -1])
            first = (runs.values[lost, has_lost[lost].argmax(1)] == 0).sum(0)
            who = model.species[first.argmax()] if lost.size else "-"
            median = np.min(times, where=has_lost.mean(0) >= 0.5, initial=np.inf)
            row = [
                f"`{name}`, {scenario}, {end}",
                verdict,
                rarest,
                f"{area * lowest:.2g}",
                f"{lost.size / RUNS:.3f}",
                who,
                f"{median:g}",
            ]
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
