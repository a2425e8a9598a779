"""The `ccns` command. Each command imports its work when it runs, so that help comes at once."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from typing import Annotated, Any

import typer

from ccns.cli import calibrate, centroid, design, init, render, run, study
from ccns.support.parallel import is_interrupt, thread_limits
from ccns_core.compile_notice import enable_compile_notice
from ccns_core.errors import InputError
from ccns_core.files import legible

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At Python's 700, collecting takes a fifth of the time of imports.
_REPEAT_AFTER_S = 0.05
_BAD_PATH = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError)

app = typer.Typer(
    help="Simulate and receive optical satellite navigation, from pixels to orbits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (run, init, design, render, centroid, study, calibrate):
    app.add_typer(module.commands)


@app.callback(invoke_without_command=True)
def _common_options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        from importlib import metadata

        print(f"ccns {metadata.version('ccns')}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Bad input exits 2, and a failure of the system 1, each with a plain message."""
    atexit.register(gc.freeze)  # A last collection of the libraries' objects would take half a second.
    if arguments is None:  # The process is the command's own.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        os.environ.update(thread_limits())
        enable_compile_notice()
        sys.unraisablehook = _repeat_lost_interrupt
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may not suit the terminal.
    try:
        app(arguments, prog_name="ccns")
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError as error:
        _fail(f"out of memory{f': {error}' if str(error) else ''}; try fewer --workers", 1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _fail(f"{where}{error.strerror or error}", 2 if isinstance(error, _BAD_PATH) else 1)
    except Exception as error:
        if not is_interrupt(error):
            raise
        sys.exit(128 + signal.SIGINT)


def _repeat_lost_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that comes during a finaliser, or during a callback from numba's compiler."""
    if is_interrupt(lost.exc_value):
        threading.Timer(_REPEAT_AFTER_S, os.kill, [os.getpid(), signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def _fail(message: str, status: int) -> None:
    print(f"ccns: {legible(message)}", file=sys.stderr)
    sys.exit(status)
