"""Names of any length and script: wrapped to their room, and drawn with a font that has their letters."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from jaxeco.core.errors import listing
from jaxeco.core.results.presentation import cell

_JOINS_LETTERS = matplotlib.__version_info__ >= (3, 11)  # Earlier releases draw each letter alone.
_NEED_JOINING = (range(0x590, 0xE00), range(0xF00, 0x10A0), range(0x1780, 0x1800))  # Hebrew to Khmer
_REGULAR_WEIGHT = 400  # of a font that is neither light nor bold
_LETTER_WIDTH = 0.58 / 72  # in inches for each point of a font's size, on average
_MARGIN, _MOST_LINES = 0.55, 3  # inches of a panel that its ticks take, and lines of a label


def shortened(text: str, most: int) -> str:
    """The middle goes, since names often differ only at their ends."""
    tail = (most - 1) // 2
    return cell(text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}")


def _wrapped(text: str, width: int) -> str:
    """Broken at spaces, underscores and brackets where it can be."""
    lines = [""]
    for word in re.findall(rf"\[?[^\s_\[]{{1,{width - 2}}}[\s_]?|.", text):
        if len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    kept, rest = lines[: _MOST_LINES - 1], "".join(lines[_MOST_LINES - 1 :])
    return "\n".join(line.strip() for line in [*kept, shortened(rest, width)] if line)


def wrap_labels(figure: Figure) -> None:
    """Keep each panel's labels and titles within its own width and height."""
    for axes in figure.axes:
        if (place := axes.get_subplotspec()) is None or axes.get_label() == "<colorbar>":
            continue
        rows, columns = place.get_gridspec().get_geometry()
        width = figure.get_figwidth() * len(place.colspan) / columns - _MARGIN
        height = figure.get_figheight() * len(place.rowspan) / rows - _MARGIN
        titles = [text for text in axes.get_children() if type(text) is Text and text not in axes.texts]
        for text, room in [
            (axes.yaxis.label, height),
            *((text, width) for text in [axes.xaxis.label, *titles]),
        ]:
            letters = max(int(room / (_LETTER_WIDTH * float(text.get_fontsize()))), 8)
            if max(map(len, text.get_text().split("\n"))) > letters:
                text.set_text(_wrapped(text.get_text().replace("\n", " "), letters))


@cache
def _letters_of(path: str) -> frozenset[int]:
    with suppress(RuntimeError, OSError):
        font = FT2Font(path)
        if font.scalable and not font.family_name.startswith("Last Resort"):  # That one draws only boxes.
            return frozenset(font.get_charmap())
    return frozenset()


def _installed() -> Iterator[font_manager.FontEntry]:
    """Upright fonts of ordinary weight first. matplotlib's own list lacks any that are newer than it."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(RuntimeError, OSError):
            manager.addfont(path)
    yield from sorted(
        manager.ttflist,
        key=lambda entry: (
            entry.style != "normal",
            entry.weight != _REGULAR_WEIGHT,
            "Sans" not in entry.name,
            entry.name,
        ),
    )


@cache
def _families_for(codes: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """Families that have these letters between them, and the letters that none has."""
    families = []
    for entry in _installed():
        if found := codes & _letters_of(entry.fname):
            families.append(entry.name)
            codes -= found
        if not codes:
            break
    return families, codes


def _holding(texts: Iterable[Text], codes: frozenset[int]) -> str:
    return listing(
        sorted({repr(text.get_text()) for text in texts if codes & set(map(ord, text.get_text()))}), 4
    )


def letter(figure: Figure) -> list[str]:
    """Give each text the fonts that it needs, and say what still cannot be drawn."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    visible = (mark for text in texts for mark in text.get_text() if unicodedata.category(mark)[0] != "C")
    codes, warnings = frozenset(map(ord, visible)), []
    if lacking := codes - _letters_of(str(font_manager.findfont(font_manager.FontProperties()))):
        families, lacking = _families_for(lacking)
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    if lacking:
        warnings.append(
            f"No installed font has the letters of {_holding(texts, lacking)}, so the figure shows boxes "
            "for them. Install one, such as Noto Sans for that script, or rename them."
        )
    unjoined = frozenset(code for code in codes if any(code in block for block in _NEED_JOINING))
    if unjoined and not _JOINS_LETTERS:
        warnings.append(
            f"This matplotlib draws the letters of {_holding(texts, unjoined)} singly, from left to right. "
            "Upgrade it to 3.11 or later."
        )
    return warnings
