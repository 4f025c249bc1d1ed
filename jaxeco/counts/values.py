"""The columns that a table keeps, with notes on those that it leaves out."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxeco.core.errors import DataError, listing, unknown
from jaxeco.counts import names
from jaxeco.counts.cells import DATE, MISSING, TEXT
from jaxeco.counts.request import Answer
from jaxeco.counts.roles.measures import stated_species
from jaxeco.counts.sheet import Column, Sheet, refuse_twins

Numbers = dict[str, Float[np.ndarray, " rows"]]
Texts = dict[str, Shaped[np.ndarray, " rows"]]


def _is_factor(column: Column) -> bool:
    return column.kind in (TEXT, DATE) and bool(column.name) and not names.is_remark(column)


def factors_of(free: list[Column]) -> Texts:
    """The columns of text, with "" for a missing value."""
    return {
        c.name: np.where(c.cells["kind"] > MISSING, c.texts, "")[c.codes] for c in filter(_is_factor, free)
    }


def of_censuses(factors: Texts, census: Int[np.ndarray, " rows"]) -> Texts:
    """Those that have one text at each census, whose rows are numbered from 0."""
    kept = {}
    for name, texts in factors.items():
        is_given, own = texts != "", np.full(census.max() + 1, "", object)
        own[census[is_given]] = texts[is_given]
        if (own[census] == texts)[is_given].all():
            kept[name] = own
    return kept


def measured(sheet: Sheet, free: list[Column]) -> list[Column]:
    """The columns of numbers. The notes name the others."""
    left: dict[str, list[str]] = {}
    kept = []
    for column in free:
        if column.kind in (TEXT, DATE) or names.is_remark(column):
            example = column.text(int(column.kinds.argmax()))[:30]
            fate = "Kept as text, for effects" if _is_factor(column) else "Left out, as text"
            left.setdefault(fate, []).append(f"{column} ({example!r})" if example else str(column))
        elif column.spare:
            left.setdefault("Left out, as row numbers or unnamed", []).append(str(column))
        else:
            kept.append(column)
    sheet.notes += [f"{fate}: {listing(titles)}." for fate, titles in left.items()]
    return kept


def numbers_of(sheet: Sheet, columns: list[Column], cures: Callable[[], list[Answer]] = list) -> Numbers:
    refuse_twins(columns, [column.name for column in columns])
    spellings = {
        str(c.distinct[i]).strip() for c in columns for i in np.flatnonzero(c.cells["kind"] == MISSING)
    }
    if spellings:
        sheet.notes.append(f"Read as missing: {listing(map(repr, sorted(spellings)))}.")
    return {column.name: sheet.numbers(column, cures) for column in columns}


def further(sheet: Sheet, free: list[Column]) -> Numbers:
    """The columns beside the counts. No option could exclude one, so a bad cell costs only its column."""
    kept = []
    for column in measured(sheet, free):
        if (bad := column.kinds >= DATE).any():
            sheet.notes.append(f"Left out {column}. {sheet.fault(column, bad, 'is not a number.')}")
        else:
            kept.append(column)
    return numbers_of(sheet, kept)


def no_numbers(sheet: Sheet, free: list[Column]) -> DataError:
    for column in free:
        if column.kind == TEXT and any(
            letter.isdigit() for letter in column.text(int(column.kinds.argmax()))
        ):
            sheet.numbers(column)
    return DataError(f"There is no column of numbers beside the time. Other columns: {listing(free)}.")


def species_units(sheet: Sheet, column: Column, species: Shaped[np.ndarray, " rows"]) -> dict[str, str]:
    """Each species' unit, from a column of units."""
    given = pd.Series(column.texts[column.codes]).where(column.kinds == TEXT)
    first = given.groupby(species).first().dropna()
    if (other := (given.notna() & (given != pd.Series(species).map(first))).to_numpy()).any():
        raise sheet.fault(
            column, other, "is not the unit of this species' earlier rows. Convert to one unit."
        )
    return first.to_dict()


def picked(sheet: Sheet, columns: Numbers, wanted: Sequence[str], what: str) -> Numbers:
    folded = {name.casefold(): name for name in columns}
    for name in wanted:
        if name.casefold() not in folded:
            raise DataError(unknown(what, name, columns))
    kept = [name if name in columns else folded[name.casefold()] for name in wanted]
    if rest := [name for name in columns if name not in kept]:
        sheet.notes.append(f"Left out, as not asked for: {listing(rest)}.")
    return {name: columns[name] for name in kept}


def picked_species(sheet: Sheet, columns: Numbers) -> Numbers:
    """Only those that `species=` names, where it names species and not the column that holds them."""
    wanted = sheet.request.species
    return (
        picked(sheet, columns, wanted, "species or column")
        if wanted and not stated_species(sheet)
        else columns
    )
