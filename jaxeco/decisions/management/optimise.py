"""`optimise`: from a request to a policy."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxeco.core.arrays import NumbersLike
from jaxeco.core.drivers import CurveLike
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_numbers
from jaxeco.core.program.frozen import check_signature
from jaxeco.decisions.management import futures
from jaxeco.decisions.management.controls import Controls, Ranges, checked_ranges
from jaxeco.decisions.management.outcomes import Levels, Objective, Runner
from jaxeco.decisions.management.policy import Policy
from jaxeco.decisions.management.search import Search
from jaxeco.decisions.management.trial import tried
from jaxeco.inference.base_result import InferenceResult
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.chance.environment import Correlation, checked_environment
from jaxeco.solve.checked_inputs import BySpecies, checked_times
from jaxeco.solve.recurrence import laid_out, lasting
from jaxeco.solve.settings import Settings, SolverOptions

_WATCHED, _WATCHED_IF_RANDOM = 600, 200  # times at least, in a continuous run
_MOST_STEPS = 20_000  # of a map
# The tuned risk stays so many sampling errors under its limit, so that the true one does too.
_CONFIDENCE = 1.645
_MOST_FUTURES = 1_000_000


def _levels(model: Model, keep: BySpecies | None) -> dict[str, float]:
    given = keep if isinstance(keep, Mapping) else {} if keep is None else dict.fromkeys(model.species, keep)
    levels = {}
    for name, level in given.items():
        if name not in model.species:
            raise ModelError(f"In keep: {unknown('species', name, model.species)}")
        value = as_numbers(f"The level of {name}", level)
        if (
            value.shape
            or not np.isfinite(value)
            or (value <= 0 and not model.spec.signed[model.species.index(name)])
        ):
            raise ModelError(f"The level to keep {name} above must be a positive number, not {level!r}.")
        levels[name] = float(value)
    return levels


def _grid(
    model: Model, times: Float[np.ndarray, " times"], is_limited: bool, is_random: bool
) -> Float[np.ndarray, " grid"]:
    """The times at which a run is seen, since a species may dip between those that the objective asked for.

    With short gaps, every policy also meets the same kicks of noise.
    """
    distinct, step = np.unique(times), model.step_length
    if not (is_limited or (is_random and not step)):
        return distinct
    parts = np.diff(distinct) / (step or np.ptp(times) / (_WATCHED_IF_RANDOM if is_random else _WATCHED))
    if parts.sum() > _MOST_STEPS:
        raise ModelError(f"A map is followed for up to {_MOST_STEPS:,} steps, not {parts.sum():,.0f}.")
    gaps = zip(distinct, distinct[1:], np.ceil(parts - 1e-3).astype(int).clip(1), strict=False)
    grid = np.concatenate([*(np.linspace(*gap, endpoint=False) for gap in gaps), distinct[-1:]])
    if step or (events := laid_out(model, times[0]).timed_events) is None:
        return grid
    just_after = np.asarray(events.times) + 1e-7 * np.ptp(times)
    return np.union1d(grid, just_after[(just_after > times[0]) & (just_after < times[-1])])


def _allowed(risk: float, count: int, worth: int) -> int:
    return int(count * max(risk - _CONFIDENCE * math.sqrt(risk * (1 - risk) / worth), 0))


def optimise(
    model: ModelLike | InferenceResult,
    times: NumbersLike,
    ranges: Ranges,
    objective: Objective,
    *,
    schedule: int | NumbersLike | None = None,
    keep: BySpecies | None = None,
    probability: float = 0.95,
    process_noise: BySpecies | None = None,
    correlation: Correlation | None = None,
    series: str | None = None,
    covariates: Mapping[str, CurveLike] | None = None,
    draws: int = 2000,
    fresh: int = 4000,
    seed: int = 0,
    **solving: Unpack[SolverOptions],
) -> Policy:
    """Choose parameters within their `ranges` to maximise the expected `objective(run, p)`.

    Given a fit or a posterior, `times` are on the data's clock. The policy takes over at the first of them,
    from wherever each draw of the fitted model is by then.

    Args:
        schedule: a number of even pieces, or the times at which the policy may change. `p.h` then has a value
            for each of `run.times`.
        keep: a level, or a dict of them by species, that each must stay above with this `probability`.
        process_noise: as in `simulate`. A fit that has its own uses that, unless this is given.
        covariates: their values over `times`, as in `predict`.
        draws: the futures on which the policy is tuned. It is then tried on `fresh` others.
    """
    check_signature(objective, ("run", "p"), "The objective")
    if not (0 < probability <= 1 and 1 <= min(draws, fresh) <= max(draws, fresh) <= _MOST_FUTURES):
        raise ModelError(
            f"probability must be above 0 and at most 1, and draws and fresh from 1 to {_MOST_FUTURES:,}."
        )
    for name in solving.keys() - SolverOptions.__annotations__.keys():
        raise ModelError(
            unknown("option", name, [*optimise.__annotations__][4:-2] + list(SolverOptions.__annotations__))
        )
    result = model if isinstance(model, InferenceResult) else None
    base = model.model if isinstance(model, InferenceResult) else as_model(model).replace(**covariates or {})
    span = np.asarray(as_numbers("times", times))
    if span.ndim != 1 or span.size < 2 or not span[0] < span[-1]:
        raise ModelError(
            "times must list the times that the objective sees, as in numpy.linspace(0, 50, 201)."
        )
    levels, rng = _levels(base, keep), np.random.default_rng(seed)
    environment = checked_environment(base, process_noise, correlation)
    checked_ranges(base, ranges)  # A mistake in them is told before any work.
    if result is None:
        outlooks = futures.of_model(base, environment, (draws, fresh), rng)
    else:
        longest = max((ranges[name][1] for name in base.delays if name in ranges), default=0)
        outlooks = futures.of_result(
            result, series, span[0], covariates or {}, environment, longest, (draws, fresh), rng
        )
    controls, steered = Controls.of(
        outlooks.model, ranges, np.asarray(checked_times(outlooks.model, span)), schedule
    )
    kept, steered = (
        Levels(tuple(map(base.species.index, levels)), tuple(levels.values())),
        lasting(steered, span),
    )
    is_random = outlooks.tuning.environments is not None or bool(base.spec.draws)
    runner = Runner(objective, controls, kept, span, _grid(steered, span, bool(levels), is_random))
    fitted = Settings() if result is None else result._study.packed.settings
    options: dict[str, Any] = {
        name: getattr(fitted, name) for name in ("solver", "max_steps", "history_size")
    }
    options |= {"rtol": 1e-9 if outlooks.tuning.size == 1 else 1e-6, **solving}
    settings = Settings.checked(**options)
    allowed = _allowed(1 - probability, outlooks.tuning.size, outlooks.tuning_worth)
    found = Search(runner, steered, settings, outlooks.tuning, allowed).run()
    policy = tried(runner, (steered, settings, 1.0), found, outlooks, levels, probability, result)
    warn_of(policy.warnings)
    return policy
