"""A long table, whose rows say which patch or stage they are of, with a column for each instead."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxeco.core.axes.axis import Axis, element_name
from jaxeco.core.axes.labelled import label_text
from jaxeco.core.errors import DataError, listing
from jaxeco.counts.table import SINGLE_SERIES, Counts

Texts = Shaped[np.ndarray, " rows"]
Places = Int[np.ndarray, " rows"]


def words_of(name: str) -> str:
    """Without letter case, or the marks that part words. A + is kept, as in the age 5+."""
    return " ".join(re.findall(r"(?:[^\W_]|\+)+", unicodedata.normalize("NFKC", name).casefold()))


def _candidates(data: Counts, axis: Axis) -> dict[str, Texts]:
    """Columns of text, a column of numbers with the axis's name, and the series' own labels."""
    numbers = {
        name: np.array([label_text(value) for value in values.tolist()], object)
        for name, values in data.columns.items()
        if words_of(name) == words_of(axis.name)
    }
    return numbers | dict(data.factors) or {"the series": data.labels}


def _places(data: Counts, axis: Axis, has_column: bool) -> tuple[str, Texts, Places] | None:
    """The column that holds this axis's labels. Numbers could be anything's, unless more says so."""
    known, found = {words_of(label): i for i, label in enumerate(axis.labels)}, []
    for name, texts in _candidates(data, axis).items():
        levels, codes = np.unique(texts.astype(str), return_inverse=True)
        places = np.array([known.get(words_of(level), -1) for level in levels])
        is_named = words_of(name) == words_of(axis.name)
        is_telling = has_column or not all(label.isdecimal() for label in known)
        if is_named or (is_telling and 2 * np.sum(places >= 0) > len(levels)):
            found.append((not is_named, name, texts, levels[places < 0], places[codes]))
    if not found:
        return None
    found.sort(key=lambda one: one[0])
    if len(found) > 1 and found[0][0] and not np.array_equal(found[0][-1], found[1][-1]):
        raise DataError(
            f"Both {found[0][1]} and {found[1][1]} hold labels of the model's axis {axis.name}. Give the "
            "right column that name."
        )
    _, name, texts, strays, places = found[0]
    if strays.size:
        raise DataError(
            f"{name} holds {listing(map(repr, strays.tolist()))}, which the model lacks. Its labels are "
            f"{listing(axis.labels)}. Correct those rows, or leave them out."
        )
    return name, texts, places


def _without_part(labels: Texts, texts: Texts) -> Texts:
    """A series' label joins its parts with /."""
    pairs = zip(labels.tolist(), texts.tolist(), strict=True)
    rests = ("/".join(f"/{label}/".rsplit(f"/{text}/", 1)).strip("/") for label, text in pairs)
    return np.array([rest or SINGLE_SERIES for rest in rests], object)


def _by_axis(data: Counts, axis: Axis, name: str, texts: Texts, places: Places) -> Counts:
    import pandas as pd

    labels = _without_part(data.labels, texts)
    keys = pd.DataFrame({"series": pd.factorize(labels)[0], "time": data.times, "place": places})
    keys["repeat"] = keys.groupby(["series", "time", "place"]).cumcount()
    rows = keys.groupby(["series", "time", "repeat"]).ngroup().to_numpy()
    firsts = np.unique(rows, return_index=True)[1]
    columns = dict[str, Float[np.ndarray, " rows"]]()
    units = dict(data.units)
    for column, values in ((column, values) for column, values in data.columns.items() if column != name):
        wide = np.full((firsts.size, len(axis.labels)), np.nan)
        wide[rows, places] = values
        highest = np.fmax.reduce(wide, axis=1)
        if np.array_equal(highest, np.fmin.reduce(wide, axis=1), equal_nan=True):  # as a covariate is
            columns[column] = highest
        for place in np.unique(places).tolist():
            columns[own := element_name(column, [axis.labels[place]])] = wide[:, place]
            units |= {own: units[column]} if column in units else {}
    factors = {key: own[firsts] for key, own in data.factors.items() if (own == own[firsts][rows]).all()}
    return dataclasses.replace(
        data, times=data.times[firsts], columns=columns, labels=labels[firsts], units=units, factors=factors
    )


def unstacked(data: Counts, axes: Sequence[Axis], stem: str) -> tuple[Counts, list[str]]:
    """With notes. `stem` names the column of the counts, if there is one for the whole array."""
    has_column, notes = words_of(stem) in map(words_of, data.columns), []
    for axis in dict.fromkeys(axes):
        if found := _places(data, axis, has_column):
            data = _by_axis(data, axis, *found)
            notes.append(f"The rows are matched to the model's {axis.name} by {found[0]}.")
    return data, notes
