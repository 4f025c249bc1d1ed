"""Which column names the species, and which holds the counts."""

from typing import NamedTuple

import numpy as np

from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, NUMBER, TEXT
from jaxeco.counts.sheet import Column, Sheet, count_groups, without

_MOST_CENSUSES_PER_ROW = 0.75  # With more, too few censuses have several species to show that they agree.


class Choice(NamedTuple):
    """The likeliest column for a role, and the others that have a fair claim to it."""

    column: Column | None
    rivals: tuple[Column, ...] = ()
    is_likely: bool = False  # so much more so than its rivals that a warning will do


def stated_species(sheet: Sheet) -> list[Column] | None:
    """The columns that `species=` names; None if it names species within a column instead."""
    wanted = dict.fromkeys(sheet.request.species or ())
    labels = {text.casefold() for c in sheet.columns if wanted and names.is_species(c) for text in c.texts}
    if all(sheet.named(name) or (sheet.at(name) and name.casefold() not in labels) for name in wanted):
        return [sheet.column(name, "species") for name in wanted]
    return None


def species_column(sheet: Sheet, free: list[Column], across: bool) -> Choice:
    """The column that names a species in each row, if there is one."""
    request, stated = sheet.request, stated_species(sheet) or []
    if len(stated) == 1:
        column = stated[0]
        by_name = names.is_species(column) and any(map(names.is_count, free))
        all_text = column.kind == TEXT and not (column.kinds == NUMBER).any()
        if across or request.count or by_name or (all_text and len(column.distinct) < len(column.codes)):
            return Choice(column)
    if stated:
        return Choice(None)
    found = [column for column in free if names.is_species(column) and column.kind != BLANK]
    # Numbers under "species" are codes if they recur beside a count, and otherwise a number of species.
    has_count, is_tidy = any(column.words == "count" for column in free), bool(sheet.named("series"))
    found = [
        column
        for column in found
        if column.kind == TEXT
        or across
        or request.count
        or (has_count and (is_tidy or 2 * len(column.distinct) <= len(column.codes)))
    ]
    found = found or [c for c in free if names.holds_trophic_levels(c) and not names.is_series(c, True)][:1]
    if across and not found and free and free[0].kind == TEXT:
        found = [c for c in free[:1] if c.spare or names.is_time(c)]  # a table on its side
    if not found:
        return Choice(None)
    finest = max(found, key=lambda column: len(column.distinct))
    if len(finest.distinct) == count_groups(len(finest.codes), *(column.codes for column in found)):
        finer = [column for column in without(free, found) if _divides_species(column, finest)]
        return Choice(finer[0], (*finer[1:], finest)) if finer else Choice(finest)
    return Choice(found[0], tuple(found[1:]))


def _divides_species(column: Column, species: Column) -> bool:
    """Whether it may name the species, of which the other column then holds only the groups."""
    if not names.may_name_species(column):
        return False
    size = len(column.codes)
    return (
        count_groups(size, species.key)
        < count_groups(size, column.key)
        == count_groups(size, column.key, species.key)
    )


def is_never_a_count(column: Column) -> bool:
    if names.is_count(column):
        return False
    if names.is_spread(column) or names.is_sample_size(column):
        return True
    is_other = names.is_body_measure(column) or names.is_id(column) or names.is_covariate(column)
    return is_other and not names.hints_at_count(column)


def _whole_numbers(column: Column) -> np.ndarray:
    """Its values, if all are whole."""
    values = column.rough[~np.isnan(column.rough)]
    return values[: 0 if (values % 1).any() else None]


def _is_steady(column: Column) -> bool:
    """Whether most rows have the same number and none has 0, as sample sizes do."""
    values = _whole_numbers(column)
    return bool(values.size and values.min() >= 1 and 2 * np.unique_counts(values).counts.max() > values.size)


def _is_sample_size(column: Column) -> bool:
    return column.words == "n" and _is_steady(column)


def _may_be_sample_size_or_id(column: Column, others: list[Column]) -> bool:
    """A column called n or count, beside something else that could be the count."""
    values, eligible = _whole_numbers(column), [other for other in others if not is_never_a_count(other)]
    if not ((names.is_vague_count(column) or column.words == "count") and eligible and values.size):
        return False
    if any(map(names.is_average, eligible)):
        return True
    is_serial = values.size > 3 and (np.diff(values) == 1).all()
    has_signs = any(map(names.is_spread, others)) or any(map(names.hints_at_count, eligible))
    if names.is_vague_count(column):
        return _is_steady(column) or is_serial or has_signs
    return _is_steady(column) and has_signs


def _describes_census(column: Column, censuses: np.ndarray) -> bool:
    """Whether all the species have the same value at each census, as they have of the rain."""
    size = len(censuses)
    return count_groups(size, censuses, column.codes) == censuses.max() + 1 <= _MOST_CENSUSES_PER_ROW * size


def _is_level(column: Column) -> bool:
    """Whether it is called like a factor of the design, such as a dose, and has few values."""
    return (
        names.is_factor(column)
        and not names.hints_at_count(column)
        and 3 * len(column.distinct) <= len(column.codes)
    )


def count_column(free: list[Column], censuses: np.ndarray) -> Choice:
    """In a long table: by its name, or as the only candidate. `censuses` are equal for rows of one visit."""
    numeric = [column for column in free if column.kind == NUMBER and not column.spare]
    named = [column for column in numeric if names.is_count(column)]
    named = named or [column for column in free if names.is_count(column) and not column.spare]
    named.sort(key=lambda column: (_is_steady(column), names.is_vague_count(column)))
    others = [column for column in without(numeric, named) if not _is_level(column)]
    eligible = sorted(
        (column for column in others if not is_never_a_count(column)),
        key=lambda c: (not names.hints_at_count(c), not names.is_average(c), _describes_census(c, censuses)),
    )
    if len(named) > 1:
        is_clear = not _is_steady(named[0])
        return Choice(named[0], tuple(c for c in named[1:] if not (is_clear and _is_sample_size(c))))
    if named:
        own = [
            column for column in others if names.is_spread(column) or not _describes_census(column, censuses)
        ]
        if not _may_be_sample_size_or_id(named[0], own):
            return Choice(named[0])
        values = _whole_numbers(named[0])
        has_signs = _is_steady(named[0]) or (np.diff(values) == 1).all()
        if not (has_signs or any(names.is_average(c) or names.is_spread(c) for c in own)):
            return Choice(named[0], tuple(eligible), is_likely=True)
        is_clear = (
            _is_sample_size(named[0]) and [c for c in eligible if names.is_called_a_count(c)] == eligible[:1]
        )
        return Choice(
            eligible[0], () if is_clear and names.hints_at_count(eligible[0]) else (*named, *eligible[1:])
        )
    called = [column for column in eligible if names.hints_at_count(column) or names.is_average(column)]
    if len(called) == 1 and (names.hints_at_count(called[0]) or len(eligible) == 1):
        return Choice(called[0])
    ranked = [
        *eligible,
        *(column for column in without(others, eligible) if not names.is_id(column)),
    ] or numeric
    return Choice(ranked[0] if ranked else None, tuple(ranked[1:]))
