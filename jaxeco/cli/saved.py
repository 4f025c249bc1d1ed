"""The commands that start from saved results: `report` and `compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxeco.cli.forecasting import add_forecasts, forecast_options, forecasts, show_added, titled
from jaxeco.cli.options import AsJson, Force, Out, load_model, repeated, with_groups
from jaxeco.cli.output import claim, progress, show
from jaxeco.cli.study_options import figure_options
from jaxeco.core.errors import ModelError, unsaid
from jaxeco.core.results.shell import command_line

if TYPE_CHECKING:
    from jaxeco.inference.base_result import InferenceResult


def open_result(path: Path, model: str | None) -> "InferenceResult":
    from jaxeco.inference.saved.loading import load

    return load(path / "result.nc" if path.is_dir() else path, None if model is None else load_model(model))


def _drawing_words(figures: str | None, log: bool | None, against: str | None) -> list[str]:
    return [
        *(["--figures", figures] if figures else []),
        *([] if log is None else ["--log" if log else "--no-log"]),
        *(["--against", against] if against else []),
    ]


@with_groups(forecast=forecast_options, drawing=figure_options)
def report(
    saved: Annotated[Path, typer.Argument(help="A saved .nc result, or the folder that --out filled.")],
    forecast: dict[str, Any],
    drawing: dict[str, Any],
    model: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="The model, if written in Python.")
    ] = None,
    out: Out = None,
    force: Force = False,
) -> None:
    """Write the HTML report of a saved result, by default beside it. What an earlier one added stays."""
    from jaxeco.report.page.assemble import figure_folder, write_page
    from jaxeco.report.page.earlier import loses_nothing
    from jaxeco.report.page.repeating import Step

    result = open_result(saved, model)
    folder = saved if saved.is_dir() else saved.parent
    beside = folder / ("report.html" if saved.is_dir() or saved.stem == "result" else f"{saved.stem}.html")
    page = out / "report.html" if out else beside
    has_more = forecast["until"] is not None or any(value is not None for value in drawing.values())
    claim(page.parent, force or (has_more and loses_nothing(result, page)), page.name)
    extras = titled(made := forecasts(result, forecast), forecast)
    if extras:
        progress(f"Wrote {add_forecasts(page, made, forecast)}")
    words = [*forecast["words"], *_drawing_words(**drawing)]
    step = Step(list(extras), True, command_line([*words, *(["--model", model] if model and words else [])]))
    write_page(result, page, extras, step, keep=page if page.exists() else beside, **drawing)
    show(result, as_json=False)
    show_added(extras)
    figures = f", with its figures in {figure_folder(page)}" if drawing["figures"] else ""
    progress(f"Wrote {page}{figures}")


def compare(
    saved: Annotated[list[Path], typer.Argument(help="Saved results of the same data, or their folders.")],
    method: Annotated[
        str | None, typer.Option(help="aicc, loo or forecast; by default it suits the results.")
    ] = None,
    horizon: Annotated[int, typer.Option(help="For forecast: how many censuses ahead.")] = 1,
    model: Annotated[
        list[str] | None, repeated("--model", "FILE.py:NAME", "For forecast: each result's model, in order.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Rank saved fits or posteriors of the same data."""
    from jaxeco.inference.compare import compare

    if model and len(model) != len(saved):
        raise ModelError(f"Give --model once for each of the {len(saved)} results, or not at all.")
    results = {str(path): open_result(path, model[i] if model else None) for i, path in enumerate(saved)}
    with unsaid():  # The printed result lists them.
        show(compare(results, method=method, horizon=horizon), as_json)
