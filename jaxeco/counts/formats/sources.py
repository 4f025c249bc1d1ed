"""A file as a sheet of named columns, whichever way its bytes hold the cells."""

from collections.abc import Sequence
from pathlib import Path

from jaxeco.core.errors import DataError
from jaxeco.counts.cells import Cell
from jaxeco.counts.formats.blocks import sheet_of_blocks
from jaxeco.counts.formats.decoding import Guess, decode
from jaxeco.counts.formats.delimited import split_text
from jaxeco.counts.formats.r_data import is_r_data, read_r_data
from jaxeco.counts.formats.workbook import is_workbook, read_workbook
from jaxeco.counts.request import MOST_BYTES, Request, within_limit
from jaxeco.counts.sheet import Sheet


def file_sheet(raw: bytes, request: Request) -> tuple[Sheet, Guess | None]:
    """The table in a file, and the guess at its code page if one was needed."""
    guess = None
    rows: Sequence[Sequence[Cell]]
    if is_r_data(raw):
        sheet, notes = read_r_data(raw, request)
    elif is_workbook(raw):
        rows, notes = read_workbook(raw, request.sheet)
        sheet = sheet_of_blocks(list(rows), None, request)
    elif request.sheet is not None:
        raise DataError("This is a text file, which has no sheets. Leave out sheet= (--sheet).")
    else:
        text, guess = decode(raw, request.encoding)
        rows, separator = split_text(text, request.separator)
        notes = [f"The file is not clean UTF-8; its text is read as {guess.page}."] if guess else []
        sheet = sheet_of_blocks(list(rows), separator, request)
    sheet.notes += notes
    return sheet, guess


def file_bytes(path: Path) -> bytes:
    try:
        within_limit(path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)  # A pipe has no size to check beforehand.
    except IsADirectoryError:
        raise DataError("This is a folder. Name a file in it.") from None
    except OSError as error:
        raise DataError(f"Cannot open the file: {error.strerror}. Check the path.") from None
    within_limit(len(raw), MOST_BYTES, "bytes or more")
    return raw
