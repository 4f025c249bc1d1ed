"""Bytes to text. A code page is a guess, so it is checked against the names that end up being read."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from jaxeco.core.errors import DataError
from jaxeco.counts.request import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp1253", "cp932", "gbk", "cp949", "big5")
_SYMBOLS = str.maketrans(dict.fromkeys("µ°²³±×–—‘’“”€£%\xa0", " "))
_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
# The lines, and the bytes of each, that every code page is tried on. More would only slow the guess.
_SAMPLE_LINES, _SAMPLE_BYTES = 200, 2000


@dataclass(frozen=True)
class Guess:
    """The code page in use, and the others that would also give words."""

    page: str
    rivals: tuple[str, ...] = ()

    def confirm(self, names: Iterable[str]) -> None:
        """Stop if a name that is read depends on the guess."""
        for name in (name for name in names if not name.isascii()):
            if "\ufffd" in name:
                raise DataError(
                    f"The name {name!r} holds a byte that is not UTF-8, in a file that otherwise is. Retype "
                    f"the name, or give the file's code page, such as {option('encoding', 'cp1252')}."
                )
            raw = name.encode(self.page, "replace")
            readings = {raw.decode(page, "replace"): page for page in reversed((self.page, *self.rivals))}
            if len(readings) > 1:
                shown = ", ".join(f"{text!r} in {page}" for text, page in reversed(readings.items()))
                pages = reversed(readings.values())
                raise DataError(
                    f"The file is not UTF-8 and does not say which code page it uses: a name reads {shown}. "
                    f"Name the right one: {' or '.join(option('encoding', page) for page in pages)}."
                )


def decode(raw: bytes, encoding: str | None) -> tuple[str, Guess | None]:
    """The text of a file, and the guess behind it if there was one."""
    if stated := encoding or _marked(raw):
        try:
            return raw.decode(stated), None
        except LookupError:
            raise DataError(f"Unknown encoding {stated!r}. Try {option('encoding', 'cp1252')}.") from None
        except UnicodeError as error:
            raise DataError(
                f"The file is not valid {stated} ({error}). Save it as UTF-8, or name its encoding, such as "
                f"{option('encoding', 'cp1252')}."
            ) from None
    try:
        return raw.decode("utf-8"), None
    except UnicodeDecodeError:
        guess = _guess(raw)
    return raw.decode(guess.page, "replace"), guess


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, digits and Latin letters have a high byte of 0, and hardly any letter has a low byte of 0.
    even, odd = raw[:_SAMPLE_BYTES:2], raw[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _guess(raw: bytes) -> Guess:
    lines = list(dict.fromkeys(line for line in raw.splitlines() if not line.isascii()))
    sample = b"\n".join(line[:_SAMPLE_BYTES] for line in lines[:_SAMPLE_LINES])
    as_utf8 = sample.decode("utf-8", "replace")
    if raw.startswith(codecs.BOM_UTF8) or len(re.findall("[\x80-\ufffc]", as_utf8)) >= as_utf8.count(
        "\ufffd"
    ):
        return Guess("utf-8")
    faults = {page: _faults(sample.decode(page, "replace")) for page in _PAGES}
    fewest = min(faults.values())
    pages = [page for page in _PAGES if faults[page] == fewest]
    if len(pages) > 1 and pages[0] != "cp1252":
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=pages).best():
            pages.sort(key=lambda page: page != best.encoding)
    return Guess(pages[0], tuple(pages[1:]))


def _faults(text: str) -> int:
    """How many words no language would spell that way."""
    words = _WORD.findall(text.translate(_SYMBOLS))
    return sum(not _is_word(word) for word in words if not word.isascii())


def _is_word(word: str) -> bool:
    if not word.isalpha() or not (word[1:] == word[1:].lower() or word == word.upper()):
        return False
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
    if scripts == {"LATIN"}:
        return len(word) < 3 or any(letter.isascii() for letter in word)
    return scripts <= {"CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA"} or scripts in (
        {"CYRILLIC"},
        {"GREEK"},
        {"HANGUL"},
    )
