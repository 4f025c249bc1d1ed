"""A header of several rows, as where each well of a plate has a strain, a replicate and a dose."""

from itertools import zip_longest

import numpy as np

from jaxeco.counts import names
from jaxeco.counts.cells import TEXT, Row, is_comment, is_value, kind_of, text_of
from jaxeco.counts.times.dates import stopwatch_seconds

_MOST_FURTHER = 6  # rows above the header, and below it


def stacked_rows(rows: list[Row], titles: list[str], header: range, stated: int | None) -> range | None:
    """The header with its neighbours that hold no time, if the titles need them or each has a label."""
    below = [row for row in rows[header.stop : header.stop + 1 + _MOST_FURTHER] if any(map(text_of, row))]
    if stated == 0 or not below:
        return None
    lead = next(j for j, cell in enumerate(below[-1]) if text_of(cell))  # the column of times

    def leading(i: int) -> str:
        return text_of(rows[i][lead]) if i < len(rows) and lead < len(rows[i]) else ""

    def describes_wells(i: int) -> bool:
        has_words = 0 <= i < len(rows) and sum(bool(text_of(cell)) for cell in rows[i][lead + 1 :]) > 1
        return has_words and not is_comment(rows[i]) and (not leading(i) or _is_label(leading(i)))

    start, stop = header.start, header.stop
    for i in range(stop, min(stop + _MOST_FURTHER, len(rows))):
        if describes_wells(i):
            stop = i + 1
        elif any(map(text_of, rows[i])):
            break
    wells = [title for title in titles[lead + 1 :] if title and not names.is_time_word(title)]
    if len(set(wells)) < len(wells):
        while stated is None and header.start - start < _MOST_FURTHER and describes_wells(start - 1):
            start -= 1
    elif not all(leading(i) and any(map(is_value, rows[i])) for i in range(header.stop, stop)):
        return None
    stack = range(start, stop)
    is_plate = len(wells) > 2 and all(map(names.WELL.fullmatch, wells))
    is_over_times = is_plate or any(names.is_time_word(leading(i)) for i in stack) or ":" in leading(stop)
    return stack if stack != header and is_over_times and _is_time(leading(stop)) else None


def _is_time(text: str) -> bool:
    return is_value(text) or not np.isnan(stopwatch_seconds(text))


def _is_label(text: str) -> bool:
    return kind_of(text) == TEXT and text[0].isalpha()


def stacked_titles(stack: list[list[str]]) -> list[str]:
    """Each column's cells, joined. The upper ones may be merged with those to their left."""
    titles: list[str] = []
    left: tuple[str, ...] = ()
    for cells in zip_longest(*stack, fillvalue=""):
        own = next((i for i, cell in enumerate(cells) if cell), None)
        if own is None:
            titles.append("")
        elif not any(titles):  # The column of times also says what each row of the header holds.
            titles.append(next(filter(names.is_time_word, cells), "time"))
        else:
            left = (*left[:own], *cells[own:])
            titles.append("_".join(filter(None, left)))
    return titles
