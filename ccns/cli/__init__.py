"""The `ccns` command. Each command imports its work when it runs, so that help comes at once."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from ccns.cli import calibrate, centroid, init, link, paper, render, run, study, sweep
from ccns.support.threads import thread_limits
from ccns_core.compile_notice import enable_compile_notice
from ccns_core.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At Python's 700, collecting takes a fifth of the time of imports.
_BAD_PATH = (FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError, PermissionError)

app = typer.Typer(
    help="Simulate and receive optical satellite navigation, from pixels to orbits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (run, init, render, centroid, study, calibrate, link, paper, sweep):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ccns {version('ccns')}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run one command. Bad input exits 2, and a failure of the system 1, each with a plain message."""
    atexit.register(gc.freeze)  # A last collection of the libraries' objects would take half a second.
    if arguments is None:  # The process is the command's own.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        os.environ.update(thread_limits())
        enable_compile_notice()
    try:
        app(arguments, prog_name="ccns")
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError as error:
        _fail(f"out of memory{f': {error}' if str(error) else ''}; try fewer --workers", 1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _fail(f"{where}{error.strerror or error}", 2 if isinstance(error, _BAD_PATH) else 1)


def _fail(message: str, status: int) -> None:
    print(f"ccns: {message}", file=sys.stderr)
    sys.exit(status)
