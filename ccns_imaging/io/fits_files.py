"""FITS images: extensions, cubes, scaled integers, and the cards that give full scale and gain."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, check_plane_size, choose_plane, largest_count

_ELECTRONS_PER_COUNT = re.compile(r"\b(e-?|el\w*)\s*(/|per)\s*(adu|dn|count)", re.IGNORECASE)
_MAX_LISTED_HDUS = 20
_MAX_HEADER_BYTES = 32 * 2**20  # of all the headers in a file
_VAST_COUNT = re.compile(rb"(NAXIS  |ZNAXIS |TFIELDS) = *[+]?0*[1-9]\d{3}")  # The standard allows 999.
_NEVER_INHERITED = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|NEXTEND|EXTNAME|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|COMMENT|HISTORY|"
)
_DATE_CARD = re.compile(r"(DATE|MJD)-(OBS|AVG|BEG)")


class _GuardedFile(io.BufferedReader):
    """While it reads headers, astropy would follow one with no END, or with a billion axes, without limit."""

    header_bytes_left: float = _MAX_HEADER_BYTES
    fault = ""

    def read(self, size: int | None = -1) -> bytes:
        content = super().read(size)
        self.header_bytes_left -= len(content)
        if self.header_bytes_left < 0:
            self.fault = f"its headers exceed the limit of {_MAX_HEADER_BYTES >> 20} MiB"
        elif math.isfinite(self.header_bytes_left) and (found := _VAST_COUNT.search(content)):
            self.fault = f"{found[1].decode().strip()}: is above 999"
        else:
            return content
        raise ImagingError(self.fault)


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    options = {"do_not_scale_image_data": True, "ignore_missing_simple": True, "memmap": False}
    with _GuardedFile(io.FileIO(path)) as file:
        try:
            units = fits.open(file, lazy_load_hdus=False, **options)
        except OSError as error:  # Astropy replaces our message with its own.
            raise ImagingError(f"truncated or damaged: {file.fault or error}") from None
        file.header_bytes_left = math.inf
        with units:
            yield units


def count_fits_planes(path: Path, hdu: int | str | None) -> int:
    """No file holds more planes than bytes, whatever a damaged header says."""
    with _opened(path) as units:
        return min(math.prod(_choose_unit(units, hdu)[0].shape[:-2]), path.stat().st_size)


def read_fits(path: Path, hdu: int | str | None, plane: int | None) -> Image:
    """One plane of an unpacked FITS file."""
    with _opened(path) as units:
        unit, unit_notes = _choose_unit(units, hdu)
        *layers, height, width = unit.shape
        check_plane_size(height, width, abs(unit.header["BITPIX"]) // 8)
        index, plane_notes = choose_plane(plane, math.prod(layers))
        header = unit.header.copy()
        if unit is not units[0] and _inherits(header, units[0]):
            _inherit(header, units[0].header)
        place = tuple(int(i) for i in np.unravel_index(index, layers)) if layers else ()
        try:
            stored = np.asarray(unit.section[(*place, slice(None), slice(None))]).reshape(height, width)
        except (TypeError, ValueError, EOFError):
            raise ImagingError(
                f"truncated or damaged: its {width} x {height} pixels cannot be read"
            ) from None
        primary = units[0].header
    pixels, full_scale = _physical_values(stored, header)
    _drop_malformed_cards(header)
    levels = (_number(header, "SATURATE"), _number(primary, "SATURATE"), full_scale)
    saturation = next((level for level in levels if level and level > 0), None)
    gain = (_gain(header) or _gain(primary)) if _is_in_counts(header) else None
    return Image(pixels, header, saturation, gain, unit_notes + plane_notes)


def _choose_unit(units: fits.HDUList, hdu: int | str | None) -> tuple[Any, tuple[str, ...]]:
    images = [i for i, u in enumerate(units) if u.is_image and len(u.shape) >= 2 and all(u.shape)]
    if not images:
        raise ImagingError("holds no image: only headers, tables or one-dimensional data; or it is truncated")
    listing = ", ".join(f"{i} {units[i].name}".strip() for i in images[:_MAX_LISTED_HDUS])
    if hdu is None:
        note = f"holds images in HDUs {listing}; read HDU {images[0]} (choose with --hdu)"
        return units[images[0]], (note,) if len(images) > 1 else ()
    for i in images:
        if str(hdu).strip().upper() in (str(i), units[i].name.upper()):
            return units[i], ()
    raise ImagingError(f"hdu: no image in HDU {hdu!r}; there are images in HDUs {listing}")


def _inherits(header: fits.Header, primary: Any) -> bool:
    """Many files leave INHERIT out, yet their primary header has no data and exists only to be shared."""
    return header["INHERIT"] is not False if "INHERIT" in header else not primary.size


def _inherit(header: fits.Header, primary: fits.Header) -> None:
    """An extension with a date of its own takes none from the primary header, under any name."""
    is_dated = any(map(_DATE_CARD.fullmatch, header))
    own = set(header)
    for card in primary.cards:
        key = card.keyword
        if not (key in own or _NEVER_INHERITED.fullmatch(key) or (is_dated and _DATE_CARD.fullmatch(key))):
            with suppress(fits.VerifyError, ValueError):
                header.append(card, end=True)


def _drop_malformed_cards(header: fits.Header) -> None:
    """Astropy parses a card only when it is read, which would raise far from here."""
    for index in reversed(range(len(header))):
        try:
            header[index]
        except (fits.VerifyError, ValueError):
            del header[index]


def _physical_values(stored: NDArray[Any], header: fits.Header) -> tuple[NDArray[Any], float | None]:
    """Apply BSCALE, BZERO and BLANK; also return what the largest storable value becomes."""
    stored = stored.astype(stored.dtype.newbyteorder("="))
    for key in ("BSCALE", "BZERO"):
        if key in header and _number(header, key) is None:
            raise ImagingError(f"{key}: not a number")
    scale = _number(header, "BSCALE") or 1.0
    zero = _number(header, "BZERO") or 0.0
    top = largest_count(stored.dtype)
    blank = None if top is None else _number(header, "BLANK")
    has_blanks = blank is not None and (stored == blank).any()
    full_scale = None if top is None or scale < 0 else top * scale + zero
    if scale == 1 and not has_blanks:
        if zero == 0:
            return stored, full_scale
        if stored.dtype.kind == "i" and zero == 2 ** (8 * stored.itemsize - 1):
            unsigned = stored.view(f"u{stored.itemsize}")
            return unsigned ^ unsigned.dtype.type(int(zero)), full_scale
    pixels = stored.astype(float) * scale + zero
    if has_blanks:
        pixels[stored == blank] = np.nan
    return pixels, full_scale


def _number(header: fits.Header, key: str) -> float | None:
    try:
        value = header.get(key)
        number = float(value) if isinstance(value, Real | str) and not isinstance(value, bool) else math.nan
    except (fits.VerifyError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _is_in_counts(header: fits.Header) -> bool:
    """A calibrated image often keeps the GAIN card of the counts that it once was."""
    return str(header.get("BUNIT", "")).strip().lower().rstrip("s") in ("", "adu", "dn", "count", "ct")


def _gain(header: fits.Header) -> float | None:
    """Many cameras put an amplifier setting in GAIN, so it counts only if its comment gives the unit."""
    gain = _number(header, "EGAIN")
    if not gain and _number(header, "GAIN") and _ELECTRONS_PER_COUNT.search(header.comments["GAIN"]):
        gain = _number(header, "GAIN")
    return gain if gain and gain > 0 else None
