"""The content of the files that a scenario names, so that a resumed job can tell that one has changed."""

import glob
import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ccns.scenario.reading import whole_setting
from ccns.scenario.section import FILE_KEY_ENDS, flattened
from ccns_nav.dynamics import EOP_VARIABLE, SPACE_WEATHER_VARIABLE


def input_files(settings: BaseModel, choices: Mapping[str, Any] | None = None) -> list[Path]:
    """Every file that the settings name. `choices` is as for `input_digests`."""
    return [path for paths in _files_by_setting(settings, choices).values() for path in paths]


def input_digests(settings: BaseModel, choices: Mapping[str, Any] | None = None) -> dict[str, str]:
    """The SHA-256 of what each file setting names, by `section.key`. Missing files have none.

    `choices` gives a list of values for each setting that is varied or drawn. Those that are files are
    entered as `section.key=value`. A user's own Earth data go by their environment variables.
    """
    return {name: files_digest(paths) for name, paths in _files_by_setting(settings, choices).items()}


def _files_by_setting(settings: BaseModel, choices: Mapping[str, Any] | None) -> dict[str, list[Path]]:
    named = {name: value for name, value in flattened(settings).items() if name.endswith(FILE_KEY_ENDS)}
    named |= {name: os.environ.get(name) for name in (EOP_VARIABLE, SPACE_WEATHER_VARIABLE)}
    for name, values in (choices or {}).items():
        if whole_setting(name).endswith(FILE_KEY_ENDS) and isinstance(values, list):
            named |= {f"{name}={value}": value for value in values}
    return {name: paths for name, value in named.items() if (paths := named_files(value))}


def files_digest(paths: Iterable[Path]) -> str:
    """The SHA-256 of the files' contents, one after another."""
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def named_files(value: Any) -> list[Path]:
    """A setting may name a file, a folder, a pattern, or a list of these."""
    if isinstance(value, list | tuple):
        return [path for item in value for path in named_files(item)]
    if not value:
        return []
    path = Path(str(value)).expanduser()
    if path.is_file():
        return [path]
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    return sorted(filter(Path.is_file, found))
