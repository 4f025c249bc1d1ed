"""A table with named columns whose roles are not yet known, and the reading of a column as numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxeco.core.errors import DataError, listing, unknown
from jaxeco.core.results.shell import is_portable
from jaxeco.counts.cells import BLANK, FAILED, MISSING, NUMBER, TEXT, read_cell, text_of
from jaxeco.counts.request import MOST_ANSWERS, Answer, Question, Request, option

_CELL = np.dtype([("kind", "i1"), ("point", "f8"), ("comma", "f8")])
_UNIT = re.compile(r"(.*\S) ?(?:\(([^()]+)\)|\[([^\[\]]+)\])")
_CENSORED = re.compile(r"(<|≤|<=) ?[\d.,]+.*|<? ?(lod|loq|dl|bdl|bd)", re.IGNORECASE)
_PERHAPS_ZERO = ("none", "nil", "nd", "n.d.", "n/d", "absent")
_MOST_OFFERED = 50  # columns in one suggested option
_SENTINELS = (-999, -9999, -99999, -999.9, -999.99)  # the usual codes for a missing value
_LOWEST_ORDINARY = -100  # In a column that goes lower, those codes may be real values.
_MOST_SEARCHED = 10_000  # distinct cells that are searched for marks such as <0.5, which is slow
# How much a message quotes: rows, and the characters of a row and of a cell.
_QUOTED_ROWS, _QUOTED_ROW_LENGTH, _QUOTED_CELL_LENGTH = 5, 80, 60


def letters(position: int) -> str:
    """A column's letters in a spreadsheet, from its position counted from 0."""
    return (letters(position // 26 - 1) if position >= 26 else "") + chr(65 + position % 26)


def split_unit(title: str) -> tuple[str, str]:
    found = _UNIT.fullmatch(title)
    return (found[1], (found[2] or found[3]).strip()) if found else (title, "")


@dataclass(eq=False)
class Column:
    """Each distinct cell is read once; `codes` says which of them stands in each row."""

    title: str
    name: str
    unit: str
    place: str
    codes: Int[np.ndarray, " rows"]
    distinct: Shaped[np.ndarray, " distinct"]
    cells: Shaped[np.ndarray, " rows"]
    spare: bool = False  # row numbers, or a column with no name: read only on request
    position: int = 0  # counted from 1; a DataFrame's index has none
    r_class: str = ""  # one that we do not know, so that the cells only stand in for its values

    @classmethod
    def of(
        cls, title: str, place: str, values: Shaped[np.ndarray, " rows"], missing: Sequence[str]
    ) -> Column:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        if distinct.dtype == object:
            cells = np.fromiter(map(read_cell, distinct), _CELL, len(distinct))
        else:
            cells = np.empty(len(distinct), _CELL)
            cells["kind"] = np.where(np.isnan(distinct), BLANK, NUMBER)
            cells["point"] = cells["comma"] = distinct
        for spelling in missing:
            kind, value, _ = read_cell(spelling)
            if kind == NUMBER and value == value:
                same = cells["point"] == value
            else:
                same = np.array([text_of(cell).casefold() == spelling.casefold() for cell in distinct], bool)
            cells[same] = (MISSING, np.nan, np.nan)
        return cls(title, *split_unit(title), place, codes, distinct, cells, spare=not title)

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> Column:
        codes, kept = pd.factorize(self.codes[rows])
        return replace(self, codes=codes, distinct=self.distinct[kept], cells=self.cells[kept])

    @cached_property
    def kinds(self) -> Int[np.ndarray, " rows"]:
        return self.cells["kind"][self.codes]

    @cached_property
    def texts(self) -> Shaped[np.ndarray, " rows"]:
        """The distinct cells as labels."""
        return np.array([text_of(cell) for cell in self.distinct], object)

    @cached_property
    def kind(self) -> int:
        """What most of the filled cells are; BLANK if there are none."""
        tally = np.bincount(self.kinds, minlength=TEXT + 1)
        if 0 < tally[NUMBER] < tally[TEXT] and len(self.distinct) < _MOST_SEARCHED:
            stands_in = [bool(_CENSORED.fullmatch(text) or FAILED.fullmatch(text)) for text in self.texts]
            moved = np.array(stands_in)[self.codes].sum()
            tally[NUMBER] += moved
            tally[TEXT] -= moved
        return NUMBER + int(tally[NUMBER:].argmax()) if tally[NUMBER:].any() else BLANK

    @cached_property
    def holds_floats(self) -> bool:
        """Whether its source had it as numbers, and not as text that spells them."""
        return not any(isinstance(cell, str) for cell in self.distinct)

    @cached_property
    def words(self) -> str:
        """The name in lower case, with one space between its words."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves."""
        point, comma = ~np.isnan(self.cells["point"]), ~np.isnan(self.cells["comma"])
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    @cached_property
    def rough(self) -> Float[np.ndarray, " rows"]:
        """The finite numbers, where the decimal mark cannot matter."""
        values = np.where(np.isnan(self.cells["point"]), self.cells["comma"], self.cells["point"])
        return np.where(np.isinf(values), np.nan, values)[self.codes]

    @cached_property
    def key(self) -> Int[np.ndarray, " rows"]:
        """Equal for equal labels. An empty cell goes with the label above it, as under merged cells."""
        codes = pd.factorize(self.texts)[0][self.codes]
        return codes[np.maximum.accumulate(np.where(self.kinds == BLANK, 0, np.arange(len(codes))))]

    def text(self, row: int) -> str:
        return text_of(self.distinct[self.codes[row]])

    def __str__(self) -> str:
        return self.name or f"column {self.place}"


@dataclass(eq=False)
class Sheet:
    columns: list[Column]
    # What the user calls each row: its number in a spreadsheet, or its index in a DataFrame.
    rows: Shaped[np.ndarray, " rows"] | pd.Index
    request: Request
    notes: list[str] = field(default_factory=list)
    points_group: bool = False  # whether files of this kind often write a thousand as 1.000
    guessed_header: int | None = None  # its row, where the user did not give it
    is_header_a_comment: bool = False
    block: Column | None = None  # of each row, where the header is repeated among them

    def named(self, name: str) -> list[Column]:
        """The columns of this name, in any letter case unless some have it exactly."""
        wanted = text_of(name)
        for fold in (str, str.casefold):
            if same := [c for c in self.columns if fold(wanted) in (fold(c.title), fold(c.name))]:
                return same
        return []

    def at(self, position: str) -> Column | None:
        """The column at a position such as 3 or #3."""
        number = int(found[1]) if (found := re.fullmatch(r"#?([1-9][0-9]{0,8})", position)) else -1
        return next((column for column in self.columns if column.position == number), None)

    def column(self, name: str, role: str) -> Column:
        """The column that the option `role` names, by its name or else by its position."""
        same = self.named(name)
        if len(same) > 1:
            answers = [
                Answer(f"you mean column {c.position}", role, self.reference(c)) for c in same[:MOST_ANSWERS]
            ]
            raise Question(f"Several columns are named {name!r}.", answers).error()
        if column := same[0] if same else self.at(name):
            return column
        raise DataError(unknown("column", name, [c.name for c in self.columns if c.name]))

    def reference(self, column: Column) -> str | int:
        """What an option must say to choose this column."""
        is_plain = self.named(column.name) == [column] and is_portable(column.name)
        if column.name and (is_plain or not column.position):
            return column.name
        return f"#{column.position}" if self.named(str(column.position)) else column.position

    def references(self, columns: Sequence[Column]) -> list[str | int]:
        return [self.reference(column) for column in columns[:_MOST_OFFERED]]

    def drop(self, rows: Shaped[np.ndarray, " picked"], what: str) -> None:
        """Leave out the masked rows, and quote them in the notes."""
        if not rows.any():
            return
        found = np.flatnonzero(rows)
        quoted = [f"row {self.rows[i]} ({self._quote(i)})" for i in found[:_QUOTED_ROWS]]
        more = f" and {len(found) - _QUOTED_ROWS} more" if len(found) > _QUOTED_ROWS else ""
        self.notes.append(f"Left out {what}: {', '.join(quoted)}{more}.")
        self.keep(~rows)

    def keep(self, rows: Shaped[np.ndarray, " picked"]) -> None:
        if not rows.any():
            raise DataError("There are no rows of numbers under the header.")
        if not rows.all():
            self.take(rows)

    def take(self, rows: Shaped[np.ndarray, " picked"]) -> None:
        self.columns, self.rows = [column.take(rows) for column in self.columns], self.rows[rows]
        self.block = self.block and self.block.take(rows)

    def _quote(self, row: int) -> str:
        return " ".join(filter(None, (column.text(row) for column in self.columns)))[:_QUOTED_ROW_LENGTH]

    def where(self, column: Column, row: int) -> str:
        named = f"{column.place} ({column.name})" if column.place and column.name else column.place
        return f"row {self.rows[row]}, column {named or column.name}"

    def fault(self, column: Column, rows: Shaped[np.ndarray, " picked"], problem: str) -> DataError:
        """The error for the first of the masked cells, with the rows of the others."""
        first, *rest = np.flatnonzero(rows).tolist()
        text = repr(column.text(first)[:_QUOTED_CELL_LENGTH]) if column.text(first) else "the empty cell"
        others = f" Also in rows: {listing(self.rows[rest], 8)}." if rest else ""
        return DataError(f"In {self.where(column, first)}, {text} {problem}{others}")

    @cached_property
    def marks(self) -> set[str]:
        return {mark for column in self.columns if column.kind == NUMBER for mark in column.marks}

    def numbers(self, column: Column, cures: Callable[[], list[Answer]] = list) -> Float[np.ndarray, " rows"]:
        """A column's numbers, with NaN where one is missing. `cures` are further answers to a bad cell."""
        if (bad := (column.kinds >= NUMBER) & np.isnan(column.rough)).any():
            text = column.text(int(bad.argmax()))
            alike = (
                [own for own in column.texts if FAILED.fullmatch(own)] if FAILED.fullmatch(text) else [text]
            )
            spellings = list(dict.fromkeys([*self.request.missing, *alike]))
            may_be_missing = len(text) <= _QUOTED_CELL_LENGTH and not _CENSORED.fullmatch(text)
            answers = [Answer("it means missing", "missing", spellings)] if may_be_missing else []
            cause = str(self.fault(column, bad, _not_a_number(text)))
            raise Question(cause, answers + cures()).error()
        mark = self._decimal(column)
        first, second = (
            column.cells[key] for key in (("point", "comma") if mark == "." else ("comma", "point"))
        )
        values = np.where(np.isnan(first), second, first)[column.codes]
        if (odd := (np.isnan(first) & ~np.isnan(second))[column.codes]).any() and len(column.marks) > 1:
            row = int(odd.argmax())
            self.notes.append(
                f"{column} mixes decimal points and commas: {column.text(row)!r} in row {self.rows[row]} "
                f"is read as {values[row]:g} ({odd.sum()} such cells)."
            )
        coded = (values[:, None] == _SENTINELS).any(1)
        if coded.any() and not (values[~coded] < _LOWEST_ORDINARY).any():
            self.notes.append(f"In {column}, {values[coded][0]:g} is read as missing ({coded.sum()} cells).")
            values[coded] = np.nan
        return values

    def _decimal(self, column: Column) -> str:
        if self.request.decimal:
            return self.request.decimal
        unsure = np.abs(column.cells["point"] - column.cells["comma"]) > 0
        if not unsure.any():
            return "," if column.marks == {","} else "."
        if len(self.marks) == 1:
            return next(iter(self.marks))
        only_points = not any("," in cell for cell in column.distinct[unsure])
        if column.marks == {"."} or (only_points and not self.points_group and column.marks != {","}):
            return "."
        rows = unsure[column.codes]
        _, point, comma = column.cells[column.codes[rows.argmax()]]
        raise self.fault(
            column,
            rows,
            f"can be {point:g} or {comma:g}. Give the decimal mark: {option('decimal', '.')} for the first, "
            f"{option('decimal', ',')} for the second.",
        )


def _not_a_number(text: str) -> str:
    if len(text) > _QUOTED_CELL_LENGTH:
        return "is not a number. Correct it."
    if _CENSORED.fullmatch(text):
        return (
            "is under a detection limit. Write 0 in such cells and give the limit to the fit, with "
            "je.Observed(limit=...) or --limit."
        )
    if text.casefold() in _PERHAPS_ZERO:
        return "can mean zero or missing. Write 0 for a zero."
    return "is not a finite number. Correct it."


def refuse_twins(columns: Sequence[Column], names: Sequence[str]) -> None:
    seen: dict[str, Column] = {}
    for column, name in zip(columns, names, strict=True):
        if seen.setdefault(name, column) is not column:
            places = f" ({seen[name].place} and {column.place})" if column.place else ""
            raise DataError(f"Two columns{places} are both named {name!r}. Rename one.")


def combined(size: int, *keys: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """A code for each distinct combination of the keys, in order of first appearance."""
    codes = np.zeros(size, np.int64)
    for key in keys:
        own, distinct = pd.factorize(key, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def count_groups(size: int, *keys: Shaped[np.ndarray, " rows"]) -> int:
    return int(combined(size, *keys).max()) + 1


def without(columns: Iterable[Column], taken: Iterable[Column | None]) -> list[Column]:
    gone = set(taken)
    return [column for column in columns if column not in gone]
