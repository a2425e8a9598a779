"""An image made ready for detection: in electrons, without its background, its bad pixels marked."""

import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ccns_imaging.arrays import Bools, Floats
from ccns_imaging.centroid.kernels import SATURATED_VARIANCE, Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.background import Background
from ccns_imaging.jit import fast_kernel
from ccns_imaging.optics.gaussian import pixel_fractions

_HOT_SIGMAS, _DEAD_SIGMAS = 4.0, 7.0
_SHARPER_THAN_PSF = 0.4


@dataclass(frozen=True, eq=False)
class Frame:
    """Pixels as the compiled fit takes them.

    Attributes
    ----------
    signal : electrons above the background; at a blank or hot pixel, a guess from its neighbours.
    variance : of the background, in electrons²; infinite if blank and negative if saturated.
    sky_variance : the same without those marks.
    noise : the typical RMS of the background, in electrons.
    """

    signal: Plane
    variance: Plane
    sky_variance: Plane
    noise: float


def prepare_frame(
    pixels: NDArray[Any],
    background: Background,
    gain: float,
    saturation: float,
    mask: Bools | None,
    sharpest: float,
) -> Frame:
    """Subtract and scale. A pixel too sharp for a PSF whose sigma is `sharpest` is hot, and left out."""
    counts = pixels.astype(np.float32, order="C")
    if mask is not None:
        counts[mask] = np.nan
    signal, sky_variance = background.level_map(), background.variance_map(gain)
    variance = np.empty_like(signal)
    _subtract(counts.ravel(), signal.ravel(), sky_variance.ravel(), variance.ravel(), gain, float(saturation))
    side, middle, _ = _fractions(sharpest, 1)
    _mend_outliers(signal, variance, sky_variance, 2 * side / middle)
    return Frame(signal, variance, sky_variance, gain * background.noise)


def matched_taps(psf: PsfModel) -> Plane:
    """One axis of the filter that best finds a faint source, scaled to keep white noise as it is."""
    sigma = psf.gaussian_sigma
    taps = _fractions(sigma, math.ceil(2.5 * sigma))
    return (taps / np.linalg.norm(taps)).astype(np.float32)


def filtered(image: Plane, taps: Plane) -> Plane:
    """The image filtered by `taps` along both axes, with zeros beyond its edge."""
    return np.asarray(cv2.sepFilter2D(image, -1, taps, taps, borderType=cv2.BORDER_CONSTANT), np.float32)


def _fractions(sigma: float, half: int) -> Floats:
    fractions = np.empty(2 * half + 1)
    pixel_fractions(fractions, float(half), float(sigma))
    return fractions


@fast_kernel
def _subtract(
    counts: Plane, level: Plane, sky: Plane, variance: Plane, gain: float, saturation: float
) -> None:
    """Turn `level` into the signal, and fill `variance`."""
    for p in range(len(counts)):
        blank = not abs(counts[p]) < 1e30
        level[p] = np.float32(0.0) if blank else (counts[p] - level[p]) * np.float32(gain)
        noise = np.float32(SATURATED_VARIANCE) if counts[p] >= np.float32(saturation) else sky[p]
        variance[p] = np.float32(math.inf) if blank else noise


@fast_kernel
def _mend_outliers(signal: Plane, variance: Plane, sky: Plane, spill: float) -> None:
    """Blank the hot and the dead pixels.

    Along either axis, the two neighbours of any pixel of a star hold at least `spill` times its light.
    A hot pixel, or the track of a cosmic ray, falls short of that by far, and by more than the noise.
    """
    height, width = signal.shape
    for y in range(height):
        for x in range(width):
            value = signal[uint64(y), uint64(x)]
            if value * value < np.float32(_HOT_SIGMAS**2) * sky[uint64(y), uint64(x)]:
                continue
            pair = math.inf
            if 0 < x < width - 1 and max(variance[y, x - 1], variance[y, x + 1]) < math.inf:
                pair = signal[y, x - 1] + signal[y, x + 1]
            if 0 < y < height - 1 and max(variance[y - 1, x], variance[y + 1, x]) < math.inf:
                pair = min(pair, signal[y - 1, x] + signal[y + 1, x])
            expected = spill * value
            if value < 0.0:
                if value * value > _DEAD_SIGMAS**2 * sky[y, x]:
                    signal[y, x], variance[y, x] = 0.0, math.inf
            elif pair < _SHARPER_THAN_PSF * expected:
                noise = (2.0 + spill**2) * sky[y, x] + (1.0 + spill) * expected
                if (expected - pair) ** 2 > _HOT_SIGMAS**2 * noise:
                    signal[y, x], variance[y, x] = 0.5 * pair, -math.inf
    # Hot pixels were marked apart until now, so that the next one along a track is still tested.
    flat = variance.ravel()
    for p in range(len(flat)):
        flat[p] = np.float32(math.inf) if flat[p] == np.float32(-math.inf) else flat[p]
