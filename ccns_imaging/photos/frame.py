"""An image made ready for detection: in electrons, without its background, its bad pixels marked."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cv2
import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.kernels import SATURATED_VARIANCE
from ccns_imaging.photos.background import Background
from ccns_imaging.photos.matched import MatchedFilter, gaussian_taps
from ccns_imaging.photos.planes import blanked, quantiles, true_places
from ccns_imaging.photos.rows import Rows, fill_row

_HOT_SIGMAS, _DEAD_SIGMAS = 4.0, 7.0
_SHARPER_THAN_PSF, _LEAST_SPILL = 0.4, 1e-9
_CLEAR_EXCESS = 1.1
_EXCESS_SAMPLE, _LEAST_EXCESS_SAMPLE = 50_000, 2000  # Pixels.
_SIGMAS_BELOW = (0.1587, 0.02275, 0.00135)  # The quantiles at one, two and three.
_NOWHERE, _NO_LIGHT = np.zeros((0, 0), bool), np.zeros((0, 0), np.float32)


class NoiseExcess(NamedTuple):
    """Factors on the noise's sigma: for its usual size, and for its rare peaks."""

    usual: float
    peaks: float


@dataclass(frozen=True, eq=False)
class Frame:
    """Pixels as the compiled fit takes them.

    Attributes
    ----------
    signal : electrons above the background; at a blank or hot pixel, a guess from its neighbours.
    variance : of the background, in electrons²; infinite if blank and negative if saturated.
    sky_variance : the same without those marks.
    is_bright : the pixels that are bright enough to be hot.
    noise : the typical RMS of the background, in electrons.
    near_step : where the background steps, if anywhere.
    """

    signal: Plane
    variance: Plane
    sky_variance: Plane
    is_bright: Bools
    noise: float
    near_step: Bools | None = None
    _responses: dict[MatchedFilter, Plane] = field(default_factory=dict, repr=False)

    def response(self, matched: MatchedFilter) -> Plane:
        """The signal under a filter. It is kept, for all frames that differ only in their variance."""
        if matched not in self._responses:
            self._responses[matched] = matched.apply(self.signal)
        return self._responses[matched]

    def with_roughness(self, light: Plane, roughness: float) -> "Frame":
        """The frame with more variance where a model of the light may be wrong by this part of itself."""
        if not roughness:
            return self
        variance = np.empty_like(light)
        _add_misfit(variance.ravel(), self.variance.ravel(), light.ravel(), np.float32(roughness))
        return replace(self, variance=variance)

    def with_least_variance(self, least: Plane) -> "Frame":
        """The frame with its sky's variance raised to a map, in electrons²."""
        least = least.astype(np.float32)
        variance = np.where(self.variance > 0, np.maximum(self.variance, least), self.variance)
        return replace(self, variance=variance, sky_variance=np.maximum(self.sky_variance, least))

    def drop_hot_pixels(self, sharpest: float) -> None:
        """Blank, in place, each pixel that is too sharp for a PSF whose sigma is `sharpest`."""
        side, middle, _ = gaussian_taps(max(sharpest, 0.01), 1)
        if (spill := 2 * side / middle) > _LEAST_SPILL:
            _drop_hot(self.signal, self.variance, self.sky_variance, true_places(self.is_bright), spill)
            self._responses.clear()

    def without_lone_pixels(self) -> "Frame":
        """The frame with each pixel blank that far outshines all eight around it, as none of a trail does."""
        around = cv2.dilate(self.signal, np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8))
        is_hot = self.signal - 2 * np.maximum(around, 0) > _HOT_SIGMAS * np.sqrt(self.sky_variance)
        variance = np.where(is_hot, np.float32(np.inf), self.variance)
        return replace(self, signal=self.signal * ~is_hot, variance=variance, _responses={})

    def noise_excess(self, response: Plane, variance: Plane, light: Plane | None = None) -> NoiseExcess:
        """How much more noise a filtered image holds than white, Gaussian noise of this variance would give.

        Resampling and compression correlate the noise, and compression gives it heavy tails. Both are
        judged from the negative side, which stars do not reach, and away from any fitted `light`.
        """
        step = max(2, round(math.sqrt(response.size / _EXCESS_SAMPLE)))
        sample = np.empty(math.prod(-(-side // step) for side in response.shape), np.float32)
        avoided = _NOWHERE if self.near_step is None else self.near_step
        planes = response, variance, self.variance, avoided, _NO_LIGHT if light is None else light
        sample = sample[: _sample_scores(sample, *planes, self.noise / 2, step)]
        if sample.size < _LEAST_EXCESS_SAMPLE:
            return NoiseExcess(1.0, 1.0)
        one, two, three = quantiles(sample, _SIGMAS_BELOW).tolist()
        factors = one - two, max(one - two, (one - three) / 2)
        return NoiseExcess(*(factor if factor > _CLEAR_EXCESS else 1.0 for factor in factors))


def prepare_frame(
    pixels: NDArray[Any], background: Background, gain: float, saturation: float, mask: Bools | None
) -> Frame:
    """Subtract and scale, and leave out the dead pixels."""
    counts = np.require(pixels, np.float32, ["C", "W"])
    counts = counts if mask is None else blanked(counts, np.asarray(mask))
    signal, variance, sky_variance = (np.empty_like(counts) for _ in range(3))
    is_bright, maps = np.empty(counts.shape, bool), (background.level_rows(), background.variance_rows(gain))
    _subtract(signal, variance, sky_variance, is_bright, counts, *maps, float(gain), float(saturation))
    near_step = None if background.structure is None else background.structure.near_step
    return Frame(signal, variance, sky_variance, is_bright, gain * background.noise, near_step)


def nearest_pixels(xy: Floats, shape: tuple[int, ...]) -> Ints:
    """The (x, y) of the image's pixel nearest to each position."""
    return np.clip(np.rint(xy).astype(np.int64), 0, np.array(shape[::-1]) - 1)


def cut_stamps(image: NDArray[Any], centres: Ints, half: Ints, fill: float) -> NDArray[Any]:
    """Stamps that reach `half` (x, y) from pixels (n, 2) of an image, holding `fill` beyond its edge."""
    x, y = (centres[:, axis, None] + np.arange(-half[axis], half[axis] + 1) for axis in (0, 1))
    columns, rows = np.clip(x, 0, image.shape[1] - 1), np.clip(y, 0, image.shape[0] - 1)
    inside = (rows == y)[:, :, None] & (columns == x)[:, None, :]
    return np.where(inside, image[rows[:, :, None], columns[:, None, :]], image.dtype.type(fill))


@kernel(fast=True)
def _sample_scores(
    sample: Plane,
    response: Plane,
    variance: Plane,
    marks: Plane,
    avoided: Bools,
    light: Plane,
    most_light: float,
    step: int,
) -> int:
    """Gather the response in sigmas on a grid of the usable pixels, and return how many those are."""
    count = 0
    for y in range(0, response.shape[0], step):
        for x in range(0, response.shape[1], step):
            is_usable = marks[y, x] < math.inf and not (avoided.size and avoided[y, x])
            sample[count] = response[y, x] / np.sqrt(variance[y, x])
            count += is_usable and (not light.size or light[y, x] < most_light)
    return count


@kernel(fast=True)
def _add_misfit(total: Plane, variance: Plane, light: Plane, roughness: np.float32) -> None:
    for p in range(len(light)):
        own, misfit = variance[p], roughness * light[p]
        total[p] = own + misfit * misfit if own > 0 else own


@kernel(fast=True)
def _subtract(
    signal: Plane,
    variance: Plane,
    sky: Plane,
    is_bright: Bools,
    counts: Plane,
    level_rows: Rows,
    sky_rows: Rows,
    gain: float,
    saturation: float,
) -> None:
    """Fill the first four, a row at a time."""
    for y in range(len(counts)):
        fill_row(signal[y], level_rows, y)
        fill_row(sky[y], sky_rows, y)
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
