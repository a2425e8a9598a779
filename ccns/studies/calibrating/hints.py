"""What an image's header or EXIF tags say of its width, pixels, pointing, exposure and velocity."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import Angle
from astropy.io import fits
from PIL import ExifTags

from ccns.studies.calibrating.inputs import card
from ccns_core.arrays import Floats
from ccns_imaging.io import read_exif

_FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
_MM_PER_EXIF_UNIT = {2: 25.4, 3: 10.0, 4: 1.0}
_POINTING_CARDS = (("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("TELRA", "TELDEC"), ("RA-MNT", "DEC-MNT"))
_SCALE_CARDS = ("PIXSCALE", "SECPIX", "SECPIX1", "IM_SCALE", "SCALE")  # arcseconds a pixel


class ImageHints(NamedTuple):
    """The width in radians, the (RA, Dec) in radians, the exposure time, and a pixel's height over its width.

    Each is None where unknown.
    """

    fov: float | None
    near: tuple[float, float] | None
    exposure_s: float | None
    pixel_aspect: float | None = None


def read_hints(path: Path, header: fits.Header, shape: tuple[int, ...]) -> ImageHints:
    """The hints of one image. A card or tag that makes no sense is passed over."""
    exif = read_exif(path)
    focal_px = _header_focal_px(header) or _exif_focal_px(exif, shape)
    fov = 2 * math.atan(shape[1] / 2 / focal_px) if focal_px else None
    exposure_s = _positive(card(header, "EXPTIME", "EXPOSURE") or exif.get(ExifTags.Base.ExposureTime))
    return ImageHints(fov, _header_pointing(header), exposure_s, _pixel_aspect(header))


def header_velocity(header: fits.Header) -> Floats | None:
    """The camera's barycentric velocity in m/s, if the header states it."""
    parts = [_number(card(header, f"OBSVEL-{axis}")) for axis in "XYZ"]
    return None if None in parts else np.array(parts)


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if math.isfinite(float(value)):
            return float(value)
    return None


def _positive(value: Any) -> float | None:
    return max(_number(value) or 0.0, 0.0) or None


def _has_celestial_wcs(header: fits.Header) -> bool:
    return str(card(header, "CTYPE1")).startswith("RA--")


def _header_focal_px(header: fits.Header) -> float | None:
    """XPIXSZ includes the binning, by the convention of the programs that write it; PIXSIZE1 does not."""
    binning = _positive(card(header, "XBINNING", "CCDXBIN")) or 1.0
    unbinned_um = _positive(card(header, "PIXSIZE1", "PIXSIZE")) or 0.0
    pixel_um = _positive(card(header, "XPIXSZ")) or unbinned_um * binning
    if pixel_um and (focal_mm := _positive(card(header, "FOCALLEN"))):
        return 1000 * focal_mm / pixel_um
    pixel_deg = (_positive(card(header, *_SCALE_CARDS)) or 0.0) / 3600
    if _has_celestial_wcs(header):
        steps_deg = card(header, "CD1_1", "CDELT1"), card(header, "CD2_1")
        pixel_deg = pixel_deg or math.hypot(*(_number(step) or 0.0 for step in steps_deg))
    return math.degrees(1 / pixel_deg) if pixel_deg else None


def _pixel_aspect(header: fits.Header) -> float | None:
    for keys in ("XPIXSZ", "YPIXSZ"), ("XBINNING", "YBINNING"):
        width, height = (_positive(card(header, key)) for key in keys)
        if width and height and 0.1 <= height / width <= 10:
            return height / width
    return None


def _header_pointing(header: fits.Header) -> tuple[float, float] | None:
    choices = (("CRVAL1", "CRVAL2"), *_POINTING_CARDS) if _has_celestial_wcs(header) else _POINTING_CARDS
    for ra_key, dec_key in choices:
        if pointing := parse_pointing(str(card(header, ra_key)), str(card(header, dec_key))):
            return pointing
    return None


def parse_pointing(ra: str, dec: str) -> tuple[float, float] | None:
    """Radians from degrees, or from hours and degrees in sexagesimal; None if they name no direction."""
    try:
        angles = _radians(ra, "hourangle"), _radians(dec, "deg")
    except (ValueError, Warning):
        return None
    return angles if math.isfinite(angles[0]) and abs(angles[1]) <= math.pi / 2 else None


def _radians(text: str, sexagesimal_unit: str) -> float:
    with suppress(ValueError):
        return math.radians(float(text))
    with warnings.catch_warnings(action="ignore"):  # astropy warns of "60" seconds, and then rounds up
        return float(Angle(text, sexagesimal_unit).rad)


def _exif_focal_px(exif: dict[int, Any], shape: tuple[int, ...]) -> float | None:
    """The 35 mm equivalent comes first, since it still holds after the picture is scaled down."""
    tag = ExifTags.Base
    if equivalent_mm := _positive(exif.get(tag.FocalLengthIn35mmFilm)):
        return equivalent_mm * math.hypot(*shape) / _FULL_FRAME_DIAGONAL_MM
    focal_mm, per_unit = _positive(exif.get(tag.FocalLength)), _positive(exif.get(tag.FocalPlaneXResolution))
    unit_mm = _MM_PER_EXIF_UNIT.get(exif.get(tag.FocalPlaneResolutionUnit, 2))
    return focal_mm * per_unit / unit_mm if focal_mm and per_unit and unit_mm else None
