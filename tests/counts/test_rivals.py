"""Where another column could be the time, the count or the series, the reader asks, and its answer works."""

import itertools

import pandas as pd
import pytest

import jaxeco as je
from jaxeco import DataError
from jaxeco.counts.read import read_counts

OWN_TIMES = {"time": [0, 1, 2, 3], "vole": [7, 8, 9, None], "owl": [2, None, None, 4]}


@pytest.mark.parametrize(
    "header", ["vole_day,vole,owl_day,owl", "day,vole,day,owl", "day,vole,day.1,owl", "t1,vole,t2,owl"]
)
def test_each_species_at_its_own_times(read, answered, listed, header):
    text = f"{header}\n0,7,0,2\n1,8,3,4\n2,9,,\n"
    assert listed(read(text)) == listed(answered(text, time=1)[0]) == OWN_TIMES
    assert listed(read(text, species="owl")) == {"time": [0, 3], "owl": [2, 4]}
    with pytest.raises(DataError, match="row 3, column C.*should give the time"):
        read(text.replace(",3,4", ",,4"))


def test_own_times_under_unlike_titles(answered, listed):
    counts, taken = answered("day,vole,time,owl\n0,7,0,2\n1,8,3,4\n2,9,,\n")
    assert (listed(counts), taken) == (OWN_TIMES, {"time": ["day", "time"]})


def test_a_named_part_of_the_time_does_not_merge_the_others(answered):
    counts, taken = answered("year,week,n\n2021,51,1\n2021,52,2\n2022,1,3\n2022,2,4\n", time="year")
    assert (counts.times.tolist(), taken) == ([0, 7, 14, 21], {"time": ["year", "week"]})


@pytest.mark.parametrize(
    ("titles", "cells", "count"),
    [
        ("avg,se,n", "{},1.5,4", "avg"),
        ("mean,std,count", "{},1.5,4", "mean"),
        ("number,cells", "4,{}", "cells"),
        ("seen,rain", "{},4", "seen"),
    ],
)
def test_a_sample_size_is_not_the_count(answered, titles, cells, count):
    rows = [f"{i // 2},{('vole', 'owl')[i % 2]},{cells.format(10 * i + 5)}" for i in range(6)]
    counts, taken = answered("\n".join([f"day,species,{titles}", *rows]))
    assert (counts["vole"].tolist(), taken) == ([5, 25, 45], {"count": count})


CAUGHT = "2010,vole,{}\n2010,vole,{}\n2010,mouse,{}\n2011,mouse,{}\n2012,,\n2013,vole,{}\n"


@pytest.mark.parametrize("title", ["mass_g", "SVL", "hind foot (mm)", "ring", "animal id", "latitude"])
def test_one_row_an_animal(answered, listed, title):
    counts, taken = answered(f"year,species,{title}\n" + CAUGHT.format(21, 25, 17, 19, 23))
    assert taken == {"count": "rows"}
    assert listed(counts) == {"time": [2010, 2011, 2012, 2013], "vole": [2, 0, 0, 1], "mouse": [1, 1, 0, 0]}


def test_rows_are_counted_by_site_with_the_census_own_columns(read, answered, listed):
    text = "site,day,sex,length,traps\nA,1,m,9,20\nA,1,f,8,20\nA,2,f,7,25\nB,1,m,9,10\nB,1,m,6,10\n"
    counts = read(text, count="rows")
    assert counts.labels.tolist() == ["A", "A", "B"]
    assert listed(counts) == {"time": [1, 2, 1], "count": [2, 1, 2], "traps": [20, 25, 10]}
    assert answered("day,length\n1,9\n1,8\n2,7\n3,7\n3,9\n")[0]["count"].tolist() == [2, 1, 2]


def factorial(repeats=1, **factors):
    visits = itertools.product(range(3), *factors.values(), range(repeats))
    rows = [",".join(map(str, [*visit[:-1], 100 + i])) for i, visit in enumerate(visits)]
    return "\n".join([",".join(["day", *factors, "cells"]), *rows])


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("stated", [None, "rep", "light"])
@pytest.mark.parametrize("light", [("dim", "bright"), (40, 80)])
def test_no_factor_is_pooled(answered, light, stated, repeats):
    counts, _ = answered(factorial(repeats, light=light, salt=(0, 5), rep=(1, 2)), series=stated)
    assert set(counts.series) == {"/".join(map(str, own)) for own in itertools.product(light, (0, 5), (1, 2))}


def test_pooling_can_be_asked_for(read):
    text = factorial(light=("dim", "bright"), rep=(1, 2))
    with pytest.raises(DataError, match=r'series=\["light", "none"\]'):
        read(text, series="light")
    assert read(text, series=["light", "none"]).select("dim").times.tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("order", [sorted, list])
def test_treatments_that_share_no_time_are_not_one_series(answered, order):
    rows = [(day + i / 10, food) for i, food in enumerate(("oat", "rye")) for day in range(5)]
    text = "site,day,food,n\n" + "".join(f"A,{day},{food},7\n" for day, food in order(rows))
    assert answered(text, series="site")[0].select("oat").times.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "text",
    [
        "site,1990,1991\nA,2,4\nB,6,8\nSum,8,12\nAverage,4,6\nSD,2.8,2.8\n",
        "site,1990,1991\nTotal,8,12\nA,2,4\nB,6,8\n",
        "site,1990,1991\nA,2,4\nSubtotal west,2,4\nB,6,8\nAll sites,8,12\n",
        "year,site,count\n1990,A,2\n1990,B,6\n1990,Total,8\n1991,A,4\n1991,B,8\n1991,Total,12\n",
    ],
)
def test_summaries_are_not_sites(read, text):
    counts = read(text)
    assert (counts.series, counts["count"].tolist()) == (("A", "B"), [2, 4, 6, 8])


@pytest.mark.parametrize("comment", ["", "# west pond trial\n", "# ten year study\n", "# year of flood\n"])
def test_no_header(answered, read, listed, comment):
    text = comment + "1990 4 9\n1991 6 2\n1992 8 5\n"
    counts, taken = answered(text)
    assert taken == {"header": 0}
    assert listed(counts) == {"time": [1990, 1991, 1992], "column2": [4, 6, 8], "column3": [9, 2, 5]}
    assert read(text, header=0, names=["year", "vole", "owl"])["owl"].tolist() == [9, 2, 5]


def test_a_comment_can_be_declared_the_header(read):
    assert read("# when vole owl\n1990 4 9\n1991 6 2\n", header=1).species == ("vole", "owl")
    with pytest.raises(DataError, match="3 columns, but 2 names"):
        read("1990 4 9\n1991 6 2\n", header=0, names="year,vole")


@pytest.mark.parametrize("cell", ["#REF!", "#NAME?", "#WERT!", "#####"])
def test_a_failed_formula_is_no_comment(read, cell):
    with pytest.raises(DataError, match="row 3, column A"):
        read(f"voles,day\n4,1\n{cell},2\n6,3\n")
    with pytest.raises(DataError, match="row 3, column A.*formula"):
        read(f"site,day,n\nA,1,4\n{cell},2,5\nA,3,6\n")


# The questions that no other test here pastes: a file, the option that it needs, and the counts that follow.
OTHER_QUESTIONS = [
    ("age,voles\n1,9\n2,4\n3,7\n", "time", [9, 4, 7]),
    ("day,generation,voles\n0,1,9\n5,1,4\n9,2,7\n", "time", [9, 4, 7]),
    ("date,voles\n01/02/2024,9\n08/02/2024,4\n", "date_order", [9, 4]),
    ("day;voles\n1;1.250\n2;4\n", "decimal", [1.25, 4]),
    ("day,voles,lièvres\n1,9,1\n2,4,1\n".encode("cp1252"), "encoding", [9, 4]),
    ("day,voles,owls\n1,9,1\n2,4,it's (lost)\n3,7,2\n", "missing", [9, 4, 7]),
    ("day,voles\n1,9\n2,4\n1,8\n2,5\n", "series", [9, 8, 4, 5]),
    ("species,1990,1991\nvoles,9,4\nvoles,8,5\n", "series", [9, 8, 4, 5]),
    ("day,species,stage,n\n1,voles,a,9\n1,voles,b,4\n1,owls,a,1\n1,owls,b,2\n", "species", [9, 4]),
    ("species,Apr,Jul,Apr,Jul\nvoles,9,4,8,5\n", "row_order", [9, 4, 8, 5]),
]


@pytest.mark.parametrize(("text", "needed", "voles"), OTHER_QUESTIONS)
def test_a_pasted_answer_works(answered, text, needed, voles):
    counts, taken = answered(text)
    assert (next(iter(taken)), counts["voles"].tolist()) == (needed, voles)


def test_positions_yield_to_names(read):
    assert read("a,b,c\n1,5,7\n2,6,9\n", time=1, species=3).species == ("c",)
    frame = pd.DataFrame({0: [5, 6], 1: [1, 2]})
    assert read_counts(frame, time=1).times.tolist() == [1, 2]
    assert read_counts(frame, time="#1").times.tolist() == [5, 6]


def test_a_very_wide_file_is_refused(read):
    with pytest.raises(DataError, match="200,000 columns; the limit is 50,000"):
        read(",".join(["1"] * 200_000))


def test_weekdays_and_a_stray_repeat_raise_no_question(read):
    rows = [
        f"{day},{['Mon', 'Tue', 'Wed', 'Thu', 'Fri', 'Sat', 'Sun'][day % 7]},{20 + day}" for day in range(35)
    ]
    assert read("\n".join(["day,wday,weight", *rows, rows[-1]])).series == ("all",)


def test_a_sample_size_is_not_matched_to_a_species_called_n():
    model = je.ODE(lambda t, n, p: [p.r * n.N], {"N": 1}, {"r": 1})
    frame = pd.DataFrame({"day": [0, 1, 2], "mean": [2.0, 4, 9], "sd": [1.0, 1, 2], "n": [3, 3, 3]})
    with pytest.raises(DataError, match="--observe N=mean"):
        je.fit(model, frame)


def test_the_parts_of_a_date_are_not_each_species_own_times(read):
    rows = [f"2015-01-{day},{day + 40},2015,1,{day},{day}" for day in range(13, 18)]
    counts = read("\n".join(["date,births,year,month,day_of_year,day_of_month", *rows]))
    assert (counts.times.tolist(), counts["births"].tolist()) == ([13, 14, 15, 16, 17], [53, 54, 55, 56, 57])
