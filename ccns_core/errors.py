"""The root of the one error family. `ImagingError` and `NavError` derive from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Bad input: the message names the file or option, the field and the cause."""


@contextmanager
def error_context(where: Path | str, error_type: type[InputError] = InputError) -> Iterator[None]:
    """Raise bad input or a failed read again as `error_type`, with `where` before its message."""
    try:
        yield
    except (InputError, OSError) as error:
        raise error_type(f"{where}: {getattr(error, 'strerror', None) or error}") from None
