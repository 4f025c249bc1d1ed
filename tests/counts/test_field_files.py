"""Real files, against numbers that pandas parses when told exactly how each file is laid out."""

import numpy as np
import pandas as pd
import pytest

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
