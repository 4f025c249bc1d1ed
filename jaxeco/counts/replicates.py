"""Several tables as the series of one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxeco.core.errors import DataError, listing
from jaxeco.counts.table import SINGLE_SERIES, Counts

_TIME_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT |= {"wk": "week", "yr": "year"}


def labels_of(sources: Sequence[object]) -> list[str]:
    """A file's name, with as much of its path as tells it from the others; otherwise the position."""
    paths = [Path(os.path.abspath(own)) for own in sources if isinstance(own, str | os.PathLike)]
    if len(paths) < len(sources):
        return [str(i + 1) for i in range(len(sources))]
    if len(set(paths)) < len(paths):
        raise DataError(f"{max(paths, key=paths.count)} is given twice. Name each replicate once.")
    for depth in range(1, max(len(path.parts) for path in paths)):
        labels = ["/".join([*path.parts[-depth:-1], path.stem]) for path in paths]
        if len(set(labels)) == len(labels):
            return labels
    return [path.name for path in paths]


def _time_unit(table: Counts) -> str:
    """As far as the table states it, in the unit of its times or in their name."""
    stated = table.units.get(table.time_name, "")
    word = (stated or table.time_name).casefold()
    word = _SHORT.get(word) or _SHORT.get(word.removesuffix("s")) or word.removesuffix("s")
    return word if word in _TIME_UNITS else stated


def _refuse_unlike(what: str, found: dict[str, str]) -> None:
    first_with = {value: label for label, value in reversed(found.items()) if value}
    if len(first_with) > 1:
        shown = listing(f"{value} in {label}" for value, label in reversed(first_with.items()))
        raise DataError(f"The replicates differ in {what}: {shown}. Convert them to one.")


def joined(tables: Mapping[str, Counts], is_tally: bool) -> Counts:
    """The tables under their labels. A column that one lacks is missing there, or 0 if rows were counted."""
    _refuse_unlike("the unit of time", {label: _time_unit(table) for label, table in tables.items()})
    spelling: dict[str, str] = {}  # The first table's letter case serves for all.
    renamed = {}
    for label, table in tables.items():
        has_twins = len({name.casefold() for name in table.columns}) < len(table.columns)
        renamed[label] = {
            name if has_twins else spelling.setdefault(name.casefold(), name): name for name in table.columns
        }
    first = next(iter(tables.values()))
    columns, units, notes = {}, {}, []
    for label, own in renamed.items():
        others = {name for other, names in renamed.items() if other != label for name in names}
        if others and not is_tally and others.isdisjoint(own):
            raise DataError(
                f"{label} has the columns {listing(own)}, and the others {listing(sorted(others))}. "
                "Replicates must call the same thing by the same name. Rename the columns in the files, or "
                "name them all with names= (--names)."
            )
    for name in dict.fromkeys(name for own in renamed.values() for name in own):
        titles = {label: own[name] for label, own in renamed.items() if name in own}
        stated = {label: tables[label].units.get(title, "") for label, title in titles.items()}
        _refuse_unlike(f"the unit of {name}", stated)
        units[name], lacking = max(stated.values()), 0.0 if is_tally else np.nan
        columns[name] = np.concatenate(
            [
                table.columns[titles[label]] if label in titles else np.full(len(table.times), lacking)
                for label, table in tables.items()
            ]
        )
        if absent := [label for label in tables if label not in titles]:
            notes.append(
                f"There is no {name} in {listing(absent)}: read as {'0' if is_tally else 'missing'}."
            )
    units[first.time_name] = max(table.units.get(table.time_name, "") for table in tables.values())
    labels = [
        label if table.series == (SINGLE_SERIES,) else label + "/" + table.labels.astype(object)
        for label, table in tables.items()
    ]
    shared = set(first.notes).intersection(*(table.notes for table in tables.values()))
    notes += [note for note in first.notes if note in shared]
    notes += [
        f"{label}: {note}" for label, table in tables.items() for note in table.notes if note not in shared
    ]
    sizes = [len(table.times) for table in tables.values()]
    return Counts(
        np.concatenate([table.times for table in tables.values()]),
        columns,
        np.concatenate([np.broadcast_to(own, size) for own, size in zip(labels, sizes, strict=True)]).astype(
            str
        ),
        first.time_name,
        {name: unit for name, unit in units.items() if unit},
        (f"Replicates: {listing(tables)}.", *notes),
        listing((table.source for table in tables.values()), 3) if first.source else "",
        factors=_joined_factors(list(tables.values())),
    )


def _joined_factors(tables: Sequence[Counts]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for table in tables for name in table.factors)
    return {
        name: np.concatenate([one.factors.get(name, np.full(len(one.times), "", object)) for one in tables])
        for name in names
    }
