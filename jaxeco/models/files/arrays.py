"""A model file's axes, and its species and parameters that run along them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxeco.core.axes.axis import Axis, Shape
from jaxeco.core.axes.labelled import Along, checked_axis, in_shape
from jaxeco.core.axes.sharing import MOST_STATES
from jaxeco.core.errors import ModelError, unknown
from jaxeco.models.files.schema import within
from jaxeco.models.files.tables import Cells, arranged, labels_in, numbers_in

MOST_NUMBERS = 5_000_000  # in all of a file's arrays, which limits the memory that a short file can ask for
Tables = Mapping[str, Cells]


def _is_file_name(mask: object) -> bool:
    return isinstance(mask, str) and "." in mask


def files_named(file: Mapping[str, Any]) -> Iterator[str]:
    yield from (labels for labels in file["axes"].values() if isinstance(labels, str))
    for fields in (*file["species"].values(), *file["parameters"].values()):
        yield from [fields["file"]] if "file" in fields else ()
        yield from [fields["mask"]] if _is_file_name(fields.get("mask")) else ()


def _cells(tables: Tables, name: str) -> Cells:
    if name not in tables:
        raise ModelError(f"{name} is not at hand. Read the model with je.read_model, from a file beside it.")
    return tables[name]


def _axis(name: str, given: int | str | list[str], tables: Tables) -> Axis:
    labels = labels_in(_cells(tables, given), name) if isinstance(given, str) else given
    count = labels if isinstance(labels, int) else len(labels)
    if not 1 <= count <= MOST_STATES:
        raise ModelError(f"axes: {name} must have 1 to {MOST_STATES:,} labels, not {count:,}.")
    return checked_axis(name, range(1, count + 1) if isinstance(labels, int) else labels, name)


def _own_axes(fields: Mapping[str, Any], axes: Mapping[str, Axis]) -> tuple[Axis, ...]:
    names = fields.get("axes", [])
    if ("value" in fields) == ("file" in fields):
        raise ModelError("Missing value." if "value" not in fields else "Give a value or a file, not both.")
    if not names and ("file" in fields or "mask" in fields or isinstance(fields["value"], list | dict)):
        raise ModelError('Say what the array runs along, as in axes = ["patch"], and list that under [axes].')
    for name in names:
        if name not in axes:
            raise ModelError(f"{unknown('axis', name, axes)} List it under [axes].")
    if len(names) > 2:
        raise ModelError(f"An array has one or two axes, not {len(names)}.")
    return tuple(axes[name] for name in names)


def with_arrays(file: dict[str, Any], tables: Tables) -> dict[str, Any]:
    """A checked file in which each array's value is an `Along`, and `shapes` has those of all its names."""
    axes = {name: _axis(name, given, tables) for name, given in file["axes"].items()}
    shapes = dict[str, Shape]()
    for section in ("species", "parameters"):
        for name, fields in file[section].items():
            with within(f"{section}: {name}"):
                shapes[name] = Shape.of(_own_axes(fields, axes))
    if (count := sum(map(math.prod, shapes.values()))) > MOST_NUMBERS:
        raise ModelError(f"The arrays hold {count:,} numbers, and a model file may have {MOST_NUMBERS:,}.")

    def texts(name: str, path: str) -> np.ndarray:
        return arranged(_cells(tables, path), shapes[name].axes, name)

    def filled(name: str, fields: dict[str, Any]) -> dict[str, Any]:
        if "file" in fields:
            with within(f"{name}: {fields['file']}"):
                fields = fields | {"value": numbers_in(texts(name, fields["file"]))}
        if _is_file_name(fields.get("mask")):
            with within(f"{name}: {fields['mask']}"):
                fields = fields | {"mask": texts(name, fields["mask"])}
        value = fields["value"]
        value = value if isinstance(value, str) else in_shape(name, value, shapes[name])
        return fields | {"value": Along(value, shapes[name].axes)}

    return (
        file
        | {
            section: {name: filled(name, own) if shapes[name] else own for name, own in file[section].items()}
            for section in ("species", "parameters")
        }
        | {"shapes": shapes | {f"{name}_0": shapes[name] for name in file["species"]}}
    )
