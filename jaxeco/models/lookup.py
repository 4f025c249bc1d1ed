"""From what a user names, or a saved result records, to a model."""

import json
import os
import re
from pathlib import Path

from jaxeco.core.errors import ModelError, unknown
from jaxeco.core.files import FilePath
from jaxeco.core.model import Model
from jaxeco.core.spec import Origin
from jaxeco.models._public import CATALOGUE
from jaxeco.models.catalogue.entries import Entry
from jaxeco.models.scripts import model_from_script

ModelLike = Model | FilePath  # a model, a catalogue name, or the path of a model file

_ALIASES = {"lotka_volterra_competition": "competition"}
_SCRIPT = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def is_file_name(name: str) -> bool:
    """Whether a model's name points to a file and not into the catalogue."""
    return any(mark in name for mark in "./\\:")


def find_entry(name: str) -> Entry:
    """The catalogue's entry of that name."""
    if (listed := CATALOGUE.get(_ALIASES.get(name, name))) is None:
        raise ModelError(
            f"{unknown('model', name, sorted(CATALOGUE))} `jaxeco models` lists them all; "
            "your own is given as FILE.toml or FILE.py:NAME."
        )
    return listed


def find_model(name: FilePath, scenario: str | None = None) -> Model:
    """The model that a catalogue name, the path of a TOML file, or `file.py:name` stands for."""
    text = os.fspath(name)
    if not is_file_name(text):
        return find_entry(text).builder(scenario=scenario)
    if scenario is not None:
        raise ModelError(f"Only catalogue models have scenarios. Change the values of {text} with --set.")
    if script := _SCRIPT.fullmatch(text):
        return model_from_script(Path(script[1]).expanduser(), script[2])
    from jaxeco.models.files.read import read_model

    return read_model(text)


def as_model(model: ModelLike) -> Model:
    """A model itself, or the one that a name or path stands for."""
    if isinstance(model, Model):
        return model
    if isinstance(model, str | os.PathLike):
        return find_model(model)
    name = getattr(model, "__name__", None)
    if name in CATALOGUE:
        raise ModelError(f"{name} is a function that makes a model. Call it: je.models.{name}().")
    raise ModelError(
        f"Expected a model, a catalogue name or the path of a model file, not {model!r:.60}. "
        "Make a model with je.ODE, je.DDE or je.Map."
    )


def rebuild(origin: Origin) -> Model:
    """The model that an origin records, with its default numbers. It runs no code and reads no file."""
    if origin.kind == "toml":
        from jaxeco.models.files.read import parse_model

        return parse_model(origin.text, origin.name, origin.tables)
    if origin.kind != "catalogue":
        raise ModelError(
            f"The model {origin.name} was written in Python, and code is never saved. Pass it in again."
        )
    builder = find_entry(origin.name).builder
    try:
        return builder(**json.loads(origin.text or "{}"))
    except (TypeError, ValueError, RecursionError):
        raise ModelError(
            f"The saved options of {origin.name} are damaged or come from a later jaxeco: {origin.text:.80}"
        ) from None
