"""The `jaxepi` command. Nothing heavy is imported until a command runs, so that help is instant."""

import argparse
import codecs
import contextlib
import difflib
import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxepi.cli import analyze, check, fit, forecast, models, simulate, stability, sweep
from jaxepi.errors import ComputationError, InputError, ResultWarning, first_line, is_out_of_memory, unknown
from jaxepi.version import __version__

_MODULES = models, simulate, stability, analyze, sweep, check, fit, forecast
COMMANDS = {module.__name__.rpartition(".")[2]: module for module in _MODULES}
_ABOUT = "Stability of epidemic models with delays and noise, checked by computation."
_OBJECTS_A_COLLECTION = 1_000_000
_INTERRUPTED = 130
_READER_GONE = 141
"""The statuses that a shell gives for SIGINT and SIGPIPE."""
_TRACEBACK = "JAXEPI_TRACEBACK"
_OUT_OF_MEMORY = "out of memory. Lower --paths, save fewer times, or use a coarser axis"
_FAULT = f"jaxepi failed, through a fault of its own: {{}}. To see where, set {_TRACEBACK}=1"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flags = [word.strip("[]") for word in self.format_usage().split() if word.startswith("[--")]
            nearest = difflib.get_close_matches(message.split()[2].partition("=")[0], flags, n=1)
            message += f". Did you mean {nearest[0]}?" if nearest else ""
        raise InputError(f"{message} (see {self.prog} --help)")


def parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser of the whole command, and that of each subcommand."""
    parser = _Parser(prog="jaxepi", description=_ABOUT)
    parser.add_argument("--version", action="version", version=f"jaxepi {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    each: dict[str, argparse.ArgumentParser] = {}
    for name, module in COMMANDS.items():
        each[name] = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(each[name])
    return parser, each


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    if issubclass(category, ResultWarning):
        print(f"warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str]) -> int:
    """Runs a command, and returns its exit status."""
    parser, each = parsers()
    try:
        if not arguments or arguments[0].startswith("-"):
            parser.parse_args(arguments)
            parser.print_help()
            return 0
        if arguments[0] not in each:
            raise unknown("command", arguments[0], each)
        options = each[arguments[0]].parse_args(arguments[1:])
        with warnings.catch_warnings():
            warnings.simplefilter("default", ResultWarning)
            warnings.showwarning = _show_warning
            COMMANDS[arguments[0]].run(options)
    except (InputError, ComputationError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.getenv(_TRACEBACK):
            raise
        print(f"error: {_explained(error)}", file=sys.stderr)
        return 1
    return 0


def _explained(error: Exception) -> str:
    """What to say of an error that no part of jaxepi has put into words."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"cannot write: {error.strerror}"
    return _OUT_OF_MEMORY if is_out_of_memory(error) else _FAULT.format(first_line(error))


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spells out what a stream's encoding lacks, as that of a pipe on Windows does."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].replace("─", "-").replace("±", "+/-")
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


class _Remarks(io.FileIO):
    """Standard error. A run goes on when its progress and warnings have no reader, or no room on the disk."""

    def write(self, content: Any, /) -> int:
        with contextlib.suppress(OSError):
            return super().write(content)
        return len(content)


def _prepare_streams() -> None:
    """Nothing that is printed may end a run through its encoding, and no remark through its fate."""
    codecs.register_error("jaxepi", _in_ascii)
    # A console of Windows has a stream of its own kind, and neither fills up nor goes away.
    if not (os.name == "nt" and sys.stderr.isatty()):
        remarks = _Remarks(sys.stderr.fileno(), "w", closefd=False) if sys.stderr else _Remarks(os.devnull, "w")
        sys.stderr = io.TextIOWrapper(remarks, getattr(sys.stderr, "encoding", None), write_through=True)
    sys.stdout = sys.stdout or io.StringIO()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="jaxepi")


def run() -> NoReturn:
    """The entry point. It skips JAX's shutdown, which would wait for running programs and for other processes."""
    # Importing and tracing make many lasting objects, and the usual collections cost a tenth of a short run.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    # After each product, OpenBLAS's idle threads spin for 2^26 cycles, on cores that compiling needs. This is 2^12.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    # XLA logs a harmless "error" for each program that it loads from its cache.
    # Level 1 is JAX's own default, which a parent process that imported it passes on.
    if os.getenv("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    _prepare_streams()
    status = 0
    try:
        status = main(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\nStopped. No partial result was written.", file=sys.stderr)
        status = _INTERRUPTED
    except BrokenPipeError:
        status = status or _READER_GONE
    except OSError as error:
        if not status:
            print(f"error: cannot write to standard output: {error.strerror}", file=sys.stderr)
        status = status or 2
    sys.stderr.flush()
    os._exit(status)
