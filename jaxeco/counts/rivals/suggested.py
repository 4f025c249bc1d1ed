"""What a first reading needs, asked of a reading that an answer of ours would give.

An option from the user is taken on trust. The same option is not ours to suggest unless the table bears it
out.
"""

from collections.abc import Collection

import numpy as np

from jaxeco.counts import names
from jaxeco.counts.cells import NUMBER
from jaxeco.counts.roles import measures
from jaxeco.counts.roles.assign import ACROSS, Roles
from jaxeco.counts.sheet import Sheet
from jaxeco.counts.times import parts
from jaxeco.counts.times.turns import steps_within

_FEWEST_TIMES = 3  # Any two numbers are in order.


def is_borne_out(sheet: Sheet, roles: Roles, ours: Collection[str]) -> bool:
    checks = {"header": _is_a_header, "time": _is_a_time, "count": _is_a_count}
    return all(check(sheet, roles) for name, check in checks.items() if name in ours)


def _is_a_header(_: Sheet, roles: Roles) -> bool:
    """Times as titles are all different."""
    times = roles.time.clocks[0].values
    return roles.layout != ACROSS or np.unique(times).size == times.size


def _is_a_time(sheet: Sheet, roles: Roles) -> bool:
    """Numbers with no telling title must rise within each series, as counts seldom do."""
    first = roles.time.clocks[0]
    is_told = first.is_dated or any(
        column.kind != NUMBER or parts.part_of(column) or names.is_time(column) or names.hints_at_time(column)
        for column in first.columns
    )
    if is_told or roles.layout == ACROSS:
        return True
    is_of_counts = all(names.is_sample(c) or names.WELL.fullmatch(c.name) for c in first.columns)
    if any(map(names.is_called_a_count, first.columns)) or (is_of_counts and len(roles.time.clocks) == 1):
        return False
    as_written = first.columns[0].rough if len(first.columns) == 1 else roles.row_times
    steps, groups = steps_within(as_written, roles.groups)[0], roles.groups.max() + 1
    repeats = np.bincount(roles.censuses)
    has_a_pile = repeats.max() > 1.5 * np.median(repeats)  # as of the zeros among counts
    is_long_enough = len(repeats) >= _FEWEST_TIMES * groups
    return bool((steps >= 0).all() and (steps > 0).any() and is_long_enough and not has_a_pile)


def _is_a_count(_: Sheet, roles: Roles) -> bool:
    """Counts vary, and the measurements of single animals are none."""
    if (count := roles.count.column) is None:
        return True
    if len(count.distinct) == 1 and any(column.kind == NUMBER for column in roles.rest):
        return False
    return not (measures.is_never_a_count(count) and np.ptp(np.bincount(roles.censuses)))
