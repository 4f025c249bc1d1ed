"""Rivals to the time: other columns, other calendars, finer parts, and years that turn."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxeco.core.errors import listing
from jaxeco.counts.cells import MISSING
from jaxeco.counts.request import MOST_ANSWERS, Answer, Question
from jaxeco.counts.rivals.series import series_answer
from jaxeco.counts.roles import series as grouping
from jaxeco.counts.roles.assign import ACROSS, TALLY, Roles
from jaxeco.counts.roles.own_times import own_time_columns, owners_of
from jaxeco.counts.roles.series import keys_of
from jaxeco.counts.roles.time_parts import best_chain, is_letter
from jaxeco.counts.sheet import Column, Sheet, combined, count_groups, without
from jaxeco.counts.times import parts
from jaxeco.counts.times.turns import look_like_turns, steps_within


def _time_answer(sheet: Sheet, columns: Sequence[Column]) -> Answer:
    if len(columns) > 1 and not parts.titled_parts(sheet, columns) and owners_of(sheet, columns):
        condition = f"each of {listing(columns)} is the time of the counts that follow it"
    else:
        condition = f"{listing(columns)} {'together are' if len(columns) > 1 else 'is'} the time"
    return Answer(condition, "time", sheet.references(columns))


def other_time(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    time = roles.time
    if time.is_guess:
        answers = [_time_answer(sheet, rival) for rival in time.rivals[:4]]
        if not sheet.columns[0].place and sheet.columns[0].position:
            answers.append(Answer("the rows are one step apart, from time 0", "time", "index"))
        titles = listing(column for column in sheet.columns if column.name)
        cure = "Add one, or name it with time= (--time)."
        yield Question(f"No column is named like a time: {titles}. {cure}", answers)
    elif time.rivals:
        own = time.clocks[0].columns
        readings = sorted([own, *time.rivals], key=lambda reading: len(reading) == 1 or reading is own)
        involved = sorted({column for reading in readings for column in reading}, key=lambda c: c.position)
        answers = [_time_answer(sheet, reading) for reading in readings[:MOST_ANSWERS]]
        yield Question(f"Several columns could be the time: {listing(involved)}.", answers)


def other_dates(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    for clock in roles.time.clocks:
        yield from clock.warnings


def empty_parts(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """A series may lack all its months, as a yearly one does beside monthly ones, but not just some."""
    columns = roles.time.clocks[0].columns
    for column in columns[1:] if roles.layout != ACROSS else ():
        if not (empty := column.kinds <= MISSING).any():
            continue
        if count_groups(roles.size, roles.groups, empty) > roles.groups.max() + 1:
            yield parts.lacking_part(sheet, columns, column, roles.groups)
        sheet.notes.append(f"Where a series has no {column} at all, it is read as the first.")


def leap_day(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    for clock in roles.time.clocks:
        yield from clock.leap_warnings


def own_times(sheet: Sheet, roles: Roles) -> Iterator[Question]:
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


def finer_time(sheet: Sheet, roles: Roles) -> Iterator[Question]:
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
    # Months or seasons that the reader itself took for series are as much in doubt as unused ones.
    labels = [c for c in roles.series if c in stated or not parts.part_of(c) or parts.part_of(c) == "year"]
    censuses = combined(size, roles.row_times, *keys_of([*labels, *filter(None, [roles.species.column])]))
    candidates = [*own, *without(roles.series, labels), *roles.rest]
    sure, perhaps = best_chain(sheet, candidates, list(own), combined(size, *keys_of(labels)))
    chain = perhaps if perhaps and not any(map(is_letter, perhaps.values())) else sure
    if not (chain and set(own) < set(whole := list(chain.values()))):
        return
    is_in_part = whole[0] not in own and roles.is_out_of_order and sheet.request.row_order is None
    if count_groups(size, censuses, *(column.codes for column in whole)) > censuses.max() + 1 or is_in_part:
        added = without(whole, own)
        answers = [_time_answer(sheet, whole)]
        answers += [series_answer(sheet, f"{listing(added)} tells series apart", [*labels, *added])]
        answers += [series_answer(sheet, "the rows at one time are repeated counts", labels, is_all=True)]
        yield Question(f"The times in {listing(own)} recur, and {listing(added)} tells them apart.", answers)


def times_start_again(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Times that go back within a series may begin another year or day, or a series that has no label."""
    times, cycle = roles.row_times, roles.time.clocks[0].cycle
    size, groups = len(times), roles.groups
    steps, rows = steps_within(times, groups)
    is_back, repeated = steps < 0, size - roles.censuses.max() - 1
    if not is_back.any() or sheet.request.row_order == "any" or (len(roles.time.clocks) > 1 and not repeated):
        return
    row, answers = sheet.rows[rows[is_back.argmax()]], []
    is_yearless = not roles.time.clocks[0].has_year or (cycle and roles.time.clocks[0].is_dated)
    may_turn = cycle and (is_yearless or look_like_turns(steps, cycle.length)[is_back].all())
    has_long_runs = (steps > 0).sum() >= 2 * is_back.sum() + 2
    if may_turn and cycle and sheet.request.row_order is None:
        turning = f"the rows are in time order, and the next {cycle.name} begins there"
        if cycle.name == "month":
            turning += " (each is then given the length that keeps the steps even)"
        answers = [
            Answer(turning, "row_order", "time"),
            Answer("the rows are in no order", "row_order", "any"),
        ]
        answers = answers if (steps > 0).sum() >= 2 * is_back.sum() else answers[::-1]
    is_tiled = 2 * repeated >= size and (steps == 0).sum() == groups.max() + 1
    is_stacked = repeated and (is_tiled or (has_long_runs and repeated >= 2 * is_back.sum()))
    if is_stacked and sheet.request.series is None and roles.layout != TALLY:
        answers[1:] = [series_answer(sheet, "they are repeated counts", roles.series, is_all=True)]
        cause = "as if series were stacked. If they are, add a column that labels them."
    else:
        cause = f"as if a new {cycle.name} began. A column of {cycle.name}s would settle it." if cycle else ""
    if answers:
        yield Question(f"The times start again in row {row}, {cause}", answers)


def titles_start_again(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Titles such as Jan, Feb, ... Dec, Jan may cover more than a year."""
    (times,) = roles.time.clocks
    steps, places = steps_within(times.values, np.zeros(len(times.values), int))
    if times.cycle and (steps < 0).any() and sheet.request.row_order is None:
        column = times.columns[places[(steps < 0).argmax()]]
        answers = [
            Answer(f"the next {times.cycle.name} begins there", "row_order", "time"),
            Answer("the columns are in no order", "row_order", "any"),
        ]
        yield Question(f"The times in the header start again at {column}.", answers)
