"""One small table, saved in the ways that people and programs save it."""

import datetime
import zipfile

import openpyxl
import pytest

from jaxeco import DataError
from jaxeco.counts import request
from jaxeco.counts.formats import sources, workbook
from jaxeco.counts.read import read_counts

WANTED = {"time": [1900, 1901, 1902], "hare": [1230.5, None, 70], "lynx": [4, 0, 9.8]}
PLAIN = "year,hare,lynx\n1900,1230.5,4\n1901,,0\n1902,70,9.8\n"
BODY = PLAIN.split("\n", 1)[1]
FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": PLAIN.encode("utf-16-be"),
    "code page in a title": ("Zählung à Åre\n" + PLAIN).encode("cp1252"),
    "cr": PLAIN.replace("\n", "\r"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": "year  hare lynx\n 1900 1230.5   4\n 1901 NA 0\n 1902 70 9.8",
    "R": '"year" "hare" "lynx"\n"1" 1900 1230.5 4\n"2" 1901 NA 0\n"3" 1902 70 9.8\n',
    "savetxt": "# year hare lynx\n1900 1230.5 4\n1901 nan 0\n1902 7e1 9.8\n",
    "commented header": "# Pelts\n# " + PLAIN,
    "pandas index": ",year,hare,lynx\n0,1900,1230.5,4\n1,1901,,0\n2,1902,70,9.8\n",
    "decimal commas": "year;hare;lynx\n1900;1.230,5;4\n1901;-;0\n1902;70;9,8\n",
    "spaced thousands": "year;hare;lynx\n1900;1\xa0230,5;4\n1901;n/a;0\n1902;70;9,8\n",
    "thousands": PLAIN.replace("1230.5", '"1,230.5"'),
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "titles": "Hare, lynx, and fox\nExported,2024-01-05\nPlot size,25\n\n" + PLAIN,
    "comments": '# say, "hello\n' + PLAIN.replace("1902", "# trap lost, 3 days\n1902"),
    "header again": PLAIN.replace("1902", "year,hare,lynx\n1902"),
    "groups": ",PREY,PREDATOR\n" + PLAIN,
    "units row": "year,hare,lynx\n,pelts,pelts\n" + BODY,
    "full units row": "year,hare,lynx\nyr,kg,ind/ha\n" + BODY,
    "units in header": "Year, HARE (pelts), Lynx [pelts]\n" + BODY,
    "empty cells": "\n,,,,\n,year,,hare,lynx,\n,1900,,1230.5,4,\n,,,,\n,1901,,,0\n,1902,,70,9.8,\n",
    "unsorted": "lynx,hare,year\n9.8,70,1902\n4,1230.5,1900\n0,,1901\n",
    "footer": PLAIN + "Total,1300.5,13.8\nSource: a ledger\n",
    "sentinel": PLAIN.replace(",,", ",-9999,"),
    "notes": "year,hare,lynx,notes\n1900,1230.5,4,wet\n1901,,0,\n1902,70,9.8,3\n",
    "long": "year,species,count\n1900,hare,1230.5\n1900,lynx,4\n1901,Lynx,0\n1902,hare,70\n1902,lynx,9.8\n",
    "across": "species,1900,1901,1902\nhare,1230.5,,70\nlynx,4,0,9.8\n",
    "across from R": "species,X1900,X1901,X1902\nhare,1230.5,NA,70\nlynx,4,0,9.8\nTotal,1234.5,0,79.8\n",
    "across, reversed": "1902,1901,1900,species\n70,,1230.5,hare\n9.8,0,4,lynx\n",
    "on its side": "Pelts\n\nyear,1900,1901,1902\nhare,1230.5,,70\nlynx,4,0,9.8\n",
    "seasons": PLAIN.replace("1900", "1900/01").replace("1901,", "1901/02,").replace("1902", "1902/03"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(read, listed, form):
    counts = read(FORMS[form])
    assert listed(counts) == WANTED
    assert counts.series == ("all",)


def test_units_and_omissions_are_reported(read):
    assert read(FORMS["units in header"]).units == {"HARE": "pelts", "Lynx": "pelts"}
    assert read(FORMS["full units row"]).units == {"year": "yr", "hare": "kg", "lynx": "ind/ha"}
    for form, mention in [("footer", "row 5 (Total"), ("footer", "a ledger"), ("notes", "notes ('wet')")]:
        assert mention in str(read(FORMS[form]))


def test_two_header_rows_make_names(read):
    counts = read("year,hare,,lynx,\n,mean,se,mean,se\n1900,30,3,4,1\n1901,47,5,6,2\n")
    assert counts.species == ("hare_mean", "hare_se", "lynx_mean", "lynx_se")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# title\n\n" + PLAIN.replace("70", "7O"), r"row 6, column B \(hare\), '7O'"),
        (PLAIN.replace("1230.5", "about 30"), r"row 2, column B \(hare\)"),
        (PLAIN.replace("70", "inf"), "row 4, column B"),
        (PLAIN.replace("70", "1e999"), "row 4, column B"),
        (PLAIN.replace("70", "70²"), "row 4, column B"),
        (PLAIN.replace("70", "<0.5"), r"je.Observed\(limit=...\) or --limit"),
        ("day,n\n1,<0.5\n2,<0.5\n3,4\n", "--limit"),
        (PLAIN.replace("70", "none"), "zero or missing"),
        (PLAIN.replace("1901", ""), "row 3, column A .* should give the time"),
        (PLAIN.replace("1901", "19O1"), "row 3, column A"),
        (PLAIN.replace("1230.5", "1,230.5"), "Row 2 has 4 cells"),
        ("year hare lynx\n1900 3 4\n1901 5\n", "Row 3 has 2 cells"),
        ('year,hare,notes\n1900,3,"wet\n1901,4,\n1902,5,\n', "quotation mark in row 2"),
        ("year,hare,hare\n1900,1,2\n1901,3,4\n", r"\(B and C\) are both named"),
        ("hare,lynx\n30,4\n47,6\n70,9\n", r'time="hare" \(--time hare\)'),
        ("week,day,hare\n1,3,4\n2,10,6\n", "Several columns could be the time: week, day"),
        (PLAIN + "year,vole,owl\n1903,1,2\n", "Row 5 looks like the header of a second table"),
        ("day,n\n1,5\n2,6\n1,7\n2,8\n", "start again in row 4"),
        ("day,species,n,unit\n1,a,5,kg\n2,a,6,g\n", r"row 3, column D \(unit\)"),
        (BODY, "no header"),
        ("year,hare\n", "no rows of numbers"),
        ("", "empty"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"PK\x03\x04 broken", "cannot be opened"),
    ],
)
def test_bad_input_names_place_and_cause(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_options_get_past_bad_cells(read):
    text = PLAIN.replace("70", "lost")
    assert read(text, species="LYNX")["lynx"].tolist() == [4, 0, 9.8]
    assert str(read(text, missing=["lost", 4]).to_frame()["count"].tolist()) == str(
        [1230.5, float("nan"), float("nan"), 0.0, float("nan"), 9.8]
    )
    with pytest.raises(DataError, match="Did you mean 'hare'"):
        read(PLAIN, species=["hair"])


def test_decimal_mark_is_asked_only_when_it_matters(read):
    text = "year;hare;lynx\n1900;1.234;4\n1901;987;6\n"
    with pytest.raises(DataError, match=r'row 2, column B.*1.234 or 1234.*decimal=","'):
        read(text)
    assert read(text, decimal=",")["hare"][0] == 1234
    assert read(text, decimal=".")["hare"][0] == 1.234
    assert read(text, species="lynx").species == ("lynx",)
    assert read(text.replace(";6", ";6,5"))["hare"][0] == 1234
    assert read(text.replace(";6", ";6.5"))["hare"][0] == 1.234
    assert read(text.replace(";", ","))["hare"][0] == 1.234
    with pytest.raises(DataError, match="--decimal"):
        read('year,hare\n1900,"1,234"\n1901,987\n')


def test_code_page_is_asked_only_when_it_matters(read):
    assert read("year,Füchse\n1,2\n2,3\n".encode("cp1252")).species == ("Füchse",)
    text = "year,lièvre,lynx\n1,2,5\n2,3,6\n".encode("cp1252")
    with pytest.raises(DataError, match="'lièvre' in cp1252, 'ličvre' in cp1250.*--encoding"):
        read(text)
    assert read(text, encoding="cp1252").species == ("lièvre", "lynx")
    assert read(text, species="lynx").species == ("lynx",)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-01-05", "2020-03-14"),
        ("05/01/2020", "14/03/2020"),
        ("1/5/20", "3/14/20"),
        ("5.1.2020", "14.3.2020"),
        ("2020/01/05", "2020/3/14"),
        ("5 Jan 2020", "14-Mar-20"),
        ('"January 5, 2020"', '"March 14th, 2020"'),
        ("20200105", "20200314"),
        ("43835", "43904"),
        ("2020-01-05T01:00:00+01:00", "2020-03-14T02:00:00+02:00"),
    ],
)
def test_dates(read, dates):
    counts = read("date,n\n{},3\n{},4\n".format(*dates))
    assert counts.times.tolist() == [0, 69]
    assert counts.units["date"] == "days since 2020-01-05"


def test_dates_in_several_columns(read):
    assert read("year,month,day,n\n2020,Jan,5,3\n2020,Mar,14,4\n").times.tolist() == [0, 69]
    assert read("year,month,n\n2020,1,3\n2020,3,4\n").times.tolist() == [0, 60]
    assert read("year,doy,n\n2020,365,3\n2021,1,4\n").times.tolist() == [0, 2]
    assert read("date,time,n\n2020-01-05,6:00,3\n2020-01-05,6:00 PM,4\n").times.tolist() == [0.25, 0.75]
    assert read("date,year,n\n2020-12-31,2020,3\n2021-01-02,2021,4\n").species == ("n",)


def test_day_or_month_first(read):
    text = "date,n\n01/02/2024,3\n01/03/2024,4\n"
    with pytest.raises(DataError, match=r'row 2, column A.*date_order="dmy" \(--date-order dmy\)'):
        read(text)
    assert read(text, date_order="dmy").times.tolist() == [0, 29]
    assert read(text, date_order="mdy", time_unit="hours").times.tolist() == [0, 24]
    assert read("date,day,n\n01/02/2024,1,3\n01/03/2024,30,4\n").times.tolist() == [1, 30]
    with pytest.raises(DataError, match="row 3, column A.*'31/02/2024' is not a date"):
        read("date,n\n25/01/2024,3\n31/02/2024,4\n")


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook(tmp_path, listed):
    day = datetime.date
    table = [
        ["Survey"],
        [],
        [None, "date", "hare"],
        [None, day(2020, 1, 5), 1.234],
        [None, day(2020, 1, 7), "2,5"],
    ]
    path = save_book(tmp_path / "a.xlsx", about=[["Counted by volunteers"]], counts=table)
    assert listed(read_counts(path)) == {"time": [0, 2], "hare": [1.234, 2.5]}
    path = save_book(tmp_path / "b.xlsx", north=[*table, [None, day(2020, 1, 9), "x"]], south=table)
    with pytest.raises(DataError, match=r'north, south.*sheet="north" \(--sheet north\)'):
        read_counts(path)
    with pytest.raises(DataError, match=r"row 6, column C \(hare\)"):
        read_counts(path, sheet="North")
    assert len(read_counts(path, sheet=2).times) == 2


@pytest.mark.parametrize("cell", ["#DIV/0!", "=B2*2"])
def test_failed_formulas_are_not_taken_for_missing(tmp_path, cell):
    path = save_book(tmp_path / "a.xlsx", about=[["Hares"]], counts=[["day", "n"], [1, 5], [2, 6], [3, cell]])
    with pytest.raises(DataError, match=r"row 4, column B \(n\)"):
        read_counts(path)


def test_workbook_with_years_across(tmp_path, listed):
    rows = [["species", 1900, 1901, 1902], ["hare", 1230.5, None, 70], ["lynx", 4, 0, 9.8]]
    assert listed(read_counts(save_book(tmp_path / "a.xlsx", counts=rows))) == WANTED


def test_limits(tmp_path, read, monkeypatch):
    with pytest.raises(DataError, match="rows; the limit is 5,000,000"):
        read("t,n\n" + "1,2\n" * (request.MOST_ROWS + 1))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(DataError, match="furthest filled cell"):
        read_counts(tmp_path / "far.xlsx")
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    monkeypatch.setattr(workbook, "MOST_UNPACKED", 50_000)
    with pytest.raises(DataError, match="100,000 bytes when unpacked"):
        read_counts(tmp_path / "big.xlsx")
    monkeypatch.setattr(sources, "MOST_BYTES", 10)
    with pytest.raises(DataError, match="bytes; the limit is 10"):
        read(PLAIN)
