"""Text to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from jaxeco.core.errors import DataError
from jaxeco.counts.cells import is_value
from jaxeco.counts.request import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, option, within_limit

SPACE = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACE)
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACE}
_TOKEN = re.compile(r'"([^"]*)"|((?:[^ \t]+)(?: +[(\[][^()\[\]]*[)\]])?)')
_COMMENT = re.compile(r"\s*#[ #]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_DAY_AND_MONTH = re.compile(r"\d\d?\.? [^\W\d_]{3,9}\.?|[^\W\d_]{3,9}\.? \d\d?")
# The lines that each separator is tried on, and the characters and cells of each. More would only be slower.
_SAMPLE, _SAMPLE_CHARACTERS, _SAMPLE_CELLS = 400, 2000, 60
_NEARLY_AS_GOOD = 0.6  # of the best score; commas can score high by cutting numbers at a decimal comma
# A file is binary if its first characters hold more than a few stray control codes, and more than one in 20.
_HEAD_CHARACTERS, _STRAY_CONTROLS, _CHARACTERS_PER_CONTROL = 4000, 4, 20


def split_text(text: str, separator: str | None) -> tuple[list[tuple[str, ...]], str]:
    """A row for each row that a spreadsheet would show, empty ones too, and the separator."""
    head = text[:_HEAD_CHARACTERS].rstrip("\0")
    most_controls = max(_STRAY_CONTROLS, len(head) / _CHARACTERS_PER_CONTROL)
    if len(_CONTROL.findall(head)) > most_controls or head.startswith("%PDF"):
        raise DataError("This is not a text file or a workbook. Save the table as CSV or xlsx.")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    within_limit(text.count("\n") - 1, MOST_ROWS, "rows")
    lines = text.split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or stated[1], ""
    separator = _NAMED.get(separator, separator) if separator else _separator(lines)
    if len(separator) != 1 or separator in '"\n\r':
        raise DataError(f"A separator is one character, 'tab' or 'space', as in {option('separator', ';')}.")
    if separator != SPACE:
        within_limit(text.count(separator), MOST_CELLS, "cells")
    rows: list[tuple[str, ...]] = []
    cells = 0
    try:
        for row in _split(lines, separator):
            rows.append(row)
            if len(row) > MOST_COLUMNS:
                within_limit(len(row), MOST_COLUMNS, "columns")
            if (cells := cells + len(row)) > MOST_CELLS:
                within_limit(cells, MOST_CELLS, "cells or more")
    except csv.Error:
        raise _open_quote(len(rows) + 1) from None
    if len(rows) < len(lines):
        _check_quotes(rows, separator)
    return rows, separator


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[str, ...]]:
    if separator == SPACE:
        return map(_words, lines)
    # A quotation mark in a comment must not open a cell.
    ended = ((line.replace('"', "'") if _COMMENT.match(line) else line) + "\n" for line in lines)
    return map(tuple, csv.reader(ended, delimiter=separator, skipinitialspace=True))


def _words(line: str) -> tuple[str, ...]:
    if line.isascii() and not any(mark in line for mark in '"(['):
        return tuple(line.split())
    return tuple(quoted or bare for quoted, bare in _TOKEN.findall(line))


def _is_set_free(cell: str) -> bool:
    return is_value(cell) or bool(_DAY_AND_MONTH.fullmatch(cell))


def _has_commas_only_in_numbers(lines: list[str]) -> bool:
    """As in 2001 1,200,500 340,100, under a header with none. Commas would also set numbers free there."""
    filled = (line[:_SAMPLE_CHARACTERS] for line in lines if line.strip() and not _COMMENT.match(line))
    sample = list(islice(filled, _SAMPLE))
    with_commas = [_words(line) for line in sample if "," in line]
    if not with_commas or any(mark in line for line in sample for mark in "\t;|"):
        return False
    return all(
        sum(map(is_value, words)) > 1
        and all(is_value(word) and word[-1] != "," for word in words if "," in word)
        for words in with_commas
    )


def _separator(lines: list[str]) -> str:
    """The first separator that sets numbers free about as well as any other does."""
    filled = (
        line[:_SAMPLE_CHARACTERS] for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)
    )
    sample = list(islice(filled, _SAMPLE))
    if _has_commas_only_in_numbers(lines):
        return SPACE
    scores = {}
    for separator in _SEPARATORS:
        rows = (next(_split([line], separator), ()) for line in sample)
        scores[separator] = sum(
            min(2, sum(map(_is_set_free, row[:_SAMPLE_CELLS]))) for row in rows if len(row) > 1
        )
    return next((key for key, score in scores.items() if score > _NEARLY_AS_GOOD * max(scores.values())), ",")


def _check_quotes(rows: list[tuple[str, ...]], separator: str) -> None:
    """A cell may hold a line break, but one that holds rows of data comes from a stray quotation mark."""
    for number, row in enumerate(rows, 1):
        for cell in (cell for cell in row if "\n" in cell):
            if any(sum(map(is_value, line.split(separator))) > 1 for line in cell.split("\n")[1:]):
                raise _open_quote(number)


def _open_quote(row: int) -> DataError:
    return DataError(f"A quotation mark in row {row} is not closed, so it swallows what follows. Remove it.")
