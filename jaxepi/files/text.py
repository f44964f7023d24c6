"""Reads text files as people save them, and writes files whole or not at all."""

import codecs
import os
import secrets
import shutil
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError, choose

LARGEST_TOML = 5_000_000
"""The most bytes in a model or claim file."""

NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
"""How a netCDF file begins."""

files_read: set[Path] = set()
"""Every input so far. The command overwrites none of them."""

_HEAD = 2000
"""The bytes in which zeros are counted. In UTF-16 every other byte of Latin text is one."""
_QUOTED = 200
"""The most characters of a line that an error quotes."""
_NOT_TEXT = {NETCDF: "a netCDF file, such as a saved result", (b"PK\x03\x04",): "a workbook or a zip archive"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    files_read.add(path.absolute())
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"the file is larger than the limit of {limit / 1e6:g} MB")
    return content


def begins_with(path: Path, marks: tuple[bytes, ...]) -> bool:
    """Whether a file begins with any of these. A pipe is not looked into, since that would use it up."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(max(map(len, marks))).startswith(marks)
    return False


def unicode_encoding(content: bytes) -> str:
    """The form of Unicode that a byte-order mark or the zero bytes show, and otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:_HEAD]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    for marks, kind in _NOT_TEXT.items():
        if begins_with(path, marks):
            raise InputError(f"this is {kind}, where a TOML file is needed")
    content = read_bytes(path, LARGEST_TOML)
    try:
        text = content.decode(unicode_encoding(content))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}{_quoted_line(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError("the file nests too deeply, or holds a number with too many digits") from None


def _quoted_line(text: str, message: str) -> str:
    number = message.rpartition("at line ")[2].partition(",")[0]
    if not number.isdigit():
        return ""
    line = text.splitlines()[int(number) - 1].strip()[:_QUOTED]
    hint = ". Put a name that is not plain ASCII in quotes" if not line.partition("=")[0].isascii() else ""
    return f": {line}{hint}"


def table(content: object, keys: Collection[str] | None = None, required: Collection[str] = ()) -> Mapping[str, Any]:
    """`content`, if it is a TOML table with no key outside `keys` and every key of `required`."""
    if not isinstance(content, dict):
        raise InputError(f"expected a table of keys and values, not {content!r}")
    for key in content if keys is not None else ():
        choose("key", key, keys or ())
    for key in required:
        if key not in content:
            raise InputError(f"the key {key!r} is missing")
    return content


def typed(content: Mapping[str, Any], key: str, kind: type, default: object = None) -> Any:
    """The value of an optional key, which must be of the given kind."""
    if key in content and not isinstance(content[key], kind):
        wanted = {str: "text in quotes", bool: "true or false", list: "a list in [ ]", dict: "a table"}[kind]
        raise InputError(f"{key} must be {wanted}, not {content[key]!r}")
    return content.get(key, default)


def same_file(one: Path, other: Path) -> bool:
    """Whether two names lead to one file, which need not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def check_writable(path: Path, suffixes: Collection[str] | None = None) -> None:
    """Refuses a file that cannot be written, before any time is spent on its content."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    with _writing(path):
        target = _target(path)
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not os.access(target if _is_stream(target) else target.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Gives a scratch name to write to, and moves it over `path` once the writing has succeeded.

    A link stays a link, and a file keeps its permissions. A device or a named pipe is written to as it is.
    """
    check_writable(path)
    target = _target(path)
    with _writing(path):
        if _is_stream(target):
            yield path
            return
        scratch = target.with_name(f".jaxepi-{secrets.token_hex(4)}.partial{path.suffix}")
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            # There may be no earlier file, and some file systems have no permissions.
            with suppress(OSError):
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def _target(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
