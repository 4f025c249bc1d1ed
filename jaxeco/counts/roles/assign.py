"""A role for every column, in each of the layouts."""

from dataclasses import dataclass, replace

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
from jaxeco.counts.times.turns import Groups, Values

# The layouts: a column for each species, a row for each count, times as columns, and a row for each animal.
WIDE, LONG, ACROSS, TALLY = "wide", "long", "across", "tally"


@dataclass(frozen=True)
class Roles:
    layout: str
    time: TimeRole
    series: list[Column]
    species: Choice
    count: Choice  # of a long table
    wanted: list[Column]  # of a wide table, where the user named them
    rest: list[Column]

    @property
    def row_times(self) -> Values:
        return _row_times(self.time)

    def groups(self, size: int) -> Key:
        """Equal for rows of one series and one species."""
        species = [self.species.column] if self.species.column else []
        return combined(size, *keys_of([*self.series, *species]))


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
    request, size = sheet.request, len(sheet.rows)
    is_tally = request.count == ROWS and not sheet.named(ROWS)
    count = sheet.column(request.count, "count") if request.count and not is_tally else None
    named = measures.stated_species(sheet)
    taken = [*(stated or ()), *(named or ()), count]
    # Where a year or a day turns depends on the series, so those are found first, taking none on trust.
    untrusting = (
        replace(sheet, request=replace(request, row_order=None)) if request.row_order == "time" else sheet
    )
    time = choose_time(untrusting, without(sheet.columns, taken), _likely_groups(sheet, stated))
    times = _row_times(time)
    free = without(sheet.columns, [*time.columns, *(stated or ())])
    species = measures.species_column(sheet, free, across=False) if len(time.clocks) == 1 else Choice(None)
    free = without(free, [species.column])
    if species.column or is_tally:
        wanted = []
    else:
        wanted = named or [sheet.column(name, "species") for name in request.species or ()]
        wanted += without([count] if count else [], wanted)
    counted = Choice(count if species.column else None)
    _refuse_two_roles(
        [*time.columns, *(stated or ()), *wanted, *filter(None, (species.column, counted.column))]
    )
    if species.column and not (count or is_tally):
        sites = stated or [column for column in free if names.is_series(column)]
        counted = measures.count_column(without(free, sites), combined(size, times, *keys_of(sites)))
    free = without(free, [counted.column, *wanted])
    series = stated
    if series is None:
        labels = _possible_labels(free, time, has_counts=bool(wanted or counted.column), is_tally=is_tally)
        series = find_series(labels, times, species.column.key if species.column else np.zeros(size, int))
    layout = TALLY if is_tally else LONG if species.column else WIDE
    if counted.rivals:
        counted = Choice(counted.column, tuple(without(counted.rivals, series)))
    roles = Roles(layout, time, series, species, counted, wanted, without(free, series))
    if not any(clock.cycle for clock in time.clocks):
        return roles
    groups = combined(size, *keys_of(series)) if is_tally else roles.groups(size)
    return replace(roles, time=replace(time, clocks=read_again(sheet, time, groups)))


def _across(sheet: Sheet, titles: list[Column], stated: list[Column] | None) -> Roles:
    time = TimeRole((read_titles(sheet, titles),))
    free = without(sheet.columns, [*titles, *(stated or ())])
    species = measures.species_column(sheet, free, across=True)
    free = without(free, [species.column])
    series = stated
    if series is None:
        series = series_of_rows(
            free, species.column.key if species.column else np.zeros(len(sheet.rows), int)
        )
    return Roles(ACROSS, time, series, species, Choice(None), [], without(free, series))
