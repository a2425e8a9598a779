"""FITS images: extensions, cubes, scaled integers, and the cards that give full scale and gain."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ccns_imaging.errors import ImagingError
from ccns_imaging.io.image import Image, Planes, check_plane_size, grey_image

_ELECTRONS_PER_COUNT = re.compile(r"\b(e-?|el\w*)\s*(/|per)\s*(adu|dn|count)", re.IGNORECASE)
_MAX_LISTED_HDUS = 20
_MAX_HEADER_BYTES = 32 * 2**20  # of all the headers in a file
_VAST_COUNT = re.compile(rb"(NAXIS  |ZNAXIS |TFIELDS) = *[+]?0*[1-9]\d{3}")  # The standard allows 999.
_NEVER_INHERITED = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|NEXTEND|EXTNAME|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|COMMENT|HISTORY|"
)
_DATE_CARD = re.compile(r"(DATE|MJD)-(OBS|AVG|BEG)")
_TIME_CARD = re.compile(r"(DATE|TIME|M?JD|UTC?)[-_]?(OBS|AVG|BEG|END|START)|M?JD|UTC?")
_NOT_THE_START = ("AVG", "END")
_COLOUR_CARDS = ("CTYPE3", "CSPACE", "COLORSPC")
_SAMPLED_ROWS = 4
_LEAST_LEVELS = 8  # Fewer different counts may share a factor by chance.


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
def open_fits(path: Path, hdu: int | str | None) -> Iterator[Planes]:
    """The planes of one unit of an unpacked FITS file."""
    # Before version 8, astropy misses a BLANK of 0, or one among unsigned pixels.
    options = {"ignore_blank": True, "ignore_missing_simple": True, "memmap": False}
    with _GuardedFile(io.FileIO(path)) as file:
        try:
            units = fits.open(file, lazy_load_hdus=False, **options)
        except OSError as error:  # Astropy replaces our message with its own.
            raise ImagingError(f"truncated or damaged: {file.fault or error}") from None
        file.header_bytes_left = math.inf
        with units:
            unit, notes = _choose_unit(units, hdu)
            # No file holds more planes than bytes, whatever a damaged header says.
            count = min(math.prod(_layers(unit)), path.stat().st_size)
            yield Planes(count, partial(_read_plane, unit, units[0], notes))


def _read_plane(unit: Any, first_unit: Any, notes: tuple[str, ...], index: int) -> Image:
    layers, (height, width), bits = _layers(unit), unit.shape[-2:], unit.header["BITPIX"]
    colours = math.prod(unit.shape[len(layers) : -2])
    check_plane_size(height, width, colours * abs(bits) // 8)
    for key in ("BSCALE", "BZERO"):
        if not isinstance(unit.header.get(key, 1), Real):
            raise ImagingError(f"{key}: not a number")
    header = primary = _well_formed(first_unit.header)
    if unit is not first_unit:
        header = _well_formed(unit.header)
        # Many files leave INHERIT out, yet their primary header has no data and exists only to be shared.
        if header.get("INHERIT", not first_unit.size) is not False:
            _inherit(header, primary)
    try:
        stored = unit.section[(*map(int, np.unravel_index(index, layers)), ...)]
        planes = stored.astype(stored.dtype.newbyteorder("=")).reshape(colours, height, width)
    except (TypeError, ValueError, EOFError):
        raise ImagingError(f"truncated or damaged: its {width} x {height} pixels cannot be read") from None
    if math.prod(layers) > 1:
        _drop_times_of_other_planes(header, index)
    full_scale = None
    if bits > 0:
        top, blank = (255 if bits == 8 else 2 ** (bits - 1) - 1), _number(header, "BLANK")
        full_scale = _scaled(top, header, planes.dtype) if header.get("BSCALE", 1) > 0 else None
        if blank is not None and (is_blank := planes == _scaled(blank, header, planes.dtype)).any():
            planes = np.where(is_blank, np.nan, planes)
    levels = (_number(header, "SATURATE"), _number(primary, "SATURATE"), full_scale)
    saturation = next((level for level in levels if level and level > 0), None)
    image = grey_image(np.moveaxis(planes, 0, -1) if colours > 1 else planes[0], full_scale=saturation)
    gain = (_gain(header, planes) or _gain(primary, planes)) if _is_in_counts(header) else None
    # A count in the mean of three colours is a count in each.
    return replace(image, header=header, gain=gain and gain * colours, notes=notes)


def _layers(unit: Any) -> tuple[int, ...]:
    """The shape of the axes that count planes. Those of one colour image do not."""
    is_rgb = any(str(unit.header.get(key)).strip().upper() == "RGB" for key in _COLOUR_CARDS)
    return tuple(unit.shape[: -3 if is_rgb and unit.shape[-3:-2] == (3,) else -2])


def _drop_times_of_other_planes(header: fits.Header, index: int) -> None:
    """A cube's header dates the whole of it, so only its start is any plane's: the first one's."""
    for key in set(filter(_TIME_CARD.fullmatch, header)):
        if index or key.endswith(_NOT_THE_START):
            header.remove(key, remove_all=True)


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


def _inherit(header: fits.Header, primary: fits.Header) -> None:
    """An extension with a date of its own takes none from the primary header, under any name."""
    is_dated = any(map(_DATE_CARD.fullmatch, header))
    own = set(header)
    for card in primary.cards:
        key = card.keyword
        if not (key in own or _NEVER_INHERITED.fullmatch(key) or (is_dated and _DATE_CARD.fullmatch(key))):
            header.append(card, end=True)


def _well_formed(header: fits.Header) -> fits.Header:
    """A copy without the cards that astropy cannot parse, which would raise far from here."""
    header = header.copy()
    for index in reversed(range(len(header))):
        try:
            header[index]
        except (fits.VerifyError, ValueError):
            del header[index]
    return header


def _scaled(stored: float, header: fits.Header, dtype: np.dtype[Any]) -> float:
    """What a stored integer becomes among pixels of this type, rounded as they are."""
    value = dtype.type(stored) if dtype.kind == "f" else stored
    return float(value * header.get("BSCALE", 1) + header.get("BZERO", 0))


def _number(header: fits.Header, key: str) -> float | None:
    with suppress(ValueError):
        return number if math.isfinite(number := float(str(header.get(key)))) else None
    return None


def _is_in_counts(header: fits.Header) -> bool:
    """A calibrated image often keeps the GAIN card of the counts that it once was."""
    return str(header.get("BUNIT", "")).strip().lower().rstrip("s") in ("", "adu", "dn", "count", "ct")


def _gain(header: fits.Header, pixels: NDArray[Any]) -> float | None:
    """Electrons per stored count. EGAIN is per count of the converter, and EGAINSAV is as stored.

    Many cameras put an amplifier setting in GAIN, so it counts only if its comment gives the unit.
    """
    gain = _number(header, "EGAINSAV")
    if not gain and (native := _number(header, "EGAIN")):
        gain = native / _converter_step(pixels, _number(header, "ADCBITS"))
    if not gain and _number(header, "GAIN") and _ELECTRONS_PER_COUNT.search(header.comments["GAIN"]):
        gain = _number(header, "GAIN")
    return gain if gain and gain > 0 else None


def _converter_step(pixels: NDArray[Any], bits: float | None) -> float:
    """Stored counts to one of the converter's: cameras of 10 to 14 bits often shift theirs to fill 16."""
    if pixels.dtype.kind not in "iu" or pixels.itemsize != 2:
        return 1
    if bits and 8 <= bits < 16 and pixels.max() >= 2**bits:
        return 2 ** (16 - bits)
    if len(levels := np.unique(pixels[:, ::_SAMPLED_ROWS])) < _LEAST_LEVELS:
        return 1
    step = int(np.gcd.reduce(np.diff(levels[:-1].astype(int))))  # The highest may be clipped.
    return step & -step
