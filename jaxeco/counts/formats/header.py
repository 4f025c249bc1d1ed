"""Finding the header among titles, comments and units, and turning the rows under it into columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise, zip_longest

import numpy as np

from jaxeco.core.errors import DataError, listing
from jaxeco.counts import names
from jaxeco.counts.cells import (
    DATE,
    NUMBER,
    TEXT,
    Row,
    is_comment,
    is_value,
    kind_of,
    text_of,
)
from jaxeco.counts.formats.delimited import SPACE
from jaxeco.counts.formats.stacked import stacked_rows, stacked_titles
from jaxeco.counts.request import MOST_CELLS, MOST_COLUMNS, Answer, Question, Request, within_limit
from jaxeco.counts.sheet import Column, Sheet, letters

_Header = tuple[list[str], list[str], int, int]  # titles, units, and where its first and last row are
_HEAD, _FIRST_CELLS = 400, 60  # the rows, and cells of a row, that are searched; more would only be slower
_MOST_NOTES, _LONGEST_NOTE = 30, 300  # lines above the header that are kept, and their characters
# Fewer numbers than this in a row may be only a remark, if a row of words follows within so many rows.
_SURE_TITLES, _ROWS_BELOW = 4, 10
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^µ].*|.*\bper\b.*|[-#]|[mkµu]?[glm][23]?|[dhsy]|min|yrs?|ha|"
    r"(year|month|week|day|hour|date|count|number|individual|ind|animal|cell|pelt|thousand|million|unit)s?\.?"
    r"|no\.?|density|abundance|biomass|text|y+-m+-d+",
    re.IGNORECASE,
)


def make_sheet(rows: list[Row], separator: str | None, request: Request) -> Sheet:
    """The table within the rows of a file. A workbook has no separator."""
    _unmark_header(rows, separator)
    marked = {i for i, row in enumerate(rows[:_HEAD]) if row and is_comment(row)}
    titles, units, first, last = _header(rows, request.header, separator)
    if not request.names and (stack := stacked_rows(rows, titles, range(first, last + 1), request.header)):
        titles, units = stacked_titles([_titles(rows[i]) for i in stack]), []
        first, last = stack[0], stack[-1]
    notes = _notes_above(rows[:first], separator)
    numbers, comments = _body(rows, last + 1)
    if comments:
        notes.append(f"Left out comments in rows: {listing(i + 1 for i in comments)}.")
    if not numbers:
        raise DataError("There are no rows of numbers under the header.")
    body = [rows[i] for i in numbers]
    if request.header == 0:
        titles = [f"column{j + 1}" for j in range(_usual_width(body))]
    if request.names:
        titles = _renamed(titles, request.names)
    if _has_row_names(body, titles, separator):
        titles, units = ["", *titles], ["", *units]
    notes += _check_widths(body, numbers, titles, separator)
    width = max(len(titles), *set(map(len, body)))
    within_limit(width, MOST_COLUMNS, "columns")
    within_limit(width * len(body), MOST_CELLS, "cells")
    columns = []
    for j, (title, unit) in enumerate(
        zip_longest(titles + [""] * (width - len(titles)), units, fillvalue="")
    ):
        cells = np.array([row[j] if j < len(row) else "" for row in body], object)
        columns.append(Column.of(title, letters(j), cells, request.missing))
        columns[-1].unit, columns[-1].position = columns[-1].unit or unit, j + 1
    sheet = Sheet(columns, np.array(numbers) + 1, request, notes, points_group=separator in (";", "\t"))
    if request.header is None and not request.names:
        sheet.guessed_header, sheet.is_header_a_comment = first + 1, first in marked
    return sheet


def _unmark_header(rows: list[Row], separator: str | None) -> None:
    """QIIME and MetaPhlAn put a # before the header, and the row under it could pass for one of times."""
    for i, (row, below) in enumerate(pairwise(rows[:_HEAD])):
        is_over_labels = len(row) == len(below) > 2 and kind_of(below[0]) == TEXT and not is_comment(below)
        if is_over_labels and is_comment(row) and any(map(is_value, below)):
            corner = text_of(row[0]).lstrip("# ")
            is_prose = (
                separator == SPACE
                or any(" " in text_of(cell) for cell in row[1:])
                or not all(map(text_of, row))
            )
            if (names.is_corner(corner) or not is_prose) and not names.is_corner(text_of(below[0])):
                rows[i] = (corner, *row[1:])
        if row and not is_comment(row):
            return


def _usual_width(body: list[Row]) -> int:
    widths = Counter(len(row) for row in body[:_HEAD] if any(map(is_value, row[:_FIRST_CELLS])))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _renamed(titles: list[str], given: Sequence[str]) -> list[str]:
    named = max((j + 1 for j, title in enumerate(titles) if title), default=0)
    if not named <= len(given) <= len(titles):
        raise DataError(f"There are {named} columns, but {len(given)} names. Give a name to each, in order.")
    return [*given, *titles[len(given) :]]


def _has_row_names(body: list[Row], titles: list[str], separator: str | None) -> bool:
    """R writes no title over its row names. Between commas, an extra cell may be a decimal comma's."""
    if separator in (None, ",") or not all(len(row) == len(titles) + 1 and row[-1] for row in body):
        return False
    return [row[0] for row in body[:3]] == ["1", "2", "3"][: len(body)]


def _body(rows: list[Row], start: int) -> tuple[list[int], list[int]]:
    """The positions of the data and of the comments. If every row starts with #, that is part of a label."""
    filled = [i for i in range(start, len(rows)) if rows[i] and (len(rows[i]) > 1 or text_of(rows[i][0]))]
    comments = [i for i in filled if is_comment(rows[i])]
    skipped = set(comments)
    data = [i for i in filled if i not in skipped]
    if data and comments and kind_of(rows[data[0]][0]) == TEXT:  # Among labels, #2 is one more.
        comments = [i for i in comments if not re.match(r"#\d", str(rows[i][0]))]
        data = sorted(set(filled).difference(comments))
    return (data, comments) if data else (comments, [])


def _stated_header(rows: list[Row], number: int, separator: str | None) -> _Header:
    if not 0 <= number <= len(rows):
        raise DataError(f"There is no row {number} for the header. Rows are numbered from 1.")
    if number == 0:
        first = next((i for i, row in enumerate(rows) if row and not is_comment(row) and _is_data(row)), 0)
        return [], [], first, first - 1
    row = rows[number - 1]
    is_mark_apart = separator == SPACE and row[:1] == ("#",) and len(row) > _usual_width(rows[number:])
    return _titles(row[1:] if is_mark_apart else row), [], number - 1, number - 1


def _is_data(row: Row) -> bool:
    values = sum(map(is_value, row[:_FIRST_CELLS]))
    return values > 1 or (values == 1 and len(row) > 1 and kind_of(row[0]) != TEXT)


def _header(rows: list[Row], stated: int | None, separator: str | None) -> _Header:
    if stated is not None:
        return _stated_header(rows, stated, separator)
    filled = (i for i, row in enumerate(rows) if any(map(text_of, row)))
    head = {i: [kind_of(cell) for cell in rows[i]] for i in islice(filled, _HEAD)}
    if not head:
        raise DataError("The file is empty.")
    plain = {i: kinds for i, kinds in head.items() if not is_comment(rows[i])}
    for candidates in (plain, head):
        at = _times_header(rows, candidates)
        if at is not None:  # A plate reader puts its times under the numbers of its cycles.
            is_timed = (names.is_time_word(text_of(rows[i][0])) for i in (at, at + 1) if i in candidates)
            at += list(is_timed) == [False, True]
            return _titles(rows[at]), [], at, at
        if candidates is head:  # numpy.savetxt writes the header as a comment.
            for i in head.keys() - plain.keys():
                if str(rows[i][0]).strip() == "#" and len(rows[i]) > max(map(len, plain.values()), default=0):
                    rows[i], head[i] = rows[i][1:], head[i][1:]
        at = _names_header(candidates)
        if at is not None:
            return _with_neighbour(rows, candidates, at)
    if not any(map(_values, head.values())):
        raise DataError("Found no rows of numbers. If there are some, name the separator between the cells.")
    answers = [Answer("there is none", "header", 0), Answer("it is the first row", "header", min(head) + 1)]
    raise Question("Found no header above the numbers.", answers).error()


def _values(kinds: list[int]) -> list[int]:
    return [j for j, kind in enumerate(kinds) if kind in (NUMBER, DATE)]


def _times_header(rows: list[Row], head: dict[int, list[int]]) -> int | None:
    """The row with years (or other times) as titles: the first with several values, under no names."""
    at = next((i for i, kinds in head.items() if len(_values(kinds)) > 1), None)
    if at is None or at == max(head):
        return None
    row, places = rows[at], _values(head[at])
    named = (sum(kinds[j] == TEXT for j in places if j < len(kinds)) for i, kinds in head.items() if i < at)
    is_named = max(named, default=0) > max(1, len(places) / 2) and not names.is_time_word(text_of(row[0]))
    if (places[0] == 0 and TEXT not in head[at]) or is_named:
        return None
    below = [i for i in head if i > at]
    words = [j for j, kind in enumerate(head[at]) if kind == TEXT]
    if words and any(rows[i][words[0] : words[0] + 1] == row[words[0] : words[0] + 1] for i in below):
        return None
    if (
        any(NUMBER not in head[i] and head[i].count(TEXT) >= len(places) for i in below[:_ROWS_BELOW])
        and len(places) < _SURE_TITLES
    ):
        return None
    return at if len({row[j] for j in places}) == len(places) else None


def _names_header(head: dict[int, list[int]]) -> int | None:
    """The last row above the data that has words over most of the columns of numbers."""
    data = [kinds for kinds in head.values() if _values(kinds)]
    tally = Counter((j, kind) for kinds in data[len(data) // 2 :] for j, kind in enumerate(kinds))
    core = {j for j, _ in tally if tally[j, NUMBER] + tally[j, DATE] > tally[j, TEXT]}
    words = {i: sum(kind == TEXT and j in core for j, kind in enumerate(kinds)) for i, kinds in head.items()}
    values = {i: len(core.intersection(_values(kinds))) for i, kinds in head.items()}
    clean = [i for i in head if values[i] >= min(2, len(core)) and not words[i]]
    start = clean[0] if clean else max((i for i in head if values[i]), default=-1)
    above = [i for i in head if i < start and words[i]]
    above = [i for i in above if not values[i]] or above
    if not above:
        return None
    most = max(words[i] for i in above)
    at = max(i for i in above if words[i] == most)
    return at if 2 * (most + values[at]) >= len(core) and len(head[at]) > max(core) // 2 else None


def _titles(row: Row) -> list[str]:
    titles = [text_of(cell).removesuffix(" 00:00:00") for cell in row]
    return [titles[0].lstrip("# "), *titles[1:]] if titles else []


def _with_neighbour(rows: list[Row], head: dict[int, list[int]], at: int) -> _Header:
    """The header at this row, joined with a row of groups above it or of units below it."""
    titles = _titles(rows[at])
    if at + 1 in head and not _values(head[at + 1]) and TEXT in head[at + 1][1:]:
        return *_join(titles, _titles(rows[at + 1])), at, at + 1
    if at - 1 in head and len(rows[at - 1]) == len(titles) and any(_titles(rows[at - 1])[1:]):
        joined, units = _join(_titles(rows[at - 1]), titles)
        if (joined != titles or units) and not is_comment(rows[at - 1]):
            return joined, units, at - 1, at
    return titles, [], at, at


def _are_units(texts: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in texts) > len(texts)


def _join(upper: list[str], lower: list[str]) -> tuple[list[str], list[str]]:
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    tops, bottoms = [top for top, _ in pairs if top], [bottom for _, bottom in pairs if bottom]
    covered = all(top or not bottom for top, bottom in pairs[1:]) and len(set(tops)) == len(tops)
    like_units = _are_units(bottoms)
    repeats = len(set(bottoms)) < len(bottoms)
    if covered and (like_units or repeats or len(bottoms) < len(tops)):
        units = [bottom.strip("()[]-") if top else "" for top, bottom in pairs]
        return [top or bottom for top, bottom in pairs], units
    if _are_units(tops) and not like_units and len(bottoms) == len(tops):  # The units stand on top.
        return lower, [top.strip("()[]-") for top, _ in pairs][: len(lower)]
    titles, group, times_used = [], "", Counter(bottoms)
    for top, bottom in pairs:
        group = top or group
        titles.append(f"{group}_{bottom}" if group and times_used[bottom] > 1 else bottom or top)
    return titles, []


def _notes_above(rows: list[Row], separator: str | None) -> list[str]:
    joint = ", " if separator == "," else " "
    lines = [joint.join(filter(None, map(text_of, row))).strip("#` ") for row in rows]
    lines = [line[:_LONGEST_NOTE] for line in lines if line]
    more = [f"({len(lines) - _MOST_NOTES} more lines above the header.)"] if len(lines) > _MOST_NOTES else []
    return lines[:_MOST_NOTES] + more


def _check_widths(body: list[Row], numbers: list[int], titles: list[str], separator: str | None) -> list[str]:
    """A row of another length may have slipped, so that its numbers stand under the wrong names."""
    named = max((j + 1 for j, title in enumerate(titles) if title), default=0)
    short = []
    for number, row in zip(numbers, body, strict=True):
        if len(row) == len(titles) or not any(map(is_value, row)):
            continue
        slipped = len(row) > len(titles) and any(map(is_value, row[named:]))
        if slipped or separator == SPACE:
            cure = (
                "Write NA for a missing value, and put text that has spaces in quotation marks."
                if separator == SPACE
                else f"Name every column, and put a cell that holds {separator!r} in quotation marks."
            )
            raise DataError(
                f"Row {number + 1} has {len(row)} cells, but the header has {len(titles)}. {cure}"
            )
        if len(row) < named:
            short.append(number + 1)
    return [f"The last cells are absent, and read as missing, in rows: {listing(short)}."] if short else []
