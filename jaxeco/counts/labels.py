"""The text by which each row's series and species are known."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxeco.core.errors import DataError, listing
from jaxeco.counts.cells import BLANK, FAILED
from jaxeco.counts.sheet import Column, Sheet, count_groups
from jaxeco.counts.table import SINGLE_SERIES


def _folded(label: str) -> str:
    return re.sub(r"\.0*$", "", unicodedata.normalize("NFKC", label).casefold())


def read_labels(
    sheet: Sheet, column: Column, others: Sequence[Shaped[np.ndarray, " rows"]]
) -> Shaped[np.ndarray, " rows"]:
    """The text of each row. Near-identical spellings are one, unless they share a census."""
    labels, size = column.texts[column.codes], len(column.codes)
    if (failed := np.array([bool(FAILED.fullmatch(text)) for text in column.texts])[column.codes]).any():
        raise sheet.fault(column, failed, "is a formula that failed. Correct it.")
    if (empty := column.kinds == BLANK).any():
        given = labels[~empty]
        if empty[0] or (given[1:] == given[:-1]).any():
            raise sheet.fault(column, empty, "should say what the row belongs to. Fill it in.")
        labels = labels[np.maximum.accumulate(np.where(empty, 0, np.arange(size)))]
        sheet.notes.append(f"Empty cells in {column} take the label above them.")
    codes, spellings = pd.factorize(labels)
    first: dict[str, str] = {}
    for text in spellings[np.argsort(-np.bincount(codes), kind="stable")]:
        first.setdefault(_folded(text), text)
    usual = np.array([first[_folded(text)] for text in spellings], object)
    if len(first) < len(spellings) and count_groups(size, usual[codes], *others) == count_groups(
        size, codes, *others
    ):
        changed = [f"{old} as {new}" for old, new in zip(spellings, usual, strict=True) if old != new]
        sheet.notes.append(f"In {column}, read {listing(changed)}.")
        return usual[codes]
    return labels


def series_labels(
    sheet: Sheet, columns: list[Column], others: Sequence[Shaped[np.ndarray, " rows"]]
) -> tuple[Shaped[np.ndarray, " rows"], dict[str, Shaped[np.ndarray, " rows"]]]:
    """Each row's series, and the parts of its label by their column."""
    size = len(sheet.rows)
    if not columns:
        return np.full(size, SINGLE_SERIES, object), {}
    parts = [
        read_labels(sheet, column, [*others, *(other.codes for other in columns if other is not column)])
        for column in columns
    ]
    labels = parts[0]
    for part in parts[1:]:
        labels = labels + "/" + part
    if len(parts) > 1 and count_groups(size, labels) < count_groups(size, *parts):
        raise DataError(f"Joining {listing(columns)} with / gives two series one label. Rename one of them.")
    sheet.notes.append(f"Series by {listing(columns)}: {listing(pd.unique(labels))}.")
    return labels, {column.name: part for column, part in zip(columns, parts, strict=True) if column.name}
