"""What plate readers, sequencers, spreadsheets and R's packages write."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.counts.read import read_counts

CLASSES = Path(__file__).parent / "from_r" / "classes.rda"
COUNTS = [5, 7, 9, 12, 20]
BLOCKS = "Density\nTime,A1,A2\n0,1,2\n1,2,3\n2,4,5\n\nGFP\nTime,A1,A2\n0,10,20\n1,20,30\n2,40,50\n"
WELLS = "0,.1,.11,.1,.12\n1,.2,.21,.15,.14\n2,.4,.39,.2,.22\n"


@pytest.mark.parametrize(
    "name",
    ["big", "by_number", "by_date", "extensible", "zoned_xts", "berlin", "auckland", "table", "elapsed"],
)
def test_a_class_of_r_gives_its_values(name, listed):
    assert listed(read_counts(CLASSES, sheet=name)) == {"time": [0, 1, 2, 3, 7], "n": [47, 70, None, 36, 20]}


def test_months_of_zoo_are_years():
    np.testing.assert_allclose(
        read_counts(CLASSES, sheet="by_month").times, 2023 + np.array([0, 1, 2, 3, 7]) / 12
    )


@pytest.mark.parametrize(("name", "kind"), [("period", "Period"), ("scaled", "hundredths")])
def test_an_unknown_class_of_r_is_refused_by_name(name, kind):
    with pytest.raises(je.DataError, match=f"R class {kind}"):
        read_counts(CLASSES, sheet=name)


def test_blocks_are_kept_apart(read, suggested):
    with pytest.raises(je.DataError, match="2 tables") as asked:
        read(BLOCKS)
    assert suggested(asked.value) == [{"block": 1}, {"block": 2}, {"block": "series"}]
    assert read(BLOCKS, block="gfp")["A1"].tolist() == [10, 20, 40]
    assert read(BLOCKS, block="series").select("Density")["A2"].tolist() == [2, 3, 5]


def test_a_header_that_repeats_on_each_page_joins_them(read):
    assert read("day,a,b\n0,1,2\n1,2,3\nday,a,b\n2,4,5\n3,8,6\n")["a"].tolist() == [1, 2, 4, 8]


@pytest.mark.parametrize(
    ("header", "last"),
    [
        ("time,wt,wt,mut,mut\n,1,2,1,2\n,0,5,0,5\n", "mut_2_5"),
        ("time,wt,wt,mut,mut\n,1,2,1,2\n\n,0,5,0,5\n", "mut_2_5"),
        (",ctrl,ctrl,drug,drug\n,1,2,1,2\nhour,A1,A2,B1,B2\n", "drug_2_B2"),
        ("well,A1,A2,B1,B2\nstrain,wt,wt,mut,mut\ndose,0,5,0,5\n", "B2_mut_5"),
    ],
)
def test_a_header_of_several_rows_names_each_well(read, header, last):
    counts = read(header + WELLS)
    assert counts.times.tolist() == [0, 1, 2] and len(counts.species) == 4
    assert counts[last].tolist() == [0.12, 0.14, 0.22]


@pytest.mark.parametrize(
    "header",
    [
        "taxon,SAMPLE_0,SAMPLE_3,SAMPLE_7\n",
        "#OTU ID,D0,D3,D7\n",
        "# Constructed from biom file\n#OTU ID,0,3,7\n",
        "taxon,m1_d0,m1_d3,m1_d7\n",
        "sample,S1,S2,S3\nday,0,3,7\n",
    ],
)
@pytest.mark.parametrize("separator", ",\t")
def test_taxa_as_rows(read, listed, header, separator):
    counts = read(f"{header}Bacteroides,10,20,30\nPrevotella,5,0,9\nTotal,15,20,39\n".replace(",", separator))
    assert listed(counts) == {"time": [0, 3, 7], "bacteroides": [10, 20, 30], "prevotella": [5, 0, 9]}


def test_a_remark_over_years_stays_a_remark(read):
    assert read("# counts, by site, in spring\nwhere,1990,1991\nA,5,6\nB,7,8\n").series == ("A", "B")


def test_typed_numbers_that_rise_evenly_are_numbers():
    times = 121990.0 + np.arange(5)
    np.testing.assert_array_equal(read_counts(pd.DataFrame({"time": times, "n": COUNTS})).times, times)


@pytest.mark.parametrize(("clock", "first"), [("00:00", 0), ("09:00", 0.375)])
def test_days_stay_whole_when_the_clocks_change(clock, first):
    dates = pd.date_range(f"2023-03-24 {clock}", periods=5, tz="Europe/Berlin")
    np.testing.assert_allclose(
        read_counts(pd.DataFrame({"date": dates, "n": COUNTS})).times, first + np.arange(5)
    )


@pytest.mark.parametrize("day", ["01-01", "06-15"])
def test_one_day_of_each_year_gives_whole_years(day):
    table = pd.DataFrame({"date": [f"{year}-{day}" for year in range(2003, 2008)], "n": COUNTS})
    assert read_counts(table, time_unit="year").times.tolist() == [0, 1, 2, 3, 4]


def test_durations_in_a_spreadsheet_are_hours(tmp_path, read):
    book, hours = openpyxl.Workbook(), [0, 0.5, 12, 24, 50.25]
    book.active.append(["time", "density"])
    for hour, count in zip(hours, COUNTS, strict=True):
        book.active.append([datetime.timedelta(hours=hour), count])
        book.active.cell(book.active.max_row, 1).number_format = "[h]:mm"
    book.save(tmp_path / "plate.xlsx")
    assert read_counts(tmp_path / "plate.xlsx").times.tolist() == hours
    assert read("time,density\n0:00,1\n0:30,2\n12:00,3\n24:00,4\n50:15,8\n").times.tolist() == hours
