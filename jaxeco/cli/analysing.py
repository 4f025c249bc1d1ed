"""The commands `analyse`, `bifurcate` and `sensitivity`."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxeco as je
from jaxeco.cli.options import (
    AsJson,
    Force,
    ModelName,
    Out,
    Scenario,
    Seed,
    Settings,
    SolverName,
    load_model,
    numbers,
)
from jaxeco.cli.output import claim
from jaxeco.cli.questions import RANGE, ModelOrResult, Series, Source, finish, ranges_of, saved_result
from jaxeco.core.errors import ModelError, SolveError, unknown, warn_of
from jaxeco.core.results.result import Result

if TYPE_CHECKING:
    from jaxeco.core.arrays import Times
    from jaxeco.core.model import Model
    from jaxeco.inference.base_result import InferenceResult
    from jaxeco.solve.trajectory import Trajectory

_MANY_SPECIES = 6  # beyond which the one equilibrium that a run leads to is described too
_TIPPING = ("equilibrium", "cycles")
Until = Annotated[float | None, typer.Option(help="The time at which the run ends; it starts at 0.")]

_STEP_ROUNDING = 1e-9  # of a map's step, so that a time at a whole step is not rounded down


def _times(model: "Model", until: float, count: int) -> "Times":
    import numpy as np

    from jaxeco.core.arrays import TINY

    if not (model.step_length or TINY) <= until < np.inf:
        raise ModelError(f"--until must be a positive time (at least one step, for a map), not {until:g}.")
    if model.step_length is None:
        return np.linspace(0, until, count)
    steps = int(until / model.step_length + _STEP_ROUNDING)
    return model.step_length * np.unique(np.linspace(0, steps, count).round())


def _check_solver(name: str) -> None:
    """Before any work, since only some of a command's parts solve the equations."""
    from jaxeco.solve.solvers import checked_solver

    checked_solver(name)


def _run_plots(model: "Model", until: float | None, solver: str) -> dict[str, Callable[[Path], object]]:
    def run() -> "Trajectory":
        from jaxeco.analysis.long_run.windows import scales_of

        end = (
            scales_of(model).time * (100 if model.step_length and not model.period else 15)
            if until is None
            else until
        )
        return je.simulate(model, _times(model, end, 2001), solver=solver)

    plots: dict[str, Callable[[Path], object]] = {
        "time_series.png": lambda path: run().plot(path, title=model.name)
    }
    if len(model.species) > 1:
        plots["phase.png"] = lambda path: run().plot(path, phase=True, model=model, title=model.name)
    return plots


def _fitted(saved: "InferenceResult", series: str | None, change: Mapping[str, float]) -> "Model":
    from jaxeco.analysis.one_period import for_the_long_run

    if series is not None and series not in saved.models:
        raise ModelError(unknown("series", series, saved.models))
    model = (saved.model if series is None else saved.models[series]).replace(**change)
    model, notes = for_the_long_run(model, saved.data.times.max())
    warn_of(notes)
    return model


def analyse(
    model: ModelOrResult,
    scenario: Scenario = None,
    settings: Settings = None,
    details: Annotated[
        bool, typer.Option("--details", help="Print each Jacobian and its stability conditions.")
    ] = False,
    cycle: Annotated[bool, typer.Option("--cycle", help="Find the limit cycle.")] = False,
    exponents: Annotated[bool, typer.Option("--exponents", help="Find the Lyapunov exponents.")] = False,
    survey: Annotated[bool, typer.Option("--survey", help="Tell what runs from many starts reach.")] = False,
    lyapunov: Annotated[bool, typer.Option("--check-lyapunov", help="Check the Volterra function.")] = False,
    until: Until = None,
    seed: Seed = 0,
    solver: SolverName = "explicit",
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
    source: Source = None,
    series: Series = None,
    graph: Annotated[bool, typer.Option("--graph", help="With --out, also draw the invasion graph.")] = False,
) -> None:
    """List the equilibria or annual cycles, and who can invade whom; for a fit, with probabilities."""
    saved, change = saved_result(model, scenario, source), numbers("--set", settings)
    chosen = load_model(model, scenario, settings) if saved is None else _fitted(saved, series, change)
    _check_solver(solver)
    if until is not None:
        _times(chosen, until, 2)
    from jaxeco.analysis.large.growth import is_linear

    def of_many(question: str) -> Result:
        if saved is None:
            return getattr(je, question)(chosen)
        return getattr(saved, question)(series=series, change=change, seed=seed)

    is_large = bool(chosen.species.arrays or len(chosen.species) > _MANY_SPECIES) and chosen.period is None
    is_matrix = is_large and is_linear(chosen)
    offered: dict[str, tuple[bool, Callable[[], Result]]] = {
        "invasion": (not chosen.species.arrays or graph, lambda: je.invasion(chosen)),
        "growth": (is_matrix, lambda: of_many("asymptotic_growth")),
        "resilience": (is_large and not is_matrix, lambda: of_many("resilience")),
        "lyapunov_check": (lyapunov, lambda: je.check_lyapunov(chosen, seed=seed)),
        "cycle": (cycle, lambda: je.limit_cycle(chosen, solver=solver)),
        "exponents": (exponents, lambda: je.lyapunov_exponents(chosen, solver=solver)),
        "survey": (survey, lambda: je.survey(chosen, seed=seed, solver=solver)),
    }
    if saved is not None:
        offered["outlook"] = (
            not (chosen.species.arrays and is_large),
            partial(saved.stability, series=series, change=change, draws=400, seed=seed),
        )
    extras, plots = (
        {name: work for name, (wanted, work) in offered.items() if wanted},
        _run_plots(chosen, until, solver),
    )
    drawn = [name for name in extras if graph or name != "invasion"]
    claim(out, force, "analysis.json", "equilibria.png", *plots, *(f"{name}.png" for name in drawn))
    found = je.equilibria(chosen)
    data = found.to_dict()
    texts: list[object] = [found, *(found if details else [])]
    plots |= {"equilibria.png": found.plot} if found else {}
    for name, work in extras.items():
        try:
            data[name] = work()
            plots |= {f"{name}.png": data[name].plot} if name in drawn else {}
            texts.append(data[name])
        except (SolveError, ModelError) as error:  # That there is no cycle, say, is an answer.
            if isinstance(error, ModelError) and name not in ("invasion", "growth", "resilience"):
                raise
            data[name], data[f"{name}_reason"] = None, str(error)
            texts.append(error)
    finish("analysis", data, "\n\n".join(map(str, texts)), as_json, out, plots)


def bifurcate(
    model: ModelOrResult,
    vary: Annotated[list[str], typer.Option(metavar=RANGE, help="The parameter; two give a map of regimes.")],
    scenario: Scenario = None,
    settings: Settings = None,
    orbits: Annotated[
        bool, typer.Option("--orbits", help="Make an orbit diagram, for maps and chaos.")
    ] = False,
    size: Annotated[
        int | None, typer.Option(help="Values along each axis of an orbit diagram or a map.")
    ] = None,
    solver: SolverName = "explicit",
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
    curves: Annotated[
        bool, typer.Option("--curves", help="Follow the bifurcation curves in two parameters.")
    ] = False,
    tipping: Annotated[
        str | None,
        typer.Option(
            metavar="equilibrium|cycles", help="For a saved result: the nearest loss of this stability."
        ),
    ] = None,
    source: Source = None,
    series: Series = None,
) -> None:
    """Follow the equilibria and cycles as a parameter or a delay varies, and locate the bifurcations."""
    saved, change, ranges = saved_result(model, scenario, source), numbers("--set", settings), ranges_of(vary)
    chosen = load_model(model, scenario, settings) if saved is None else _fitted(saved, series, change)
    if len(ranges) > 2 - orbits:
        raise ModelError("Give --vary once, or twice (without --orbits) for a map of regimes.")
    if curves and len(ranges) != 2:
        raise ModelError("--curves needs two parameters. Give --vary twice.")
    if tipping is not None and (saved is None or len(ranges) > 1 or orbits or tipping not in _TIPPING):
        raise ModelError("--tipping takes equilibrium or cycles, for a saved result and one --vary.")
    name = "curves" if curves else "regimes" if len(ranges) == 2 else "orbits" if orbits else "bifurcations"
    if size is not None and name in ("bifurcations", "curves"):
        raise ModelError(
            "--size belongs to --orbits or to a map of two parameters; a diagram chooses its own steps."
        )
    if solver != "explicit" and name in ("bifurcations", "curves"):
        raise ModelError("--solver belongs to --orbits or to a map of two parameters. Leave it out.")
    name = "tipping_point" if tipping else name
    claim(out, force, f"{name}.json", f"{name}.png")
    parameter, span = next(iter(ranges.items()))
    result: Result
    if saved is not None and tipping:
        result = saved.tipping_point(
            parameter, span, series=series, change=change, cycles=tipping == "cycles"
        )
    elif saved is not None and curves:
        result = saved.bifurcation_curves(ranges, series=series, change=change)
    elif curves:
        result = je.bifurcation_curves(chosen, ranges)
    elif name == "regimes":
        result = je.regime_map(chosen, ranges, size=24 if size is None else size, solver=solver)
    elif orbits:
        result = je.orbit_diagram(chosen, parameter, span, count=400 if size is None else size, solver=solver)
    else:
        result = je.bifurcations(chosen, parameter, span)
    finish(name, result, result, as_json, out, {f"{name}.png": result.plot})


def sensitivity(
    model: ModelName,
    scenario: Scenario = None,
    settings: Settings = None,
    until: Until = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar=RANGE, help="Give Sobol indices of the final state over these ranges."),
    ] = None,
    samples: Annotated[int, typer.Option(help="The base sample of the Sobol indices.")] = 1024,
    seed: Seed = 0,
    solver: SolverName = "explicit",
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Derivatives and elasticities of the equilibrium, or with --until of a run; or Sobol indices."""
    chosen, ranges = load_model(model, scenario, settings), ranges_of(vary)
    _check_solver(solver)
    if ranges and until is None:
        raise ModelError(
            "Sobol indices are those of the state at the end of a run. Give its length with --until."
        )
    name, times = "sobol" if ranges else "sensitivity", None if until is None else _times(chosen, until, 201)
    claim(out, force, f"{name}.json", f"{name}.png")
    result = (
        je.sobol(chosen, times, ranges, samples=samples, seed=seed, solver=solver)
        if ranges and times is not None
        else je.sensitivity(chosen, times, solver=solver)
    )
    finish(name, result, result, as_json, out, {f"{name}.png": result.plot})
