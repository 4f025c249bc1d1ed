"""Models without Python: reading a TOML model file."""

import json
import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from jaxeco.core.arguments.checking import checked
from jaxeco.core.drivers import CurveLike
from jaxeco.core.errors import ModelError
from jaxeco.core.events import Event
from jaxeco.core.files import FilePath
from jaxeco.core.formulas.given import as_formula
from jaxeco.core.kinds import DDE, ODE, Map, ModelOptions
from jaxeco.core.model import Model
from jaxeco.core.spec import Origin
from jaxeco.core.terms.unknown import Unknown
from jaxeco.models.files.arrays import files_named, with_arrays
from jaxeco.models.files.documents import load_tables, read_text
from jaxeco.models.files.equations import Equations, read_condition, read_equations, read_history
from jaxeco.models.files.schema import check_tables, within
from jaxeco.models.files.tables import read_cells


@checked
def read_model(path: FilePath) -> Model:
    r"""The ODE, delay equation or map in a TOML model file. Nothing in the file is run as code.

    Args:
        path: the file. `jaxeco new FILE.toml` writes one to start from.

    Examples:
        >>> from pathlib import Path
        >>> text = 'kind = "ode"\n[species]\nhare = 10\n[equations]\nhare = "0.5 * hare"'
        >>> _ = Path("hares.toml").write_text(text)
        >>> je.read_model("hares.toml").species
        ('hare',)
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_model takes the path of a TOML file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    text = read_text(file)
    with within(file):
        return parse_model(text, file.stem, _tables_beside(file, text))


def _tables_beside(path: Path, text: str) -> str:
    names = dict.fromkeys(files_named(check_tables(load_tables(text))))
    return json.dumps({name: read_cells(path.parent, name) for name in names}) if names else ""


@lru_cache(maxsize=64)
def parse_model(text: str, name: str, tables: str = "") -> Model:
    """The model that a file's text describes. `tables` has the cells of the files that it names, as JSON."""
    file = with_arrays(check_tables(load_tables(text)), json.loads(tables or "{}"))
    equations = read_equations(file)
    model = _build(file, equations, name)
    # A delay written as a number has to be a parameter too; equal bounds mark it as a constant.
    constants = [(held, (delay, delay)) for delay, held in equations.delays if isinstance(delay, float)]
    if other_data := file.get("extra_likelihood", ""):
        as_formula(other_data, model.layout.shapes, "extra_likelihood")
    return model.with_spec(
        origin=Origin("toml", name, text, tables=tables),
        bounds=(*model.spec.bounds, *constants),
        extra_likelihood=other_data,
    )


def _build(file: Mapping[str, Any], equations: Equations, name: str) -> Model:
    initial = _column(file["species"], "value")
    params = _column(file["parameters"], "value")
    params |= {key: _unknown(key, fields) for key, fields in file["unknown"].items()}
    options = _options(file, equations, name)
    params |= {held: delay for delay, held in equations.delays if isinstance(delay, float)}
    delays = [held for _, held in equations.delays]
    history = read_history(file)
    if not delays and (history or file["kind"] == "dde"):
        raise ModelError(
            'kind = "dde" and [history] are for models with delays, but no equation has a delay such as '
            "x(t - tau). Add one, or remove them."
        )
    if file["kind"] == "map":
        length = file.get("step_length", 1)
        return Map(equations, initial, params, delays, step_length=length, history=history, **options)
    if delays:
        return DDE(equations, initial, params, delays, history=history, **options)
    return ODE(equations, initial, params, **options)


def _unknown(name: str, fields: Mapping[str, Any]) -> Unknown:
    with within(f"unknown: {name}"):
        return Unknown(**{key: value for key, value in fields.items() if key != "meaning"})


def _column(table: Mapping[str, Mapping[str, Any]], key: str) -> dict[str, Any]:
    return {name: fields[key] for name, fields in table.items() if key in fields}


def _options(file: Mapping[str, Any], equations: Equations, name: str) -> ModelOptions:
    numbers = file["parameters"] | {f"{species}_0": fields for species, fields in file["species"].items()}
    return {
        "bounds": _column(numbers, "bounds"),
        "masks": _column(file["parameters"], "mask"),
        "priors": _column(numbers, "prior"),
        "scale": file.get("scale"),
        "covariates": {key: _covariate(key, fields) for key, fields in file["covariates"].items()},
        "interpolation": _column(file["covariates"], "interpolation"),
        "events": [_event(file, equations, fields) for fields in file["events"]],
        "name": name,
        "period": file.get("period"),
        "derived": file.get("derived"),
    }


def _event(file: Mapping[str, Any], equations: Equations, fields: dict[str, Any]) -> Event:
    when = read_condition(file, equations, fields["when"]) if "when" in fields else None
    return Event(fields.get("time"), fields.get("add", {}), fields.get("multiply", {}), when=when)


def _covariate(name: str, fields: Mapping[str, Any]) -> CurveLike | None:
    given = fields.keys() & {"value", "times", "values"}
    if given == {"times", "values"}:
        return fields["times"], fields["values"]
    if not given:
        return None
    if given == {"value"}:
        return [0.0], [fields["value"]]
    raise ModelError(
        f"covariates: {name}: Give one value, or times and values, or neither to use the data's."
    )
