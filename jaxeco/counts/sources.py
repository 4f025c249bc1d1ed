"""A file as a sheet of named columns, whichever way its bytes hold the cells."""

from collections.abc import Sequence
from pathlib import Path

from jaxeco.core.errors import DataError
from jaxeco.counts.cells import Cell
from jaxeco.counts.decoding import Guess, decode
from jaxeco.counts.delimited import split_text
from jaxeco.counts.frames import frame_sheet
from jaxeco.counts.header import make_sheet
from jaxeco.counts.r_data import is_r_data, read_r_data
from jaxeco.counts.request import MOST_BYTES, Request, within_limit
from jaxeco.counts.sheet import Sheet
from jaxeco.counts.workbook import is_workbook, read_workbook


def file_sheet(path: Path, request: Request) -> tuple[Sheet, Guess | None]:
    """The table in a file, and the guess at its code page if one was needed."""
    raw, guess = _bytes(path), None
    rows: Sequence[Sequence[Cell]]
    if is_r_data(raw):
        frame, notes = read_r_data(raw, request.sheet)
        sheet = frame_sheet(frame, request)
    elif is_workbook(raw):
        rows, notes = read_workbook(raw, request.sheet)
        sheet = make_sheet(list(rows), None, request)
    elif request.sheet is not None:
        raise DataError("This is a text file, which has no sheets. Leave out sheet= (--sheet).")
    else:
        text, guess = decode(raw, request.encoding)
        rows, separator = split_text(text, request.separator)
        notes = [f"The file is not clean UTF-8; its text is read as {guess.page}."] if guess else []
        sheet = make_sheet(list(rows), separator, request)
    sheet.notes += notes
    return sheet, guess


def _bytes(path: Path) -> bytes:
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
