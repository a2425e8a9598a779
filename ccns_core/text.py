"""Text files as people save them."""

import gzip
import io
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import ncompress

from ccns_core.errors import InputError, error_context
from ccns_core.files import check_size, read_limited

MAX_TEXT_BYTES = 512 * 2**20
_MAX_YAML_DEPTH, _MAX_YAML_VALUES = 50, 10**6
# Only UTF-16 and UTF-32 hold zero bytes. The names with a byte order are for files without a mark.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_OTHER_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]  # Latin-1 takes the bytes that cp1252 lacks.
_GZIP, _COMPRESS, _ZIP = b"\x1f\x8b", b"\x1f\x9d", b"PK\x03\x04"
_UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


def read_text(
    path: str | Path, limit_bytes: int = MAX_TEXT_BYTES, *, error_type: type[InputError] = InputError
) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252; lines come back ending in LF.

    A file packed by gzip or compress (.Z), or alone in a zip, is unpacked, and obeys the limit as it unpacks.
    A file that is missing, larger than the limit or not text raises `error_type`.
    """
    import charset_normalizer

    with error_context(path, error_type):
        content = read_limited(path, limit_bytes)
        if content.startswith((_GZIP, _COMPRESS, _ZIP)):
            content = _unpacked(content, limit_bytes)
        # Tables are not prose: judged by a sample, UTF-8 with "−5" in it would pass for cp1252.
        encodings, sample = (_WIDE_ENCODINGS, 512) if b"\0" in content else (_OTHER_ENCODINGS, 0)
        decoded = charset_normalizer.from_bytes(
            content,
            steps=1,
            chunk_size=sample,
            threshold=math.inf,
            cp_isolation=encodings,
            preemptive_behaviour=False,
        ).best()
        if decoded is None or "\0" in (text := str(decoded)):
            raise InputError("not a text file; save it as UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(content: bytes, limit_bytes: int) -> bytes:
    packed = io.BytesIO(content)
    try:
        if content.startswith(_GZIP):
            unpacked = gzip.GzipFile(fileobj=packed).read(limit_bytes + 1)
        elif content.startswith(_COMPRESS):
            sink = _LimitedSink(packed, limit_bytes)
            ncompress.decompress(packed, sink)
            unpacked = sink.getvalue()
        else:
            with zipfile.ZipFile(packed) as archive, archive.open(_only_member(archive)) as member:
                unpacked = member.read(limit_bytes + 1)
    except InputError:
        raise
    except _UNPACKING_ERRORS as error:
        raise InputError(f"this compressed file is damaged or cut short: {error}") from None
    with error_context("unpacked"):
        check_size(len(unpacked), limit_bytes)
    return unpacked


class _LimitedSink(io.BytesIO):
    """Once past the limit, it keeps no more and ends the input. An exception would make ncompress abort."""

    def __init__(self, source: io.BytesIO, limit_bytes: int) -> None:
        super().__init__()
        self._source, self._limit_bytes = source, limit_bytes

    def write(self, chunk: Any, /) -> int:
        if self.tell() <= self._limit_bytes:
            return super().write(chunk)
        self._source.seek(0, io.SEEK_END)
        return len(chunk)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Python unpacks zip's other methods in pieces of unbounded size."""
    members = archive.infolist()
    if len(members) != 1 or members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("this is a compressed archive or a workbook, not one text file; unpack or export it")
    return members[0]


def plain_yaml(text: str) -> list[Any]:
    """The documents in a text, as dictionaries, lists and strings.

    Refuses text that is not YAML, would overflow the stack of a loader, or has aliases that make it vast.
    """
    import yaml

    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    opened, count = [], 0
    sizes: dict[str | None, int] = {}  # How many values each anchor holds.
    try:
        for event in yaml.parse(text, loader):
            count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, count))
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before = opened.pop()
                sizes[anchor] = count - before
            if len(opened) >= _MAX_YAML_DEPTH or count > _MAX_YAML_VALUES:
                raise InputError(f"line {event.start_mark.line + 1}: nested too deeply, or too many values")
        return list(yaml.load_all(text, loader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"line {line}: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError("holds characters that are not text") from None
