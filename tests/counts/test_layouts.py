"""Series, the long layout and DataFrames."""

import numpy as np
import pandas as pd
import pytest

from jaxeco import DataError
from jaxeco.counts.read import read_counts
from jaxeco.counts.table import Counts


def stacked(header, labels, interleave=False):
    rows = [(t, f"{label},{t},{10 * i + t}.5") for i, label in enumerate(labels) for t in range(4)]
    return "\n".join([f"{header},day,n", *(text for _, text in (sorted(rows) if interleave else rows))])


@pytest.mark.parametrize(
    ("header", "labels", "interleave", "wanted"),
    [
        ("treatment", ["warm", "cold"], False, ("warm", "cold")),
        ("food", ["oat", "rye"], True, ("oat", "rye")),
        ("replicate", [1, 2], True, ("1", "2")),
        ("temperature", [17.5, 20], False, ("17.5", "20")),
        ("fish", ["y", "n"], False, ("y", "n")),
        ("site", ["NA", "EU"], False, ("NA", "EU")),
        ("region,site", ["W,a", "W,b", "E,c"], False, ("a", "b", "c")),
        ("treatment,rep", ["a,1", "a,2", "b,1", "b,2"], True, ("a/1", "a/2", "b/1", "b/2")),
        ("warmth,food", ["5,1", "5,2", "9,1", "9,2"], False, ("5/1", "5/2", "9/1", "9/2")),
    ],
)
def test_series_are_detected(read, header, labels, interleave, wanted):
    counts = read(stacked(header, labels, interleave))
    assert counts.series == wanted
    assert counts.species == ("n",)
    assert counts.select(wanted[1])["n"].tolist() == [10.5, 11.5, 12.5, 13.5]


def test_series_are_never_merged_unasked(read):
    text = stacked("dose", [5, 9], interleave=True)
    with pytest.raises(DataError, match=r'series="dose" \(--series dose\)'):
        read(text)
    assert read(text, series="dose").series == ("5", "9")
    assert read(text, series="none").times.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.raises(DataError, match="start again in row 5"):
        read("day,n\n1,5\n2,6\n3,7\n1,8\n2,9\n3,10\n")


def test_flags_observers_and_repeats_make_no_series(read):
    counts = read("day,n,fed,observer,rain\n1,5,y,AB,-1\n2,6,n,AB,0\n2,7,y,CD,0\n3,8,n,CD,-1\n4,8,n,AB,2\n")
    assert (counts.series, counts.species) == (("all",), ("n", "rain"))
    assert counts.times.tolist() == [1, 2, 2, 3, 4]
    assert "fed ('y'), observer ('AB')" in str(counts)


def test_a_covariate_of_the_series_stays_a_column(read):
    assert read(stacked("tank,warmth", ["1,5", "2,9"])).species == ("warmth", "n")


def test_labels_of_merged_cells_carry_down(read):
    assert read("site,day,n\nA,1,5\n,2,6\nB,1,7\n,2,8\n").labels.tolist() == ["A", "A", "B", "B"]
    with pytest.raises(DataError, match="row 4, column A"):
        read("site,day,n\nA,1,5\nA,2,6\n,3,7\nB,1,8\n")


def test_dates_share_one_origin(read):
    counts = read(
        "site,date,n\nA,2020-01-08,1\nA,2020-01-15,2\nB,2020-01-01,3\nB,2020-01-08,4", time_unit="week"
    )
    assert counts.times.tolist() == [1, 2, 0, 1]


LONG = "day,animal,seen,se,rain\n1,hare,30,3,-2\n1,lynx,4,1,-2\n2,hare,47,5,8\n2,lynx,0,2,8\n"


def test_long_layout_keeps_further_columns(read, listed):
    assert listed(read(LONG, species="animal", count="seen")) == {
        "time": [1, 2],
        "hare": [30, 47],
        "lynx": [4, 0],
        "hare_se": [3, 5],
        "lynx_se": [1, 2],
        "rain": [-2, 8],
    }
    with pytest.raises(DataError, match=r'count="seen" \(--count seen\)'):
        read(LONG, species="animal")
    assert read(LONG.replace("animal,seen", "taxon,count"), species=["Lynx", "rain"]).species == (
        "lynx",
        "rain",
    )


def test_times_across_with_sites_and_species(read, listed):
    counts = read("site,species,0,7\nA,hare,1,2\nA,lynx,0,\nB,hare,5,6\n")
    assert counts.labels.tolist() == ["A", "A", "B", "B"]
    assert listed(counts) == {"time": [0, 7, 0, 7], "hare": [1, 2, 5, 6], "lynx": [0, None, None, None]}
    assert read("plot,2001,2002\n11,1,2\n12,3,4\n", count="pups").select(12)["pups"].tolist() == [3, 4]


@pytest.mark.parametrize("seed", range(25))
def test_to_frame_reads_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    series = rng.permutation(["all", "1", "2", "a", "A", "NA", "x, y"])[: rng.integers(1, 5)]
    names = rng.permutation(["hare", "N", "n", "7", "count", "time", "total", "b (c)"])[: rng.integers(1, 4)]
    parts = [np.sort([0, *rng.integers(0, 6, rng.integers(1, 7))]) / 8 for _ in series]
    times, labels = np.concatenate(parts), np.repeat(series, [len(part) for part in parts])
    columns = {str(name): rng.choice([0, np.nan, -1.5, 1.234, rng.random()], len(times)) for name in names}
    frame = Counts(times, columns, labels).to_frame()
    frame.to_csv(tmp_path / "tidy.csv", index=False)
    for source in (frame, tmp_path / "tidy.csv"):
        pd.testing.assert_frame_equal(read_counts(source).to_frame(), frame, check_exact=True)


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pd.Index([3, 5, 9], name="day"), [3, 5, 9]),
        (pd.Index([1990, 1991, 1992]), [1990, 1991, 1992]),
        (pd.Index([0, 0.5, 2]), [0, 0.5, 2]),
        (pd.date_range("2020-01-01", periods=3, freq="12h"), [0, 0.5, 1]),
        (pd.period_range("1990", periods=3, freq="Y"), [1990, 1991, 1992]),
        (pd.to_timedelta([0, 12, 48], unit="h"), [0, 0.5, 2]),
        (pd.MultiIndex.from_product([["A"], [1, 2, 4]], names=["site", "week"]), [1, 2, 4]),
    ],
)
def test_index_as_time(listed, index, times):
    frame = pd.DataFrame({"hare": pd.array([1, None, 0], dtype="Int64")}, index)
    assert listed(read_counts(frame)) == {"time": times, "hare": [1, None, 0]}


def test_row_numbers_are_not_taken_for_time(listed):
    frame = pd.DataFrame({"day": [10, 20, 30], "hare": [4, 9, 2], "fed": [True, False, True]})
    before = frame.copy()
    assert listed(read_counts(frame.iloc[[0, 2]])) == {"time": [10, 30], "hare": [4, 2]}
    with pytest.raises(DataError, match="--time"):
        read_counts(frame[["hare"]])
    assert read_counts(frame[["hare"]], time="index").times.tolist() == [0, 1, 2]
    pd.testing.assert_frame_equal(frame, before)


def test_names_that_only_look_special(read):
    assert read("year,species,count\n1,12,100\n2,14,120\n3,13,130\n").species == ("species", "count")
    assert read("site,day,n\nA,1,3\nA,2,3\n#2,1,4\n#2,2,4\n").series == ("A", "#2")
    assert read("day,species,n,unit\n1,a,5,kg\n1,b,6,g\n").units == {"a": "kg", "b": "g"}
