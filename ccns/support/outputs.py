"""Where results may go: over what an earlier ccns job wrote, and never over an input or anyone else's file.

Every command claims its outputs before any work, and writes them inside the claim.
A hidden file beside the results holds each one's checksum. A result that has changed since is the user's.
"""

import logging
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ccns.support.recognition import is_recognised, released_names
from ccns_core.errors import InputError
from ccns_core.files import fields_of, read_document, write_document

Inputs = Iterable[Path | str | None]
"""The files and folders that a job reads. None, and names of nothing, are passed over."""
_Stamps = dict[str, tuple[int, ...] | None]

RECORD_NAME = ".ccns-results.json"
_RECORD_FORMAT = "ccns-results"
_SINGLES_NAME = ".ccns-files"  # Only ever added to, so that many commands can write to one folder at once.
_LOCK_NAME = ".ccns-lock"
_DATE_OF_WRITING = re.compile(rb"CREATION_DATE = .*")  # Left out, so that equal jobs have equal records.


@contextmanager
def claim_files(paths: Iterable[Path | None], inputs: Inputs, overwrite: bool) -> Iterator[None]:
    """Guard results that the user names one by one, and those that go beside them. None is passed over.

    Raises
    ------
    InputError
        If one is an input, is someone else's file, is named twice, or exists and `overwrite` is not set.
    """
    before: dict[Path, tuple[int, ...] | None] = {}
    given = _identities(inputs)
    for path in filter(None, paths):
        _require_writable(path.parent)
        if path.resolve() in map(Path.resolve, before):
            raise InputError(f"{path}: is named for two results; choose different files")
        if path.is_dir():
            raise InputError(f"{path}: is a folder, where a file name is needed")
        before[path] = _stamp(path)
        if before[path] is not None:
            _require_replaceable(path, _is_single(path), given)
            if not overwrite:
                raise InputError(f"{path}: exists already; choose another name or pass --overwrite")
    try:
        yield
    finally:
        for path, stamp in before.items():
            if _stamp(path) not in (None, stamp):
                with (path.parent / _SINGLES_NAME).open("ab") as record:
                    record.write(os.fsencode(f"{_checksum(path)} {path.name}\n"))


@contextmanager
def claim_folder(
    folder: Path,
    names: Collection[str],
    inputs: Inputs,
    overwrite: bool,
    *,
    resumes: Callable[[], bool] = bool,
    repairs: Collection[str] = (),
) -> Iterator[Callable[[], None]]:
    """Create, lock and guard a folder of results.

    When the block succeeds, what earlier jobs wrote there and this one did not replace is removed, bar its
    inputs. A job that fails before it writes changes nothing.

    Parameters
    ----------
    names : collection of str
        Every file that the job may write, from `folder`. Glob patterns suit only numbered files, since any
        file of the user's that fits one stops the job.
    inputs : iterable of Path, str or None
        All that the job reads. For a scenario, that is its own file and `digests.input_files(scenario)`.
    overwrite : bool
        Allow the folder to hold files.
    resumes : callable, optional
        Asked once the folder is locked: whether the job goes on with the files that are there.
    repairs : collection of str, optional
        Those of `names` that a resumed job checks itself, and writes again only if they are damaged.

    Yields
    ------
    callable
        Removes the earlier results at once, for a job that writes as it goes. Others need not call it.

    Raises
    ------
    InputError
        If one of `names` is an input or someone else's file, or another command is writing to the folder.
    """
    with _locked(folder):
        is_resumed, given = resumes(), _identities(inputs)
        checksums, unfinished = _read_record(folder)
        earlier, in_the_way = _earlier_results(folder, checksums, unfinished), _matching(folder, names)
        for parent in {(folder / name).parent for name in names}:
            _require_writable(parent)
        for name in sorted(in_the_way.keys() - _matching(folder, repairs if is_resumed else ())):
            _require_replaceable(folder / name, name in earlier, given)
        if not (overwrite or is_resumed) and any(map(_is_content, folder.iterdir())):
            raise InputError(f"{folder}: --out: is not empty; choose another folder or pass --overwrite")

        def remove_earlier() -> None:
            for name in () if is_resumed else _unchanged(folder, earlier):
                places = [folder / part for part in (Path(name), *Path(name).parents)]
                if name in in_the_way or not given & _identities(places):  # All within an input folder stays.
                    places[0].unlink()
                    with suppress(OSError):  # It holds more. The results folder always does: its record.
                        places[1].rmdir()

        # If the process is killed, the next one finds here which names to look for.
        _write_record(folder, checksums, [*unfinished, *names])
        for path in map(Path, {*unfinished, *names, RECORD_NAME}):
            for half_written in folder.glob(str(path.with_name(f".{path.name}.*.partial"))):
                half_written.unlink()
        try:
            yield remove_earlier
        except BaseException:
            # Checksums of a large set would keep Ctrl-C waiting, so a job that has written stays unfinished.
            if _matching(folder, names) == in_the_way:
                _write_record(folder, checksums, unfinished if _matching(folder, unfinished) else [])
            raise
        remove_earlier()
        kept = {name: None if unfinished else checksums[name] for name in _unchanged(folder, earlier)}
        ours = kept.keys() | {name for name, _ in _matching(folder, names).items() - in_the_way.items()}
        _write_record(folder, {name: kept.get(name) or _checksum(folder / name) for name in sorted(ours)}, [])


def require_suffix(path: Path | None, option: str, *suffixes: str) -> None:
    """Refuse a file name that ends in none of `suffixes`."""
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: {option}: the name must end in {' or '.join(suffixes)}")


def _read_record(folder: Path) -> tuple[dict[str, str], list[str]]:
    """The checksum of each result, and the patterns of those that were written with none."""
    if not (path := folder / RECORD_NAME).exists():
        return {}, released_names(folder)
    with fields_of(path):
        record = read_document(path, _RECORD_FORMAT, 1)
        checksums, unfinished = dict(record["files"]), list(record["unfinished"])
        if any(Path(name).anchor or ".." in Path(name).parts for name in [*checksums, *unfinished]):
            raise InputError("names a file outside its folder")
    return checksums, unfinished


def _write_record(folder: Path, checksums: dict[str, str], unfinished: list[str]) -> None:
    if checksums or unfinished:
        content = {"unfinished": sorted(set(unfinished)), "files": checksums}
        write_document(folder / RECORD_NAME, _RECORD_FORMAT, 1, content)
    else:
        (folder / RECORD_NAME).unlink(missing_ok=True)


def _earlier_results(folder: Path, checksums: dict[str, str], unfinished: list[str]) -> _Stamps:
    """The files that are as an earlier job on this folder left them."""
    unlisted = _matching(folder, unfinished).keys() - _singles(folder).keys()
    return {
        name: stamp
        for name in {*checksums, *unlisted}
        if (stamp := _stamp(path := folder / name))
        and _is_plain(path)
        and (
            (name in unlisted and is_recognised(path))
            or (name in checksums and _checksum(path) == checksums[name])
        )
    }


def _matching(folder: Path, patterns: Iterable[str]) -> _Stamps:
    """Globbing a plain name would miss a link that leads nowhere."""
    places = [folder / pattern for pattern in patterns]
    paths = {path for place in places for path in (place, *place.parent.glob(place.name))}
    return {path.relative_to(folder).as_posix(): stamp for path in paths if (stamp := _stamp(path))}


def _unchanged(folder: Path, stamps: _Stamps) -> list[str]:
    return [name for name, stamp in stamps.items() if _stamp(folder / name) == stamp]


def _require_replaceable(path: Path, is_ours: bool, given: set[tuple[int, int]]) -> None:
    if given & _identities([path]):
        raise InputError(f"{path}: is an input, and a result would replace it; write the results elsewhere")
    if not (_is_plain(path) and (is_ours or path.stat().st_size == 0)):
        raise InputError(
            f"{path}: is not as an earlier ccns job left it, and a result would replace it; "
            "move or delete it, or write the results elsewhere"
        )


def _require_writable(folder: Path) -> None:
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, where a folder is needed")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest}: is not writable")


def _is_single(path: Path) -> bool:
    """Whether `claim_files` wrote it. One that was moved, or is of release 0.1.0, has only its content."""
    checksums = _singles(path.parent).get(path.name)
    return _is_plain(path) and (_checksum(path) in checksums if checksums else is_recognised(path))


def _singles(folder: Path) -> dict[str, set[str]]:
    """Every checksum that `claim_files` has recorded for each name."""
    record, checksums = folder / _SINGLES_NAME, defaultdict(set)
    for line in os.fsdecode(record.read_bytes()).split("\n") if record.is_file() else []:
        checksum, _, name = line.partition(" ")
        checksums[name].add(checksum)
    return checksums


def _is_plain(path: Path) -> bool:
    """A link is the user's, whatever it leads to."""
    return path.is_file() and not path.is_symlink()


def _is_content(path: Path) -> bool:
    return path.name not in (_LOCK_NAME, RECORD_NAME, _SINGLES_NAME) and not path.match(".*.partial")


def _identities(paths: Inputs) -> set[tuple[int, int]]:
    """The same under any name: through a link, or in another letter case."""
    found = [Path(path).stat() for path in paths if path and Path(path).exists()]
    return {(status.st_dev, status.st_ino) for status in found}


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Changes when a file is written; None if there is none."""
    with suppress(FileNotFoundError, NotADirectoryError):
        status = path.lstat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _checksum(path: Path) -> str:
    """A CRC, since a set may be terabytes and no one forges a file in order to lose it."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            undated = _DATE_OF_WRITING.sub(b"", block) if path.suffix in (".oem", ".tdm") else block
            crc = zlib.crc32(undated, crc)
        return f"{file.tell()}:{crc:08x}"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Create a folder and keep other writers out of it. A new folder that is left empty is removed.

    The lock is the operating system's, so it ends with the process, however that ends. The file that
    carries it means nothing by itself.
    """
    _require_writable(folder)
    is_new = not folder.exists()
    with _lock(folder / _LOCK_NAME) as file:
        try:
            yield
        finally:
            with suppress(OSError):
                if not file.tell():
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
