"""What the user asked of the reader, the limits on size, and how a question offers its answers."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxeco.core.errors import DataError
from jaxeco.core.results.shell import quoted

# A table is held whole, as Python objects. These limits refuse one before it can exhaust the memory.
MOST_ROWS = 5_000_000
MOST_COLUMNS = 50_000
MOST_CELLS = 30_000_000
MOST_BYTES = 300_000_000  # of a file
MOST_UNPACKED = 600_000_000  # bytes of a compressed file's contents
MOST_ANSWERS = 6  # to one question, so that its message can still be read
NONE = "none"  # as a series: no further ones; as an order of dates: these are plain numbers
ROWS = "rows"  # as the count: each row is one animal
EACH_A_SERIES = "series"  # as the block: all of them
GIVEN_ORIGIN = ", the origin that was given"  # ends the note on how dates were read

OptionValue = str | int | Sequence[str | int]


@dataclass(frozen=True)
class Request:
    """The options of `read_counts`. None leaves the matter to the evidence in the file."""

    time: tuple[str, ...] | None
    species: tuple[str, ...] | None
    series: tuple[str, ...] | None
    count: str | None
    time_unit: str | None
    origin: float | None  # in seconds since 1970
    date_order: str | None
    year: int | None
    row_order: str | None
    decimal: str | None
    missing: tuple[str, ...]
    encoding: str | None
    separator: str | None
    header: int | None
    names: tuple[str, ...] | None
    sheet: str | int | None
    block: str | None


def option(name: str, value: OptionValue) -> str:
    """An option as it is typed in Python and on the command line."""
    values = [value] if isinstance(value, str | int) else list(value)
    typed = json.dumps(values[0] if len(values) == 1 else values, ensure_ascii=False)
    texts = (quoted(str(own)) for own in values)
    flag = f"--{name.replace('_', '-')}"
    return f"{name}={typed} ({' '.join(f'{flag} {text}' for text in texts)})"


class Answer(NamedTuple):
    """One reading: when it is the right one, and the option that selects it."""

    condition: str
    name: str
    value: OptionValue

    def __str__(self) -> str:
        return f"If {self.condition}, give {option(self.name, self.value)}."


class Question(NamedTuple):
    """Why a reading is in doubt, and the answers, of which the first is the likeliest."""

    cause: str
    answers: Sequence[Answer]
    is_slight: bool = False  # The first answer is so likely that it is taken, with a warning.

    def __str__(self) -> str:
        return " ".join(map(str, [self.cause, *self.answers[:MOST_ANSWERS]]))

    def error(self) -> DataError:
        return Unanswered(self)


class Unanswered(DataError):
    """A question on its way to the user, whose answers have not been tried yet."""

    def __init__(self, question: Question) -> None:
        super().__init__(str(question))
        self.question = question


def within_limit(size: int, most: int, what: str) -> None:
    if size > most:
        raise DataError(
            f"The table has {size:,} {what}; the limit is {most:,}. Keep only the series and columns "
            "that you need, or split it."
        )
