"""The table that an accepted reading gives, the same whatever the layout was."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxeco.core.errors import DataError, listing
from jaxeco.counts import names
from jaxeco.counts.cells import MISSING, NUMBER, TEXT
from jaxeco.counts.labels import read_labels, series_labels
from jaxeco.counts.request import GIVEN_ORIGIN, MOST_CELLS, Answer, option, within_limit
from jaxeco.counts.roles.assign import ACROSS, LONG, TALLY, Roles
from jaxeco.counts.sheet import Sheet, combined, count_groups, without
from jaxeco.counts.table import Counts
from jaxeco.counts.times import dates
from jaxeco.counts.times.elapsed import elapsed
from jaxeco.counts.times.record import Times
from jaxeco.counts.values import (
    Numbers,
    Texts,
    factors_of,
    further,
    measured,
    no_numbers,
    numbers_of,
    of_censuses,
    picked,
    picked_species,
    species_units,
)

Labels = Shaped[np.ndarray, " rows"]

_LONGEST_FIXED_LABEL = 40  # characters, which every row would then take
_MOST_TIME_PARTS = 6  # from a year to a second; more columns of time are titles
_MOST_LISTED = 12  # columns in a note or in a suggested option, as in `listing`


@dataclass
class _Records:
    """Rows in the order of the file."""

    times: Float[np.ndarray, " rows"]
    labels: Labels
    columns: Numbers
    units: dict[str, str]
    factors: Texts


def earliest_day(readings: Sequence[Roles]) -> float:
    """The midnight from which dates are counted."""
    dated = [own for roles in readings for own in roles.time.clocks if own.is_dated]
    firsts = [np.nanmin(own.values) for own in dated]
    if dated and not all(own.has_year for own in dated) and np.ptp(firsts) > dates.SECONDS["year"] / 2:
        raise DataError(
            "Dates with no year begin half a year apart, so either may be first. Add their years."
        )
    return np.floor(min(firsts, default=0) / dates.DAY) * dates.DAY


def assemble(sheet: Sheet, roles: Roles, origin: float) -> Counts:
    clocks = [_in_unit(sheet, clock, origin) for clock in roles.time.clocks]
    if repeating := roles.time.repeating:
        sheet.notes.append(f"Left out {listing(repeating)}, which only repeats the time.")
    roles = replace(roles, time=replace(roles.time, clocks=tuple(clocks)))
    build = {ACROSS: _across, LONG: _long, TALLY: _tally}.get(roles.layout, _wide)
    records = build(sheet, roles)
    times, series = records.times, pd.factorize(records.labels)[0]
    if any(_goes_back(clock.values, roles) for clock in clocks):
        sheet.notes.append("Rows were put in time order.")
    order = np.lexsort((times, series))
    if repeats := int(((np.diff(times[order]) == 0) & (np.diff(series[order]) == 0)).sum()):
        sheet.notes.append(f"Repeated times, each kept as a count of its own: {repeats}.")
    columns = {name: values[order] for name, values in records.columns.items()}
    name, unit = clocks[0].name, max(clock.unit for clock in clocks)
    units = {name: unit for name, unit in {name: unit, **records.units}.items() if unit}
    labels = records.labels[order]
    # Fixed-width text is quicker to compare, but one very long label would multiply its size.
    labels = labels.astype(str) if max(map(len, pd.unique(labels))) <= _LONGEST_FIXED_LABEL else labels
    factors = {name: texts[order] for name, texts in records.factors.items()}
    return Counts(
        times[order], columns, labels, name, units, tuple(dict.fromkeys(sheet.notes)), factors=factors
    )


def _goes_back(times: Float[np.ndarray, " rows"], roles: Roles) -> bool:
    groups = np.zeros(len(times), int) if roles.layout == ACROSS else roles.groups
    rows = np.argsort(groups, kind="stable")
    return bool(((np.diff(times[rows]) < 0) & (np.diff(groups[rows]) == 0)).any())


def _in_unit(sheet: Sheet, times: Times, origin: float) -> Times:
    """Dates as the time since the origin, with a note on how any times were worked out."""
    unit, how = sheet.request.time_unit, f" ({', '.join(times.remarks)})" if times.remarks else ""
    where = (
        "the header"
        if len(times.values) != len(sheet.rows) or len(times.columns) > _MOST_TIME_PARTS
        else listing(times.columns)
    )
    given = "" if sheet.request.origin is None else GIVEN_ORIGIN
    if given and not times.is_dated:
        raise DataError("origin= (--origin) is for dates, but these times are numbers. Leave it out.")
    if given and not times.has_year and sheet.request.year is None:
        raise DataError("These dates have no year, so origin= (--origin) needs year= (--year) beside it.")
    if times.is_dated:
        since = f"{unit or 'day'}s since {dates.day_in_words(origin, times.has_year)}"
        sheet.notes.append(f"The dates in {where}{how} are read as {since}{given}.")
        return replace(times, values=elapsed(times.values, origin, unit or "day"), unit=since)
    if unit and not times.scale:
        raise DataError("time_unit= (--time-unit) converts dates, but these times are numbers. Leave it out.")
    if unit and times.scale:
        times = replace(
            times, values=times.values * times.scale / dates.SECONDS[unit], name="time", unit=f"{unit}s"
        )
    if times.scale:
        sheet.notes.append(f"The times in {where}{how} are read as {times.unit}.")
    elif times.remarks:
        sheet.notes.append(f"The times in {where} are read as {', '.join(times.remarks)}.")
    return times


def _wide(sheet: Sheet, roles: Roles) -> _Records:
    times = roles.row_times
    labels, parts = series_labels(sheet, roles.series, [times])
    if roles.wanted and roles.rest:
        sheet.notes.append(f"Left out, as not asked for: {listing(roles.rest)}.")
    wanted = roles.wanted or measured(sheet, roles.rest)
    if not (roles.wanted or any(column.kind == NUMBER for column in wanted)):
        raise no_numbers(sheet, roles.rest)

    def cures() -> list[Answer]:
        sound = [c for c in wanted if c.kind == NUMBER and not (c.kinds > NUMBER).any()]
        is_offered = not roles.wanted and 0 < len(sound) < min(len(wanted), _MOST_LISTED + 1)
        return (
            [Answer("you can do without such columns", "species", sheet.references(sound))]
            if is_offered
            else []
        )

    units, factors = {c.name: c.unit for c in wanted}, factors_of(roles.rest) | parts
    records = _Records(times, labels, numbers_of(sheet, wanted, cures), units, factors)
    return _at_own_times(sheet, records, roles.time.clocks) if len(roles.time.clocks) > 1 else records


def _census_rows(
    labels: Labels, times: Float[np.ndarray, " rows"], kinds: Labels
) -> Int[np.ndarray, " rows"]:
    """A row for each census. The second count of a kind at one time goes with the other kinds' second."""
    size = len(labels)
    census = combined(size, labels, times)
    repeat = pd.Series(census).groupby(combined(size, census, kinds)).cumcount().to_numpy()
    return combined(size, census, repeat)


def _at_own_times(sheet: Sheet, records: _Records, clocks: Sequence[Times]) -> _Records:
    """A row for each time that any species has. A column before the first times goes with those."""
    clock_of = {column.name: i for i, clock in enumerate(clocks) for column in clock.owners}
    used = sorted({clock_of.get(name, 0) for name in records.columns})
    filled = [np.flatnonzero(~np.isnan(clocks[i].values)) for i in used]
    sources, kinds = np.concatenate(filled), np.repeat(used, [len(own) for own in filled])
    times = np.concatenate([clocks[i].values[own] for i, own in zip(used, filled, strict=True)])
    rows = _census_rows(records.labels[sources], times, kinds)
    first = np.unique(rows, return_index=True)[1]
    within_limit(len(first) * len(records.columns), MOST_CELLS, "cells with a row for each time")
    places = dict(
        zip(used, np.split(np.arange(len(rows)), np.cumsum([len(own) for own in filled])), strict=False)
    )
    columns = {name: np.full(len(first), np.nan) for name in records.columns}
    for name, values in records.columns.items():
        own = places[clock_of.get(name, 0)]
        columns[name][rows[own]] = values[sources[own]]
    pairs = (f"{listing(clocks[i].owners)} at column {clocks[i].columns[0].position}" for i in used)
    sheet.notes.append(f"Each at its own times: {'; '.join(list(pairs)[:_MOST_LISTED])}.")
    factors = of_censuses({name: texts[sources] for name, texts in records.factors.items()}, rows)
    return _Records(times[first], records.labels[sources[first]], columns, records.units, factors)


def _long(sheet: Sheet, roles: Roles) -> _Records:
    times, species, count = roles.row_times, roles.species.column, roles.count.column
    assert species and count
    labels, parts = series_labels(sheet, roles.series, [times, species.codes])
    sheet.notes.append(f"Long layout: species from {species}, counts from {count}.")
    kinds = read_labels(sheet, species, [times, labels])
    stated = next((c for c in roles.rest if c.kind == TEXT and c.words in ("unit", "units")), None)
    columns = numbers_of(sheet, [count]) | further(sheet, without(roles.rest, [stated]))
    units = {c.name: c.unit for c in [*roles.rest, count]} | (
        species_units(sheet, stated, kinds) if stated else {}
    )
    return _widened(sheet, _Records(times, labels, columns, units, factors_of(roles.rest) | parts), kinds)


def _tally(sheet: Sheet, roles: Roles) -> _Records:
    """The number of rows at each census. A row that names no species shows only that there was a census."""
    times, species, size = roles.row_times, roles.species.column, len(sheet.rows)
    labels, parts = series_labels(sheet, roles.series, [times])
    census = combined(size, labels, times)
    first = np.unique(census, return_index=True)[1]
    is_animal = np.ones(size, bool) if species is None else species.kinds > MISSING
    if not is_animal.any():
        raise DataError(f"{species} names no species. Fill it in, or delete the column.")
    kinds = read_labels(sheet, species.take(is_animal), []) if species else np.full(size, "count", object)
    codes, found = pd.factorize(kinds)
    within_limit(len(first) * len(found), MOST_CELLS, "cells with a column a species")
    grid = np.zeros((len(found), len(first)))
    np.add.at(grid, (codes, census[is_animal]), 1)
    columns = dict(zip(found, grid, strict=True))
    sheet.notes.append(
        f"Each row is counted as one animal{f' of the species in {species}' if species else ''}. "
        "A species with no row at a census is 0 there. A census at which nothing was found is known only if "
        "it has a row with no species."
    )
    of_census = [
        column
        for column in roles.rest
        if column.kind == NUMBER and not names.describes_an_animal(column) and column.name not in columns
        if count_groups(size, census, column.codes) == len(first) < size
    ]
    factors = of_censuses(factors_of(roles.rest) | parts, census)
    if left := [column for column in without(roles.rest, of_census) if column.name not in factors]:
        sheet.notes.append(f"Left out, as not describing a census: {listing(left)}.")
    columns |= {name: values[first] for name, values in further(sheet, of_census).items()}
    units = {column.name: column.unit for column in of_census}
    return _Records(times[first], labels[first], picked_species(sheet, columns), units, factors)


def _across(sheet: Sheet, roles: Roles) -> _Records:
    (times,), species = roles.time.clocks, roles.species.column
    sheet.notes.append(f"Times as columns{f', species from {species}' if species else ''}.")
    labels, parts = series_labels(sheet, roles.series, [species.codes] if species else [])
    name, width = sheet.request.count or "count", len(times.columns)
    columns = {name: np.column_stack([sheet.numbers(column) for column in times.columns]).ravel()}
    of_rows = further(sheet, roles.rest)
    if name in of_rows:
        cure = option("count", f"{name}_by_time")
        raise DataError(f"A column is already named {name}. Give the counts another name, as in {cure}.")
    columns |= {key: np.repeat(values, width) for key, values in of_rows.items()}
    units = {column.name: column.unit for column in roles.rest}
    factors = {key: np.repeat(texts, width) for key, texts in (factors_of(roles.rest) | parts).items()}
    records = _Records(np.tile(times.values, len(labels)), np.repeat(labels, width), columns, units, factors)
    if species:
        return _widened(sheet, records, np.repeat(read_labels(sheet, species, [labels]), width))
    wanted = sheet.request.species
    return replace(records, columns=picked(sheet, columns, wanted, "column")) if wanted else records


def _widened(sheet: Sheet, records: _Records, species: Labels) -> _Records:
    """A column for each species. The first of the records' columns holds the counts."""
    kinds, found = pd.factorize(species)
    rows = _census_rows(records.labels, records.times, kinds)
    first = np.unique(rows, return_index=True)[1]
    within_limit(len(first) * len(found) * len(records.columns), MOST_CELLS, "cells with a column a species")
    if absent := len(first) * len(found) - len(species):
        sheet.notes.append(f"A species with no row at a census is missing there, not zero ({absent} cases).")
    columns: Numbers = {}
    units: dict[str, str] = {}
    for position, (title, values) in enumerate(records.columns.items()):
        grid = np.full((len(found), len(first)), np.nan)
        grid[kinds, rows] = values
        if position == 0:
            new = dict(zip(found, grid, strict=True))
        elif _is_shared(grid):
            new = {title: np.fmax.reduce(grid)}
        else:
            new = {f"{name}_{title}": row for name, row in zip(found, grid, strict=True)}
        if clash := new.keys() & columns.keys():
            raise DataError(f"{listing(clash)} is both a species and a column. Rename one.")
        columns |= new
        units |= {name: records.units.get(name) or records.units.get(title, "") for name in new}
    columns = picked_species(sheet, columns)
    units, factors = {name: units[name] for name in columns}, of_censuses(records.factors, rows)
    if left := [name for name in records.factors if name not in factors]:
        sheet.notes.append(f"Left out after all, as differing between the species: {listing(left)}.")
    return _Records(records.times[first], records.labels[first], columns, units, factors)


def _is_shared(grid: Shaped[np.ndarray, "..."]) -> bool:
    """Whether the species agree at every census, so that the column describes the census."""
    return bool(np.array_equal(np.fmax.reduce(grid), np.fmin.reduce(grid), equal_nan=True))
