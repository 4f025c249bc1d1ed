"""R's files, and several files as replicates."""

import gzip
from pathlib import Path

import pandas as pd
import pytest

from jaxeco import DataError
from jaxeco.counts.formats import r_data
from jaxeco.counts.read import read_counts

FROM_R = Path(__file__).parent / "from_r"


@pytest.mark.parametrize("name", ["voles.rds", "voles_xz.rds", "voles_text.rds"])
def test_a_tibble_with_dates_and_factors(listed, name):
    counts = read_counts(FROM_R / name)
    assert listed(counts) == {"time": [0, 7, 0, 7], "vole": [3, None, 0, 9], "rain": [0.5, None, 2, 1]}
    assert (counts.series, counts.units) == (("Å", "B"), {"date": "days since 2020-04-28"})


def test_a_workspace(listed, suggested):
    with pytest.raises(DataError) as asked:
        read_counts(FROM_R / "study.rda")
    assert [listed(read_counts(FROM_R / "study.rda", **answer)) for answer in suggested(asked.value)] == [
        {"time": [1900, 1901, 1902], "hare": [30, 47, 70]},
        {"time": [1900.25, 1900.5, 1900.75], "hare": [30, 47, 70], "lynx": [4, 6, None]},
        {"time": [0.25, 0.75], "algae": [1.5, 2]},
        {"time": [2001, 2002, 2003], "hare": [1, 3, 5], "lynx": [2, 4, 6]},
    ]


def test_bad_r_files(read, monkeypatch):
    packed = (FROM_R / "voles.rds").read_bytes()
    for content, message in [
        (packed[:-40], "damaged"),
        (gzip.decompress(packed)[:-40], "cannot be read"),
        (gzip.compress(b"day,n\n1,2\n"), "Unpack it first"),
        ((FROM_R / "twins.rds").read_bytes(), "have one name"),
    ]:
        with pytest.raises(DataError, match=message):
            read(content)
    monkeypatch.setattr(r_data, "MOST_UNPACKED", 100)
    with pytest.raises(DataError, match="when unpacked"):
        read(packed)


@pytest.fixture
def files(tmp_path):
    def save(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [tmp_path / f"{name}.csv" for name in texts]

    return save


def test_files_as_replicates(files, listed, tmp_path):
    paths = files(
        jar1="date,algae,rotifer\n2024-05-03,1,2\n2024-05-04,3,4\n", jar2="Date;Algae\n1.5.2024;5,5\n"
    )
    for source in (paths, tmp_path / "jar*.csv", {"jar1": paths[0], "jar2": str(paths[1])}):
        counts = read_counts(source)
        assert counts.labels.tolist() == ["jar1", "jar1", "jar2"]
        assert listed(counts) == {"time": [2, 3, 0], "algae": [1, 3, 5.5], "rotifer": [2, 4, None]}
    frames = [pd.DataFrame({"site": ["a", "b"], "day": [0, 1], "n": [4, 5]})] * 2
    assert read_counts(frames, series="site").series == ("1/a", "1/b", "2/a", "2/b")


def test_an_animal_that_a_file_lacks_is_zero_there(files):
    paths = files(a="year,species\n2001,vole\n2001,vole\n", b="year,species\n2001,owl\n")
    assert read_counts(paths, count="rows")["vole"].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("hours,n (per l)\n0,1\n5,2\n", "unit of time: day in a, hour in b"),
        ("date,n (per l)\n2024-05-03,1\n", "unit of time"),
        ("day,n (per ml)\n0,1\n5,2\n", "unit of n: per l in a, per ml in b"),
        ("day,cells\n0,1\n5,2\n", "by the same name"),
        ("day,n\n0,1\n5,x\n7,2\n", r"b\.csv: In row 3"),
    ],
)
def test_unlike_files_are_not_joined(files, other, message):
    with pytest.raises(DataError, match=message):
        read_counts(files(a="day,n (per l)\n0,1\n1,2\n", b=other))


def test_replicates_on_the_command_line(files, command):
    paths = files(a="0 5\n1 7\n2 11\n", b="0 4\n1 6\n2 9\n")
    assert "6 rows in 2 series" in command("data", *paths, "--header", "0", "--names", "day,algae").out
    assert "given twice" in command("data", paths[0], paths[0]).err
