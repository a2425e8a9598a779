"""What every file reader needs: a size limit, a check of the format, and errors that name the file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ccns_core.errors import InputError

_MAX_YAML_DEPTH = 50
_MAX_YAML_VALUES = 10**6


@contextmanager
def error_context(where: Path | str, error_type: type[InputError] = InputError) -> Iterator[None]:
    """Raise bad input or a failed read again as `error_type`, with `where` before its message."""
    try:
        yield
    except (InputError, OSError) as error:
        raise error_type(f"{where}: {getattr(error, 'strerror', None) or error}") from None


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


def plain_yaml(text: str) -> list[Any]:
    """The documents in a text, as dictionaries, lists and strings.

    Refuses text that is not YAML, would overflow the stack of a loader, or has aliases that make it vast.
    """
    import yaml

    opened = [_Collection(None, 0, [])]
    anchored: dict[str | None, tuple[Any, int]] = {}  # Each value, and how many it holds.
    count = 0
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            line, size = event.start_mark.line + 1, 1
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append(_Collection(event.anchor, count, []))
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before, items = opened.pop()
                value = _mapping(items, line) if isinstance(event, yaml.MappingEndEvent) else items
                anchored[anchor] = value, count - before
                opened[-1].items.append(value)
            elif isinstance(event, yaml.ScalarEvent):
                anchored[event.anchor] = event.value, 1
                opened[-1].items.append(event.value)
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchored:
                    raise InputError(f"line {line}: an alias of nothing that comes before it")
                value, size = anchored[event.anchor]
                opened[-1].items.append(value)
            count += size
            if len(opened) > _MAX_YAML_DEPTH or count > _MAX_YAML_VALUES:
                raise InputError(f"line {line}: nested too deeply, or too many values")
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"line {line}: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError("holds characters that are not text") from None
    return opened[0].items


class _Collection(NamedTuple):
    """A list or mapping that is being read, and the count of values before it."""

    anchor: str | None
    before: int
    items: list[Any]


def _mapping(items: list[Any], line: int) -> dict[str, Any]:
    if not all(isinstance(key, str) for key in items[::2]):
        raise InputError(f"before line {line}: a key is a list or a mapping")
    return dict(zip(items[::2], items[1::2], strict=True))


def check_format(stated: Mapping[str, Any], kind: str, version: int) -> None:
    """Refuse a file whose stated `format` is not `kind`, or whose `version` is later than this one."""
    if stated.get("format") != kind:
        raise InputError(f"format: expected {kind!r}, found {stated.get('format')!r}")
    if stated.get("version") not in range(1, version + 1):
        raise InputError(f"version: {stated.get('version')!r} is unknown; this release reads up to {version}")
