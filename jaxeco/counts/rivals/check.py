"""The one rule of the reader: a reading is accepted only if no rival reading is plausible."""

from jaxeco.counts.rivals import header, measures, series, times
from jaxeco.counts.roles.assign import ACROSS, Roles
from jaxeco.counts.sheet import Sheet

# Each assumes that those before it found nothing.
_WITH_TIME_COLUMNS = (
    header.no_header,
    times.other_time,
    times.other_dates,
    times.own_times,
    measures.other_species,
    header.separate_blocks,
    times.empty_parts,
    measures.other_count,
    measures.one_row_an_animal,
    times.finer_time,
    series.further_series,
    times.times_start_again,
    times.leap_day,
)
_WITH_TIMES_AS_TITLES = (
    header.no_header,
    times.other_dates,
    measures.other_species,
    header.separate_blocks,
    series.rows_alike,
    times.titles_start_again,
    times.leap_day,
)


def check(sheet: Sheet, roles: Roles) -> None:
    """Raise the first question that the reading leaves open."""
    for rival in _WITH_TIMES_AS_TITLES if roles.layout == ACROSS else _WITH_TIME_COLUMNS:
        for question in rival(sheet, roles):
            raise question.error()
