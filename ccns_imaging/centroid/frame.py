"""An image made ready for detection: in electrons, without its background, its bad pixels marked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera.optics.gaussian import pixel_fractions
from ccns_imaging.centroid.background import Background
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.kernels import SATURATED_VARIANCE

_HOT_SIGMAS, _DEAD_SIGMAS = 4.0, 7.0
_SHARPER_THAN_PSF, _LEAST_SPILL = 0.4, 1e-9
_FILTER_SIGMAS = 2.5


@dataclass(frozen=True, eq=False)
class Frame:
    """Pixels as the compiled fit takes them."""

    signal: Plane  # Electrons above the background; at a blank or hot pixel, a guess from its neighbours.
    variance: Plane  # Of the background, in electrons²; infinite if blank and negative if saturated.
    sky_variance: Plane  # The same without those marks.
    noise: float  # The typical RMS of the background, in electrons.

    def less(self, light: Plane, fill: float) -> Plane:
        """The signal without some light, and with `fill` where it is blank or clipped."""
        return _difference(self.signal, light, self.variance, float(fill))

    def with_misfit(self, light: Plane, misfit: float) -> "Frame":
        """The frame with more variance where a model of the light may be wrong by this part of itself."""
        more = np.square(np.float32(misfit) * light)
        more[self.variance < 0] = 0
        return replace(self, variance=np.add(more, self.variance, out=more))


def prepare_frame(
    pixels: NDArray[Any], background: Background, gain: float, saturation: float, sharpest: float
) -> Frame:
    """Subtract and scale. Dead pixels are left out, and those too sharp for a PSF of sigma `sharpest`."""
    counts, noise = np.require(pixels, np.float32, ["C", "W"]), gain * background.noise
    signal, variance, sky = background.level_map(), np.empty_like(counts), background.variance_map(noise**2)
    side, middle, _ = pixel_fractions(3, 1, max(sharpest, 0.01))
    spill = 2 * side / middle
    is_sharp = _subtract(signal, variance, sky, counts, float(gain), float(saturation), spill)
    if spill > _LEAST_SPILL:
        _drop_hot(signal, variance, sky, np.flatnonzero(is_sharp), spill)
    return Frame(signal, variance, sky, noise)


def gaussian_response(image: Plane, sigma: float) -> Plane:
    """The image under the filter that best finds a Gaussian star, scaled to keep white noise as it is."""
    half = math.ceil(_FILTER_SIGMAS * sigma)
    taps = pixel_fractions(2 * half + 1, half, sigma)
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)  # Now symmetric, which halves OpenCV's time.
    return np.asarray(cv2.sepFilter2D(image, -1, taps, taps, borderType=cv2.BORDER_CONSTANT), np.float32)


def nearest_pixels(xy: Floats, shape: tuple[int, ...]) -> Ints:
    """The (x, y) of the image's pixel nearest to each position."""
    return np.clip(np.rint(xy).astype(np.int64), 0, np.array(shape[::-1]) - 1)


def values_at(image: NDArray[Any], xy: Floats) -> NDArray[Any]:
    """The image's pixel nearest to each position."""
    x, y = nearest_pixels(xy, image.shape).T
    return image[y, x]


def cut_stamps(image: NDArray[Any], centres: Ints, half: Ints, fill: float) -> NDArray[Any]:
    """Stamps that reach `half` (x, y) from pixels (n, 2) of an image, holding `fill` beyond its edge."""
    x, y = (centres[:, axis, None] + np.arange(-half[axis], half[axis] + 1) for axis in (0, 1))
    columns, rows = np.clip(x, 0, image.shape[1] - 1), np.clip(y, 0, image.shape[0] - 1)
    inside = (rows == y)[:, :, None] & (columns == x)[:, None, :]
    stamps = image.take(rows[:, :, None] * image.shape[1] + columns[:, None, :])
    return np.where(inside, stamps, image.dtype.type(fill))


@kernel(fast=True)
def _subtract(
    signal: Plane, variance: Plane, sky: Plane, counts: Plane, gain: float, saturation: float, spill: float
) -> Bools:
    """Fill `variance` and `signal`, which comes in as the sky's level. Returns which pixels could be hot."""
    is_sharp, least = np.empty(counts.shape, np.bool_), np.float32(_SHARPER_THAN_PSF * spill)
    for y in range(len(counts)):
        for x in range(counts.shape[1]):
            count, noise = counts[y, x], sky[y, x]
            value = (count - signal[y, x]) * np.float32(gain)
            is_dead = value * abs(value) < -np.float32(_DEAD_SIGMAS**2) * noise
            blank = is_dead | (not abs(count) < np.float32(1e30))
            value = np.float32(0.0) if blank else value
            signal[y, x], is_sharp[y, x] = value, value * abs(value) >= np.float32(_HOT_SIGMAS**2) * noise
            noise = np.float32(SATURATED_VARIANCE) if count >= np.float32(saturation) else noise
            variance[y, x] = np.float32(math.inf) if blank else noise
        for x in range(counts.shape[1] - 2 if y > 1 else 0):  # The row above now has all its neighbours.
            pair = min(signal[y - 1, x] + signal[y - 1, x + 2], signal[y - 2, x + 1] + signal[y, x + 1])
            is_sharp[y - 1, x + 1] &= pair < least * signal[y - 1, x + 1]
    return is_sharp


@kernel(fast=True)
def _difference(signal: Plane, light: Plane, variance: Plane, fill: float) -> Plane:
    left = np.empty_like(signal)
    for y in range(len(left)):
        for x in range(left.shape[1]):
            own, is_usable = signal[y, x] - light[y, x], (variance[y, x] >= 0) & (variance[y, x] < np.inf)
            left[y, x] = own if is_usable else np.float32(fill)
    return left


def _drop_hot(signal: Plane, variance: Plane, sky: Plane, bright: Ints, spill: float) -> None:
    """Along either axis, the two neighbours of any pixel of a star hold at least `spill` times its light.

    A hot pixel, or the track of a cosmic ray, falls short of that by far, and by more than the noise.
    """
    width = signal.shape[1]
    beside = bright + np.array([[-1, 1], [-width, width]])[..., None]  # (axis, side, pixel)
    pairs, expected = signal.take(beside, mode="clip").sum(axis=1), spill * signal.take(bright)
    is_known = (pairs < _SHARPER_THAN_PSF * expected) & (variance.take(beside, mode="clip") < np.inf).all(1)
    is_known &= [(bright + 1) % width > 1, (bright >= width) & (bright < signal.size - width)]
    pair = np.where(is_known, pairs, np.inf).min(axis=0)
    noise = np.sqrt((2 + spill**2) * sky.take(bright) + (1 + spill) * expected)
    is_hot = expected - pair > _HOT_SIGMAS * noise
    signal.put(bright[is_hot], pair[is_hot] / 2)
    variance.put(bright[is_hot], np.inf)
