"""Rivals to the species and the count, and tables in which a row is an animal."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxeco.core.errors import listing
from jaxeco.counts import names
from jaxeco.counts.cells import NUMBER
from jaxeco.counts.request import MOST_ANSWERS, ROWS, Answer, Question
from jaxeco.counts.roles import measures
from jaxeco.counts.roles.assign import LONG, Roles
from jaxeco.counts.roles.series import Key
from jaxeco.counts.sheet import Column, Sheet

_COUNT_ROWS = Answer("each row is one animal, and the rows are to be counted", "count", ROWS)
_MOST_ALIKE = 0.6  # share of censuses with the same number of rows, from which that looks designed
_ROWS_PER_CENSUS = 1.2  # on average, under which the repeats are taken for strays


def other_species(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    if roles.species.column and roles.species.rivals:
        found = [roles.species.column, *roles.species.rivals]
        answers = [
            Answer(f"it is {column}", "species", sheet.reference(column)) for column in found[:MOST_ANSWERS]
        ]
        yield Question(
            f"The columns {listing(found)} could each name the species; the others label series.", answers
        )


def _count_answers(sheet: Sheet, columns: Sequence[Column]) -> list[Answer]:
    return [
        Answer(f"{column} holds the counts", "count", sheet.reference(column))
        for column in columns[: MOST_ANSWERS - 1]
    ]


def _rows_vary(censuses: Key) -> bool:
    """Whether the number of rows is itself like a count: often several, and seldom the same."""
    rows = np.bincount(censuses)
    return rows.size >= 3 and rows.mean() >= 2 and np.bincount(rows).max() < _MOST_ALIKE * rows.size


def _is_of_animals(roles: Roles) -> bool:
    has_traits = any(map(names.describes_an_animal, [*roles.rest, *roles.series]))
    return has_traits and _rows_vary(roles.censuses)


def other_count(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    count = roles.count.column
    if roles.layout != LONG or sheet.request.count:
        return
    found = [count, *roles.count.rivals] if count else []
    eligible = [column for column in found if not measures.is_never_a_count(column)]
    if len(found) == 1 and eligible:
        return
    answers = _count_answers(sheet, eligible or found)
    has_repeats = roles.censuses.max() + 1 < len(sheet.rows)
    if not eligible or has_repeats:
        is_likelier = not eligible or (
            _is_of_animals(roles) and not any(map(names.is_called_a_count, eligible))
        )
        answers.insert(0 if is_likelier and (has_repeats or not found) else len(answers), _COUNT_ROWS)
    cause = f"{roles.species.column} names the species, but which column holds the counts?"
    is_slight = roles.count.is_likely or (len(found) == 1 and not has_repeats)
    yield Question(f"{cause} Columns of numbers: {listing(found)}.", answers, is_slight)


def one_row_an_animal(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Nothing is called a count, and the rows of a census look like individuals."""
    if sheet.request.count or roles.wanted or len(roles.time.clocks) > 1:
        return
    censuses, count = roles.censuses, roles.count.column
    numeric = [count] if count else [c for c in roles.rest if c.kind == NUMBER and not c.spare]
    if len(censuses) < _ROWS_PER_CENSUS * (censuses.max() + 1):
        return
    if count and (count.rough == 1).all():
        is_plausible = True
    elif any(map(names.is_called_a_count, numeric)):
        is_plausible = False
    elif count:
        is_plausible = _rows_vary(censuses) or any(map(names.is_id, roles.rest))
    else:
        is_plausible = all(map(measures.is_never_a_count, numeric)) or _is_of_animals(roles)
    if is_plausible:
        others = _count_answers(sheet, numeric[:1])
        if len(numeric) > 1:
            others = [Answer("these columns are what was measured", "species", sheet.references(numeric))]
        # Rows that are as many at every census are repeats by design.
        is_even = (
            bool(others) and not np.ptp(np.bincount(censuses)) and not (count and (count.rough == 1).all())
        )
        is_likelier = not is_even and (_rows_vary(censuses) or not count or (count.rough == 1).all())
        answers = [_COUNT_ROWS, *others] if is_likelier else [*others, _COUNT_ROWS]
        yield Question("A census has several rows, and no column is plainly a count.", answers, is_even)
