"""Whether a seasonal model's year is the year of the dates that it is fitted to."""

import re

from jaxeco.counts.request import GIVEN_ORIGIN, option
from jaxeco.counts.times.dates import SECONDS
from jaxeco.study.study import Study

_SINCE = re.compile(rf"({'|'.join(SECONDS)})s since (.+)")


def calendar_warnings(study: Study) -> list[str]:
    """Dates become days since the earliest, unless the user says otherwise. Seasons rarely mean either."""
    data, spec = study.data, study.model.spec
    since = _SINCE.fullmatch(data.units.get(data.time_name, ""))
    if not since or spec.period is None or not (spec.uses_time or spec.recurring):
        return []
    unit, first = since.groups()
    is_annual, doubts = abs(spec.period * SECONDS[unit] / SECONDS["year"] - 1) < 0.02, []
    meant = {1: "year", 12: "month", 52: "week"}.get(round(spec.period))
    if is_misread := not is_annual and unit == "day" and meant and study.interval > 1:
        doubts.append(
            f"The dates are read as days, so the model's seasons repeat every {spec.period:g} day(s). If "
            f"its period is a year, read them with {option('time_unit', str(meant))}."
        )
    is_chosen = first.endswith("-01-01") or first == "1 January" or GIVEN_ORIGIN in "".join(data.notes)
    if (is_annual or is_misread) and not is_chosen:
        year = int(first[:4]) if first[:4].isdecimal() else 2001
        doubts.append(
            f"Time 0 is the earliest date, {first}, so the model's year begins then and not on 1 January. "
            f"Read the dates with {option('origin', year)}, or with the date on which its year does begin."
        )
    return doubts
