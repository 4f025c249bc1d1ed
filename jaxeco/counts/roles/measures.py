"""Which column names the species, and which holds the counts."""

from typing import NamedTuple

import numpy as np

from jaxeco.counts import names
from jaxeco.counts.cells import BLANK, NUMBER, TEXT
from jaxeco.counts.sheet import Column, Sheet, count_groups, without


class Choice(NamedTuple):
    """The likeliest column for a role, and the others that have a fair claim to it."""

    column: Column | None
    rivals: tuple[Column, ...] = ()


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
        return Choice(finest)
    return Choice(found[0], tuple(found[1:]))


def is_never_a_count(column: Column) -> bool:
    if names.is_count(column) or names.is_spread(column):
        return names.is_spread(column)
    is_other = names.is_body_measure(column) or names.is_id(column) or names.is_covariate(column)
    return names.is_sample_size(column) or (is_other and not names.hints_at_count(column))


def _may_be_sample_size_or_id(column: Column, others: list[Column]) -> bool:
    """A column called n or count, beside a mean, or with much the same small number in every row."""
    values = column.rough[~np.isnan(column.rough)]
    if not (names.is_vague_count(column) or column.words == "count") or (values % 1).any():
        return False
    eligible = [other for other in others if not is_never_a_count(other)]
    if not eligible or not values.size:
        return False
    is_steady = values.min() >= 1 and 2 * np.unique(values, return_counts=True)[1].max() >= values.size
    is_serial = values.size > 3 and (np.diff(values) == 1).all()
    has_spread = any(map(names.is_spread, others))
    if any(map(names.is_average, eligible)):
        return True
    if names.is_vague_count(column):
        return is_steady or is_serial or has_spread or any(map(names.hints_at_count, eligible))
    return is_steady and (has_spread or any(map(names.hints_at_count, eligible)))


def _describes_census(column: Column, censuses: np.ndarray) -> bool:
    """Whether all the species have the same value at each census, as they have of the rain."""
    size = len(censuses)
    return count_groups(size, censuses, column.codes) == censuses.max() + 1 <= 0.75 * size


def count_column(free: list[Column], censuses: np.ndarray) -> Choice:
    """In a long table: by its name, or as the only candidate. `censuses` are equal for rows of one visit."""
    numeric = [column for column in free if column.kind == NUMBER and not column.spare]
    named = [column for column in numeric if names.is_count(column)]
    named = named or [column for column in free if names.is_count(column) and not column.spare]
    own = [c for c in without(numeric, named) if names.is_spread(c) or not _describes_census(c, censuses)]
    eligible = sorted(
        (column for column in without(numeric, named) if not is_never_a_count(column)),
        key=lambda c: (not names.hints_at_count(c), not names.is_average(c), _describes_census(c, censuses)),
    )
    if len(named) > 1:
        ranked = sorted(named, key=names.is_vague_count)
        return Choice(ranked[0], tuple(ranked[1:]))
    if named and _may_be_sample_size_or_id(named[0], own):
        return Choice(eligible[0], (*named, *eligible[1:]))
    if named:
        return Choice(named[0])
    hinted = [column for column in eligible if names.hints_at_count(column)]
    if len(hinted) == 1 and not any(map(names.is_average, without(eligible, hinted))):
        return Choice(hinted[0])
    ranked = [*eligible, *without(numeric, eligible)]
    return Choice(ranked[0] if ranked else None, tuple(ranked[1:]))
