"""A sheet of a workbook as rows of cells."""

import datetime
import io
import re
import zipfile
import zlib
from typing import IO, TYPE_CHECKING, Any
from xml.etree import ElementTree

from jaxeco.core.errors import DataError, listing, unknown
from jaxeco.counts.cells import Cell, is_value
from jaxeco.counts.request import MOST_CELLS, MOST_UNPACKED, Answer, Question, within_limit

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>|<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FAILED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?:[^>]* t="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)'
    rb"|(?: s=\"\d+\")?><f>([^<]*)</f>(?:<v ?/>|<v></v>|</c>))"
)
_BLOCK = 1 << 22  # bytes that are unpacked at a time, which bounds the memory
_HEAD = 4000  # bytes of a sheet in which its stated extent is sought, since that precedes the cells


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(raw: bytes, sheet: str | int | None) -> tuple[list[tuple[Cell, ...]], list[str]]:
    """The rows of the wanted sheet, or of the only one with a table of numbers, and notes."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(_ZIP):
            _check_size(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        name = _only_table(book) if sheet is None else _named(book.sheet_names, sheet)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        if raw.startswith(_ZIP):
            _restore_failures(rows, raw, name)
    except (
        CalamineError,
        zipfile.BadZipFile,
        ElementTree.ParseError,
        zlib.error,
        RuntimeError,
        EOFError,
    ) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). Save it again as xlsx or CSV, with no password."
        ) from None
    others = [other for other in book.sheet_names if other != name]
    notes = [f"Read the sheet {name}; left out {listing(others)}."] if others else []
    return [tuple(map(plain_cell, row)) for row in rows], notes


def plain_cell(value: object) -> Cell:
    """A number stays a number, so that its decimal mark is never in doubt; all else becomes text."""
    if type(value) is str or type(value) is float:
        return value
    if isinstance(value, datetime.timedelta):
        return str(value)
    if hasattr(value, "__float__") and not isinstance(value, str) and str(value) not in ("True", "False"):
        return float(value)
    return str(value)


def _named(names: list[str], sheet: str | int) -> str:
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(unknown("sheet", sheet, names) + " Sheets are numbered from 1.")


def _only_table(book: "CalamineWorkbook") -> str:
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    tables = []
    for name in book.sheet_names:
        rows = book.get_sheet_by_name(name).to_python(nrows=300)
        if sum(sum(is_value(plain_cell(cell)) for cell in row) > 1 for row in rows) > 1:
            tables.append(name)
    if len(tables) == 1:
        return tables[0]
    names = tables or book.sheet_names
    answers = [Answer(f"the counts are in {name}", "sheet", name) for name in names]
    raise Question(f"The workbook has the sheets {listing(names)}.", answers).error()


def _restore_failures(rows: list[list[Any]], raw: bytes, name: str) -> None:
    """Calamine reads #DIV/0!, and a formula that was never calculated, as an empty cell."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not (part := _sheet_part(archive, name)):
            return
        text = archive.read(part)
    if b't="e"' not in text and b"<f>" not in text:
        return
    for letters, number, error, formula in _FAILED.findall(text):
        row, column = int(number), _position(letters)
        within_limit(row * column, MOST_CELLS, "cells between A1 and its furthest filled cell")
        rows += [[] for _ in range(row - len(rows))]
        rows[row - 1] += [""] * (column - len(rows[row - 1]))
        rows[row - 1][column - 1] = (error or b"=" + formula).decode(errors="replace")


def _sheet_part(archive: zipfile.ZipFile, name: str) -> str | None:
    index, links = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not {index, links} <= set(archive.namelist()):
        return None
    targets = {link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(links))}
    for sheet in ElementTree.fromstring(archive.read(index)).iterfind(".//{*}sheet"):
        key = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        part = "xl/" + targets.get(key, "").removeprefix("/").removeprefix("xl/")
        if sheet.get("name") == name and part in archive.namelist():
            return part
    return None


def _check_size(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        within_limit(sum(part.file_size for part in archive.infolist()), MOST_UNPACKED, "bytes when unpacked")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as part:
                    within_limit(_area(part), MOST_CELLS, "cells between A1 and its furthest filled cell")


def _area(part: IO[bytes]) -> int:
    """Calamine fills in the whole rectangle, so one far-off cell in a small file can exhaust the memory."""
    block = part.read(_BLOCK)
    stated = _EXTENT.search(block[:_HEAD])
    if stated and (area := _position(stated[1]) * int(stated[2])) <= MOST_CELLS:
        return area
    width = height = 0
    while block:  # The stated extent also counts cells that are only formatted.
        found = [(a or c, b or d) for a, b, c, d in _FILLED.findall(block)]
        width = max([width, *map(_position, {column for column, _ in found})])
        height = max([height, *(int(row) for _, row in found)])
        block = part.read(_BLOCK)
    return width * height


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
