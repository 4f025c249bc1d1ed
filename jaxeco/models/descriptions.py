"""What `jaxeco models` tells about the catalogue or one model, as plain data and as text."""

import inspect
import textwrap
from typing import Any

import numpy as np

from jaxeco.core.arrays import Quantity
from jaxeco.core.axes.axis import Shape, listed_elements
from jaxeco.core.model import Model
from jaxeco.core.results.presentation import Table, cell
from jaxeco.models._public import CATALOGUE
from jaxeco.models.catalogue.entries import Entry
from jaxeco.models.files.documents import load_tables
from jaxeco.models.files.schema import check_tables


def list_catalogue() -> list[dict[str, Any]]:
    """A row for each catalogue model. None is built."""
    return [
        {
            "name": name,
            "kind": inspect.signature(listed.builder).return_annotation.__name__,
            "description": _from_docstring(listed)["description"],
            "scenarios": list(listed.scenarios),
        }
        for name, listed in sorted(CATALOGUE.items())
    ]


def catalogue_text(rows: list[dict[str, Any]]) -> str:
    listed = Table(["name", "kind", "description"], ([r["name"], r["kind"], r["description"]] for r in rows))
    return f"{listed}\n\n`jaxeco models NAME` shows one in full. `jaxeco new FILE.toml` starts your own."


def describe(model: Model, scenario: str | None = None) -> dict[str, Any]:
    """A model's numbers, with the equations and words that its catalogue entry or file gives."""
    told: dict[str, Any] = {"description": "", "equations": [], "notes": [], "source": ""}
    told |= {"scenario": None, "scenarios": {}}
    if model.spec.origin.kind == "catalogue":
        listed = CATALOGUE[model.name]
        outcomes = {name: each.outcome for name, each in listed.scenarios.items()}
        told |= _from_docstring(listed) | {"scenarios": outcomes}
        if np.array_equal(model.vector, listed.builder(scenario=scenario).vector):
            told["scenario"] = listed.choose(scenario)
    elif model.spec.origin.kind == "toml":
        told |= _from_file(check_tables(load_tables(model.spec.origin.text)))
    terms = dict(model.spec.terms)
    meanings = meanings_of(model)
    meanings |= {f"{name}_0": meanings.get(name, "") for name in model.species.shapes}
    return {
        "name": model.name,
        "kind": type(model).__name__,
        **told,
        "species": {name: _quantity(model, f"{name}_0", v, meanings) for name, v in model.initial.items()},
        "parameters": {
            name: _quantity(model, name, v, meanings) for name, v in model.params.items() if name not in terms
        },
        "unknown": {name: str(term) for name, term in terms.items()},
        "delays": model.delays,
        "covariates": model.spec.covariates,
        "event_times": () if model.timed_events is None else model.timed_events.times,
        "step_length": model.step_length,
        "period": model.period,
    }


def meanings_of(model: Model) -> dict[str, str]:
    """What the model's author said of its parameters and species."""
    origin = model.spec.origin
    if origin.kind == "catalogue":
        return dict(CATALOGUE[model.name].meanings)
    if origin.kind == "toml":
        file = check_tables(load_tables(origin.text))
        named = file["parameters"] | file["species"] | file["unknown"] | file["covariates"]
        return {name: fields.get("meaning", "") for name, fields in named.items()}
    return dict(origin.meanings)


def _quantity(model: Model, name: str, value: Quantity, meanings: dict[str, str]) -> dict[str, object]:
    prior = dict(model.spec.priors).get(name)
    return {
        "value": value,
        "bounds": model.bounds.get(name),
        "prior": prior,
        "meaning": meanings.get(name, ""),
    }


def _from_docstring(listed: Entry) -> dict[str, object]:
    summary, *paragraphs = listed.text.split("\n\n")
    equations = [line.strip() for part in paragraphs if part.startswith(" ") for line in part.splitlines()]
    prose = [" ".join(part.split()) for part in paragraphs if not part.startswith(" ")]
    return {
        "description": summary,
        "equations": equations,
        "notes": [part for part in prose if not part.startswith("Source: ")],
        "source": "".join(part.removeprefix("Source: ") for part in prose if part.startswith("Source: ")),
    }


def _from_file(file: dict[str, Any]) -> dict[str, object]:
    mark = "+" if file["kind"] == "map" else "'"
    lines = [
        *(f"{name} = {text}" for name, text in file["helpers"].items()),
        *(f"{name}{mark} = {text}" for name, text in file["equations"].items()),
        *(f"before the start, {name} = {text}" for name, text in file["history"].items()),
    ]
    equations = [" ".join(line.split()) for line in lines]
    return {
        "description": file.get("description", ""),
        "equations": equations,
        "source": file.get("source", ""),
    }


def model_text(told: dict[str, Any]) -> str:
    """The result of `describe` for a terminal."""
    scenarios = [
        [f"{name} *" if name == told["scenario"] else name, text] for name, text in told["scenarios"].items()
    ]
    facts = {
        "Unknown functions": [f"{name} ({kind})" for name, kind in told["unknown"].items()],
        "Delays": told["delays"],
        "Covariates": told["covariates"],
        "Events at": told["event_times"],
        "Step length": [told["step_length"]] if told["step_length"] else [],
        "Period": [told["period"]] if told["period"] else [],
    }
    parts = [
        _prose(f"{told['name']} ({told['kind']}). {told['description']}"),
        "\n".join(f"    {cell(line)}" for line in told["equations"]),
        *map(_prose, told["notes"]),
        _quantities("species", "start", told["species"]),
        _quantities("parameter", "value", told["parameters"]),
        "\n".join(f"{title}: {', '.join(map(cell, items))}" for title, items in facts.items() if len(items)),
        str(Table(["scenario (* shown)", "what happens"], scenarios)) if scenarios else "",
        _prose(f"Source: {told['source']}") if told["source"] else "",
    ]
    return "\n\n".join(filter(None, parts))


def _prose(text: str) -> str:
    return textwrap.fill(cell(text), 100)


def _quantities(title: str, value_title: str, quantities: dict[str, dict[str, Any]]) -> str:
    extras = [key for key in ("bounds", "prior", "meaning") if any(q[key] for q in quantities.values())]
    rows = []
    for name, quantity in quantities.items():
        words = quantity | {"bounds": " to ".join(map(cell, quantity["bounds"] or ()))}
        shape = (
            Shape.of(axes)
            if (axes := getattr(quantity["value"], "axes", ()))
            else np.shape(quantity["value"])
        )
        for i, (label, value) in enumerate(listed_elements(name, shape, np.ravel(quantity["value"]))):
            rows.append([label, value, *("" if i else words[key] or "" for key in extras)])
    return str(Table([title, value_title, *extras], rows)) if rows else ""
