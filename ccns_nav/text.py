"""Text files as people save them."""

import codecs
from pathlib import Path

from ccns_nav.errors import NavError

MAX_TEXT_BYTES = 512 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# With no mark, the zero bytes of the leading ASCII characters give the encoding away.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def read_text(path: str | Path, limit_bytes: int = MAX_TEXT_BYTES, *, fallback: str | None = None) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; lines come back ending in LF.

    Parameters
    ----------
    fallback
        The encoding of a file that is none of these. Give one only where no meaning hangs on the guess.

    Raises
    ------
    NavError
        If the file is missing, larger than the limit, or not text.
    """
    try:
        with Path(path).open("rb") as file:
            too_large = Path(path).stat().st_size > limit_bytes
            content = b"" if too_large else file.read(limit_bytes + 1)
    except OSError as error:
        raise NavError(f"{path}: {error.strerror}") from None
    if too_large or len(content) > limit_bytes:
        raise NavError(f"{path}: larger than the limit of {limit_bytes / 2**20:g} MiB")
    if content.startswith((b"\x1f\x8b", b"\x1f\x9d", b"PK\x03\x04")):
        raise NavError(f"{path}: this file is compressed; unpack it first")

    encoding = _encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise NavError(f"{path}: line {line}: not valid {encoding.upper()}; save it as UTF-8") from None
        text = content.decode(fallback, errors="replace")
    if "\0" in text:
        raise NavError(f"{path}: not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in content[:4])
    return next((name for pattern, name in _ZERO_PATTERNS.items() if pattern == zeros), "utf-8")
