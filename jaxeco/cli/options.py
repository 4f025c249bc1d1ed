"""Arguments and options that several commands share, and the parsing of their text."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxeco.core.errors import ModelError

if TYPE_CHECKING:
    from jaxeco.core.model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A catalogue name, a TOML model file, or file.py:name.")
]
Scenario = Annotated[str | None, typer.Option(help="One of a catalogue model's scenarios.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value (hare_0)."),
]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for plots and result files.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results in the folder.")]


def pairs(flag: str, given: Iterable[str] | None) -> dict[str, str]:
    """Repeated NAME=VALUE options as a dict."""
    found = {}
    for text in given or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ModelError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if name in found:
            raise ModelError(f"{flag} gives {name} twice. Keep one.")
        found[name] = value
    return found


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} needs a number, with a point for decimals, not {text!r}.") from None


def numbers(flag: str, given: Iterable[str] | None) -> dict[str, float]:
    """Repeated NAME=NUMBER options as a dict."""
    return {name: number(f"{flag} {name}", text) for name, text in pairs(flag, given).items()}


def load_model(name: str, scenario: str | None = None, settings: Iterable[str] | None = None) -> "Model":
    """The model that MODEL, --scenario and --set describe."""
    from jaxeco.models.lookup import find_model

    return find_model(name, scenario).replace(**numbers("--set", settings))
