"""Relations that random runs, risks, forecasts and policies must hold, none of which needs a reference.

Each check gives its miss as a share of what is allowed, so that over 1 is a failure.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxeco as je
from generated.chance import HORIZON, STEP, Case, build, case, effort
from jaxeco.batch.futures import Futures, Prospect, Setting, copies, course_of, keys_from
from jaxeco.checks.prediction import predict
from jaxeco.core.names import Named
from jaxeco.solve.chance.environment import checked_environment
from jaxeco.solve.chance.runs import Course
from jaxeco.solve.levels import checked_levels
from jaxeco.solve.outcome import failures_text
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.settings import Settings

Misses = Iterator[tuple[str, float]]

RUNS = 300
ERRORS = 4.5  # standard errors. By chance, one of 3,000 comparisons is further off in one study of 50.
_MANY, _CALM = 1e12, 1e-9  # individuals, and noise, at which chance is gone
_TIMES = np.linspace(0, HORIZON, 25)
_ENDS = np.where(_TIMES > 0, HORIZON, 0)  # as many, so that they need no other code
_DENSE = np.linspace(0, HORIZON, 1201)


class Outcome(NamedTuple):
    number: int
    features: list[str]
    complaint: str  # jaxeco's error or first warning
    misses: dict[str, float]

    @property
    def is_right(self) -> bool:
        return not self.complaint and all(miss <= 1 for miss in self.misses.values())


def _runs(
    model: je.Model, times: np.ndarray, noise: float | None, seed: int, count: int = RUNS
) -> np.ndarray:
    copies = {"x0_0": np.full(count, model.initial["x0"])}
    batch = je.simulate_batch(model, times, copies, process_noise=noise, seed=seed)
    if not batch.ok.all():
        raise je.SolveError(str(batch))
    return batch.values


def _calm(own: Case) -> tuple[je.Model, float | None]:
    return build(own, size=_MANY), own.noise and _CALM


def _plain(own: Case, size: float | None = None, **changes: object) -> tuple[np.ndarray, np.ndarray]:
    times = _TIMES if own.equations.is_map else _DENSE
    return times, je.simulate(build(own, False, size).replace(**changes), times, rtol=1e-8).values


def _off_the_plain_run(own: Case, times: np.ndarray, values: np.ndarray, **changes: object) -> float:
    """Leaps follow to 1%, and meet an event a little early or late. The solvers follow to 0.1%.

    However many individuals there are at first, a species keeps the chance of its fewest.
    """
    (dense, plain), leaps = _plain(own, _MANY, **changes), "flows" in own.equations.kind
    near = np.abs(times[:, None] - dense) < (0.011 if leaps else 1e-9)
    low, high = (np.array([end(plain[rows], axis=0) for rows in near]) for end in (np.min, np.max))
    fewest = np.minimum.accumulate(plain)[near.argmax(1)]
    chance = 0 if own.equations.kind == "noise" else ERRORS * np.sqrt(2 / (fewest + 1))
    allowed = ((0.01 if leaps else 1e-3) + chance) * (high + 1)
    return float((np.maximum(low - values, values - high) / allowed).max().clip(0))


def _apart(first: np.ndarray, second: np.ndarray) -> float:
    """In their means."""
    error = np.hypot(stats.sem(first), stats.sem(second)) + 1e-6 * np.abs(first).mean(0) + 1e-300
    return float((np.abs(first.mean(0) - second.mean(0)) / error).max() / ERRORS)


def _alike(first: np.ndarray, second: np.ndarray) -> float:
    """In the mean and the spread of each species' logarithm."""
    first, second = np.log1p(first), np.log1p(second)
    centre = np.concatenate([first, second]).mean(0)
    return max(_apart(first, second), _apart(np.abs(first - centre), np.abs(second - centre)))


def _above(risk: float, other: float, runs: int = RUNS) -> float:
    """How far one share lies above another."""
    pooled = (risk + other) / 2
    return max(risk - other, 0) / (ERRORS * np.sqrt(2 * pooled * (1 - pooled) / runs) + 1e-12)


def _kept(setting: Setting, future: Futures) -> tuple[jax.Array, Course]:
    return (course := course_of(setting, future)).run.status, course


def _futures(
    model: je.Model, times: np.ndarray, noise: float | None, level: float, seed: int, count: int = RUNS
) -> tuple[np.ndarray, np.ndarray]:
    """The states, and the risk that the total has been under the level by each time.

    This is the runner behind every forecast and risk, called directly so that one program gives both.
    """
    chance = copies((model.vector, checked_environment(model, noise, None)), count)
    futures = Futures(*chance, keys_from(np.random.default_rng(seed), count))
    levels = checked_levels(model, {" + ".join(model.species): level}, "threshold")
    course = Prospect(lasting(model, times), times, Settings(), 0.0, futures).run(_kept, levels)
    if failures := failures_text(course.run.status):
        raise je.SolveError(failures)
    is_under = np.minimum(course.margins, course.lowest)[:, : times.size, 0] < 0
    return course.run.values[:, : times.size], np.logical_or.accumulate(is_under, axis=1).mean(0)


def of_runs(own: Case, seed: int) -> Misses:
    model, (calm, little) = build(own), _calm(own)
    yield "noise to 0", _off_the_plain_run(own, _TIMES, _futures(calm, _TIMES, little, 0, seed, 1)[0][0])
    lowest = _futures(model, _TIMES, own.noise, 0, seed, 30)[0].sum(2).min(1)
    level = min(np.median(lowest), 0.9 * model.initial_state.sum()) + 1e-3
    (fine, risk), (coarse, other) = (
        _futures(model, times, own.noise, level, seed + i) for i, times in enumerate((_TIMES, _ENDS), 1)
    )
    yield "other times", _alike(fine[:, -1], coarse[:, -1])
    yield "risk at other times", max(_above(risk[-1], other[-1]), _above(other[-1], risk[-1]))
    yield "risk at least that of the times", _above(np.mean(fine.sum(2).min(1) < level), other[-1])
    sooner = _futures(model, _ENDS / 2, own.noise, 0.95 * level, seed + 3)[1]
    yield "risk with horizon and level", _above(sooner[-1], risk[risk.size // 2])
    if own.equations.is_linear:
        mean = _plain(own, tilt=(own.noise or 0) ** 2 / 2)[1][-1].sum()
        totals = np.concatenate([fine[:, -1], coarse[:, -1]]).sum(1)
        # Where few runs have anyone left, their own spread is a poor guide.
        error = max(stats.sem(totals), np.sqrt(mean / totals.size) * (own.equations.kind != "noise"))
        yield "linear mean", abs(totals.mean() - mean) / (ERRORS * error)


def of_spellings(own: Case, seed: int) -> Misses:
    other = replace(own, equations=replace(own.equations, is_respelled=True))
    calm, little = _calm(other)
    yield "noise to 0, respelled", _off_the_plain_run(own, _ENDS, _runs(calm, _ENDS, little, seed, 1)[0])
    first = _futures(build(own), _ENDS, own.noise, 0, seed)[0][:, -1]
    second = _runs(build(other), _ENDS, own.noise, seed + 1)[:, -1]
    yield "period and spelling", _alike(first, second)


def of_forecasts(own: Case, seed: int) -> Misses:
    """By particles, with the counts ending halfway."""
    (model, little), rng = _calm(own), np.random.default_rng(seed)
    (dense, plain), censuses = _plain(own, _MANY), np.arange(7) * HORIZON / 12
    expected = plain[np.searchsorted(dense, censuses - 1e-9)].sum(1)
    counts = expected * rng.lognormal(0, 0.3, censuses.size)
    fixed = dict.fromkeys([*model.params, *(f"{name}_0" for name in model.species)])
    likelihood = je.Likelihood(
        model,
        pd.DataFrame({"time": censuses, "total": counts}),
        observe={"total": je.Observed(of=" + ".join(model.species), noise="lognormal")},
        fixed=fixed | {f"process_{name}": little for name in model.species if little},
        process_noise=bool(little),
        particles=10,
    )
    exact = stats.lognorm.logpdf(counts, 0.3, scale=expected).sum()
    yield "particles as noise goes to 0", abs(likelihood(sigma_total=0.3) - exact) / 0.1

    def forecast(times: np.ndarray, change: dict[str, object]) -> np.ndarray:
        draws, stages = np.full((8, 1), 0.3), [(HORIZON / 2, change)]
        found = predict(likelihood._study, 0, draws, times, np.random.default_rng(seed), stages)
        return np.column_stack([found.states[name][0] for name in model.species])

    times = np.arange(13) * HORIZON / 12
    same, harder = (
        forecast(times, {"h": lambda h: h, "effort": 0.05}),
        forecast(times, {"h": 0.4, "effort": lambda e: 5 * e}),
    )
    yield "a scenario of no change", _off_the_plain_run(own, times, same)
    yield "a scenario as plain simulation", _off_the_plain_run(own, times, harder, effort=effort(0.05, 0.55))
    yield "the past", 2.0 * (same[:7] != harder[:7]).any()


def of_policies(own: Case, seed: int) -> Misses:
    model, times, name = build(own), np.arange(9) * STEP, f"x{own.equations.shape.adults[0]}"
    unmanaged = _futures(model, times, own.noise, 0, seed, 30)[0][..., model.species.index(name)]
    level = 0.4 * unmanaged.min(1).mean() + 1e-3

    def catch(run: je.Trajectory, p: Named) -> jnp.ndarray:
        return jnp.sum((p.effort * run[name])[:-1]) + 2 * run[name][-1]

    options = {"process_noise": own.noise, "seed": seed, "draws": 16, "fresh": 200}
    with warnings.catch_warnings():  # So few futures are chosen for speed, and may well leave a limit unmet.
        warnings.filterwarnings("ignore", "No policy|The policy met|The search ran out")
        policy = je.optimise(
            model,
            times,
            {"effort": (0, 2)},
            catch,
            schedule=2,
            keep={name: level},
            probability=0.5,
            **options,
        )
    chosen, fine = policy.values["effort"], times if own.equations.is_map else np.linspace(0, 2, 801)
    runs = _runs(model.replace(effort=effort(*chosen, 1)), fine, own.noise, seed + 1, 200)[
        ..., model.species.index(name)
    ]
    seen = runs[:, :: (fine.size - 1) // 8]
    earned = seen[:, :-1] @ np.repeat(chosen, 4) + 2 * seen[:, -1]
    yield (
        "a policy's earnings",
        abs(earned.mean() - policy.outcome)
        / (ERRORS * np.hypot(stats.sem(earned), policy.outcome_error) + 1e-9),
    )
    fallen = np.mean(runs.min(1) < level)
    # A map's own times do not show the state between an event and the step.
    is_hidden = own.equations.is_map and (model.spec.triggers or model.drivers.events)
    yield (
        "a policy's risk",
        max(
            _above(fallen, policy.risk[name], 200), 0 if is_hidden else _above(policy.risk[name], fallen, 200)
        ),
    )


def trial(number: int, per_equations: int) -> Outcome:
    """Every case has the relations of runs and risks. The dearer ones take turns, by equations."""
    own, misses = case(number, per_equations), {}
    turn, is_first = number // per_equations % 5, number % per_equations == 0
    dearer = [[of_spellings], [of_forecasts], [of_policies] * is_first, [], []][turn]
    with warnings.catch_warnings():
        warnings.simplefilter("error", je.JaxecoWarning)
        try:
            for relations in (of_runs, *dearer):
                misses |= {name: round(float(miss), 3) for name, miss in relations(own, 10 * number)}
        except (je.JaxecoError, je.JaxecoWarning) as complaint:
            return Outcome(number, own.equations.features, str(complaint), misses)
    return Outcome(number, own.equations.features, "", misses)
