"""The commands `optimise` and `schedule`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import jaxeco as je
from jaxeco.cli.options import (
    AsJson,
    Force,
    Out,
    Scenario,
    Seed,
    Settings,
    for_all_or_by_name,
    load_model,
    number,
    numbers,
    numbers_by_species,
    repeated,
    solver_options,
    with_groups,
)
from jaxeco.cli.output import claim, progress
from jaxeco.cli.questions import RANGE, ModelOrResult, Source, finish, ranges_of, saved_result
from jaxeco.cli.simulating import Correlation, ProcessNoise
from jaxeco.cli.study_options import Texts
from jaxeco.core.errors import ModelError, unsaid
from jaxeco.core.results.result import Result

if TYPE_CHECKING:
    from jaxeco.core.model import Model
    from jaxeco.inference.base_result import InferenceResult

_TIMES = 601  # at which an objective is seen in continuous time
_MOST_STEPS = 1_000_000  # The objective sees each, in every future.
_STEP_ROUNDING = 1e-6  # of a map's step, so that a time at a whole step is not rounded down


class _Subject(NamedTuple):
    source: "Model | InferenceResult"
    model: "Model"
    span: tuple[float, float]
    covariates: dict[str, float]
    has_own_start: bool = True


def _subject(
    model: ModelOrResult,
    until: Annotated[str, typer.Option(metavar="TIME", help="The last time, or date.")],
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The first; by default 0, or a saved result's last census."),
    ] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    source: Source = None,
    future: Annotated[
        Texts, repeated("--future", "COVARIATE=VALUE", "A covariate's value meanwhile.")
    ] = None,
) -> _Subject:
    from jaxeco.checks.calendar import time_of

    covariates = numbers("--future", future)
    if (result := saved_result(model, scenario, source)) is None:
        built = load_model(model, scenario, settings)
        subject = _Subject(
            built, built, (number("--start", start or "0"), number("--until", until)), covariates
        )
    elif settings:
        raise ModelError("A saved result has its own estimates. Leave --set out.")
    else:
        last_census = max(float(series.times[-1]) for series in result.study.series)
        span = last_census if start is None else time_of(result.data, start), time_of(result.data, until)
        subject = _Subject(result, result.model, span, covariates, start is not None)
    if not subject.span[0] < subject.span[1] < float("inf"):
        raise ModelError(f"--until must be later than the start, which is {subject.span[0]:g}.")
    return subject


def _answer(name: str, find: Callable[[], Result], as_json: bool, out: Path | None, force: bool) -> None:
    claim(out, force, f"{name}.json", f"{name}.png")
    progress("Searching")
    with unsaid() as messages:
        found = find()
    for message in dict.fromkeys(messages):
        if as_json or message not in str(found):
            progress(f"Warning: {message}")
    finish(name, found, found, as_json, out, {f"{name}.png": found.plot})


@with_groups(subject=_subject, solving=solver_options)
def optimise(
    subject: _Subject,
    solving: dict[str, Any],
    vary: Annotated[
        list[str], repeated("--vary", RANGE, "A parameter or covariate to choose, and its range.")
    ],
    maximise: Annotated[
        str, typer.Option(metavar="FORMULA", help="Of species and parameters, such as 'h * prey'.")
    ],
    over: Annotated[
        str, typer.Option(help="Its total over the run, its mean, or its value at the end.")
    ] = "total",
    per_interval: Annotated[
        Texts,
        repeated(
            "--per-interval", "NAME", "A recorded quantity to sum as it occurs, such as a random catch."
        ),
    ] = None,
    discount: Annotated[float, typer.Option(help="The rate at which later gains count for less.")] = 0.0,
    schedule: Annotated[
        int | None, typer.Option(metavar="N", help="Choose anew in each of N even pieces.")
    ] = None,
    keep: Annotated[
        Texts, repeated("--keep", "[SPECIES=]LEVEL", "A level for a species or formula to stay above.")
    ] = None,
    probability: Annotated[float, typer.Option(help="With which each must stay above it.")] = 0.95,
    process_noise: ProcessNoise = None,
    correlation: Correlation = None,
    series: Annotated[str | None, typer.Option(help="Of a saved result, the series to manage.")] = None,
    draws: Annotated[int, typer.Option(help="Futures on which the policy is tuned.")] = 2000,
    fresh: Annotated[int, typer.Option(help="Other futures, on which it is tried.")] = 4000,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Choose a harvest or other parameters to maximise a formula, within limits on risk."""
    import numpy as np

    from jaxeco.decisions.management.formulas import FormulaObjective

    (first, last), step, pieces = subject.span, subject.model.step_length, max(schedule or 1, 1)
    if not (subject.has_own_start or isinstance(subject.source, je.Model)):
        study = subject.source.study
        first = float(study.series[study.row(series)].times[-1])
    in_even_pieces = -(-(_TIMES - 1) // pieces) * pieces  # rounded up
    count = int((last - first) / step + _STEP_ROUNDING) if step else in_even_pieces
    if count > _MOST_STEPS:
        raise ModelError(
            "That would take over a million steps. Give an earlier --until, or a shorter --schedule."
        )
    times = np.linspace(first, first + step * count if step else last, count + 1)
    objective = FormulaObjective.of(subject.model, maximise, over, discount, per_interval or ())
    ranges = ranges_of(vary)
    options: dict[str, Any] = solving | {
        "schedule": schedule,
        "per_interval": per_interval,
        "keep": numbers_by_species("--keep", keep),
        "probability": probability,
        "process_noise": numbers_by_species("--process-noise", process_noise),
        "correlation": correlation,
        "series": series,
        "covariates": subject.covariates,
        "draws": draws,
        "fresh": fresh,
        "seed": seed,
    }
    _answer(
        "policy",
        lambda: je.optimise(subject.source, times, ranges, objective, **options),
        as_json,
        out,
        force,
    )


@with_groups(subject=_subject)
def schedule(
    subject: _Subject,
    count: Annotated[int, typer.Option(help="How many censuses can be made.")],
    parameter: Annotated[Texts, repeated("--parameter", "NAME", "One to determine; by default, all.")] = None,
    at_once: Annotated[int | None, typer.Option(help="How many species one census can count.")] = None,
    gap: Annotated[float, typer.Option(help="The least time between two censuses.")] = 0.0,
    observe: Annotated[
        Texts, repeated("--observe", "SPECIES", "One that can be counted; by default, all.")
    ] = None,
    noise: Annotated[Texts, repeated("--noise", "[SPECIES=]FAMILY", "By default lognormal.")] = None,
    sigma: Annotated[Texts, repeated("--sigma", "[SPECIES=]VALUE", "Its size; by default 0.1.")] = None,
    fix: Annotated[Texts, repeated("--fix", "NAME", "A parameter that is known.")] = None,
    series: Annotated[
        str | None, typer.Option(help="How many replicates; of a saved result, which series.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Choose when to count, and what, so as to determine the parameters best."""
    is_number = subject.source is subject.model and series is not None and series.isdecimal()
    options: dict[str, Any] = {
        "parameters": parameter,
        "at_once": at_once,
        "gap": gap,
        "observe": observe,
        "noise": for_all_or_by_name("--noise", noise, str),
        "sigma": numbers_by_species("--sigma", sigma),
        "fixed": fix or (),
        "series": int(str(series)) if is_number else series,
        "covariates": subject.covariates,
        "seed": seed,
    }
    _answer(
        "schedule",
        lambda: je.best_schedule(subject.source, subject.span, count, **options),
        as_json,
        out,
        force,
    )
