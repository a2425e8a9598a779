"""Result folders that a stopped job can go on with: a manifest says which job the files belong to."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from ccns.support.outputs import Inputs, claim_folder
from ccns_core.errors import InputError
from ccns_core.files import read_document, write_document

DIGESTS = "input_sha256"
"""The field of a job that holds the digest of each input file, by its setting."""


@dataclass(frozen=True)
class Layout:
    """A kind of folder: its manifest's name, format and version."""

    manifest: str
    kind: str
    version: int

    def locate(self, path: Path) -> Path:
        """A manifest, given as the file or as its folder."""
        return path / self.manifest if path.is_dir() else path

    def read(self, path: Path) -> dict[str, Any]:
        return read_document(self.locate(path), self.kind, self.version)

    def begun(self, folder: Path) -> dict[str, Any]:
        """A folder's manifest; empty if no job was begun there."""
        return self.read(folder) if (folder / self.manifest).is_file() else {}

    def resumes(self, folder: Path, job: dict[str, Any]) -> bool:
        """Whether the folder was begun for this job. One that was begun for another is refused.

        The job's values are plain ones or pydantic models. A setting that a stored model lacks, because an
        earlier release wrote it, counts as having its default.
        """
        stored = self.begun(folder)
        if stored and (difference := next(job_differences(stored, job), None)):
            raise InputError(
                f"{folder}: --out: holds other work ({difference}); choose another folder or pass --overwrite"
            )
        return bool(stored)

    @contextmanager
    def claim(
        self,
        folder: Path,
        job: dict[str, Any],
        names: Collection[str],
        inputs: Inputs,
        overwrite: bool,
        repairs: Collection[str] = (),
    ) -> Iterator[Callable[[], None]]:
        """As `claim_folder`, for a job that goes on unless `overwrite`. Call what it yields to begin."""
        resumes = cache(lambda: not overwrite and self.resumes(folder, job))
        names, repairs = [self.manifest, *names], [self.manifest, *repairs]
        with claim_folder(folder, names, inputs, overwrite, resumes=resumes, repairs=repairs) as clear:

            def begin() -> None:
                clear()
                if resumes():
                    self._note_what_is_new(folder, job.get(DIGESTS, {}))
                else:
                    content = to_jsonable_python({"ccns": version("ccns"), **job})
                    write_document(folder / self.manifest, self.kind, self.version, content)

            yield begin

    def _note_what_is_new(self, folder: Path, digests: dict[str, str]) -> None:
        """A manifest lacks a file that was missing at first, and a sweep's of version 1 lacks them all."""
        stored = self.read(folder)
        if (release := stored.get("ccns")) != version("ccns"):
            logging.getLogger("ccns").warning("%s: begun by ccns %s; new results may differ", folder, release)
        if new := sorted(digests.keys() - _digests_in(stored).keys()):
            message = "%s: has no record of the content of %s; the kept results are taken to match it"
            logging.getLogger("ccns").warning(message, folder, ", ".join(new))
            stored |= {"version": self.version, DIGESTS: digests}
            write_document(folder / self.manifest, self.kind, self.version, stored)


def job_differences(stored: dict[str, Any], job: dict[str, Any]) -> Iterator[str]:
    """Each way in which a stored job is not this one, in words: first its settings, then its input files."""
    yield from _differences(stored, {key: value for key, value in job.items() if key != DIGESTS}, "")
    for setting, digest in _digests_in(stored).items():
        if job.get(DIGESTS, {}).get(setting) != digest:
            yield f"{setting}: this file has changed or gone since the work began"


def _digests_in(stored: dict[str, Any]) -> dict[str, Any]:
    return digests if isinstance(digests := stored.get(DIGESTS), dict) else {}


def _differences(stored: Any, wanted: Any, name: str) -> Iterator[str]:
    if isinstance(wanted, BaseModel):
        with suppress(ValidationError):
            stored = type(wanted).model_validate(stored).model_dump()
        wanted = wanted.model_dump()
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in wanted:
            yield from _differences(stored.get(key), wanted[key], f"{name}.{key}" if name else key)
    elif name.endswith(("_file", "_files")) and _base_names(stored) == _base_names(wanted):
        return  # A file or its folder may have moved. Its digest says whether it is the same.
    elif to_jsonable_python(stored) != (wanted := to_jsonable_python(wanted)):
        yield f"{name} is {stored!r} there and {wanted!r} here"


def _base_names(names: object) -> list[str]:
    return [Path(str(name)).name for name in (names if isinstance(names, list) else [names])]
