"""A role for every column, in each of the layouts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxeco.core.errors import DataError
from jaxeco.counts import names
from jaxeco.counts.cells import NUMBER, TEXT
from jaxeco.counts.request import ROWS
from jaxeco.counts.roles import measures
from jaxeco.counts.roles.measures import Choice
from jaxeco.counts.roles.series import Key, find_series, keys_of, series_of_rows, stated_series
from jaxeco.counts.roles.time import TimeRole, choose_time, read_again, title_columns
from jaxeco.counts.sheet import Column, Sheet, combined, without
from jaxeco.counts.times.reading import read_titles
from jaxeco.counts.times.turns import Groups, Values, steps_within

# The layouts: a column for each species, a row for each count, times as columns, and a row for each animal.
WIDE, LONG, ACROSS, TALLY = "wide", "long", "across", "tally"


@dataclass(frozen=True)
class Roles:
    layout: str
    size: int  # rows
    time: TimeRole
    series: list[Column]
    species: Choice
    count: Choice  # of a long table
    wanted: list[Column]  # of a wide table, where the user named them
    rest: list[Column]

    @property
    def row_times(self) -> Values:
        return _row_times(self.time)

    @cached_property
    def groups(self) -> Key:
        """Equal for rows of one series and one species."""
        return combined(self.size, *keys_of(self.series), _species_key(self.species, self.size))

    @cached_property
    def censuses(self) -> Key:
        """Equal for rows that would be read as repeated counts of one thing."""
        return combined(self.size, self.row_times, self.groups)

    @property
    def is_out_of_order(self) -> bool:
        return bool((steps_within(self.row_times, self.groups)[0] < 0).any())


def _species_key(species: Choice, size: int) -> Key:
    return species.column.key if species.column else np.zeros(size, int)


def _row_times(time: TimeRole) -> Values:
    """A time for each row: that of the first species to have one."""
    values = time.clocks[0].values
    for clock in time.clocks[1:]:
        values = np.where(np.isnan(values), clock.values, values)
    return values


def _likely_groups(sheet: Sheet, stated: list[Column] | None) -> Groups:
    """The series as far as titles show them, since a year turns in each series by itself."""
    labels = [c for c in sheet.columns if names.is_series(c)] if stated is None else stated
    species = [column for column in sheet.columns if column.kind == TEXT and names.is_species(column)]
    is_tally = sheet.request.count == ROWS
    return combined(len(sheet.rows), *keys_of([*labels, *([] if is_tally else species)]))


def _refuse_two_roles(columns: list[Column]) -> None:
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise DataError(f"{twice} is given two roles. Use it for one of time, species, series and count.")


def _possible_labels(free: list[Column], time: TimeRole, has_counts: bool, is_tally: bool) -> list[Column]:
    numeric = [column for column in free if column.kind == NUMBER and not column.spare]
    only_count = numeric if len(numeric) == 1 and not (has_counts or is_tally) else []
    labels = without(free, [*only_count, *(column for rival in time.rivals for column in rival)])
    labels = [column for column in labels if not (column.spare and column.kind == NUMBER)]
    return [column for column in labels if not (is_tally and names.describes_an_animal(column))]


def assign_roles(sheet: Sheet) -> Roles:
    stated = stated_series(sheet)
    if titles := title_columns(sheet):
        return _across(sheet, titles, stated)
    # Where a year or a day turns depends on the series, so those are found first, taking no turn on trust.
    is_trusting = sheet.request.row_order == "time"
    roles = _down(
        replace(sheet, request=replace(sheet.request, row_order=None)) if is_trusting else sheet, stated
    )
    if not any(clock.cycle for clock in roles.time.clocks):
        return roles
    groups = combined(roles.size, *keys_of(roles.series)) if roles.layout == TALLY else roles.groups
    return replace(roles, time=replace(roles.time, clocks=read_again(sheet, roles.time, groups)))


def _down(sheet: Sheet, stated: list[Column] | None) -> Roles:
    """A table whose times run down a column."""
    request, size = sheet.request, len(sheet.rows)
    is_tally = request.count == ROWS and not sheet.named(ROWS)
    count = sheet.column(request.count, "count") if request.count and not is_tally else None
    named = measures.stated_species(sheet)
    taken = [*(stated or ()), *(named or ()), count]
    time = choose_time(sheet, without(sheet.columns, taken), _likely_groups(sheet, stated))
    free = without(sheet.columns, [*time.columns, *(stated or ())])

    species = measures.species_column(sheet, free, across=False) if len(time.clocks) == 1 else Choice(None)
    layout = TALLY if is_tally else LONG if species.column else WIDE
    counted, wanted = Choice(count if layout == LONG else None), []
    if layout == WIDE:
        wanted = named or [sheet.column(name, "species") for name in request.species or ()]
        wanted += without([count] if count else [], wanted)
    given = [*wanted, *filter(None, (species.column, counted.column))]
    _refuse_two_roles([*time.columns, *(stated or ()), *given])
    free = without(free, given)

    if layout == LONG and not count:
        sites = stated or [column for column in free if names.is_series(column)]
        visits = combined(size, _row_times(time), *keys_of(sites))
        counted = measures.count_column(without(free, sites), visits)
        free = without(free, [counted.column])

    series = stated
    if series is None:
        labels = _possible_labels(free, time, has_counts=bool(wanted or counted.column), is_tally=is_tally)
        series = find_series(labels, _row_times(time), _species_key(species, size))
    counted = counted._replace(rivals=tuple(without(counted.rivals, series)))
    return Roles(layout, size, time, series, species, counted, wanted, without(free, series))


def _across(sheet: Sheet, titles: list[Column], stated: list[Column] | None) -> Roles:
    time, size = TimeRole((read_titles(sheet, titles),)), len(sheet.rows)
    free = without(sheet.columns, [*titles, *(stated or ())])
    species = measures.species_column(sheet, free, across=True)
    free = without(free, [species.column])
    series = series_of_rows(free, _species_key(species, size)) if stated is None else stated
    return Roles(ACROSS, size, time, series, species, Choice(None), [], without(free, series))
