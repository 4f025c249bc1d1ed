"""A folder of entries that any number of processes share, and that drops the longest unused when full.

Whatever goes wrong with it costs time and nothing else: an entry that cannot be read is made again.
Entries are code, so none is read that another user could have written.
"""

import hashlib
import os
import stat
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jaxeco.core.errors import DataError, warn_of
from jaxeco.core.files import atomic
from jaxeco.core.runtime import may_configure

_MEGABYTES = 500.0  # unless JAXECO_CACHE_MB is set; it trades space on disk for compiling again
_BLOCK = 4096  # bytes that even the smallest file takes
_CHECKSUM = hashlib.sha256().digest_size
_HAS_OWNERS = hasattr(os, "geteuid")
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_ROOT = 0  # the superuser's id, who owns the folders above a home


@dataclass(frozen=True)
class Store:
    folder: Path
    limit: float  # in bytes

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.entry"

    def read(self, name: str) -> bytes | None:
        """None if the entry is absent, damaged or not the user's alone."""
        try:
            with self._path(name).open("rb") as entry:
                if not _is_private(os.fstat(entry.fileno())):
                    return None
                stored = entry.read()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        if checksum != _checksum(name, content):
            return None
        with suppress(OSError):
            os.utime(self._path(name))
        return zlib.decompress(content)

    def write(self, name: str, content: bytes) -> None:
        packed = zlib.compress(content, zlib.Z_BEST_SPEED)
        with suppress(DataError, OSError):
            with atomic(self._path(name), beside="never") as draft:
                draft.touch(mode=0o600)
                draft.write_bytes(_checksum(name, packed) + packed)
            self._prune()

    def _prune(self) -> None:
        """Drafts count too, since a process that is killed leaves its own behind."""
        files = []
        for path in self.folder.glob("*.entry*"):
            with suppress(OSError):  # Another process may be pruning.
                status = path.stat()
                files.append((status.st_mtime_ns, max(status.st_size, _BLOCK), path))
        capacity = self.limit
        for _, size, path in sorted(files, reverse=True):
            capacity -= size
            if capacity < 0:
                path.unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _limit() -> float:
    given = os.environ.get("JAXECO_CACHE_MB") or _MEGABYTES
    try:
        return float(given) * 1e6
    except ValueError:
        warn_of([f"JAXECO_CACHE_MB must be a number of megabytes, not {given!r}. Using {_MEGABYTES:g}."])
        return _MEGABYTES * 1e6


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder is the user's own, and nobody else can write to it."""
    return not _HAS_OWNERS or (status.st_uid == os.geteuid() and not status.st_mode & _OTHERS_WRITE)


def _guards_its_contents(status: os.stat_result) -> bool:
    """Whether no other user can put something in the place of what a folder holds.

    In a sticky folder, such as /tmp, others can only add files of their own.
    """
    is_closed = bool(status.st_mode & stat.S_ISVTX) or not status.st_mode & _OTHERS_WRITE
    return is_closed and status.st_uid in (_ROOT, os.geteuid())


def _is_out_of_others_reach(folder: Path) -> bool:
    if not _HAS_OWNERS:  # Python cannot read Windows' permissions, but a profile is its user's alone.
        return folder.is_relative_to(Path.home().resolve())
    return _is_private(folder.stat()) and all(_guards_its_contents(above.stat()) for above in folder.parents)


def _make_private(folder: Path) -> None:
    """`mkdir(parents=True)` would leave the folders above to the umask."""
    for part in (*reversed(folder.parents), folder):
        if not part.is_dir():
            part.mkdir(mode=0o700, exist_ok=True)


def _default_home() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeco"
    with suppress(OSError):  # This folder is ours to close, whatever umask it was made under.
        home.chmod(home.stat().st_mode & ~_OTHERS_WRITE)
    return home


def users_store() -> Store | None:
    """The store in JAXECO_CACHE or the user's cache folder; None if it is turned off or cannot be had."""
    if not (may_configure() and (limit := _limit()) > 0):
        return None
    try:
        home = Path(os.environ.get("JAXECO_CACHE") or _default_home()).expanduser()
        folder = (home / "programs").resolve()
        _make_private(folder)
        return Store(folder, limit) if _is_out_of_others_reach(folder) else None
    except (OSError, RuntimeError):
        return None
