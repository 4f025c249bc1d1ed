"""Rivals to the series: unused columns that tell rows apart."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxeco.core.errors import listing
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, NUMBER, TEXT
from jaxeco.counts.request import NONE, Answer, Question
from jaxeco.counts.roles import series as grouping
from jaxeco.counts.roles.assign import TALLY, WIDE, Roles
from jaxeco.counts.roles.series import Key, keys_of
from jaxeco.counts.sheet import Column, Sheet, combined, count_groups, without
from jaxeco.counts.times import parts

# These trade a needless question against series that are silently joined.
_FEW_LEVELS = 12  # Numbers with more distinct values are taken for measurements, not for labels.
_TIMES_PER_LEVEL = 1.25  # on average, from which a label recurs as that of a series does
_MOST_LEFT_ALIKE = 0.2  # share of the repeats that a circumstance may fail to tell apart
_LEVELS_PER_ROW = 2  # of the fullest census, beyond which numbers have too many values for a factor
_LIKELY_IMBALANCE = 0.75  # somewhat under the 1 that chance gives
_MOST_SUSPECTS = 50  # that are tried for one answer, each of which takes a pass over the rows


def series_answer(sheet: Sheet, condition: str, columns: list[Column], is_all: bool = False) -> Answer:
    columns = sorted(columns, key=lambda column: column.position)
    return Answer(condition, "series", [*sheet.references(columns), *([NONE] if is_all else [])])


def _unused(roles: Roles) -> list[Column]:
    """The columns that have no role, or only that of one more column of numbers."""
    unused = [
        c
        for c in roles.rest
        if c.kind != BLANK and not names.is_remark(c) and not (c.spare and c.kind == NUMBER)
    ]
    numeric = [column for column in unused if column.kind == NUMBER]
    if roles.layout == TALLY:
        of_place = [c for c in unused if not (names.describes_an_animal(c) or names.is_circumstance(c))]
        return [column for column in of_place if column.kind != NUMBER or len(column.distinct) <= _FEW_LEVELS]
    if roles.layout == WIDE and not roles.wanted:
        return without(unused, [c for c in numeric if len(numeric) == 1 or names.is_called_a_count(c)])
    return unused


def _is_designed(column: Column, censuses: Key, groups: Key) -> bool:
    is_in_blocks = (np.diff(column.key) != 0).sum() < 2 * len(column.distinct) <= len(censuses) / 2
    return (
        is_in_blocks
        or grouping.is_balanced(column, censuses, groups)
        or grouping.explains([column], censuses)
    )


def _dividers(roles: Roles) -> tuple[list[Column], list[Column]]:
    """The unused columns that tell repeats apart: those that look designed, and those that only may be."""
    censuses, times = roles.censuses, roles.row_times
    size, count, groups = len(censuses), censuses.max() + 1, roles.groups
    designed, others, most_rows = [], [], np.bincount(censuses).max()
    for column in _unused(roles) if count < size else ():
        levels, cells = column.key.max() + 1, combined(size, censuses, column.key)
        split = (np.bincount(censuses[np.unique(cells, return_index=True)[1]]) > 1).sum()
        recurs = count_groups(size, times, column.key) >= _TIMES_PER_LEVEL * levels
        if not (split and recurs):
            continue
        is_few = levels <= _LEVELS_PER_ROW * most_rows
        if names.is_circumstance(column):  # An observer matters only if nearly every repeat has another.
            is_telling = split >= count / 2 and size - cells.max() - 1 <= _MOST_LEFT_ALIKE * (size - count)
            if is_telling or grouping.is_balanced(column, censuses, groups, surely=True):
                others.append(column)
        elif _is_designed(column, censuses, groups):
            designed.append(column)
        elif names.is_flag(column):
            others += [column] if split > 1 else []
        elif column.kind != NUMBER or (names.is_factor(column) and 2 * levels <= size and is_few):
            others.append(column)
    return designed, others


def _is_stacked(column: Column, roles: Roles) -> bool:
    """Whether, within each series, the times start again with each value of the column."""
    groups = roles.groups
    rows = np.argsort(groups, kind="stable")
    is_finer = count_groups(len(groups), groups, column.key) > groups.max() + 1
    same = np.diff(groups[rows]) == 0
    changes = (np.diff(column.key[rows]) != 0) & same
    is_back = np.diff(roles.row_times[rows]) < 0
    is_few = 3 * (changes.sum() + groups.max() + 1) <= len(groups)
    return is_finer and is_few and bool(is_back[changes].all()) and not (is_back & same & ~changes).any()


def _takes_turns(column: Column, roles: Roles) -> bool:
    """Whether its labels come round in quick, strict rotation, as treatments do that are counted in turn."""
    if column.kind != TEXT or names.is_circumstance(column) or names.is_flag(column) or parts.part_of(column):
        return False
    rows = np.argsort(roles.groups, kind="stable")
    key, groups, levels = column.key[rows], roles.groups[rows], column.key.max() + 1
    is_round = groups[levels:] == groups[:-levels]
    if (
        count_groups(roles.size, groups, key) < max(levels, 2) * (groups.max() + 1)
        or is_round.sum() < 3 * levels
    ):
        return False
    gaps, begins_round = np.abs(np.diff(roles.row_times[rows])), key[1:] == key[0]
    is_quick = begins_round.any() and np.median(gaps[begins_round]) > 3 * np.median(gaps[~begins_round])
    return bool(is_quick and (key[levels:] == key[:-levels])[is_round].all())


def _is_likely(column: Column, roles: Roles) -> bool:
    """Whether a column that may be a factor is more likely one than not."""
    if column.kind == TEXT and (roles.layout == TALLY or names.is_factor(column)):
        return True
    return grouping.imbalance(column.key, roles.censuses, roles.groups)[0] < _LIKELY_IMBALANCE


def _with_added(sheet: Sheet, roles: Roles, added: list[Column], suspects: list[Column]) -> Answer:
    """The answer that adds these series columns, and rules out any suspects that would be asked about."""
    if not added:
        condition = f"the rows at one time are repeated counts, whatever their {listing(suspects)}"
        return series_answer(sheet, condition, roles.series, is_all=True)
    columns = sorted(
        grouping.without_redundant([*roles.series, *added], roles.size), key=lambda c: c.position
    )
    finer = combined(roles.size, roles.censuses, *keys_of(added))
    is_all = any(
        count_groups(roles.size, finer, column.key) > finer.max() + 1 for column in suspects[:_MOST_SUSPECTS]
    )
    return series_answer(sheet, f"the series differ in {listing(columns)}", columns, is_all)


def further_series(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Rows are not repeats, or one series, while unused columns tell them apart."""
    if grouping.are_all_stated(sheet):
        return
    designed, others = _dividers(roles)
    labels, is_out_of_order = (
        without(filter(grouping.may_label, _unused(roles)), designed),
        roles.is_out_of_order,
    )
    designed += [c for c in labels if (is_out_of_order and _is_stacked(c, roles)) or _takes_turns(c, roles)]
    others = without(others, designed)
    if not (suspects := [*designed, *others]):
        return
    named = [column for column in others if not names.is_circumstance(column)]
    tell_all_apart = count_groups(roles.size, roles.censuses, *keys_of([*designed, *named])) == roles.size
    likely = [column for column in named if tell_all_apart or _is_likely(column, roles)]
    choices: tuple[list[Column], ...] = ([*designed, *likely], designed, [*designed, *named], suspects, [])
    is_slight = all(names.is_circumstance(column) or names.is_repeat(column) for column in suspects)
    choices = ([], *choices) if is_slight else choices
    answers = {
        str(answer): answer for answer in (_with_added(sheet, roles, own, suspects) for own in choices)
    }
    cause = f"Rows that would be read as one series differ in {listing(suspects)}."
    yield Question(cause, list(answers.values()), is_slight)


def rows_alike(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Where times are columns, each row is a series of its own."""
    size = len(sheet.rows)
    groups = roles.groups
    twice = pd.Index(groups).duplicated()
    if not twice.any() or grouping.are_all_stated(sheet):
        return
    rest = sorted(
        (c for c in roles.rest if not names.is_remark(c) and c.kind != BLANK), key=lambda c: c.kind != TEXT
    )
    added = grouping.adding_groups(rest, groups)
    if added or sheet.request.series is None:
        columns = grouping.without_redundant([*roles.series, *added], size)
        answers = [series_answer(sheet, "they are separate series", columns)] if added else []
        answers.append(series_answer(sheet, "they are repeated counts", roles.series, is_all=True))
        yield Question(f"Row {sheet.rows[twice.argmax()]} has the same labels as an earlier row.", answers)
