"""The CSV files that a model file names, as spreadsheets, R and pandas save them."""

import re
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path, PureWindowsPath

import numpy as np

from jaxeco.core.axes.axis import Axis
from jaxeco.core.errors import DataError, ModelError, listing
from jaxeco.counts.cells import is_comment, is_value, read_cell, text_of
from jaxeco.counts.formats.decoding import decode
from jaxeco.counts.formats.delimited import split_text

MOST_BYTES = 50_000_000  # of one file, which holds a full matrix of 1,500 patches
_DEFAULT_LABEL = re.compile(r"(?:V|X|\.\.\.|\[,?)?(\d+)(?:,?\])?")  # as R and pandas number rows and columns
_SEPARATORS, _SAMPLE = ("\t", ";", ","), 200  # and the lines in which they are sought

Cells = list[list[str]]


def read_cells(folder: Path, name: str) -> Cells:
    """Without comments and empty lines. A saved fit holds them, so only files by the model are read."""
    relative = PureWindowsPath(name)
    if relative.anchor or ".." in relative.parts or "\0" in name:
        raise ModelError(f"Put {name!r:.80} in the model file's folder, or in one within it.")
    path = folder.joinpath(*relative.parts)
    try:
        if not path.is_file():
            raise ModelError(f"There is no file {name} beside the model file. Check its name.")
        if path.stat().st_size > MOST_BYTES:
            raise ModelError(f"{name} is over {MOST_BYTES // 10**6} MB. Write a model this large in Python.")
        text, _ = decode(path.read_bytes(), None)
        rows, _ = split_text(text, _separator(text))
    except OSError as error:
        raise ModelError(f"Cannot read {name}: {error.strerror}.") from None
    except DataError as error:
        raise ModelError(f"{name}: {str(error).partition('. ')[0]}. Save it as CSV, in UTF-8.") from None
    cells = [own for row in rows if not is_comment(row) and any(own := list(map(text_of, row)))]
    if not cells:
        raise ModelError(f"{name} is empty. Fill it in.")
    if sum(map(bool, cells[-1])) > 1:
        cells = list(dropwhile(lambda row: not any(row[1:]) and not is_value(row[0]), cells))  # titles
    width = max(map(len, cells))
    if all(len(row) == width == len(cells[0]) + 1 and row[-1] for row in cells[1:]) and cells[1:]:
        cells[0].insert(0, "")  # R gives the column of row names no title.
    columns = zip(*(row + [""] * (width - len(row)) for row in cells), strict=True)
    return [list(row) for row in zip(*filter(any, columns), strict=True)]


def _separator(text: str) -> str | None:
    """One that is in every line. A table of marks has no numbers by which to tell it."""
    lines = [line for line in text.splitlines()[:_SAMPLE] if line.strip(" \ufeff")]
    lines = [line for line in lines if not is_comment([line.lstrip("\ufeff")])]
    with_commas = [line for line in lines if "," in line]
    if 0 < len(with_commas) < len(lines) and all(map(is_value, with_commas)):
        return ";"  # One column, with decimal commas.
    return next((mark for mark in _SEPARATORS if lines and all(mark in line for line in lines)), None)


def labels_in(cells: Cells, axis: str) -> list[str]:
    """The first column's, under any title. A header's first cell is empty, or is the axis' name."""
    first, *others = cells[0]
    is_header = first.casefold() in ("", axis.casefold()) or (
        bool(others) and np.isnan(_readings(np.array(others))).all()
    )
    return [row[0] for row in cells[is_header:]]


def _order(given: Sequence[str], axis: Axis) -> list[int] | None:
    """Where each of the axis' labels is among those given. Rows that are merely numbered are in order."""
    places = {label: i for i, label in enumerate(given)}
    if len(given) != len(axis.labels):
        return None
    if set(places) == set(axis.labels):
        return [places[label] for label in axis.labels]
    numbers = [int(match[1]) for label in given if (match := _DEFAULT_LABEL.fullmatch(label))]
    is_counted = numbers in (list(range(len(given))), list(range(1, len(given) + 1)))
    return list(range(len(given))) if is_counted else None


def _labelled_order(given: Sequence[str], axis: Axis, side: str) -> list[int]:
    if (order := _order(given, axis)) is None:
        raise ModelError(
            f"Its {side} are {listing(map(str, given))}, but {axis.name} has {listing(axis.labels)}. "
            "Give each of those once."
        )
    return order


def _vector(cells: np.ndarray, axis: Axis, name: str) -> np.ndarray:
    """A column or a row, with or without labels. Of several columns, the one with the array's name."""
    length = len(axis.labels)
    is_across = len(cells) <= 2 and cells.shape[1] in (length, length + 1)
    if is_across and (len(cells) not in (length, length + 1) or set(cells[0]) >= set(axis.labels)):
        cells = cells.T
    if len(cells) not in (length, length + 1):
        raise ModelError(
            f"It has {len(cells)} rows, but {axis.name} has {length} labels. Give a row to each."
        )
    header, body = cells[0].tolist() if len(cells) > length else [], cells[-length:]
    if header and not np.isnan(_readings(cells[0])).all(0).any():
        raise ModelError(
            f"It has {len(cells)} numbers, but {axis.name} has {length} labels. Give one for each."
        )
    if body.shape[1] == 1:
        return body[:, 0]
    values = header.index(name) if name in header else body.shape[1] - 1
    named = [i for i in range(body.shape[1]) if i != values and set(body[:, i]) == set(axis.labels)]
    labels = header.index(axis.name) if axis.name in header else named[-1] if named else 0
    if name not in header and values > 1 + labels:
        raise ModelError(f"It has several columns of values. Give one of them the title {name}.")
    return body[_labelled_order(body[:, labels].tolist(), axis, "rows"), values]


def _matrix(cells: np.ndarray, rows: Axis, columns: Axis) -> np.ndarray:
    """Labels tell if it is turned round. If both axes have the same ones, a row is the first index."""
    if set(cells[0]) >= set(rows.labels) != set(columns.labels) and set(cells[:, 0]) >= set(columns.labels):
        cells = cells.T
    has_labels = [set(column) >= set(rows.labels) for column in cells.T]
    cells = cells[:, np.argsort(np.logical_not(has_labels), kind="stable")]
    top, left = np.subtract(cells.shape, (len(rows.labels), len(columns.labels)))
    if top not in (0, 1) or left not in (0, 1):
        raise ModelError(
            f"It has {len(cells)} rows and {cells.shape[1]} columns. Give it a row for each of the "
            f"{len(rows.labels)} labels of {rows.name}, and a column for each of the {len(columns.labels)} "
            f"of {columns.name}, besides any labels."
        )
    down = _labelled_order(cells[top:, 0].tolist(), rows, "rows") if left else None
    across = _labelled_order(cells[0, left:].tolist(), columns, "columns") if top else None
    if rows == columns:  # Labels on one side alone hold for both.
        is_named = bool(left) and set(cells[top:, 0]) == set(rows.labels)
        down = down if is_named else across or down
        across = across if top and set(cells[0, left:]) == set(rows.labels) else down
    body = cells[top:, left:]
    return body[down or slice(None)][:, across or slice(None)]


def arranged(cells: Cells, axes: Sequence[Axis], name: str) -> np.ndarray:
    """The texts of an array's elements, in the order of its axes. A label's letter case does not matter."""
    labels = [label for axis in axes for label in axis.labels]
    spellings = {label.casefold(): label for label in labels} | {label: label for label in labels}
    table = np.array(
        [[spellings.get(text) or spellings.get(text.casefold(), text) for text in row] for row in cells],
        object,
    )
    return _vector(table, axes[0], name) if len(axes) == 1 else _matrix(table, *axes)


def _readings(texts: np.ndarray) -> np.ndarray:
    """With a decimal point, and with a decimal comma."""
    read = {text: read_cell(text)[1:] for text in set(texts.flat)}
    return np.moveaxis(np.reshape([read[text] for text in texts.flat], (*texts.shape, 2)), -1, 0)


def numbers_in(texts: np.ndarray) -> np.ndarray:
    with_point, with_comma = _readings(texts)
    fitting = [own for own in (with_point, with_comma) if not np.isnan(own).any()]
    if not fitting:
        bad = texts[np.isnan(min(with_point, with_comma, key=lambda own: np.isnan(own).sum()))][0]
        raise ModelError(f"The cell {bad!r:.40} is not a number. Give one in every cell, with 0 for none.")
    if unsure := [text for text in texts[fitting[0] != fitting[-1]] if "," in text]:
        raise ModelError(
            f"{unsure[0]} could have a decimal comma or count thousands. Write it without a comma."
        )
    return fitting[0]
