"""Writing files so that a crash loses nothing and a spreadsheet runs nothing."""

import csv
import filecmp
import os
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Literal

from jaxeco.core.errors import DataError, warn_of

FilePath = str | os.PathLike[str]
# When the new file goes beside an old one, under another name: if that is "locked", if it is locked or
# "different", or "never".
Beside = Literal["locked", "different", "never"]

_PAUSES = (0.05, 0.15, 0.3)  # seconds, after which a virus scanner has usually let go of a file


def _replace(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        try:
            draft.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    draft.replace(target)


def _put_beside(draft: Path, target: Path, reason: str) -> None:
    names = (target.with_name(f"{target.stem}-{number}{target.suffix}") for number in count(2))
    _replace(draft, free := next(name for name in names if not name.exists()))
    warn_of([f"{target} {reason}, so it was left as it was. The new one is {free}."])


def _put(draft: Path, target: Path, beside: Beside) -> None:
    if beside == "different" and target.is_file():
        if not filecmp.cmp(draft, target, shallow=False):
            _put_beside(draft, target, "holds something else")
        return
    try:
        _replace(draft, target)
    except PermissionError:  # Windows replaces no file that a program has open.
        if beside == "never" or not target.is_file():
            raise
        _put_beside(draft, target, "is open in another program, such as Excel, or is read-only")


@contextmanager
def atomic(path: FilePath, beside: Beside = "locked") -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is complete."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        _put(draft, target, beside)
    except OSError as error:
        reason = error.strerror or error
        raise DataError(f"Cannot write {target}: {reason}. Choose a place that you can write to.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _inert(value: object) -> object:
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if is_formula else value
    return "" if value is None or value != value else value


def write_csv(
    path: FilePath, header: Sequence[str], rows: Iterable[Sequence[object]], beside: Beside = "locked"
) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomic(path, beside) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
