"""What one cell holds: nothing, a number, a date or text."""

import math
import re
import unicodedata
from collections.abc import Sequence

BLANK, MISSING, NUMBER, DATE, TEXT = range(5)  # A cell's kinds. Those above MISSING are filled.

# "none", "nil" and "ND" are absent on purpose: some people mean zero by them.
_MISSING = re.compile(
    r"(#?n[/.]?a\.?|not available)( yet)?|-?nan|nat|<na>|null|missing|no data|not (counted|sampled|surveyed)"
    r"|[-–—]+|\.+|\?+|\\n",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(
    r"[-+]?([1-9][0-9]{0,2}(?P<mark>[, '])[0-9]{3}((?P=mark)[0-9]{3})*|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3})"
    r"(\.[0-9]*)?"
)
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_SWAP = str.maketrans(",.", ".,")
_SIGNS = str.maketrans("−–’", "--'")
_UNGROUP = str.maketrans("", "", ", '")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*\.?"
_DAY = r"\d{1,2}(st|nd|rd|th)?"
_DATE = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(\d{{4}}[- ]?[wq]\d\d?|\d{{1,4}}[-/.] ?\d{{1,2}}[-/.] ?\d{{1,4}}"
    rf"|\d{{4}}[-/](\d\d?|\d{{4}})|\d\d?/\d{{4}}"
    rf"|({_DAY}[-/. ]*)?{_MONTH}[-/ ,]*({_DAY}[-/ ,]+)?\d{{2,4}}|\d{{4}}[-/ ]{_MONTH}([-/ ]\d\d?)?)"
    r"([T ,]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
# What a spreadsheet shows for a formula that failed, or for a column too narrow for its number.
FAILED = re.compile(r"#[¡¿]?[^\W\d_a-z]{3,}(/0)?[!?]|#{3,}|Err:\d{3}")
_NOTHING = (math.nan, math.nan)

Cell = str | float  # a workbook's numbers are never text
Row = Sequence[Cell]


def text_of(cell: Cell) -> str:
    """A cell as a name or a label."""
    if not isinstance(cell, str):
        return "" if cell != cell else str(int(cell)) if float(cell).is_integer() else str(cell)
    text = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").split())
    # The apostrophe that keeps a spreadsheet from running a label as a formula is not part of it.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


def _with_point(text: str) -> float:
    if _PLAIN.fullmatch(text):
        return float(text)
    return float(text.translate(_UNGROUP)) if _GROUPED.fullmatch(text) else math.nan


def read_cell(cell: Cell) -> tuple[int, float, float]:
    """The kind of a cell, and its value if the decimal mark is a point and if it is a comma (or NaN)."""
    if not isinstance(cell, str):
        return (NUMBER, cell, cell) if cell == cell else (BLANK, *_NOTHING)
    if _PLAIN.fullmatch(cell):
        value = float(cell)
        if "." not in cell:
            return NUMBER, value, value
        return NUMBER, value, float(cell.replace(".", "")) if _TWO_WAYS.fullmatch(cell) else math.nan
    text = cell.strip() if cell.isascii() else _plain_letters(cell)
    if not text:
        return BLANK, *_NOTHING
    point, comma = _with_point(text), _with_point(text.translate(_SWAP))
    if point == point or comma == comma:
        return NUMBER, point, comma
    return MISSING if _MISSING.fullmatch(text) else DATE if _DATE.fullmatch(text) else TEXT, *_NOTHING


def _plain_letters(cell: str) -> str:
    text = text_of(cell).translate(_SIGNS)
    # NFKC mends full-width digits, but would also turn 10² and a footnote mark into further digits.
    is_raised = any(unicodedata.category(letter) == "No" for letter in text)
    return text if is_raised else unicodedata.normalize("NFKC", text)


def kind_of(cell: Cell) -> int:
    return read_cell(cell)[0]


def is_value(cell: Cell) -> bool:
    return kind_of(cell) in (NUMBER, DATE)


def is_comment(row: Row) -> bool:
    first = row[0].strip() if row and isinstance(row[0], str) else ""
    if not first.startswith(("#", "```")) or kind_of(first) == MISSING:
        return False
    return not (FAILED.fullmatch(first) and any(map(is_value, row[1:])))
