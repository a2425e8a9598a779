"""Guards that keep results from being overwritten unasked, or by two processes at once."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ccns_core.errors import InputError

_LOCK_NAME = ".ccns-lock"


@contextmanager
def claimed_folder(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Create and lock a results folder, before any long work. One that holds files needs `overwrite`."""
    with locked_folder(folder):
        if not overwrite:
            require_empty(folder)
        yield folder


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create a folder and keep other writers out of it. A new folder that is left empty is removed.

    The lock is the operating system's, so it ends with the process, however that ends. The file that
    carries it means nothing by itself.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: --out: is a file, where a folder is needed")
    if folder.exists() and not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: --out: is not writable")
    is_new = not folder.exists()
    with _lock(folder / _LOCK_NAME):
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK_NAME).unlink()
                if is_new:
                    folder.rmdir()


def _lock(path: Path) -> BinaryIO:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(
                f"{path.parent}: --out: another ccns command is writing to it; wait, or choose another folder"
            ) from None
        except (ImportError, OSError):
            logging.getLogger("ccns").warning("%s: cannot be locked; run one command at a time", path.parent)
            return file
        # The last holder may have deleted the file after we opened it, and that file locks no one out.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def require_empty(folder: Path) -> None:
    """Refuse a folder that holds more than a lock, or a file that a killed process had begun."""
    if any(path.name != _LOCK_NAME and not path.match(".*.partial") for path in folder.iterdir()):
        raise InputError(f"{folder}: --out: is not empty; choose another folder or pass --overwrite")


def claim_file(path: Path, overwrite: bool) -> Path:
    """Check that a result may be written to `path`, before any long work."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder, where a file name is needed")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists already; choose another name or pass --overwrite")
    return path
