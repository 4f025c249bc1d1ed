"""The `simulate` command."""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxeco.cli.options import (
    AsJson,
    Events,
    Force,
    ModelName,
    Out,
    Scenario,
    Seed,
    Settings,
    for_all_or_by_name,
    load_model,
    number,
    numbers_by_species,
    parse_event,
    repeated,
    solver_options,
    with_groups,
)
from jaxeco.cli.output import claim, progress, show
from jaxeco.core.errors import ModelError

if TYPE_CHECKING:
    from jaxeco.core.arrays import Times
    from jaxeco.core.model import Model
    from jaxeco.solve.settings import SolverOptions

Texts = list[str] | None
_MOST_TIMES = 5_000_000  # More is taken for a slip, since each is a row of the output.
_DEFAULT_SPAN, _DEFAULT_POINTS = 100.0, 501  # in continuous time, enough points for a smooth plot
_STEP_ROUNDING = 1e-3  # of a map's step, so that a time typed with few digits is not rounded down


class Run(NamedTuple):
    model: "Model"
    times: "Times"
    has_own_times: bool  # whether the user chose them


def run_options(
    model: ModelName,
    scenario: Scenario = None,
    settings: Settings = None,
    start: Annotated[float, typer.Option(help="The time of the initial state.")] = 0.0,
    until: Annotated[
        float | None, typer.Option(help="The last time; by default, 100 after the start.")
    ] = None,
    points: Annotated[
        int | None, typer.Option(help="Output times; by default 501, or every step of a map.")
    ] = None,
    times: Annotated[str | None, typer.Option(metavar="T,T,...", help="The output times themselves.")] = None,
    event: Events = None,
    covariates: Annotated[
        str | None, typer.Option(metavar="DATA", help="A file with the covariates' values.")
    ] = None,
) -> Run:
    import numpy as np

    loaded = load_model(model, scenario, settings)
    if event:
        loaded = loaded.with_events(parse_event(text)[1] for text in event)
    if covariates is not None:
        from jaxeco.counts.datasets import as_counts

        table = as_counts(covariates)
        if len(table.series) > 1 or not loaded.spec.covariates:
            raise ModelError("--covariates needs a model that reads covariates, and a file with one series.")
        loaded = loaded.replace(**{name: (table.times, table[name]) for name in loaded.spec.covariates})
    if times is not None:
        return Run(loaded, np.array([number("--times", text) for text in times.split(",")]), True)
    span = _DEFAULT_SPAN if until is None else until - start
    step = loaded.step_length
    if not 0 < span < np.inf:
        raise ModelError(f"--until must be later than --start ({start:g}).")
    steps = int(span / step + _STEP_ROUNDING) if step else 0
    count = (steps + 1 if step else _DEFAULT_POINTS) if points is None else points
    if not 2 <= count <= _MOST_TIMES:
        raise ModelError(
            f"A run takes from 2 to {_MOST_TIMES:,} output times, not {count:,}. Set --points or --until."
        )
    elapsed = step * np.unique(np.linspace(0, steps, count).round()) if step else np.linspace(0, span, count)
    return Run(loaded, start + elapsed, points is not None)


ProcessNoise = Annotated[
    Texts, repeated("--process-noise", "[SPECIES=]SD", "Environmental noise on the log scale.")
]
Correlation = Annotated[float | None, typer.Option(help="The correlation of that noise between species.")]


@with_groups(run=run_options, solving=solver_options)
def simulate(
    run: Run,
    solving: "SolverOptions",
    process_noise: ProcessNoise = None,
    correlation: Correlation = None,
    threshold: Annotated[
        Texts, repeated("--threshold", "[SPECIES=]VALUE", "Give the risk of falling under this.")
    ] = None,
    runs: Annotated[int, typer.Option(help="Runs from which the risk is estimated.")] = 4000,
    noise: Annotated[
        Texts, repeated("--noise", "[SPECIES=]FAMILY", "Draw noisy counts of this family.")
    ] = None,
    sigma: Annotated[
        Texts, repeated("--sigma", "[SPECIES=]VALUE", "The size of that noise; by default 0.1.")
    ] = None,
    record: Annotated[Texts, repeated("--record", "NAME", "A recorded quantity to show too.")] = None,
    per_interval: Annotated[
        Texts, repeated("--per-interval", "NAME", "One to show as its sum since the time before.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Plot on a logarithmic axis.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Solve again more tightly, and compare.")] = False,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Run a model; or draw synthetic counts from it, or estimate a risk of extinction."""
    import jaxeco as je
    from jaxeco.core.files import write_csv

    model, times, has_own_times = run
    claim(out, force, "simulation.csv", "simulation.png")
    sizes, levels = (
        numbers_by_species("--process-noise", process_noise),
        numbers_by_species("--threshold", threshold),
    )
    if check and (levels is not None or noise or sigma):
        raise ModelError("--check is for one plain run. Leave out --threshold, --noise and --sigma.")
    if (record or per_interval) and (levels is not None or (record and (noise or sigma))):
        raise ModelError("--record is for one plain run, and --per-interval for that or for noisy counts.")
    result: Any
    if levels is not None:
        if noise or sigma:
            raise ModelError("--threshold takes no --noise or --sigma.")
        result = je.extinction_risk(
            model,
            times,
            levels,
            between=not has_own_times,
            runs=runs,
            process_noise=sizes,
            correlation=correlation,
            seed=seed,
            **solving,
        )
        columns, look = result.probability, {}
    elif noise or sigma:
        if solving:
            raise ModelError(
                "Synthetic counts take no solver options. Leave them out, or leave out --noise and --sigma."
            )
        size = numbers_by_species("--sigma", sigma)
        result = je.simulate_counts(
            model,
            times,
            noise=for_all_or_by_name("--noise", noise, str) or "lognormal",
            sigma=0.1 if size is None else size,
            observe={name: je.Observed(per_interval=True) for name in per_interval} if per_interval else None,
            process_noise=sizes,
            correlation=correlation,
            seed=seed,
        )
        columns, look = result.columns, {"log": log}
    else:
        result = je.simulate(
            model,
            times,
            process_noise=sizes,
            correlation=correlation,
            seed=seed,
            check=check,
            per_interval=per_interval,
            **solving,
        ).including(record or ())
        columns, look = {name: result[name] for name in result.species}, {"log": log}
    if (noise or sigma) and not as_json:
        from jaxeco.core.results.presentation import Table

        print(Table(["time", *columns], zip(result.times, *columns.values(), strict=True)))
    else:
        show(result, as_json)
    if out is not None:
        write_csv(
            out / "simulation.csv", ["time", *columns], zip(result.times, *columns.values(), strict=True)
        )
        result.plot(out / "simulation.png", **look)
        progress(f"Wrote simulation.csv and simulation.png in {out}")
