"""Random models on patches, each written twice: with arrays, and with a species for every element."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxeco as je

KINDS = ("ode", "switch", "delay", "map", "draws", "flows")


def twins(kind: str, seed: int) -> tuple[je.Model, je.Model]:
    """Prey on patches, with one predator over all. The two models' vectors are in the same order."""
    rng = np.random.default_rng(seed)
    labels = ["north", "south", "east", "west"][: rng.integers(2, 5)]
    count, own = len(labels), [f"prey_{label}" for label in labels]
    moves, start = rng.uniform(0, 0.08, (count, count)), rng.uniform(20, 60, count).round()
    params = {"r": rng.uniform(0.3, 0.6), "K": rng.uniform(60, 120, count), "M": moves, "a": 0.004}
    params |= {"tau": 1.0} if kind == "delay" else {}

    def local(prey: Any, crowd: Any, capacity: Any, arriving: Any, leaving: Any, hunter: Any, p: Any) -> Any:
        births, losses = p.r * prey + arriving, (p.r * crowd / capacity + p.a * hunter + leaving) * prey
        if kind == "switch":
            losses += jnp.where(prey > 0.6 * capacity, 0.05 * prey, 0)
        if kind == "draws":
            return je.random.poisson(births) + je.random.binomial(prey, jnp.exp(-losses / (prey + 1e-9)))
        if kind == "flows":
            return je.random.flow(births) - je.random.flow(losses)
        return births - losses + prey * (kind == "map")

    def hunters(total: Any, hunter: Any, p: Any) -> Any:
        return hunter * (0.2 * p.a * total - 0.1 + (kind in ("map", "draws")))

    def whole(n: Any, past: Any, p: Any) -> dict[str, Any]:
        prey = local(n.prey, past.prey, p.K, p.M @ n.prey, p.M.sum(0), n.hunter, p)
        return {"prey": prey, "hunter": hunters(n.prey.sum(), n.hunter, p)}

    def singly(n: Any, past: Any, p: Any) -> dict[str, Any]:
        found = {"hunter": hunters(sum(n[name] for name in own), n.hunter, p)}
        for i, name in enumerate(own):
            arriving = sum(p.M[i, j] * n[other] for j, other in enumerate(own))
            leaving = sum(p.M[j, i] for j in range(count))
            found[name] = local(n[name], past[name], p.K[i], arriving, leaving, n.hunter, p)
        return found

    def built(function: Any, initial: dict[str, Any], culled: list[str]) -> je.Model:
        events = [je.Event(2, multiply=dict.fromkeys(culled, 0.5))] if kind in ("ode", "map", "delay") else []
        if kind == "delay":
            return je.DDE(
                lambda t, n, past, p: function(n, past.tau, p), initial, params, ["tau"], events=events
            )
        make = je.Map if kind in ("map", "draws") else je.ODE
        return make(lambda t, n, p: function(n, n, p), initial, params, events=events)

    return (
        built(whole, {"prey": dict(zip(labels, start, strict=True)), "hunter": 8}, ["prey"]),
        built(singly, {**dict(zip(own, start, strict=True)), "hunter": 8}, own),
    )
