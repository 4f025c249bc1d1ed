"""Tables in which each species has a time column of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxeco.core.errors import DataError, listing
from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, DATE, MISSING, NUMBER
from jaxeco.counts.sheet import Column, Sheet, without
from jaxeco.counts.times.orders import shape_of
from jaxeco.counts.times.parts import parts_by_range
from jaxeco.counts.times.reading import NO_TIME, holds_times, read_column
from jaxeco.counts.times.record import Times
from jaxeco.counts.times.turns import Groups

Owners = dict[Column, list[Column]]  # the counts at each column of times


def find_owners(columns: Sequence[Column], clocks: Sequence[Column]) -> Owners | None:
    """The counts that go with each time column: those that its title names, or else those that follow it."""
    measured = [c for c in without(columns, clocks) if c.kind in (NUMBER, BLANK) and not c.spare]
    by_name = {own[1]: clock for clock in clocks if (own := names.time_and_owner(clock))}
    owners: Owners = {clock: [] for clock in clocks}
    is_measured, last = set(measured), None
    for column in columns:
        last = column if column in owners else last
        if column in is_measured:
            clock = next(
                (by_name[own] for own in (column.words, *column.words.split()) if own in by_name), last
            )
            if clock is not None:
                owners[clock].append(column)
    return owners if all(owners.values()) else None


def owners_of(sheet: Sheet, clocks: Sequence[Column]) -> Owners | None:
    """The same, unless they can be the parts of one time and never overlap, as years and weeks."""
    if all(clock.kind == NUMBER for clock in clocks) and parts_by_range(sheet, clocks):
        latest_start = max(np.nanmin(clock.rough) for clock in clocks)
        if latest_start > min(np.nanmax(clock.rough) for clock in clocks):
            return None
    return find_owners(sheet.columns, clocks)


def own_time_columns(columns: Sequence[Column]) -> Owners | None:
    """Time columns such as prey_time and pred_time, or two of one title, with the counts of each."""
    by_word: dict[str, list[Column]] = {}
    for column in columns:
        own = names.time_and_owner(column)
        if own and (column.kind in (NUMBER, DATE) or holds_times(column)):
            by_word.setdefault(own[0].removesuffix("s"), []).append(column)
    for clocks in (same for same in by_word.values() if len(same) > 1):
        if (owners := find_owners(columns, clocks)) and all(
            _is_own(clock, own) for clock, own in owners.items()
        ):
            return owners
    return None


def _is_own(clock: Column, counts: list[Column]) -> bool:
    """Whether the title is a time's alone, perhaps with a number, or shares a word with its counts."""
    owner = (names.time_and_owner(clock) or ("", ""))[1]
    words = [word for column in counts for word in column.words.split()]
    is_named = any(word.startswith(own) or own.startswith(word) for own in owner.split() for word in words)
    filled = clock.kinds > MISSING
    is_in_order = clock.kind != NUMBER or shape_of(pd.unique(clock.rough[filled])).is_in_order
    return not owner or is_named or (owner.isdecimal() and is_in_order)


def read_own_times(sheet: Sheet, owners: Owners, groups: Groups) -> list[Times]:
    """The times of each, with NaN in the rows where it has none."""
    clocks = []
    for column, counts in owners.items():
        filled = column.kinds > MISSING
        if (untimed := ~filled & np.any([own.kinds > MISSING for own in counts], axis=0)).any():
            raise sheet.fault(column, untimed, NO_TIME)
        name = (names.time_and_owner(column) or ("time",))[0]
        part = replace(sheet, columns=[replace(column.take(filled), name=name)], rows=sheet.rows[filled])
        times = read_column(part, part.columns[0], groups[filled])
        values = np.full(len(filled), np.nan)
        values[filled] = times.values
        clocks.append(replace(times, values=values, columns=(column,), owners=tuple(counts)))
    kinds = {"dates" if clock.is_dated else clock.unit for clock in clocks} - {""}
    if len(kinds) > 1 or len({clock.is_dated for clock in clocks}) > 1:
        raise DataError(f"The times in {listing(owners)} are in different units. Convert them to one.")
    return clocks
