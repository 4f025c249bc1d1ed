"""Real files, against numbers that pandas parses when told exactly how each file is laid out."""

import numpy as np
import pandas as pd
import pytest

from jaxeco import DataError
from jaxeco.counts import datasets
from jaxeco.counts.read import read_counts

WIDE = {
    "tidy/blasius_rotifer_algae.csv": ("day", "experiment", {}),
    "tidy/flour_beetle_lpa.csv": ("week", "replicate", {}),
    "tidy/gause_competition_volume.csv": ("day", "treatment", {}),
    "tidy/gause_paramecium_didinium.csv": ("day", None, {}),
    "tidy/isle_royale_wolf_moose.csv": ("year", None, {}),
    "tidy/nicholson_blowflies_pop1.csv": ("day", None, {}),
    "tidy/parus_major.csv": ("year", None, {}),
    "tidy/serengeti_wildebeest.csv": ("year", None, {}),
    "as_saved/hudson-bay-lynx-hare.csv": ("Year", None, {"skiprows": 2, "skipinitialspace": True}),
    "as_saved/blasius_C1.csv": ("time (days)", None, {}),
    "as_saved/parus.csv": ("year", None, {"sep": ";", "comment": "#"}),
    "as_saved/blowflies.csv": ("day", "set", {"sep": ";"}),
    "as_saved/isle_royale_June2019.csv": (
        "year",
        None,
        {"skiprows": 1, "usecols": range(33), "nrows": 61, "na_values": ["NA yet", "N/A yet"]},
    ),
    "as_saved/beninca_plankton.csv": (
        "Day number",
        None,
        {
            "skiprows": 7,
            "usecols": range(1, 12),
            "nrows": 803,
            "encoding": "latin1",
            "converters": {"Protozoa": lambda text: float(text.replace(",", ".") or "nan")},
        },
    ),
}


def assert_same(counts, frame, time, series):
    frame = frame.assign(rank=pd.factorize(frame[series])[0] if series else 0).sort_values(["rank", time])
    assert counts.labels.tolist() == (
        frame[series].astype(str).str.strip().tolist() if series else ["all"] * len(frame)
    )
    np.testing.assert_array_equal(counts.times, frame[time])
    numbers = frame.drop(columns=[time, "rank", *([series] if series else [])]).select_dtypes("number")
    np.testing.assert_allclose(np.column_stack(list(counts.columns.values())), numbers, rtol=1e-14)
    assert all(title.strip().startswith(name) for title, name in zip(numbers, counts.species, strict=True))


@pytest.mark.parametrize("name", WIDE)
def test_wide_files(field_data, name):
    time, series, how = WIDE[name]
    frame = pd.read_csv(field_data / name, **how)
    assert_same(read_counts(field_data / name), frame, time, series)


def test_long_file(field_data):
    path = field_data / "as_saved/Delong_2020.csv"
    frame = pd.read_csv(path).pivot(index=["Temperature C", "Day"], columns="Species", values="Density")
    assert_same(read_counts(path), frame[["Paramecium", "Didinium"]].reset_index(), "Day", "Temperature C")


def test_years_as_columns(field_data):
    path = field_data / "as_saved/steller_sea_lion_pups_wide.csv"
    frame = pd.read_csv(path).melt(["Site", "Region", "RCA"], var_name="year", value_name="count")
    assert_same(
        read_counts(path), frame.astype({"year": int})[["Site", "year", "count", "RCA"]], "year", "Site"
    )


def test_bundled_lynx_and_hare_are_the_published_ones(field_data):
    published = read_counts(field_data / "as_saved/hudson-bay-lynx-hare.csv")
    for name in ("hare", "lynx"):
        np.testing.assert_array_equal(datasets.load("lynx_hare")[name], published[name])


def test_a_time_column_for_each_species(field_data):
    path = field_data / "as_saved/VeilleuxMS_fig11a.csv"
    counts, frame = read_counts(path), pd.read_csv(path, skiprows=4)
    for time, name in (("time", "paramecium"), ("time.1", "didinium")):
        seen = ~np.isnan(counts[name])
        np.testing.assert_array_equal(
            np.column_stack([counts.times, counts[name]])[seen],
            frame[[time, name]].dropna().sort_values(time),
        )


# For each: a column, its times since the first one, and its counts.
MISREAD = {
    "both_named_time.csv": ("pred", [0, 1.1, 2.1], [2, 5, 9]),
    "two_time_columns.csv": ("pred", [0, 3, 6, 9], [2, 5, 9, 4]),
    "mean_sd_n.csv": ("algae", [0, 1, 2, 3], [30, 60, 90, 120]),
    "one_row_per_animal.csv": ("shrew", [0, 1, 2], [1, 2, 0]),
    "month_name_day.csv": ("count", [0, 7, 14, 21, 28], [5, 7, 9, 12, 14]),
    "day_dot_month.csv": ("count", [0, 7, 14, 21, 35], [5, 7, 9, 12, 15]),
    "two_digit_year.csv": ("count", [0, 1, 2, 3, 4], [4, 5, 7, 9, 12]),
    "yy_mm_dd.csv": ("count", [0, 14, 32, 50], [5, 7, 9, 12]),
    "day_and_clock.csv": ("count", [0, 0.5, 1, 1.5], [5, 7, 9, 12]),
    "year_week.csv": ("count", [0, 7, 14, 21], [5, 7, 9, 12]),
    "comment_as_header.txt": ("column2", [0, 1, 2], [12, 15, 19]),
    "error_cell_first_column.csv": ("count", [0, 2, 4], [5, 7, 9]),
    "integer64.rds": ("hare", range(7), [47, 70, 77, 36, 20, 18, 21]),
    "zoo_index.rds": ("hare", [0, 1, 2, 4, 8, 9, 14, 29], [30, 47, 70, 77, 36, 20, 18, 21]),
    "taxa_as_rows.csv": ("TaxonB", [0, 1, 3, 6], [40, 35, 20, 9]),
    "three_header_rows.csv": ("strainB_1_0", [0, 1, 2, 3], [0.05, 0.07, 0.11, 0.18]),
    "year_and_year_week.csv": ("algae", [0, 7, 14, 21, 28, 35], [4.1, 4.6, 5.0, 5.7, 6.1, 6.0]),
    "time_zone.rds": ("hare", range(7), [30, 47, 70, 77, 36, 20, 18]),
    "plate_two_blocks.csv": ("A1", [0, 0.25, 0.5], [0.08, 0.10, 0.14]),
    "spaces_and_thousands.csv": ("escapement", [0, 1, 2], [340_100, 1_410_000, 520_300]),
    "empty_month_and_taxon.csv": ("Betula b", [0, 365], [9, 7]),
}


@pytest.fixture
def misread(field_data):
    if not (folder := field_data.parent / "misread").is_dir():
        pytest.skip("There is no folder misread beside JAXECO_FIELD_DATA.")
    return folder


@pytest.mark.parametrize("name", MISREAD)
def test_files_that_invite_a_misreading(misread, answered, name):
    column, times, values = MISREAD[name]
    counts, _ = answered((misread / name).read_bytes())
    seen = ~np.isnan(counts[column])
    np.testing.assert_allclose(counts.times[seen] - counts.times[0], times)
    assert counts[column][seen].tolist() == values


def test_files_that_invite_wrong_series(misread, answered):
    assert read_counts(misread / "total_then_mean.csv").series == ("A", "B")
    for stated in (None, "mix", "replicate"):
        counts, _ = answered((misread / "treatment_pooled.csv").read_bytes(), series=stated)
        assert counts.series == ("alone/1", "alone/2", "predator/1", "predator/2")


# Every reading that our own answers lead to, where the first is not the only one: its rows and series.
FURTHER = {
    "comment_as_header.txt": [(3, 1), (3, 1)],
    "plate_two_blocks.csv": [(3, 1), (3, 1), (6, 2)],
    "treatment_pooled.csv": [(20, 4), (20, 2)],
    "hoopoe_marray_ad.csv": [],  # These are no tables of counts through time.
    "hoopoe_marray_juv.csv": [],
}


@pytest.mark.filterwarnings("ignore::jaxeco.JaxecoWarning")
def test_no_suggested_answer_leads_to_another_reading(field_data, misread, suggested):
    def readings(path, options):
        try:
            counts = read_counts(path, **options)
        except DataError as error:
            return [one for answer in suggested(error) for one in readings(path, options | answer)]
        return [(len(counts.times), len(counts.series))]

    for path in [*misread.iterdir(), *field_data.glob("*/*.csv")]:
        found = readings(path, {})
        assert found == FURTHER[path.name] if path.name in FURTHER else len(found) == 1, path.name
