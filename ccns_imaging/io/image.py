"""One plane of an image, and what the readers of every format share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ccns_core.memory import require_memory
from ccns_imaging.errors import ImagingError

MAX_PIXELS = 2**28
_WORKING_COPIES = 3  # as stored, decoded, and in native byte order or in grey


@dataclass(frozen=True, eq=False)
class Image:
    """One grey plane, with its rows in the file's order.

    Attributes
    ----------
    pixels : ndarray, (height, width)
        In the file's own type. Scaled integers and colour become floats, and blanks NaN.
    header : astropy.io.fits.Header
        With the cards that an extension inherits from the primary header.
        Other formats have only `DATE-OBS`, in UTC, and only if the file tells that time.
    saturation : float or None
        Full scale in counts, if the header or the pixel type tells it.
    gain : float or None
        Electrons per stored count, if the header states it without ambiguity.
    notes : tuple of str
        Choices that were made for the user, such as the first of several planes.
    """

    pixels: NDArray[Any]
    header: fits.Header = field(default_factory=fits.Header)
    saturation: float | None = None
    gain: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Planes:
    """An open file: how many planes it claims, and how to decode them, in rising order.

    A video's count may be only its duration times its rate. Its `decode` gives None where it really ends.
    """

    count: int
    decode: Callable[[int], Image | None]
    is_count_exact: bool = True


def check_plane_size(height: int, width: int, bytes_per_pixel: int = 2) -> None:
    """Refuse a plane that is empty, too large or more than memory holds, before it is decoded."""
    if not (min(height, width) > 0 and height * width <= MAX_PIXELS):
        raise ImagingError(f"size: {width} x {height} pixels; the limits are 1 and {MAX_PIXELS:,} pixels")
    needed = _WORKING_COPIES * bytes_per_pixel * height * width
    require_memory(needed, f"size: reading {width} x {height} pixels", "crop or bin the image")


def grey_image(pixels: NDArray[Any], notes: tuple[str, ...] = (), full_scale: float | None = None) -> Image:
    """The mean of the colours, without alpha. A pixel clipped in any colour counts as clipped."""
    if pixels.dtype.kind not in "iuf":
        raise ImagingError(f"pixels of type {pixels.dtype} are not brightnesses")
    if pixels.ndim not in (2, 3):
        raise ImagingError("damaged: its pixels do not fill a picture")
    if not full_scale and pixels.dtype.kind in "iu":
        full_scale = float(np.iinfo(pixels.dtype).max)
    if pixels.ndim == 3:
        colours = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
        pixels = colours.mean(axis=2, dtype=np.float32)
        if full_scale is not None:
            pixels[colours.max(axis=2) >= full_scale] = full_scale
    return Image(np.ascontiguousarray(pixels), saturation=full_scale, notes=notes)
