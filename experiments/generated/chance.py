"""The generated communities with flows, draws or environmental noise, and with an effort to manage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

import jaxeco as je
from generated.models import is_open
from generated.recipes import Shape, draw_recipe, draw_shape
from jaxeco.core.names import Named

HORIZON, STEP = 6.0, 0.25  # years: of a run, and of a map's step
KINDS = ("noise", "noise", "flows", "flows and noise", "draws", "draws and noise")
_CALENDARS = ["remainder", "floor", "cosine"]
_MOST_STATES = 4


@dataclass(frozen=True)
class Equations:
    shape: Shape
    kind: str
    is_linear: bool
    has_pulse: bool  # births come in a smooth season
    has_long_delay: bool
    is_respelled: bool = False  # the same switches in other words, and any period declared

    @property
    def is_map(self) -> bool:
        return "draws" in self.kind

    @property
    def features(self) -> list[str]:
        own = {"linear": self.is_linear, "pulse": self.has_pulse, "two delays": self.has_long_delay}
        return [self.kind, *self.shape.features, *(name for name, has in own.items() if has)]


@dataclass(frozen=True)
class Case:
    equations: Equations
    numbers: dict[str, float]
    start: np.ndarray  # in units of `size`
    size: float  # individuals
    noise: float | None


def _draw_equations(rng: np.random.Generator) -> Equations:
    while (shape := draw_shape(rng)).size > _MOST_STATES:
        pass
    kind, is_linear = str(rng.choice(KINDS)), rng.random() < 0.25
    if is_linear:
        shape = replace(shape, threshold=None, corner=None, cull=None, toxin=None)
    if "draws" in kind:
        shape = replace(shape, toxin=None)
    return Equations(
        shape, kind, is_linear, rng.random() < 0.4, shape.delay is not None and rng.random() < 0.5
    )


def case(number: int, per_equations: int) -> Case:
    """Cases in a row share their equations, but none of their numbers."""
    equations = _draw_equations(np.random.default_rng([3, number // per_equations]))
    shape, rng = equations.shape, np.random.default_rng([4, number])
    recipe = draw_recipe(shape, rng)
    numbers = dict(recipe.numbers)
    for name, most in (("starving", 2), ("turnover", 20), ("date", HORIZON - 0.6), ("tau", 1)):
        numbers |= {name: min(numbers[name], most)} if name in numbers else {}
    for i in range(len(shape.stages)):
        numbers.setdefault(f"death{i}", 0.2)
        numbers[f"birth{i}"] *= 0.3 if equations.is_linear else 1
    if equations.is_map and shape.delay is not None:
        numbers["tau"] = STEP * np.ceil(numbers["tau"] / STEP)
    numbers |= {"sharpness": 30 ** rng.random(), "h": 0.1} | (
        {"long": 4.0} if equations.has_long_delay else {}
    )
    size, noise = round(10 ** rng.uniform(1.3, 3)), rng.uniform(0.05, 0.3)
    return Case(equations, numbers, 2 * recipe.start, size, noise if "noise" in equations.kind else None)


def _hazards(
    equations: Equations, i: int, t: Array, adults: Array, toxin: Array, p: Named
) -> tuple[Array, Array]:
    """Of every stage, and of the adults alone."""
    shape, respelled = equations.shape, equations.is_respelled
    everyone, own = p[f"death{i}"] + (p.harm * toxin if i == 0 and shape.toxin is not None else 0), 0
    if i == 0:
        own += p.h + p.effort
    if i == shape.famine:
        during = jnp.abs(t - p.onset - p.duration / 2) < p.duration / 2
        everyone += p.starving * (during if respelled else (t > p.onset) & (t < p.onset + p.duration))
    if i == shape.season:
        own += jnp.where(
            is_open(_CALENDARS[_CALENDARS.index(shape.calendar) - respelled], t, p), p.harvest, 0
        )
    if i == shape.threshold:
        own += p.taking * (jnp.heaviside(adults - p.limit, 0) if respelled else adults > p.limit)
    if i == shape.corner:
        excess = adults - p.limit / 2
        own += p.crowding * ((excess + jnp.abs(excess)) / 2 if respelled else jnp.maximum(excess, 0))
    return everyone, own


def _stages(
    equations: Equations, t: Array, n: Named, past: Named | None, p: Named
) -> Iterator[tuple[Array, ...]]:
    """For each stage: the births into it, and the rates a head at which it grows on and dies."""
    shape, x = equations.shape, n[:] / p.size
    for i, (stages, last) in enumerate(zip(shape.stages, shape.adults, strict=True)):
        parents = past.tau[:][last] if i == shape.delay else n[:][last]
        if i == shape.delay and equations.has_long_delay:
            parents = 0.8 * parents + 0.2 * past.long[:][last]
        pressure = sum(p[f"effect{i}{j}"] * x[adult] for j, adult in enumerate(shape.adults))
        births = p[f"birth{i}"] * parents * (1 if equations.is_linear else jnp.exp(-pressure))
        if equations.has_pulse:
            births *= jnp.exp(p.sharpness * (jnp.cos(2 * jnp.pi * (t - 0.3)) - 1)) / i0e(p.sharpness)
        everyone, own = _hazards(equations, i, t, x[last], x[-1], p)
        for stage in range(last - stages + 1, last + 1):
            growth = None if stage == last else p[f"growth{i}"]
            yield births if stage == last - stages + 1 else None, growth, everyone + own * (stage == last)


@cache
def _function(equations: Equations, is_random: bool) -> Callable[..., list[Array]]:
    """Without chance, `tilt` adds to every rate a head, as noise does to the mean."""
    flow = je.random.flow if is_random and "flows" in equations.kind else lambda rate: rate
    poisson = je.random.poisson if is_random else lambda mean: mean
    binomial = je.random.binomial if is_random else lambda n, p: n * p

    def function(t: Array, n: Named, *past_and_p: Named) -> list[Array]:
        *past, p = past_and_p
        results, grown = [], 0
        for count, (births, growth, death) in zip(
            n[:], _stages(equations, t, n, *(past or [None]), p), strict=False
        ):
            if equations.is_map:
                arriving = grown if births is None else poisson(STEP * births)
                alive = binomial(count, jnp.exp(-STEP * death))
                grown = 0 if growth is None else binomial(alive, -jnp.expm1(-STEP * growth))
                results.append((arriving + alive - grown) * (1 if is_random else jnp.exp(p.tilt)))
            else:
                arriving = grown if births is None else flow(births)
                grown = 0 if growth is None else flow(growth * count)
                results.append(arriving - grown - flow(death * count) + (0 if is_random else p.tilt * count))
        if equations.shape.toxin is not None:
            results.append(p.turnover * (n[:][equations.shape.adults[equations.shape.toxin]] - n[:][-1]))
        return results

    return function


@cache
def _condition(place: int) -> Callable[..., Array]:
    return lambda t, n, p: n[:][place] - p.level * p.size


def build(case: Case, is_random: bool = True, size: float | None = None) -> je.Model:
    equations, shape, size = case.equations, case.equations.shape, size or case.size
    params, events = case.numbers | {"size": size, "tilt": 0}, []
    if shape.release is not None:
        name, params["released"] = f"x{shape.adults[shape.release]}", round(params["released"] * size)
        date = STEP * round(params["date"] / STEP) if equations.is_map else "date"
        events.append(je.Event(date, add={name: "released"}, multiply={name: "kept"}))
    if shape.cull is not None:
        place = shape.adults[shape.cull]
        events.append(je.Event(when=_condition(place), multiply={f"x{place}": "spared"}))
    delays = ["tau"] * (shape.delay is not None) + ["long"] * equations.has_long_delay
    options = {"events": events, "covariates": {"effort": effort(0.05, 0.05)}, "interpolation": "step"}
    if equations.is_respelled and shape.famine is None and shape.release is None:
        options["period"] = 1
    given = (
        _function(equations, is_random),
        {f"x{i}": np.ceil(x * size) for i, x in enumerate(case.start)},
        params,
    )
    if equations.is_map:
        return je.Map(*given, delays, step_length=STEP, **options)
    return je.DDE(*given, delays, **options) if delays else je.ODE(*given, **options)


def effort(first: float, second: float, change: float = HORIZON / 2) -> tuple[list[float], list[float]]:
    return [0, change, HORIZON], [first, second, second]
