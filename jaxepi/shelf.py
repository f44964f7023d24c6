"""The files of the cache. Each is written whole or not at all, and those used longest ago make room for new ones."""

import contextlib
import os
import secrets
import threading
import time
from collections.abc import Sequence
from pathlib import Path

_AFTER_TRIMMING = 0.8
"""A full cache is trimmed to this share of its bound, so that not every write must look through it."""
_SCRATCH = ".jaxepi-partial"
_ENTRY = "-cache"
_STAMP = "-atime"
"""JAX's endings for a compiled program, and for the time of its last use."""


class Shelf:
    """Some folders of files that share one bound. A read or a write that fails costs time and nothing else.

    Args:
        patterns: Each folder, with the pattern of the names in it that may be deleted.
        bound: The most bytes that those take together.
    """

    def __init__(self, patterns: Sequence[tuple[Path, str]], bound: int) -> None:
        self._patterns = [*patterns, *((folder, f"*{_SCRATCH}") for folder, _ in patterns)]
        self._bound = bound
        self._size: int | None = None
        self._lock = threading.Lock()

    def read(self, path: Path) -> bytes | None:
        """The content of a file, if it is there. Its time of modification becomes that of this use."""
        content = None
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            os.utime(path)
        return content

    def write(self, path: Path, content: bytes) -> None:
        """Puts a file in the place of any other of its name."""
        scratch = path.with_name(f"{secrets.token_hex(8)}{_SCRATCH}")
        with contextlib.suppress(OSError):
            try:
                scratch.write_bytes(content)
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
        with self._lock:
            self._size = sum(size for _, size, _ in self._files()) if self._size is None else self._size + len(content)
            if self._size > self._bound:
                self._size = self._trim()

    def _files(self) -> list[tuple[float, int, Path]]:
        """The last use, the size and the path of each file. Another process may delete any of them meanwhile."""
        found = []
        for path in {path for folder, pattern in self._patterns for path in folder.glob(pattern)}:
            with contextlib.suppress(OSError):
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        return found

    def _trim(self) -> int:
        """Deletes the oldest files, and gives the size of the rest."""
        files = sorted(self._files())
        left = sum(size for _, size, _ in files)
        for _, size, path in files:
            if left <= _AFTER_TRIMMING * self._bound:
                break
            with contextlib.suppress(OSError):
                path.unlink()
                left -= size
                _stamp_of(path).unlink(missing_ok=True)
        return left


class Programs:
    """Takes the place of JAX's own store of compiled programs, in the same format.

    JAX writes an entry in place and never again, so one that a kill or a full disk cut short would stay so for good.
    It calls `put` only for what it could not read, and so replacing the entry repairs it.

    Args:
        folder: Where the programs are.
        shelf: What keeps them.
        stamped: Whether JAX has been given a bound, in which case other users of the folder need its stamps.
    """

    pattern = f"*{_ENTRY}"

    def __init__(self, folder: Path, shelf: Shelf, stamped: bool) -> None:
        self._path = folder
        self._shelf = shelf
        self._stamped = stamped

    def get(self, key: str) -> bytes | None:
        """A program, if it is there."""
        return self._shelf.read(self._path / f"{key}{_ENTRY}")

    def put(self, key: str, value: bytes) -> None:
        """Keeps a program."""
        path = self._path / f"{key}{_ENTRY}"
        if self._stamped:
            self._shelf.write(_stamp_of(path), time.time_ns().to_bytes(8, "little"))
        self._shelf.write(path, value)


def _stamp_of(path: Path) -> Path:
    return path.with_name(f"{path.name.removesuffix(_ENTRY)}{_STAMP}")
