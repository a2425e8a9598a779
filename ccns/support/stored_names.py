"""What a result, which may be shared, calls the files that it was made from."""

import os
from collections.abc import Collection
from pathlib import Path

from ccns_core.files import legible


def stored_names(paths: Collection[Path]) -> dict[Path, str]:
    """The names as they were given, but full paths lose the folders that they share."""
    shared = os.path.commonpath([path.parent for path in paths if path.is_absolute()] or [Path("/")])
    return {path: legible(str(path.relative_to(shared) if path.is_absolute() else path)) for path in paths}
