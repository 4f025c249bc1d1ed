"""Communities that strain the theory of permanence, and their fates by SciPy from many starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType, SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxeco as je

FLOOR, STARTS, LENGTH = 1e-3, 200, 2000
Growth = Callable[[ModuleType, list, SimpleNamespace], list]


def holling(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    x, y = n
    return [p.r * (1 - x) - p.a * y / (p.h + x), p.e * p.a * x / (p.h + x) - p.d]


def ratio(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    x, y = n
    return [p.r * (1 - x) - p.a * y / (p.h * y + x), p.e * p.a * x / (p.h * y + x) - p.d]


def frequency(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    s, i = n
    return [p.r * (1 - s - i) - p.a * i / (s + i), p.a * s / (s + i) - p.d]


def allee(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    x, y = n
    return [p.r * (1 - x) * (x - p.m) - p.a * y, p.a * (x - p.d)]


def competitors(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    return [p.r * (1 - n[i] - p.a * n[i - 1] - p.b * n[i - 2]) for i in range(3)]


def ratio_chain(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    x, y, z = n
    prey, grazer = ratio(xp, [x, y], p)
    return [prey, grazer - p.b * z, p.b * y - p.m]


def rivals(xp: ModuleType, n: list, p: SimpleNamespace) -> list:
    x, y = n
    return [p.r * (1 - x - p.a * y), p.s * (1 - y - p.b * x)]


PREDATOR = {"r": (0.4, 1.5), "a": (0.3, 1.5), "h": (0.4, 1.5), "e": (0.4, 1.0), "d": (0.1, 0.5)}
RIVALS = {"r": (0.4, 1.8), "s": (0.4, 1.8), "a": (0.1, 1.3), "b": (0.1, 1.3)}


@dataclass(frozen=True, eq=False)
class Kind:
    """Rates a head, and the ranges of their parameters. The first species has any harvest, floor or cull."""

    growth: Growth
    size: int
    ranges: dict[str, tuple[float, float]]
    is_map: bool = False
    has_floor: bool = False


KINDS = {
    "Holling": Kind(holling, 2, PREDATOR),
    "three competitors": Kind(competitors, 3, {"r": (0.5, 1.5), "a": (0.2, 0.9), "b": (0.5, 1.9)}),
    "ratio": Kind(ratio, 2, PREDATOR),
    "ratio, in a chain": Kind(ratio_chain, 3, PREDATOR | {"b": (0.5, 2), "m": (0.05, 0.4)}),
    "frequency": Kind(frequency, 2, {"r": (0.3, 1.5), "a": (0.3, 1.8), "d": (0.2, 0.8)}),
    "Allee": Kind(allee, 2, {"r": (1, 3), "m": (-0.3, 0.4), "a": (0.5, 1.5), "d": (0.4, 1.1)}),
    "harvest": Kind(holling, 2, PREDATOR | {"catch": (0.005, 0.15)}),
    "floor": Kind(rivals, 2, RIVALS, is_map=True, has_floor=True),
    "culls": Kind(holling, 2, PREDATOR | {"keep": (0.4, 1.0)}),
    "culls, in a map": Kind(rivals, 2, RIVALS | {"keep": (0.3, 1.0)}, is_map=True),
}


def drawn(name: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, list(KINDS).index(name)])
    return {parameter: rng.uniform(*ends) for parameter, ends in KINDS[name].ranges.items()}


@cache
def model_of(name: str) -> je.Model:
    kind = KINDS[name]

    def function(t: float, n: list, p: SimpleNamespace) -> list:
        per_head = kind.growth(jnp, list(n), p)
        first, *others = (
            x * (jnp.exp(rate) if kind.is_map else rate) for x, rate in zip(n, per_head, strict=True)
        )
        first = first - p.catch if "catch" in kind.ranges else first
        return [jnp.maximum(first, FLOOR) if kind.has_floor else first, *others]

    events = [je.Event(t, multiply={"x": "keep"}) for t in range(1, 41) if "keep" in kind.ranges]
    return (je.Map if kind.is_map else je.ODE)(
        function, dict.fromkeys("xyz"[: kind.size], 0.3), drawn(name, 0), events=events, name=name
    )


def _logs_of_runs(kind: Kind, p: SimpleNamespace, starts: np.ndarray, length: int) -> np.ndarray:
    """(time, species, start). A harvested stock may pass 0, so it alone is not solved as a logarithm."""
    is_plain = (np.arange(kind.size) == 0)[:, None] & hasattr(p, "catch")
    cull = (np.arange(kind.size) == 0)[:, None] * np.log(getattr(p, "keep", 1))

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        state = flat.reshape(kind.size, -1)
        # Only ratios matter so far down, and those are kept as they are.
        lifted = state + np.maximum(-200 - state.max(0), 0) if not is_plain.any() else state
        n = np.where(is_plain, np.maximum(state, 0), np.exp(np.clip(lifted, -600, 30)))
        per_head = np.array(kind.growth(np, list(n), p))
        return np.where(is_plain, n * per_head - getattr(p, "catch", 0), per_head).ravel()

    state, path = np.where(is_plain, starts, np.log(starts)), []
    if kind.is_map or cull.any():
        for _ in range(length):
            if kind.is_map:
                state = state + rates(0, state).reshape(state.shape)
            else:
                state = (
                    solve_ivp(rates, (0, 1), state.ravel(), rtol=1e-6, atol=1e-7, first_step=0.5)
                    .y[:, -1]
                    .reshape(state.shape)
                )
            state = state + cull
            state[0] = np.maximum(state[0], np.log(FLOOR) if kind.has_floor else -np.inf)
            path.append(state)
    else:
        run = solve_ivp(rates, (0, length), state.ravel(), t_eval=np.arange(length), rtol=1e-6, atol=1e-7)
        path = run.y.T.reshape(length, kind.size, -1)
    with np.errstate(all="ignore"):
        return np.where(is_plain, np.log(np.maximum(path, 0)), path)


def fates(name: str, values: dict[str, float], length: int, count: int = STARTS) -> tuple[int, int]:
    """How many starts clearly lose a species, and how many clearly keep all. Half are near a boundary."""
    kind, rng = KINDS[name], np.random.default_rng(0)
    starts = rng.uniform(0.02, 1.2, (kind.size, count))
    starts[:, ::2] *= np.where(
        rng.random((kind.size, count // 2)) < 0.6, 10 ** rng.uniform(-8, -1, (kind.size, count // 2)), 1
    )
    logs = _logs_of_runs(kind, SimpleNamespace(**values), starts, length)
    _, second, _, last = np.array_split(logs, 4)
    earlier, late = second.min((0, 1)), last.min((0, 1))
    is_on_floor = kind.has_floor & (last[:, 0].max(0) < np.log(FLOOR) + 1e-9)
    is_lost = is_on_floor | (late == -np.inf) | ((late < -30) & (late < 1.2 * earlier))
    return int(is_lost.sum()), int((~is_lost & (late > earlier - 0.01) & (late > -30)).sum())


def judged(name: str, seed: int) -> dict[str, object]:
    """jaxeco's two verdicts on one community, and whether SciPy's runs refute either.

    A slow transient can pass for a settled run, so runs that seem to refute are made ten times as long.
    """
    values = drawn(name, seed)
    found = je.invasion(model_of(name).replace(**values))
    for length in (LENGTH, 10 * LENGTH):
        lost, kept = fates(name, values, length)
        by_permanence = {True: lost > 0, False: kept == STARTS, None: False}[found.permanent]
        by_persistence = {True: lost == STARTS, False: kept > 0, None: False}[found.persistent]
        if not (is_refuted := by_permanence or by_persistence):
            break
    verdicts = {"permanent": found.permanent, "persistent": found.persistent}
    return {"kind": name, "seed": seed, **verdicts, "lost": lost, "kept": kept, "refuted": is_refuted}
