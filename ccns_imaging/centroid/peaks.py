"""From a filtered image to first guesses of the sources."""

import math

import numpy as np
from numba import uint64

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import FLUX, WIDTH, Plane, X, Y
from ccns_imaging.centroid.frame import Frame
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.centroid.starts import vertex

_PLATEAU_REACH = 8
_WARM_MARGIN = 6.0  # In chi-square.
_WARM_LIMIT = 20.0  # In sigmas of one pixel.


@kernel(fast=True)
def above(image: Plane, variance: Plane, sigmas: float) -> Bools:
    """Where an image is more than so many sigmas above zero."""
    chosen, square = np.empty(image.shape, np.bool_), np.float32(sigmas**2)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            chosen[y, x] = image[y, x] * abs(image[y, x]) > square * variance[y, x]
    return chosen


def compiled_peaks(response: Plane, variance: Plane, threshold: float) -> Ints:
    """The (x, y) of each local maximum `threshold` sigmas high; of a level top, its first pixel."""
    places = np.flatnonzero(above(response, variance, float(threshold)))
    peaks = np.empty((len(places), 2), np.int64)
    return peaks[: _keep_maxima(peaks, response, places)]


@kernel(fast=True)
def _keep_maxima(peaks: Ints, response: Plane, places: Ints) -> int:
    height, width = response.shape
    count = y = 0
    for place in places:
        while place >= (y + 1) * width:
            y += 1
        x = place - y * width
        up, row, down = uint64(max(y - 1, 0)), uint64(y), uint64(min(y + 1, height - 1))
        left, column, right = uint64(max(x - 1, 0)), uint64(x), uint64(min(x + 1, width - 1))
        earlier = max(response[up, left], response[up, column], response[up, right]) if y else -math.inf
        earlier = max(earlier, response[row, left]) if x else earlier
        later = max(response[row, right], response[down, left], response[down, column], response[down, right])
        peaks[count, 0], peaks[count, 1] = x, y
        count += (response[row, column] > earlier) & (response[row, column] >= later)
    return count


def first_guesses(frame: Frame, response: Plane, peaks: Ints, psf: PsfModel) -> Floats:
    """A state of the compiled fit for each distinct peak of the matched filter's `response`."""
    state, taken = np.zeros((len(peaks), 5)), np.zeros(np.add(response.shape, 2), bool)
    state[:, WIDTH] = psf.sigma
    spot_variance = psf.gaussian_sigma**2 + PIXEL_VARIANCE
    return state[: _refine_peaks(state, taken, response, frame.signal, frame.variance, peaks, spot_variance)]


@kernel(fast=True)
def _refine_peaks(
    state: Floats,
    taken: Bools,
    response: Plane,
    signal: Plane,
    variance: Plane,
    peaks: Ints,
    spot_variance: float,
) -> int:
    height, width = response.shape
    count = 0
    for n in range(len(peaks)):
        i, j = peaks[n, 0], peaks[n, 1]
        x, y, top = float(i), float(j), response[j, i]
        if variance[j, i] < 0.0:
            # All maxima of one clipped top move to its middle, where all but the first are dropped.
            for _ in range(3):
                clipped = sum_x = sum_y = 0.0
                for row in range(max(j - _PLATEAU_REACH, 0), min(j + _PLATEAU_REACH + 1, height)):
                    for column in range(max(i - _PLATEAU_REACH, 0), min(i + _PLATEAU_REACH + 1, width)):
                        if variance[row, column] < 0.0 and _joined(variance, i, j, column, row):
                            clipped, sum_x, sum_y = clipped + 1.0, sum_x + column, sum_y + row
                if clipped:
                    x, y = sum_x / clipped, sum_y / clipped
                    i, j = int(x + 0.5), int(y + 0.5)
        elif top**2 + _WARM_MARGIN * variance[j, i] < signal[j, i] ** 2 < _WARM_LIMIT**2 * variance[j, i]:
            continue  # Too faint to be marked as hot, yet one pixel explains it better than the PSF does.
        else:
            x += vertex(response[j, i - 1], top, response[j, i + 1]) if 0 < i < width - 1 else 0.0
            y += vertex(response[j - 1, i], top, response[j + 1, i]) if 0 < j < height - 1 else 0.0
        if taken[j + 1, i + 1]:
            continue
        for row in range(j, j + 3):
            for column in range(i, i + 3):
                taken[row, column] = True
        off_peak = math.exp(((x - i) ** 2 + (y - j) ** 2) / (4.0 * spot_variance))
        state[count, FLUX] = top * off_peak * math.sqrt(4.0 * math.pi * spot_variance)
        state[count, X], state[count, Y] = x, y
        count += 1
    return count


@helper(fast=True)
def _joined(variance: Plane, x: int, y: int, other_x: int, other_y: int) -> bool:
    """Whether the straight path between two pixels is clipped all the way."""
    steps = max(abs(other_x - x), abs(other_y - y))
    for step in range(1, steps):
        part = step / steps
        if variance[int(y + part * (other_y - y) + 0.5), int(x + part * (other_x - x) + 0.5)] >= 0.0:
            return False
    return True
