"""Several tables in one file or sheet, one under another, as plate readers write them."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxeco.core.errors import DataError, unknown
from jaxeco.counts import names
from jaxeco.counts.cells import TEXT, Row, is_comment, is_value, kind_of, text_of
from jaxeco.counts.formats.header import make_sheet
from jaxeco.counts.formats.stacked import stacked_rows
from jaxeco.counts.request import EACH_A_SERIES, MOST_ANSWERS, Answer, Question, Request
from jaxeco.counts.sheet import Column, Sheet

_LONGEST_TITLE = 60  # characters of a block's title that name it


class _Block(NamedTuple):
    top: int  # its first row, which may be a title
    header: int
    title: str


def which_block(labels: Sequence[str], is_same_header: bool) -> Question:
    answers = [
        Answer(f"the counts are in block {label if label == str(i) else f'{i} ({label})'}", "block", i)
        for i, label in enumerate(labels[: MOST_ANSWERS - 1], 1)
    ]
    if is_same_header:
        answers.append(Answer("each block is a series, as a replicate is", "block", EACH_A_SERIES))
    return Question(
        f"There are {len(labels)} tables here, each under its own header. Keep them apart.", answers
    )


def sheet_of_blocks(rows: list[Row], separator: str | None, request: Request) -> Sheet:
    """The block that was asked for. Blocks under one header are joined, for `rivals/` to weigh."""
    blocks = _blocks(rows, request) or [_Block(0, 0, "")]
    titles = Counter(block.title for block in blocks)
    labels = [
        own.title if own.title and titles[own.title] == 1 else str(i) for i, own in enumerate(blocks, 1)
    ]
    tops = [*(block.top for block in blocks), len(rows)]
    if request.block not in (None, EACH_A_SERIES):
        chosen = _position(str(request.block), labels)
        sheet = make_sheet([()] * tops[chosen] + rows[tops[chosen] : tops[chosen + 1]], separator, request)
        sheet.notes.append(f"Read block {labels[chosen]}, of {len(blocks)}.")
        return sheet
    if len(blocks) == 1:
        return make_sheet(rows, separator, request)
    if len({_words(rows[block.header]) for block in blocks}) > 1:
        cause, answers, _ = which_block(labels, is_same_header=False)
        remark = (
            f"Row {blocks[1].header + 1} looks like the header of a second table; a remark must start with #."
        )
        raise Question(f"{cause} {remark}", answers).error()
    for block in blocks[1:]:
        rows[block.top : block.header + 1] = [()] * (block.header + 1 - block.top)
    sheet = make_sheet(rows, separator, request)
    places = np.searchsorted(tops, np.asarray(sheet.rows) - 1, "right") - 1
    sheet.block = Column.of("block", "", np.array(labels, object)[places], ())
    if request.block == EACH_A_SERIES:
        sheet.columns.append(sheet.block)
    return sheet


def _position(wanted: str, labels: list[str]) -> int:
    if wanted.isdecimal() and 1 <= int(wanted) <= len(labels):
        return int(wanted) - 1
    if wanted.casefold() in (folded := [label.casefold() for label in labels]):
        return folded.index(wanted.casefold())
    raise DataError(unknown("block", wanted, labels) + " Blocks are numbered from 1.")


def _words(row: Row) -> tuple[str, ...]:
    return tuple(filter(None, (text_of(cell).casefold() for cell in row)))


def _blocks(rows: list[Row], request: Request) -> list[_Block]:
    valued = [i for i, row in enumerate(rows) if any(map(is_value, row)) and not is_comment(row)]
    valued = [i for i in valued if i >= (request.header or 1) - 1]
    headers = _worded_headers(rows, valued, request) or _timed_headers(rows, valued, request)
    if len(headers) > 1:  # A header of several rows may have numbers among them.
        first = range(headers[0], headers[0] + 1)
        stack = stacked_rows(rows, list(map(text_of, rows[headers[0]])), first, request.header) or first
        headers = [i for i in headers if i in first or i not in stack]
    blocks: list[_Block] = []
    for previous, header in pairwise([-1, *headers]):
        top = header
        while top > previous + 1 and not _is_data(rows[top - 1]):
            top -= 1
        titles = [" ".join(filter(None, map(text_of, row))) for row in rows[top:header] if _words(row)]
        blocks.append(_Block(top if blocks else 0, header, "".join(titles[-1:])[:_LONGEST_TITLE]))
    return blocks


def _is_data(row: Row) -> bool:
    return len(_words(row)) > 1 and any(map(is_value, row)) and not is_comment(row)


def _worded_headers(rows: list[Row], valued: list[int], request: Request) -> list[int]:
    """In each gap between rows of numbers, the row with the most words over the numbers below."""
    missing = {spelling.casefold() for spelling in request.missing}
    covers: dict[int, int] = {}
    for above, below in pairwise([(request.header or 1) - 2, *valued]):
        gap = {}
        for i in range(above + 1, below):
            words = [kind_of(cell) == TEXT and text_of(cell).casefold() not in missing for cell in rows[i]]
            if sum(words) > 1 and not is_comment(rows[i]):
                gap[i] = sum(
                    is_word and is_value(cell) for is_word, cell in zip(words, rows[below], strict=False)
                )
        if any(gap.values()):
            covers[max(gap, key=gap.__getitem__)] = max(gap.values())
    times_seen = Counter(_words(rows[i]) for i in covers)
    return [i for i, covered in covers.items() if covered > 1 or times_seen[_words(rows[i])] > 1]


def _timed_headers(rows: list[Row], valued: list[int], request: Request) -> list[int]:
    """Where the titles are times, a header is known by its first word, such as site."""
    first = next((rows[i] for i in valued if sum(map(is_value, rows[i])) > 1), None)
    if first is None or request.header == 0 or kind_of(first[0]) != TEXT:
        return []
    is_title = names.is_corner(text_of(first[0]))
    return [i for i in valued if rows[i] == first or (is_title and rows[i][0] == first[0])]
