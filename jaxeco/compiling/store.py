"""A folder of entries that any number of processes share, and that drops the longest unused when full.

Whatever goes wrong with it costs time and nothing else: an entry that cannot be read is made again.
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

_MEGABYTES = 500.0
_BLOCK = 4096  # bytes that even the smallest file takes
_CHECKSUM = hashlib.sha256().digest_size


@dataclass(frozen=True)
class Store:
    folder: Path
    limit: float  # in bytes

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.entry"

    def read(self, name: str) -> bytes | None:
        """None if the entry is absent or damaged."""
        try:
            stored = self._path(name).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        if checksum != _checksum(name, content):
            return None
        with suppress(OSError):
            os.utime(self._path(name))
        return zlib.decompress(content)

    def write(self, name: str, content: bytes) -> None:
        packed = zlib.compress(content, 1)
        with suppress(DataError, OSError):
            with atomic(self._path(name)) as draft:
                draft.write_bytes(_checksum(name, packed) + packed)
            self._prune()

    def _prune(self) -> None:
        """Drafts count too, since a process that is killed leaves its own behind."""
        files = []
        for path in self.folder.glob("*.entry*"):
            with suppress(OSError):  # Another process may be pruning.
                status = path.stat()
                files.append((status.st_mtime_ns, max(status.st_size, _BLOCK), path))
        room = self.limit
        for _, size, path in sorted(files, reverse=True):
            room -= size
            if room < 0:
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


def _is_private(folder: Path) -> bool:
    """Entries are code, so they are taken from no folder that another user can write to."""
    if not hasattr(os, "geteuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _default_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeco"


def users_store() -> Store | None:
    """The store in JAXECO_CACHE or the user's cache folder; None if it is turned off or cannot be had."""
    if not (may_configure() and (limit := _limit()) > 0):
        return None
    try:
        folder = Path(os.environ.get("JAXECO_CACHE") or _default_home()).expanduser() / "programs"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        return Store(folder, limit) if _is_private(folder) else None
    except (OSError, RuntimeError):
        return None
