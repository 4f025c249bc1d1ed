"""The one rule of the reader: a reading is accepted only if no rival reading is plausible.

Each function here looks for one kind of rival to the chosen roles, and gives the question that settles it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxeco.core.errors import listing
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, NUMBER, TEXT
from jaxeco.counts.request import NONE, ROWS, Answer, Question
from jaxeco.counts.roles import measures
from jaxeco.counts.roles import series as grouping
from jaxeco.counts.roles.assign import ACROSS, LONG, TALLY, WIDE, Roles
from jaxeco.counts.roles.own_times import own_time_columns
from jaxeco.counts.roles.series import Key, keys_of
from jaxeco.counts.roles.time import is_like_years
from jaxeco.counts.sheet import Column, Sheet, combined, count_groups, without
from jaxeco.counts.times import parts
from jaxeco.counts.times.orders import shape_of
from jaxeco.counts.times.turns import look_like_turns, steps_within

Questions = Iterator[Question]
_FEW_LEVELS = 12


def check(sheet: Sheet, roles: Roles) -> None:
    """Raise the first question that the reading leaves open. Later ones assume that the earlier have none."""
    if roles.layout == ACROSS:
        rivals = [_no_header, _other_dates, _other_species, _rows_alike, _leap_day]
    else:
        rivals = [_no_header, _other_time, _other_dates, _own_times, _other_species, _other_count]
        rivals += [_one_row_an_animal, _finer_time, _further_series, _times_start_again, _leap_day]
    for rival in rivals:
        for question in rival(sheet, roles):
            raise question.error()


def _no_header(sheet: Sheet, roles: Roles) -> Questions:
    """What was taken for the header may be a comment, or the first row of data."""
    row, times = sheet.guessed_header, roles.time.clocks[0]
    if row is None:
        return
    if roles.layout == ACROSS:
        is_year = (times.values >= 1500) & (times.values <= 2100)
        is_like_data = times.values.size < 4 or not shape_of(times.values).is_in_order
        is_doubtful = not times.is_dated and is_year.any() and not is_year.all() and is_like_data
    else:
        is_doubtful = sheet.is_header_a_comment and not sheet.request.time and not _are_titles(sheet, roles)
    if is_doubtful:
        answers = [Answer("there is no header", "header", 0), Answer("it names the columns", "header", row)]
        yield Question(f"Row {row} may not be a header.", answers)


def _are_titles(sheet: Sheet, roles: Roles) -> bool:
    """Whether the words of a comment name a time that the cells bear out, and do not read as a phrase."""
    own = roles.time.clocks[0].columns
    if not any(names.is_time(c) or names.hints_at_time(c) for c in own) or any(
        map(names.is_filler, sheet.columns)
    ):
        return False
    if any(is_like_years(c) for c in roles.rest if c.kind == NUMBER) and not any(map(is_like_years, own)):
        return False
    has_roles = roles.species.column or roles.series or any(map(names.is_count, roles.rest))
    return bool(has_roles) or shape_of(pd.unique(roles.row_times)).is_in_order


def _time_answer(sheet: Sheet, columns: Sequence[Column]) -> Answer:
    condition = f"{listing(columns)} {'together are' if len(columns) > 1 else 'is'} the time"
    return Answer(condition, "time", sheet.references(columns))


def _other_time(sheet: Sheet, roles: Roles) -> Questions:
    time = roles.time
    if time.is_guess:
        answers = [_time_answer(sheet, rival) for rival in time.rivals[:4]]
        if not sheet.columns[0].place and sheet.columns[0].position:
            answers.append(Answer("the rows are the times", "time", "index"))
        titles = listing(column for column in sheet.columns if column.name)
        yield Question(f"No column is named like a time: {titles}. Add one if there is none.", answers)
    elif time.rivals:
        own = time.clocks[0].columns
        readings = [
            *(rival for rival in time.rivals if len(rival) > 1),
            own,
            *(r for r in time.rivals if len(r) == 1),
        ]
        involved = sorted({column for reading in readings for column in reading}, key=lambda c: c.position)
        answers = [_time_answer(sheet, reading) for reading in readings[:6]]
        yield Question(f"Several columns could be the time: {listing(involved)}.", answers)


def _other_dates(sheet: Sheet, roles: Roles) -> Questions:
    for clock in roles.time.clocks:
        yield from clock.doubts


def _leap_day(sheet: Sheet, roles: Roles) -> Questions:
    for clock in roles.time.clocks:
        yield from clock.leap_doubts


def _own_times(sheet: Sheet, roles: Roles) -> Questions:
    """The user named one time column, but some of the counts have another."""
    owners = own_time_columns(sheet.columns) if len(roles.time.clocks) == 1 else None
    chosen = roles.time.clocks[0].columns[0]
    if owners and chosen in owners:
        used = set(roles.wanted or roles.rest)
        for clock, counts in owners.items():
            if used.intersection(counts) and not np.array_equal(
                clock.texts[clock.codes], chosen.texts[chosen.codes]
            ):
                answer = Answer("each has its own times", "time", sheet.references(list(owners)))
                yield Question(f"{listing(counts)} has other times, in {clock}.", [answer])


def _other_species(sheet: Sheet, roles: Roles) -> Questions:
    if roles.species.column and roles.species.rivals:
        found = [roles.species.column, *roles.species.rivals]
        answers = [Answer(f"it is {column}", "species", sheet.reference(column)) for column in found[:6]]
        yield Question(
            f"The columns {listing(found)} could each name the species; the others label series.", answers
        )


def _censuses(roles: Roles) -> Key:
    """Equal for rows that would be read as repeated counts of one thing."""
    times = roles.row_times
    return combined(len(times), times, roles.groups(len(times)))


def _rows_vary(censuses: Key) -> bool:
    """Whether the number of rows is itself like a count: often several, and seldom the same."""
    rows = np.bincount(censuses)
    return rows.size >= 3 and rows.mean() >= 2 and np.bincount(rows).max() < 0.6 * rows.size


def _count_answers(sheet: Sheet, columns: Sequence[Column]) -> list[Answer]:
    return [Answer(f"{column} holds the counts", "count", sheet.reference(column)) for column in columns[:5]]


_COUNT_ROWS = Answer("each row is one animal, and the rows are to be counted", "count", ROWS)


def _other_count(sheet: Sheet, roles: Roles) -> Questions:
    count = roles.count.column
    if roles.layout != LONG or sheet.request.count:
        return
    found = [count, *roles.count.rivals] if count else []
    eligible = [column for column in found if not measures.is_never_a_count(column)]
    if len(found) == 1 and eligible:
        return
    answers = _count_answers(sheet, eligible or found)
    has_repeats = _censuses(roles).max() + 1 < len(sheet.rows)
    if not eligible or has_repeats:
        is_likelier = not eligible or (_is_of_animals(roles) and not any(map(_is_called_a_count, eligible)))
        answers.insert(0 if is_likelier and (has_repeats or not found) else len(answers), _COUNT_ROWS)
    cause = f"{roles.species.column} names the species, but which column holds the counts?"
    yield Question(f"{cause} Columns of numbers: {listing(found)}.", answers)


def _is_called_a_count(column: Column) -> bool:
    return names.is_count(column) or names.hints_at_count(column) or names.is_average(column)


def _is_of_animals(roles: Roles) -> bool:
    has_traits = any(map(names.describes_an_animal, [*roles.rest, *roles.series]))
    return has_traits and _rows_vary(_censuses(roles))


def _one_row_an_animal(sheet: Sheet, roles: Roles) -> Questions:
    """Nothing is called a count, and the rows of a census look like individuals."""
    if sheet.request.count or roles.wanted or len(roles.time.clocks) > 1:
        return
    censuses, count = _censuses(roles), roles.count.column
    numeric = [count] if count else [c for c in roles.rest if c.kind == NUMBER and not c.spare]
    if censuses.max() + 1 == len(censuses):
        return
    if count and (count.rough == 1).all():
        is_plausible = True
    elif any(map(_is_called_a_count, numeric)):
        is_plausible = False
    elif count:
        is_plausible = _rows_vary(censuses) or any(map(names.is_id, roles.rest))
    else:
        is_plausible = all(map(measures.is_never_a_count, numeric)) or _is_of_animals(roles)
    if is_plausible:
        others = _count_answers(sheet, numeric[:1])
        if len(numeric) > 1:
            others = [Answer("these columns are what was measured", "species", sheet.references(numeric))]
        is_likelier = _rows_vary(censuses) or not count or (count.rough == 1).all()
        answers = [_COUNT_ROWS, *others] if is_likelier else [*others, _COUNT_ROWS]
        yield Question("A census has several rows, and no column is plainly a count.", answers)


def _is_out_of_order(roles: Roles) -> bool:
    return bool((steps_within(roles.row_times, roles.groups(len(roles.row_times)))[0] < 0).any())


def _finer_time(sheet: Sheet, roles: Roles) -> Questions:
    """The user named a part of the time, and the other parts would tell its repeats apart."""
    own, size = roles.time.clocks[0].columns, len(sheet.rows)
    if (
        not sheet.request.time
        or roles.layout == TALLY
        or len(roles.time.clocks) > 1
        or grouping.are_all_stated(sheet)
    ):
        return
    stated = grouping.stated_series(sheet) or []
    # Years that the reader itself took for series are as much in doubt as those that it left unused.
    labels = [c for c in roles.series if c in stated or not parts.part_of(c) or parts.part_of(c) == "year"]
    censuses = combined(size, roles.row_times, *keys_of([*labels, *filter(None, [roles.species.column])]))
    chains = [
        list(chain.values())
        for chain in parts.chains(sheet, [*own, *without(roles.series, labels), *roles.rest])
        if set(own) < set(chain.values())
    ]

    def reach(chain: list[Column]) -> int:
        return count_groups(size, censuses, *(column.codes for column in chain))

    if not chains:
        return
    whole = max(chains, key=reach)
    is_in_part = whole[0] not in own and _is_out_of_order(roles) and sheet.request.row_order is None
    if reach(whole) > censuses.max() + 1 or is_in_part:
        added = without(whole, own)
        answers = [_time_answer(sheet, whole)]
        answers += [_series_answer(sheet, f"{listing(added)} tells series apart", [*labels, *added])]
        answers += [_series_answer(sheet, "the rows at one time are repeated counts", labels, is_all=True)]
        yield Question(f"The times in {listing(own)} recur, and {listing(added)} tells them apart.", answers)


def _series_answer(sheet: Sheet, condition: str, columns: list[Column], is_all: bool = False) -> Answer:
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
        return without(unused, numeric if len(numeric) == 1 else filter(_is_called_a_count, numeric))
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
    censuses, times = _censuses(roles), roles.row_times
    size, count, groups = len(censuses), censuses.max() + 1, roles.groups(len(censuses))
    designed, others, most_rows = [], [], np.bincount(censuses).max()
    for column in _unused(roles) if count < size else ():
        levels, cells = column.key.max() + 1, combined(size, censuses, column.key)
        split = (np.bincount(censuses[np.unique(cells, return_index=True)[1]]) > 1).sum()
        recurs = count_groups(size, times, column.key) >= 1.25 * levels
        if not (split and recurs):
            continue
        if names.is_circumstance(column):  # An observer matters only if nearly every repeat has another.
            is_telling = split >= count / 2 and size - cells.max() - 1 <= 0.2 * (size - count)
            others += (
                [column] if is_telling or grouping.is_balanced(column, censuses, groups, surely=True) else []
            )
        elif _is_designed(column, censuses, groups):
            designed.append(column)
        elif names.is_flag(column):
            others += [column] if split > 1 else []
        elif column.kind != NUMBER or (names.is_factor(column) and 2 * levels <= min(size, 4 * most_rows)):
            others.append(column)
    return designed, others


def _further_series(sheet: Sheet, roles: Roles) -> Questions:
    """Rows are not repeats, or one series, while unused columns tell them apart."""
    if grouping.are_all_stated(sheet):
        return
    size, censuses = len(sheet.rows), _censuses(roles)
    designed, others = _dividers(roles)
    if _is_out_of_order(roles):
        stacked = [c for c in _unused(roles) if grouping.may_label(c) and _is_stacked(c, roles)]
        designed += without(stacked, designed)
    if not (designed or others):
        return
    named = [column for column in others if not names.is_circumstance(column)]
    is_all_told = count_groups(size, censuses, *keys_of([*designed, *named])) == size
    groups = roles.groups(size)
    likely = designed + [
        column
        for column in named
        if is_all_told
        or (column.kind == TEXT and (roles.layout == TALLY or names.is_factor(column)))
        or grouping.imbalance(column.key, censuses, groups)[0] < 0.75
    ]
    answers: dict[frozenset[Column], Answer] = {}
    for added in (likely, designed, [*designed, *named], [*designed, *others], []):
        columns = sorted(grouping.without_redundant([*roles.series, *added], size), key=lambda c: c.position)
        finer = combined(size, censuses, *keys_of(added))
        is_all = any(
            count_groups(size, finer, column.key) > finer.max() + 1 for column in [*designed, *others][:50]
        )
        condition = (
            f"{listing(columns)} tell the series apart"
            if added
            else "the rows at one time are repeated counts"
        )
        condition = condition.replace(" tell ", " tells ") if len(columns) == 1 else condition
        answers.setdefault(frozenset(columns), _series_answer(sheet, condition, columns, is_all or not added))
    cause = f"Rows that would be read as one series differ in {listing([*designed, *others])}."
    yield Question(cause, list(answers.values()))


def _is_stacked(column: Column, roles: Roles) -> bool:
    """Whether, within each series, the times start again with each value of the column."""
    groups = roles.groups(len(column.key))
    rows = np.argsort(groups, kind="stable")
    is_finer = count_groups(len(groups), groups, column.key) > groups.max() + 1
    same = np.diff(groups[rows]) == 0
    changes = (np.diff(column.key[rows]) != 0) & same
    is_back = np.diff(roles.row_times[rows]) < 0
    is_few = 3 * (changes.sum() + groups.max() + 1) <= len(groups)
    return is_finer and is_few and bool(is_back[changes].all()) and not (is_back & same & ~changes).any()


def _times_start_again(sheet: Sheet, roles: Roles) -> Questions:
    """Times that go back within a series may begin another year or day, or a series that has no label."""
    times, cycle = roles.row_times, roles.time.clocks[0].cycle
    size, groups = len(times), roles.groups(len(times))
    steps, rows = steps_within(times, groups)
    is_back, repeated = steps < 0, size - _censuses(roles).max() - 1
    if not is_back.any() or sheet.request.row_order == "any" or (len(roles.time.clocks) > 1 and not repeated):
        return
    row, answers = sheet.rows[rows[is_back.argmax()]], []
    is_yearless = not roles.time.clocks[0].has_year or (cycle and roles.time.clocks[0].is_dated)
    may_turn = cycle and (is_yearless or look_like_turns(steps, cycle.length)[is_back].all())
    has_long_runs = (steps > 0).sum() >= 2 * is_back.sum() + 2
    if may_turn and cycle and sheet.request.row_order is None:
        turning = f"the rows are in time order, and the next {cycle.name} begins there"
        turning += " (each is then given the length that keeps the steps even)" * (cycle.name == "month")
        answers = [
            Answer(turning, "row_order", "time"),
            Answer("the rows are in no order", "row_order", "any"),
        ]
        answers = answers if (steps > 0).sum() >= 2 * is_back.sum() else answers[::-1]
    is_tiled = 2 * repeated >= size and (steps == 0).sum() == groups.max() + 1
    is_stacked = repeated and (is_tiled or (has_long_runs and repeated >= 2 * is_back.sum()))
    if is_stacked and sheet.request.series is None and roles.layout != TALLY:
        answers[1:] = [_series_answer(sheet, "they are repeated counts", roles.series, is_all=True)]
        cause = "as if series were stacked. If they are, add a column that labels them."
    else:
        cause = f"as if a new {cycle.name} began. A column of {cycle.name}s would settle it." if cycle else ""
    if answers:
        yield Question(f"The times start again in row {row}, {cause}", answers)


def _rows_alike(sheet: Sheet, roles: Roles) -> Questions:
    """Where times are columns, each row is a series of its own."""
    size = len(sheet.rows)
    groups = roles.groups(size)
    twice = pd.Index(groups).duplicated()
    if not twice.any() or grouping.are_all_stated(sheet):
        return
    rest = sorted(
        (c for c in roles.rest if not names.is_remark(c) and c.kind != BLANK), key=lambda c: c.kind != TEXT
    )
    added = grouping.adding_groups(rest, groups)
    if added or sheet.request.series is None:
        columns = grouping.without_redundant([*roles.series, *added], size)
        answers = [_series_answer(sheet, "they are separate series", columns)] if added else []
        answers.append(_series_answer(sheet, "they are repeated counts", roles.series, is_all=True))
        yield Question(f"Row {sheet.rows[twice.argmax()]} has the same labels as an earlier row.", answers)
