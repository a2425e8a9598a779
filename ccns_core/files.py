"""Files that appear whole or not at all, reads within a size limit, and versioned JSON documents."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ccns_core.errors import InputError, error_context

MAX_DOCUMENT_BYTES = 256 * 2**20


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write; it takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as partial:
        partial.write_bytes(content)


def legible(text: str) -> str:
    r"""The text with each byte of a name that is not UTF-8 spelt out, as in ``caf\xe9.fits``.

    Python keeps such a byte as a lone surrogate, which no file, table or figure can hold.
    """
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    write_bytes(path, legible(text).encode())


def write_document(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write JSON that states its own format and version."""
    document = {"format": kind, "version": version, **content}
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def check_size(size_bytes: int, limit_bytes: int) -> None:
    """Refuse a file that is larger than the limit."""
    if size_bytes > limit_bytes:
        raise InputError(f"larger than the limit of {limit_bytes / 2**20:g} MiB")


def read_limited(path: Path | str, limit_bytes: int) -> bytes:
    """A whole file, refused before it is read if it is larger than the limit."""
    check_size(Path(path).stat().st_size, limit_bytes)
    with Path(path).open("rb") as file:
        content = file.read(limit_bytes + 1)
    check_size(len(content), limit_bytes)  # A pipe states no size.
    return content


def check_format(stated: Mapping[str, Any], kind: str, version: int) -> None:
    """Refuse a file whose stated `format` is not `kind`, or whose `version` is later than this one."""
    if stated.get("format") != kind:
        raise InputError(f"format: expected {kind!r}, found {stated.get('format')!r}")
    if stated.get("version") not in range(1, version + 1):
        raise InputError(f"version: {stated.get('version')!r} is unknown; this release reads up to {version}")


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read what `write_document` wrote, refusing another format or a later version."""
    with error_context(path):
        content = read_limited(path, MAX_DOCUMENT_BYTES)
        try:
            document = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid JSON: {error}") from None
        check_format(document if isinstance(document, dict) else {}, kind, version)
    return document


@contextmanager
def fields_of(path: Path | str, error_type: type[InputError] = InputError) -> Iterator[None]:
    """Name `path` in the error for a missing or malformed field met while interpreting its content."""
    try:
        yield
    except KeyError as error:
        raise error_type(f"{path}: {error.args[0]}: missing") from None
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise error_type(error if str(error).startswith(str(path)) else f"{path}: {error}") from None
