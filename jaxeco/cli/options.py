"""Arguments and options that several commands share, and the parsing of their text."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar, cast

import typer
from typer.models import OptionInfo

from jaxeco.core.errors import ModelError

if TYPE_CHECKING:
    from jaxeco.core.events import Event
    from jaxeco.core.model import Model
    from jaxeco.solve.settings import SolverOptions
    from jaxeco.study.unobserved.units import Unit

Value = TypeVar("Value")

_NAME = r"[^\W\d]\w*"

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A catalogue name, a TOML model file, or file.py:name.")
]
Scenario = Annotated[str | None, typer.Option(help="One of a catalogue model's scenarios.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value (hare_0)."),
]
Seed = Annotated[int, typer.Option(help="Seed of the random numbers.")]
_SOLVER_HELP = "explicit, stiff, or the name of a diffrax solver such as Dopri8."
SolverName = Annotated[str, typer.Option(help=_SOLVER_HELP)]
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


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def unit_of(given: list[str] | None) -> "Unit | None":
    """What --unit says."""
    if not given:
        return None
    return "new" if given == ["new"] else pairs("--unit", [text for text in given if text != "new"])


def numbers(flag: str, given: Iterable[str] | None) -> dict[str, float]:
    """Repeated NAME=NUMBER options as a dict."""
    return {name: number(f"{flag} {name}", text) for name, text in pairs(flag, given).items()}


def load_model(name: str, scenario: str | None = None, settings: Iterable[str] | None = None) -> "Model":
    """The model that MODEL, --scenario and --set describe."""
    from jaxeco.models.lookup import find_model

    return find_model(name, scenario).replace(**numbers("--set", settings))


def repeated(flag: str, metavar: str, text: str) -> OptionInfo:
    """An option that may be given several times."""
    return typer.Option(flag, metavar=metavar, help=text)


def with_groups(**groups: Callable[..., object]) -> Callable[[Callable[..., Value]], Callable[..., Value]]:
    """Give a command the options of each group, and pass it what the group makes of them."""

    def decorate(command: Callable[..., Value]) -> Callable[..., Value]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def wrapper(**values: object) -> Value:
            made = {
                name: groups[name](**{key: values.pop(key) for key in keys}) for name, keys in members.items()
            }
            return command(**values, **made)

        own = inspect.signature(command).parameters
        listed = [one for name in own for one in members.get(name, {name: own[name]}).values()]
        wrapper.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in listed])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {one.name: one.annotation for one in listed}
        return wrapper

    return decorate


def solver_options(
    rtol: Annotated[float | None, typer.Option(help="Relative error allowed in each step.")] = None,
    solver: Annotated[str | None, typer.Option(help=_SOLVER_HELP)] = None,
    max_steps: Annotated[int | None, typer.Option(help="Steps after which a run gives up.")] = None,
    history_size: Annotated[int | None, typer.Option(help="Past steps that a delay equation keeps.")] = None,
) -> "SolverOptions":
    given = {"rtol": rtol, "solver": solver, "max_steps": max_steps, "history_size": history_size}
    return cast("SolverOptions", {name: value for name, value in given.items() if value is not None})


Events = Annotated[
    list[str] | None,
    repeated(
        "--event",
        "TIME:SPECIES+N",
        "Add (+), remove (-) or multiply (*). TIME and N may name parameters. In a fit, SERIES@ in front "
        "picks a series.",
    ),
]


def parse_event(text: str) -> tuple[str | None, "Event"]:
    """The series (None for all) and the event that --event describes."""
    from jaxeco.core.events import Event

    amounts = rf"[\d.]+(?:[eE][-+]?\d+)?|{_NAME}"
    if not (match := re.fullmatch(rf"(?:(.+)@)?([^:]+):(.+?)([-+*])\s*({amounts})\s*", text)):
        raise ModelError(
            f"--event takes TIME:SPECIES+N, TIME:SPECIES-N or TIME:SPECIES*FACTOR, not {text!r}."
        )
    series, time, species, action, amount = match.groups()
    if action == "*":
        return series, Event(_amount(time), multiply={species.strip(): _amount(amount)})
    return series, Event(_amount(time), add={species.strip(): _amount(action.strip("+") + amount)})


def _amount(text: str) -> float | str:
    """A number, or a parameter's name."""
    return text.strip() if re.fullmatch(rf"-?{_NAME}", text.strip()) else number("--event", text)


def for_all_or_by_name(
    flag: str, given: list[str] | None, convert: Callable[[str], Value]
) -> Value | dict[str, Value] | None:
    """An option given once as VALUE, or several times as NAME=VALUE."""
    if not given:
        return None
    if len(given) == 1 and "=" not in given[0]:
        return convert(given[0])
    return {name: convert(text) for name, text in pairs(flag, given).items()}


def numbers_by_species(flag: str, given: list[str] | None) -> float | dict[str, float] | None:
    return for_all_or_by_name(flag, given, lambda text: number(flag, text))
