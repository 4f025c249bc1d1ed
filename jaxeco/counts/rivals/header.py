"""Rivals to the header: that there is none, or that each of its repeats begins another table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxeco.counts import names
from jaxeco.counts.cells import NUMBER
from jaxeco.counts.formats.blocks import which_block
from jaxeco.counts.request import Answer, Question
from jaxeco.counts.roles.assign import ACROSS, Roles
from jaxeco.counts.roles.series import are_all_stated
from jaxeco.counts.roles.time import is_like_years
from jaxeco.counts.sheet import Sheet
from jaxeco.counts.times.dates import FIRST_LIKELY_YEAR, LAST_LIKELY_YEAR
from jaxeco.counts.times.orders import shape_of

_FEWEST_IN_ORDER = 4  # titles, whose order is then unlikely to be chance


def no_header(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """What was taken for the header may be a comment, or the first row of data."""
    row, times = sheet.guessed_header, roles.time.clocks[0]
    if row is None:
        return
    is_slight = False
    if roles.layout == ACROSS:
        is_year = (times.values >= FIRST_LIKELY_YEAR) & (times.values <= LAST_LIKELY_YEAR)
        is_like_data = times.values.size < _FEWEST_IN_ORDER or not shape_of(times.values).is_in_order
        is_titled = any(names.is_series(c, True) or names.is_species(c) for c in sheet.columns)
        is_doubtful = is_year.any() and not (is_year.all() or times.is_dated or is_titled) and is_like_data
    else:
        is_comment = sheet.is_header_a_comment and not sheet.request.time
        is_slight = is_comment and _read_as_titles(sheet, roles)
        is_doubtful = is_comment and not (is_slight and _are_borne_out(roles))
    if is_doubtful:
        answers = [Answer("there is no header", "header", 0), Answer("it names the columns", "header", row)]
        yield Question(f"Row {row} may not be a header.", answers[::-1] if is_slight else answers, is_slight)


def _read_as_titles(sheet: Sheet, roles: Roles) -> bool:
    """Whether the words of a comment name the time, and do not read as a phrase."""
    own = roles.time.clocks[0].columns
    if not any(names.is_time(c) or names.hints_at_time(c) for c in own) or any(
        map(names.is_filler, sheet.columns)
    ):
        return False
    return any(map(is_like_years, own)) or not any(is_like_years(c) for c in roles.rest if c.kind == NUMBER)


def _are_borne_out(roles: Roles) -> bool:
    has_roles = roles.species.column or roles.series or any(map(names.is_count, roles.rest))
    return bool(has_roles) or shape_of(pd.unique(roles.row_times)).is_in_order


def separate_blocks(sheet: Sheet, roles: Roles) -> Iterator[Question]:
    """Under a repeated header the table goes on only if its times do, or if a label tells the rows apart."""
    if sheet.block is None or sheet.request.block or are_all_stated(sheet):
        return
    size, blocks = len(sheet.rows), sheet.block.key
    times = np.zeros(size) if roles.layout == ACROSS else roles.row_times
    spans = pd.Series(times).groupby([roles.groups, blocks]).agg(["min", "max"]).sort_values("min")
    overlap = spans["min"] <= spans["max"].groupby(level=0).shift()
    if overlap.any():
        yield which_block(list(sheet.block.texts), is_same_header=True)
    else:
        sheet.notes.append(f"The {blocks.max() + 1} blocks under one header are read as one table.")
