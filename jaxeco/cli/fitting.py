"""The `fit` and `sample` commands."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from jaxeco.cli.forecasting import forecast_options, forecasts, replace_forecasts, show_added, titled
from jaxeco.cli.options import (
    AsJson,
    Force,
    ModelName,
    Out,
    Scenario,
    Seed,
    Settings,
    load_model,
    pairs,
    repeated,
    solver_options,
    with_groups,
)
from jaxeco.cli.output import claim, progress, show, typed_command
from jaxeco.cli.reading import DataName
from jaxeco.cli.study_options import (
    data_options,
    figure_options,
    observation_options,
    parameter_options,
)
from jaxeco.core.errors import ModelError, unsaid
from jaxeco.core.results.result import Result
from jaxeco.estimation.progress import can_show_bar

if TYPE_CHECKING:
    from jaxeco.counts.table import Counts
    from jaxeco.inference.base_result import InferenceResult

Arguments = Callable[[], dict[str, object]]  # those of `fit`, made once the work begins
Estimated = TypeVar("Estimated", bound="InferenceResult")

_FILES = ("result.nc", "estimates.csv", "fit.png", "report.html", "forecast.csv")
Starts = Annotated[int | None, typer.Option(help="Starts to descend from; by default it suits the data.")]


@with_groups(
    read=data_options, observation=observation_options, parameters=parameter_options, solving=solver_options
)
def _request(
    model: ModelName,
    data: DataName,
    observation: dict[str, Any],
    parameters: Callable[["Counts"], dict[str, object]],
    read: Callable[[list[str]], "Counts"],
    solving: dict[str, Any],
    scenario: Scenario = None,
    settings: Settings = None,
    derive: Annotated[
        list[str] | None, repeated("--derive", "NAME=FORMULA", "A quantity for the table, such as msy=r*K/4.")
    ] = None,
    starts: Starts = None,
    seed: Seed = 0,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Then stop, and give the best so far.")
    ] = None,
) -> Arguments:
    def arguments() -> dict[str, object]:
        from jaxeco.core.formulas.of_a_model import derived_formulas

        counts, loaded = read(data), load_model(model, scenario, settings)
        derived = derived_formulas(loaded.spec, dict(loaded.spec.derived) | pairs("--derive", derive))
        given = {
            "model": loaded.with_spec(derived=derived),
            "data": counts,
            "starts": starts,
            "seed": seed,
            "time_limit": time_limit,
        }
        for note in counts.notes if counts.source not in data or Path(data[0]).is_file() else ():
            progress(f"Data: {note}")
        return {
            **given,
            **observation,
            **parameters(counts),
            **solving,
            "progress": can_show_bar() or progress,
        }

    return arguments


@with_groups(request=_request, forecast=forecast_options, drawing=figure_options)
def fit(
    request: Arguments,
    forecast: dict[str, Any],
    drawing: dict[str, Any],
    profile: Annotated[bool, typer.Option("--profile", help="Add profile likelihood intervals.")] = False,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="Add a parametric bootstrap of N refits.")] = 0,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Estimate parameters from counts, by maximum likelihood (with priors: the posterior mode)."""
    from jaxeco.estimation.bootstrap import check_replicates
    from jaxeco.inference.fit import fit

    if bootstrap:
        check_replicates(bootstrap)
    _claim(out, force, drawing)
    result = _quietly(fit, request())
    extras: dict[str, Callable[[], Result]] = {}
    if profile:
        extras["profile"] = result.profile
    if bootstrap:
        extras["bootstrap"] = lambda: result.bootstrap(bootstrap, seed=result.seed)
    _deliver(result, extras, forecast, drawing, as_json, out)


@with_groups(request=_request, forecast=forecast_options, drawing=figure_options)
def sample(
    request: Arguments,
    forecast: dict[str, Any],
    drawing: dict[str, Any],
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    target_accept: Annotated[float, typer.Option(help="Nearer to 1, the steps are smaller.")] = 0.8,
    mend: Annotated[bool, typer.Option(help="Answer divergences and slow mixing by itself.")] = True,
    until_converged: Annotated[
        bool, typer.Option("--until-converged", help="Run on until the chains have mixed.")
    ] = False,
    as_json: AsJson = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Draw from the posterior distribution."""
    from jaxeco.inference.sample import sample

    _claim(out, force, drawing)
    plan = {
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "target_accept": target_accept,
        "mend": mend,
        "until_converged": until_converged,
    }
    _deliver(_quietly(sample, request() | plan), {}, forecast, drawing, as_json, out)


def _claim(out: Path | None, force: bool, drawing: dict[str, Any]) -> None:
    if out is None and any(drawing.values()):
        raise ModelError("--figures, --log and --against belong to the report. Add --out DIR.")
    claim(out, force, *_FILES)


def _quietly(estimate: Callable[..., Estimated], arguments: dict[str, object]) -> Estimated:
    with unsaid():  # The printed result lists them.
        result = estimate(**arguments)
    result.call = typed_command.get()
    return result


def _deliver(
    result: "InferenceResult",
    extras: dict[str, Callable[[], Result]],
    forecast: dict[str, Any],
    drawing: dict[str, Any],
    as_json: bool,
    out: Path | None,
) -> None:
    """Save and print the result first, so that a mistake in a later request loses nothing."""
    from jaxeco.core.files import write_csv

    if out is not None:
        result.save(out / "result.nc")
        write_csv(out / "estimates.csv", *result.summary_rows())
    if not as_json:
        show(result, as_json)
    added: dict[str, Result] = {}
    learned = result.learned_terms
    for name, make in extras.items():
        progress(f"Computing the {name}")
        added[name] = make()
    added |= (foreseen := forecasts(result, forecast))
    if out is not None:
        replace_forecasts(out, foreseen)
    if as_json:
        show(result.to_dict() | added | ({"terms": learned} if learned else {}), as_json)
        for message in result.warnings:
            progress(f"Warning: {message}")
    else:
        show_added(learned | added)
    if out is not None:
        from jaxeco.report.page.assemble import write_page
        from jaxeco.report.page.repeating import Step

        progress("Drawing the plot and the report")
        sections = titled(added, forecast)
        own = Step(list(sections), is_command=True, arguments="")
        write_page(result, out / "report.html", sections, own, plot=out / "fit.png", **drawing)
        progress(f"Wrote {out / 'report.html'}, with fit.png, estimates.csv and result.nc beside it")
