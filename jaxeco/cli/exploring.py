"""The `explore` command."""

import time
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from jaxeco.cli.options import (
    ModelName,
    Scenario,
    Settings,
    load_model,
    number,
    numbers,
    pairs,
    repeated,
    with_groups,
)
from jaxeco.cli.output import progress
from jaxeco.cli.study_options import Texts, data_options
from jaxeco.core.errors import JaxecoError, ModelError, unsaid

if TYPE_CHECKING:
    from jaxeco.counts.table import Counts


def _ranges(given: list[str]) -> dict[str, tuple[float, float] | None]:
    ranges: dict[str, tuple[float, float] | None] = dict.fromkeys(text for text in given if "=" not in text)
    for name, text in pairs("--slider", (text for text in given if "=" in text)).items():
        low, colon, high = text.partition(":")
        if not colon:
            raise ModelError(f"--slider takes NAME or NAME=LOW:HIGH, not {name}={text}.")
        ranges[name] = (number("--slider", low), number("--slider", high))
    return ranges


@with_groups(read=data_options)
def explore(
    model: ModelName,
    read: Callable[[list[str]], "Counts"],
    data: Annotated[Texts, typer.Argument(help="Counts to draw the run against.")] = None,
    observe: Annotated[
        Texts, repeated("--observe", "SPECIES=COLUMN", "The column that counts a species.")
    ] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    slider: Annotated[Texts, repeated("--slider", "NAME[=LOW:HIGH]", "The range of a slider.")] = None,
    until: Annotated[float | None, typer.Option(metavar="TIME", help="Where the run ends at first.")] = None,
    port: Annotated[int, typer.Option(help="By default, any that is free.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page, as well as printing its address.")] = True,
) -> None:
    """Move a slider for each parameter, and watch the run and the equilibria in a browser."""
    from jaxeco.report.explore.scene import Scene

    try:
        from jaxeco.report.explore.server import serving
    except ModuleNotFoundError as error:
        raise ModelError(
            f'The page needs {error.name}. In jaxeco\'s folder, install it with: pip install ".[explore]"'
        ) from None
    built, ranges = load_model(model, scenario, settings), _ranges(slider or [])
    if data:
        columns = pairs("--observe", observe)
        scene = Scene.with_counts(
            built, read(data), {"observe": columns}, numbers("--set", settings), ranges, until
        )
    else:
        scene = Scene(built, ranges, until, settings=numbers("--set", settings))
    if scenario is not None:
        scene.held[:0] = ["--scenario", scenario]
    for message in scene.warnings:
        progress(f"Warning: {message}")
    progress("Compiling the model")
    with suppress(JaxecoError), unsaid():
        scene.run([one.value for one in scene.sliders])  # The page will say what is wrong with this run.
    with serving(scene, port) as address:
        print(address, flush=True)
        progress("Open that address in a browser on this computer. Press Ctrl-C to stop.")
        if browser:
            webbrowser.open(address)
        while True:
            time.sleep(3600)
