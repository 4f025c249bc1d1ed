"""Which columns divide the rows into series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from jaxeco.counts import names
from jaxeco.counts.cells import NUMBER, TEXT
from jaxeco.counts.request import NONE
from jaxeco.counts.sheet import Column, Sheet, combined, count_groups, without

Key = Shaped[np.ndarray, " rows"]

_MOST_WEIGHED = 16  # columns that are each tried against all the others, which takes the square in time
_MOST_LEFT_ALIKE = 0.1  # share of the repeats that labels may fail to tell apart, as by slips of typing
_USEFUL_SPLIT = 1.4  # factor by which a label must multiply the censuses; a full factor gives 2 or more
# Limits on `imbalance`, which is 0 for a design and about 1 by chance.
_BALANCED = 0.1  # a design with a few rows missing
_SURE_FREEDOM = 8  # degrees of freedom, with which chance hardly ever comes so low
_ROUGHLY_BALANCED, _DEVIATIONS = 0.6, 2.5  # also a design, if so many standard deviations under chance


def stated_series(sheet: Sheet) -> list[Column] | None:
    if sheet.request.series is None:
        return None
    return [
        sheet.column(name, "series") for name in sheet.request.series if name != NONE or sheet.named(NONE)
    ]


def are_all_stated(sheet: Sheet) -> bool:
    """Whether the user said that no further column tells series apart."""
    stated = sheet.request.series
    return stated is not None and (not stated or (NONE in stated and not sheet.named(NONE)))


def keys_of(columns: Sequence[Column]) -> list[Key]:
    return [column.key for column in columns]


def adding_groups(columns: Sequence[Column], key: Key) -> list[Column]:
    """Those that split some group which the key and the earlier ones leave whole."""
    useful, key = [], combined(len(key), key)
    for column in columns:
        if (finer := combined(len(key), key, column.key)).max() > key.max():
            useful.append(column)
            key = finer
    return useful


def without_redundant(columns: list[Column], size: int) -> list[Column]:
    """Of a site and its region only the site is needed. Later columns are the first to go."""
    kept = columns if len(columns) <= _MOST_WEIGHED else adding_groups(columns, np.zeros(size, int))
    needed = count_groups(size, *keys_of(kept))
    for column in kept[::-1]:
        rest = without(kept, [column])
        if (rest or not names.is_series(column, True)) and count_groups(size, *keys_of(rest)) == needed:
            kept = rest
    return kept


def series_of_rows(free: list[Column], species: Key) -> list[Column]:
    """The columns that identify a row, where times are columns."""
    size = len(species)
    labels = [column for column in free if names.is_series(column, True)]
    others = [column for column in without(free, labels) if not names.is_remark(column)]
    numbered = [c for c in others[:1] if c is free[0] and c.kind == NUMBER and (c.rough % 1 == 0).all()]
    numbered += [column for column in others if column.kind == NUMBER and names.is_factor(column)]
    texts = [column for column in others if column.kind == TEXT]
    labels += adding_groups([*texts, *numbered], combined(size, species, *keys_of(labels)))
    return without_redundant(labels, size)


def may_label(column: Column) -> bool:
    """Whether its values recur enough to be those of series."""
    return not names.is_remark(column) and 1 < len(column.distinct) <= len(column.codes) // 2 + 1


def find_series(free: list[Column], times: Float[np.ndarray, " rows"], species: Key) -> list[Column]:
    """The columns that label series: by their names, or because the times start again with each label."""
    size = len(times)
    is_one_census = size > 1 and np.ptp(times) == 0  # as of trials, which have a row each
    chosen = [column for column in free if names.is_series(column, is_one_census)]
    others = sorted(filter(may_label, without(free, chosen)), key=lambda column: column.kind != TEXT)
    stacked = [column for column in others if restarts(column.key, times)]
    chosen += adding_groups(stacked, combined(size, species, *keys_of(chosen)))
    texts = [column for column in without(others, chosen) if column.kind == TEXT]
    chosen += _interleaved(texts, combined(size, times, species, *keys_of(chosen)))
    groups = combined(size, species, *keys_of(chosen))
    censuses = combined(size, times, groups)
    unnamed = [column for column in without(texts, chosen) if not names.is_circumstance(column)]
    chosen += [column for column in unnamed if is_balanced(column, censuses, groups, surely=True)]
    return sorted(without_redundant(chosen, size), key=lambda column: column.position)


def restarts(key: Key, times: Float[np.ndarray, " rows"]) -> bool:
    """Whether the key changes only where the time goes back, between stretches of time that overlap."""
    steps, changes = np.diff(times), np.diff(key) != 0
    back = steps < 0 if (steps > 0).sum() >= (steps < 0).sum() else steps > 0
    if not changes.any() or (changes & ~back).any() or 2 * (changes.sum() + 1) > len(key):
        return False
    spans = pd.Series(times).groupby(key).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((spans[1:, 0] <= spans[:-1, 1]).any())


def explains(columns: Sequence[Column], censuses: Key) -> bool:
    """Whether most censuses have several rows, and these columns tell them apart with few labels to spare."""
    size, repeats, own = len(censuses), np.bincount(censuses), keys_of(columns)
    if not own or repeats[repeats > 1].sum() < size / 2 or count_groups(size, *own) > 2 * repeats.max():
        return False
    left = size - count_groups(size, censuses, *own)
    return left <= _MOST_LEFT_ALIKE * (size - len(repeats)) and 2 * count_groups(size, *own) <= size


def _interleaved(texts: list[Column], censuses: Key) -> list[Column]:
    size, count = len(censuses), censuses.max() + 1
    for column in texts:
        is_by_chance = names.is_circumstance(column) and not is_balanced(
            column, censuses, 0 * censuses, surely=True
        )
        if explains([column], censuses) and not is_by_chance:
            return [column]
    useful = [column for column in texts if count_groups(size, censuses, column.key) > _USEFUL_SPLIT * count]
    useful = [column for column in useful if not names.is_circumstance(column)]
    return useful if explains(useful, censuses) else []


def imbalance(key: Key, censuses: Key, groups: Key) -> tuple[float, int]:
    """How unevenly the values are shared among the censuses with several rows, and the degrees of freedom.

    It is Pearson's chi-squared for censuses by values within each group, over its degrees of freedom. Chance
    gives about 1, a population that changes gives more, and the levels of a designed factor give about 0.
    """
    rows = np.bincount(censuses)[censuses] > 1
    size = int(rows.sum())
    if not size:
        return np.inf, 0
    group, census = combined(size, groups[rows]), combined(size, censuses[rows])
    level = combined(size, group, key[rows])
    in_group, in_census, in_level, in_cell = (
        np.bincount(own)[own] for own in (group, census, level, combined(size, census, level))
    )
    chi_squared = (in_cell * in_group / (in_census * in_level)).sum() - size
    freedom = round(((np.bincount(group, 1 / in_census) - 1) * (np.bincount(group, 1 / in_level) - 1)).sum())
    return chi_squared / freedom if freedom else np.inf, freedom


def is_balanced(column: Column, censuses: Key, groups: Key, surely: bool = False) -> bool:
    """Whether each census has much the same values of this column, as it has the levels of a factor."""
    unevenness, freedom = imbalance(column.key, censuses, groups)
    if surely:
        return unevenness < _BALANCED and freedom >= _SURE_FREEDOM
    return unevenness < _BALANCED or (
        freedom > 0 and unevenness < min(_ROUGHLY_BALANCED, 1 - _DEVIATIONS * np.sqrt(2 / freedom))
    )
