"""From the bytes of a model file, as editors save it, to TOML tables."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from jaxeco.core.errors import ModelError, warn_of

MOST_BYTES = 500_000  # Far more than anyone types, so a larger file is likely to be the data.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPESET = str.maketrans(
    dict.fromkeys("“”„‟", '"')
    | dict.fromkeys("‘’‚", "'")
    | dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)
# The time and memory that tomllib takes grow with the square of the parts in a dotted key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*){60}""")
_HINTS = (
    (r"=\s*-?\d+,\d+\s*(#|$)|value\s*=\s*-?\d+,\d", "Write decimals with a point."),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "A decimal needs a digit on both sides of its point, as in 0.5."),
    (r"^[^=#]*['/][^=#]*=", 'Name only the species on the left, as in prey = "r * prey".'),
    (r"^[^=#\"]*[^\x00-\x7f][^=#\"]*=", 'Put a name with accents or Greek letters in quotes, as in "α" = 1.'),
    (r"^[^=]*=[^\"'{\[]*[A-Za-z*/]", 'Put text and equations in quotes, as in prey = "r * prey".'),
)


def read_text(path: Path) -> str:
    """A model file's text, with plain line ends."""
    if not path.is_file():
        raise ModelError(
            f"There is no file {path}. Check the path, or start one with `jaxeco new FILE.toml`."
        )
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MOST_BYTES:
        raise ModelError(
            f"{path} is over {MOST_BYTES // 1000} kB, too large for a model file. Is it the data?"
        )
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", _decode(raw, path)))


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig" or 0 in raw:
            raise ModelError(f"{path} is not a text file. Save the model as plain UTF-8 text.") from None
    message = f"{path} is not UTF-8, so it was read as Windows-1252. If names look wrong, save it as UTF-8."
    warn_of([message])
    return raw.decode("cp1252", errors="replace")


def load_tables(text: str) -> dict[str, Any]:
    """The TOML in `text`. If it is not valid as it stands, the marks of copying and pasting are undone."""
    if len(text) > MOST_BYTES or _ENDLESS_KEY.search(text):
        raise ModelError("This is too large or too deeply nested for a model file.")
    for attempt in (text, _FENCE.sub("", text.translate(_TYPESET))):
        try:
            return tomllib.loads(attempt)
        except tomllib.TOMLDecodeError as error:
            problem = _explain(str(error), attempt)
        except (RecursionError, ValueError):
            problem = "A list is nested too deeply, or a number is too long, for a model file."
    raise ModelError(problem)


def _explain(problem: str, text: str) -> str:
    where = re.search(r"at line (\d+)", problem)
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(where[1]), len(lines)) - 1 if where else -1].strip()[:200]
    hints = [hint for pattern, hint in _HINTS if re.search(pattern, line)]
    if "overwrite" in problem or "twice" in problem:
        hints = ["The same name is given twice. Keep one."]
    shown = "".join(letter if letter.isprintable() else " " for letter in line)
    return " ".join([f"This is not valid TOML: {problem}.", *hints[:1]]) + f"\n    {shown}"
