"""An image made ready for detection: in electrons, without its background, its bad pixels marked."""

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.camera.optics.gaussian import pixel_fractions
from ccns_imaging.centroid.background import Background, fill_row
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.kernels import SATURATED_VARIANCE

_HOT_SIGMAS, _DEAD_SIGMAS = 4.0, 7.0
_SHARPER_THAN_PSF, _LEAST_SPILL = 0.4, 1e-9
_FILTER_SIGMAS = 2.5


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
    planes = signal, variance, sky = np.empty_like(counts), np.empty_like(counts), np.empty_like(counts)
    is_bright, maps = np.empty(counts.shape, bool), (background.level, background.variance * noise**2)
    _subtract(*planes, is_bright, counts, *maps, float(gain), float(saturation))
    side, middle, _ = pixel_fractions(3, 1, max(sharpest, 0.01))
    if (spill := 2 * side / middle) > _LEAST_SPILL:
        _drop_hot(*planes, np.flatnonzero(is_bright), spill)
    return Frame(signal, variance, sky, noise)


def gaussian_response(image: Plane, sigma: float) -> Plane:
    """The image under the filter that best finds a Gaussian star, scaled to keep white noise as it is."""
    half = math.ceil(_FILTER_SIGMAS * sigma)
    taps = pixel_fractions(2 * half + 1, half, sigma)
    taps = taps / np.linalg.norm(taps)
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
    return np.where(inside, image[rows[:, :, None], columns[:, None, :]], image.dtype.type(fill))


@kernel(fast=True)
def _subtract(
    signal: Plane,
    variance: Plane,
    sky: Plane,
    is_bright: Bools,
    counts: Plane,
    level_rows: Plane,
    sky_rows: Plane,
    gain: float,
    saturation: float,
) -> None:
    """Fill the first four, a row at a time."""
    for y in range(len(counts)):
        fill_row(signal[y], level_rows, y, len(counts), True)
        fill_row(sky[y], sky_rows, y, len(counts), False)
        for x in range(counts.shape[1]):
            count, noise = counts[y, x], sky[y, x]
            value = (count - signal[y, x]) * np.float32(gain)
            is_dead = value * abs(value) < -np.float32(_DEAD_SIGMAS**2) * noise
            blank = is_dead | (not abs(count) < np.float32(1e30))
            value = np.float32(0.0) if blank else value
            signal[y, x], is_bright[y, x] = value, value * abs(value) >= np.float32(_HOT_SIGMAS**2) * noise
            noise = np.float32(SATURATED_VARIANCE) if count >= np.float32(saturation) else noise
            variance[y, x] = np.float32(math.inf) if blank else noise


@kernel(fast=True)
def _drop_hot(signal: Plane, variance: Plane, sky: Plane, bright: Ints, spill: float) -> None:
    """Along either axis, the two neighbours of any pixel of a star hold at least `spill` times its light.

    A hot pixel, or the track of a cosmic ray, falls short of that by far, and by more than the noise.
    """
    (height, width), one = signal.shape, uint64(1)
    row = hot = 0
    for place in bright:
        while place >= (row + 1) * width:
            row += 1
        y, x = uint64(row), uint64(place - row * width)
        expected, pair = spill * signal[y, x], math.inf
        if 0 < x < width - 1 and 0 < y < height - 1:  # Most belong to stars, as the signal alone shows.
            least = min(signal[y, x - one] + signal[y, x + one], signal[y - one, x] + signal[y + one, x])
            if least >= _SHARPER_THAN_PSF * expected:
                continue
        if 0 < x < width - 1 and max(variance[y, x - one], variance[y, x + one]) < math.inf:
            pair = signal[y, x - one] + signal[y, x + one]
        if 0 < y < height - 1 and max(variance[y - one, x], variance[y + one, x]) < math.inf:
            pair = min(pair, signal[y - one, x] + signal[y + one, x])
        if pair < _SHARPER_THAN_PSF * expected:
            noise = (2.0 + spill**2) * sky[y, x] + (1.0 + spill) * expected
            if (expected - pair) ** 2 > _HOT_SIGMAS**2 * noise:
                signal[y, x], bright[hot], hot = 0.5 * pair, place, hot + 1
    # Hot pixels are marked only now, so that the next one along a track is still tested.
    for place in bright[:hot]:
        variance[place // width, place % width] = math.inf
