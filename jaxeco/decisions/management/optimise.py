"""`optimise`: from a request to a policy.

The problem is one of chance-constrained programming (Charnes and Cooper 1959): the best expected objective
among the policies that keep each level with a given probability. `search.py` solves it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from jaxtyping import Float

from jaxeco.batch.scenario import Change, Stage
from jaxeco.core.arguments.checking import checked
from jaxeco.core.arrays import NumbersLike
from jaxeco.core.errors import ModelError, unknown, warn_of
from jaxeco.core.model import Model
from jaxeco.core.names import as_count, as_numbers
from jaxeco.core.program.frozen import check_signature
from jaxeco.counts.table import Label
from jaxeco.decisions.management import futures
from jaxeco.decisions.management.controls import Controls, Ranges, checked_ranges
from jaxeco.decisions.management.objective import Objective
from jaxeco.decisions.management.outcomes import Runner
from jaxeco.decisions.management.policy import Policy
from jaxeco.decisions.management.search import Search
from jaxeco.decisions.management.trial import tried
from jaxeco.inference.base_result import InferenceResult
from jaxeco.models.lookup import ModelLike, as_model
from jaxeco.solve.chance.environment import Correlation, checked_environment
from jaxeco.solve.checked_inputs import BySpecies, checked_times
from jaxeco.solve.levels import LevelsLike, checked_levels
from jaxeco.solve.recurrence import lasting
from jaxeco.solve.settings import Settings, SolverOptions
from jaxeco.study.forecast import after_the_counts

_SHOWN, _MOST_SHOWN = 600, 20_000  # times of the plotted runs: at least in continuous time, and at most
# The tuned risk stays so many sampling errors under its limit, so that the true one does too.
_CONFIDENCE = 1.645  # the normal distribution's 95% quantile
_MOST_FUTURES = 1_000_000  # All are held in memory, and the search runs them many times.
_STEP_ROUNDING = 1e-3  # of a step; a gap that is longer by so little gets no further point
# The default rtol. A single future is tuned finely; with many, the sampling error is far above the solver's.
_RTOL_FOR_ONE, _RTOL_FOR_MANY = 1e-9, 1e-6


def _shown_times(
    model: Model, times: Float[np.ndarray, " times"], is_fine: bool
) -> Float[np.ndarray, " shown"]:
    """For the plot. Under limits or chance, what happens between the objective's times matters too."""
    distinct = np.unique(times)
    step = model.step_length or np.ptp(times) / _SHOWN
    parts = np.diff(distinct) / step
    if not is_fine or parts.sum() > _MOST_SHOWN:
        return distinct
    points = np.ceil(parts - _STEP_ROUNDING).astype(int).clip(1)
    gaps = zip(distinct, distinct[1:], points, strict=False)
    return np.concatenate([*(np.linspace(*gap, endpoint=False) for gap in gaps), distinct[-1:]])


def _with_plain_values(
    model: Model, changes: Mapping[str, Change], ranges: Ranges
) -> tuple[Model, dict[str, Change]]:
    """A model has no past, so what `replace` takes is simply set. The rest of the changes come with it."""

    def is_plain(name: str, given: Change) -> bool:
        is_table = (
            isinstance(given, tuple | list) and name in model.params and not np.ndim(model.params[name])
        )
        return not (callable(given) or isinstance(given, Mapping) or is_table)

    plain: dict[str, Any] = {name: given for name, given in changes.items() if is_plain(name, given)}
    # A covariate that is to be chosen or scheduled needs no values of its own.
    curves = zip(model.spec.covariates, model.drivers.covariates, strict=True)
    unset = {
        name: 0.0
        for name, curve in curves
        if name in ranges or (curve is None and isinstance(changes.get(name), Mapping))
    }
    return model.replace(**unset | plain), {name: changes[name] for name in changes if name not in plain}


def _allowed(risk: float, count: int, worth: int) -> int:
    """How many of `count` futures may fall, if they are `worth` so many independent ones."""
    error = math.sqrt(risk * (1 - risk) / worth)
    return int(count * max(risk - _CONFIDENCE * error, 0))


@checked
def optimise(
    model: ModelLike | InferenceResult,
    times: NumbersLike,
    ranges: Ranges,
    objective: Objective,
    *,
    schedule: int | NumbersLike | None = None,
    keep: LevelsLike | None = None,
    probability: float = 0.95,
    process_noise: BySpecies | None = None,
    correlation: Correlation | None = None,
    series: Label | None = None,
    covariates: Mapping[str, Change] | None = None,
    per_interval: Sequence[str] | None = None,
    draws: int = 2000,
    fresh: int = 4000,
    seed: int = 0,
    **solving: Unpack[SolverOptions],
) -> Policy:
    """Choose parameters or covariates within `ranges` to maximise the expected `objective(run, p)`.

    Given a fit or a posterior, `times` are on the data's clock. The policy takes over at the first of them,
    from wherever each draw of the fitted model is by then.

    Args:
        model: a model, a catalogue name, the path of a model file, a fit or a posterior.
        times: the times at which the objective sees the run.
        ranges: the (lowest, highest) value of each parameter or covariate to choose.
        objective: a JAX function of one run and its parameters, which returns one number.
        schedule: a number of even pieces, or the times at which the policy may change. `p.h` then has a value
            for each of `run.times`.
        keep: a level, or levels by species or formula, to stay above throughout.
        probability: the least chance with which each of those levels must be kept.
        process_noise: as in `simulate`. A fit that has its own uses that, unless this is given.
        correlation: of that noise between species, as in `simulate`.
        series: the series to manage, if a fit has several.
        covariates: what replaces covariates or parameters meanwhile, as in `predict`.
        per_interval: recorded quantities that the objective sees as sums since the time before.
        draws: the futures on which the policy is tuned.
        fresh: the other futures on which it is then tried. All that is reported comes from these.
        seed: the seed of the futures.
        rtol, solver, max_steps, history_size: as in `simulate`; `rtol` is 1e-9 if there is only one future.

    Examples:
        >>> rates = lambda t, n, p: {"fish": p.r * n.fish * (1 - n.fish / p.K) - p.h * n.fish}
        >>> fishery = je.ODE(rates, {"fish": 50}, {"r": 0.5, "K": 100, "h": 0.1})
        >>> policy = je.optimise(fishery, [0, 100], {"h": (0, 0.5)}, lambda run, p: p.h * run["fish"][-1])
        >>> round(policy.values["h"], 2)  # The largest sustained yield is at r / 2.
        0.25
    """
    check_signature(objective, ("run", "p"), "The objective")
    if not 0 < probability <= 1:
        raise ModelError(f"probability must be above 0 and at most 1, not {probability}.")
    counts = as_count("draws", draws, _MOST_FUTURES), as_count("fresh", fresh, _MOST_FUTURES)
    for name in solving.keys() - SolverOptions.__annotations__.keys():
        keywords = [*optimise.__annotations__][4:-2]  # after the objective, and before **solving
        raise ModelError(unknown("option", name, [*keywords, *SolverOptions.__annotations__]))
    result = model if isinstance(model, InferenceResult) else None
    base = model.model if isinstance(model, InferenceResult) else as_model(model)
    changes = covariates or {}
    checked_ranges(base, ranges)  # A mistake in them is told before any work.
    if result is None:
        base, changes = _with_plain_values(base, changes, ranges)
    span = np.asarray(as_numbers("times", times))
    if span.ndim != 1 or span.size < 2 or not span[0] < span[-1]:
        raise ModelError(
            "times must list the times that the objective sees, as in numpy.linspace(0, 50, 201)."
        )
    start = float(span[0])
    levels = checked_levels(base, keep, "keep")
    rng = np.random.default_rng(seed)
    environment = checked_environment(base, process_noise, correlation)
    controls = Controls.of(base, ranges, span, schedule)
    stages: list[Stage]
    if result is None:
        stages = [(start, changes)]
        outlooks = futures.of_model(base, environment, counts, rng)
    else:
        managed = result.study.series[result.study.row(series)]
        (end, continued), _ = after_the_counts(managed, changes)
        stages = [(end, continued) if start >= end else (start, changes)]
        longest = max((ranges[name][1] for name in base.delays if name in ranges), default=0)
        outlooks = futures.of_draws(
            result.uncertainty, series, start, stages, environment, longest, counts, rng
        )
    outlooks = outlooks.summing(per_interval, span).under(
        [*stages, (start, controls.scenario())], (stages[0][0], float(span[-1]))
    )
    steered = lasting(outlooks.model, checked_times(outlooks.model, span))
    is_random = outlooks.tuning.environments is not None or bool(base.spec.draws)
    is_fine = bool(len(levels)) or (is_random and not steered.step_length)
    shown = _shown_times(steered, span, is_fine)
    runner = Runner(objective, controls, levels, span, shown)
    fitted = Settings() if result is None else result.study.packed.settings
    options: dict[str, Any] = {
        name: getattr(fitted, name) for name in ("solver", "max_steps", "history_size")
    }
    options |= {"rtol": _RTOL_FOR_ONE if outlooks.tuning.size == 1 else _RTOL_FOR_MANY, **solving}
    settings = Settings.checked(**options)
    allowed = _allowed(1 - probability, outlooks.tuning.size, outlooks.tuning_worth)
    found = Search(runner, steered, settings, outlooks.tuning, allowed).run()
    policy = tried(runner, (steered, settings, 1.0), found, outlooks, probability, result)
    warn_of(policy.warnings)
    return policy
