"""Commands as a user would type them, in a form that bash, zsh, cmd.exe and PowerShell all take."""

import re
import shlex
import sys
from collections.abc import Iterable

_BARE = re.compile(r"[\w./:=+-]+")
_SPECIAL = re.compile(r'["$`%!\\]')  # to one of those shells, even between double quotes


def is_portable(text: str) -> bool:
    return not _SPECIAL.search(text)


def quoted(text: str) -> str:
    """One argument. Where no spelling suits every shell, it is spelt for this system's."""
    if _BARE.fullmatch(text):
        return text
    if is_portable(text):
        return f'"{text}"'
    if sys.platform != "win32":
        return shlex.quote(text)
    # Windows' programs take a backslash for an escape only before a quotation mark.
    escaped = re.sub(r'(\\+)("|$)', r"\1\1\2", text).replace('"', '""')
    return f'"{escaped}"'


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))
