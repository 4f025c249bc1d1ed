"""Known studies, written in random layouts and spellings, read back right or raise a question that helps."""

import csv
import itertools
from collections import Counter
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from jaxeco import DataError
from jaxeco.core.errors import unsaid
from jaxeco.counts.read import read_counts


def one(title, pattern):
    return lambda moment: {title: moment.strftime(pattern)}


def several(**patterns):
    return lambda moment: {title: moment.strftime(pattern) for title, pattern in patterns.items()}


# By how often the counts were made. Those with no year, or no month, need their rows in order.
FULL_DAYS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y-%m-%d", "%d %b %Y", "%b %d, %Y", "%d-%b-%y"]
FULL_DAYS += ["%Y%m%d", "%y%m%d", "%d%m%Y", "%d%m%y", "%Y%j", "%a %d %B %Y"]
SPELLINGS = {
    "hours": [
        one("date", "%Y-%m-%d %H:%M"),
        one("timestamp", "%Y%m%d%H%M"),
        several(date="%Y-%m-%d", time="%H:%M"),
        several(date="%d %b %Y", hour="%H"),
        several(year="%Y", month="%m", day="%d", hour="%H"),
        several(year="%Y", doy="%j", time="%H:%M"),
    ],
    "days": [
        *(one("date", pattern) for pattern in FULL_DAYS),
        several(year="%Y", month="%m", day="%d"),
        several(yr="%Y", mo="%m", dy="%d"),
        several(y="%y", m="%m", d="%d"),
        several(day="%d", month="%B", year="%Y"),
        several(year="%Y", doy="%j"),
        several(year="%Y", date="%d %b"),
    ],
    "days of no year": [
        *(
            one("date", pattern)
            for pattern in ("%d.%m", "%d.%m.", "%d/%m", "%m/%d", "%d %b", "%b %d", "%m%d")
        ),
        several(month="%B", day="%d"),
        several(month="%m", day="%d"),
        one("doy", "%j"),
    ],
    "weeks": [
        several(year="%G", week="%V"),
        several(yr="%G", wk="%V"),
        one("week", "%G-W%V"),
        one("week", "%G%V"),
    ],
    "months": [
        *(one("month", pattern) for pattern in ("%Y-%m", "%Y%m", "%b %Y", "%m/%Y", "%b-%y")),
        several(year="%Y", month="%b"),
        several(yr="%Y", mo="%m"),
    ],
    "years": [one("year", "%Y"), one("Year", "%y"), one("yr", "%Y")],
}
FACTORS = {
    "site": ["North", "South", "East"],
    "treatment": ["control", "warm"],
    "replicate": ["1", "2", "3"],
    "plot": ["11", "12"],
    "mix": ["alone", "together"],
    "food": ["oat", "rye", "bran"],
    "dose": ["0.5", "2"],
}


def random_times(rng):
    """The cells of each census, its time in the unit that the reader gives, and whether rows may be mixed."""
    count, kind = rng.integers(5, 14), rng.choice([*SPELLINGS, "numbers", "numbers", "day and clock"])
    steps = np.cumsum(
        [0, *(rng.integers(1, 4, count - 1) if rng.random() < 0.5 else np.ones(count - 1, int))]
    )
    start = datetime(rng.integers(1988, 2020), 1, 1) + timedelta(days=int(rng.integers(365)))
    if kind == "numbers":
        times = steps * rng.choice([1, 0.5, 7, 2.25])
        title = rng.choice(["day", "time (h)", "t", "week", "generation"])
        return [{title: f"{time:g}"} for time in times], times, True
    if kind == "day and clock":
        hours = 8 + 6 * steps
        return (
            [{"day": str(hour // 24 + 1), "time": f"{hour % 24:02}:00"} for hour in hours],
            hours / 24,
            True,
        )
    if kind in ("months", "years"):
        months = start.month - 1 + steps * (12 if kind == "years" else 1)
        moments = [datetime(start.year - 10 + month // 12, month % 12 + 1, 1) for month in months]
    else:
        length = {"hours": 0.25, "weeks": 7}.get(kind) or rng.choice([1, 3, 7])
        moments = [start + timedelta(days=float(step * length)) for step in steps]
    times = steps if kind == "years" else [(moment - moments[0]) / timedelta(days=1) for moment in moments]
    spell = SPELLINGS[kind][rng.integers(len(SPELLINGS[kind]))]
    return [spell(moment) for moment in moments], np.array(times), kind != "days of no year"


class Study(NamedTuple):
    rows: list  # each a dict by title
    truth: Counter  # of (series, species, time, count)
    species: list


def distracted(rng, rows, is_long):
    """With columns that must take no role."""
    kinds = {
        "observer": lambda i: rng.choice(["AB", "CD", "EF"]),
        "notes": lambda i: rng.choice(["", "", "windy", "trap moved"]),
        "sample_id": lambda i: str(501 + i),
        "temperature": lambda i: f"{rng.normal(15, 3):.1f}",
        "weather": lambda i: rng.choice(["sun", "rain"]),
    }
    if is_long:
        kinds |= {"sd": lambda i: f"{rng.uniform(1, 5):.1f}", "n": lambda i: "3"}
        kinds |= {"weight": lambda i: str(rng.integers(20, 40))}
    chosen = [title for title in kinds if rng.random() < 0.15 and title not in rows[0]]
    return [row | {title: kinds[title](i) for title in chosen} for i, row in enumerate(rows)]


def random_study(seed):
    rng = np.random.default_rng([14, seed])
    cells, times, may_mix = random_times(rng)
    # Parts of a date are called so too. But d beside a year and a month is a day, for all that a file shows.
    letters = [letter for letter in ("xymhw" if "mo" in cells[0] else "xymdhw") if letter not in cells[0]]
    pool = letters if rng.random() < 0.2 else ["hare", "lynx", "Daphnia", "algae"]
    species, highest = list(rng.permutation(pool)[: rng.integers(1, 4)]), rng.choice([12, 300])
    factors = list(rng.permutation(list(FACTORS))[: rng.choice(3, p=[0.35, 0.45, 0.2])])
    series = list(itertools.product(*(FACTORS[factor] for factor in factors)))
    layout = rng.choice(["wide", "long", "across", "own times", "animals"], p=[0.42, 0.33, 0.1, 0.1, 0.05])
    if layout in ("across", "own times") and (
        len(cells[0]) > 1 or (layout == "own times" and len(species) < 2)
    ):
        layout = "wide"
    repeats = 2 if layout in ("wide", "long") and rng.random() < 0.15 else 1
    visits = list(itertools.product(series, range(len(times))))
    if rng.random() < 0.4:
        visits.sort(key=lambda visit: visit[1])
    if layout in ("wide", "long") and rng.random() < 0.2:  # Some visits were missed.
        visits = [visit for visit in visits if visit[1] < 2 or rng.random() < 0.85]
    if may_mix and rng.random() < 0.1:
        visits = visits[::-1] if rng.random() < 0.5 else [visits[i] for i in rng.permutation(len(visits))]
    truth, rows = Counter(), []

    def counted(labels, name, census, most=highest):
        count = int(rng.integers(name == species[0], most))
        truth[frozenset(labels), name, round(times[census] - times[0], 6), count] += 1
        return str(count)

    count_title = rng.choice(["count", "abundance", "density", "n", "cells per ml", "mean", "seen"])
    for labels, census in visits if layout in ("wide", "long", "animals") else ():
        head = dict(zip(factors, labels, strict=True)) | cells[census]
        for _ in range(repeats):
            if layout == "wide":
                rows.append(head | {name: counted(labels, name, census) for name in species})
            for name in species if layout == "long" else ():
                rows.append(head | {"species": name, count_title: counted(labels, name, census)})
        for name in species if layout == "animals" else ():
            for _ in range(int(counted(labels, name, census, 6))):
                rows.append(
                    head | {"species": name, "sex": rng.choice(["m", "f"]), "mass": str(rng.integers(9, 40))}
                )
    for labels in series if layout in ("across", "own times") else ():
        head = dict(zip(factors, labels, strict=True))
        (title,) = cells[0]
        if layout == "across":
            for name in species:
                counts = {cell[title]: counted(labels, name, census) for census, cell in enumerate(cells)}
                rows.append(head | {"species": name} | counts)
            continue
        own = {
            name: [0, *np.sort(rng.permutation(np.arange(1, len(times)))[: len(times) - 2 - i % 2])]
            for i, name in enumerate(species)
        }
        for row in range(len(times) - 1):
            rows.append(dict(head))
            for name, censuses in own.items():
                has = row < len(censuses)
                rows[-1][f"{name} {title}"] = cells[censuses[row]][title] if has else ""
                rows[-1][name] = counted(labels, name, censuses[row]) if has else ""
    if layout in ("wide", "long", "animals"):
        rows = distracted(rng, rows, layout == "long")
        titles = list(rng.permutation(list(rows[0]))) if rng.random() < 0.2 else list(rows[0])
        rows = [{title: row[title] for title in titles} for row in rows]
    return Study(rows, truth, species)


def save(study, path, separator=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(study.rows[0]), delimiter=separator)
        writer.writeheader()
        writer.writerows(study.rows)
    return path


def is_right(counts, study):
    found = Counter()
    for name in study.species:
        for label, time, count in zip(
            counts.labels, counts.times, counts.columns.get(name, ()), strict=False
        ):
            labels = frozenset(label.split("/")) - {"all"}
            found[labels, name, round(time - counts.times.min(), 6), count] += count == count
    return +found == study.truth


def differs_only_in_unit(counts, path, study, options, answers):
    """Weeks such as 199735 within one year are sound as plain numbers, and a warning offers the dates."""
    dated = (read_counts(path, **options | answer) for answer in answers if "date_order" in answer)
    return any(is_right(one, study) and np.corrcoef(one.times, counts.times)[0, 1] > 0.9999 for one in dated)


def outcome(path, study, suggested, options=None, depth=0):
    """ "right" or "misread" at once; else "first" or "later" for the answers that lead to the truth."""
    options = options or {}
    try:
        with unsaid() as doubts:
            counts = read_counts(path, **options)
        if is_right(counts, study):
            return "right"
        return (
            "later"
            if differs_only_in_unit(counts, path, study, options, suggested(" ".join(doubts)))
            else "misread"
        )
    except DataError as error:
        answers = suggested(error) if depth < 4 else []
    for position, answer in enumerate(answers):
        found = outcome(path, study, suggested, options | answer, depth + 1)
        if found in ("right", "first", "later"):
            return "later" if position or found == "later" else "first"
    return "no answer"


@pytest.mark.parametrize("seeds", [range(400), pytest.param(range(400, 2400), marks=pytest.mark.slow)])
def test_no_study_is_misread_and_most_need_no_option(seeds, tmp_path, suggested):
    outcomes = {}
    for seed in seeds:
        study = random_study(seed)
        outcomes[seed] = outcome(save(study, tmp_path / "study.csv"), study, suggested)
    assert {seed: found for seed, found in outcomes.items() if found in ("misread", "no answer")} == {}
    tally = Counter(outcomes.values())
    assert tally["right"] >= 0.8 * len(seeds)
