"""First guesses of where sources are: in a stamp, or from the peaks of a filtered image."""

import math

import numpy as np
from scipy import ndimage

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import Plane, new_states
from ccns_imaging.centroid.frame import Frame, cut_stamps, nearest_pixels
from ccns_imaging.centroid.psf import PsfModel

_PLATEAU_REACH = 8
_WITHIN_A_STAMP = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
_WARM_MARGIN = 6.0  # In chi-square.
_WARM_LIMIT = 20.0  # In sigmas of one pixel.
_STEPS = np.array([[-1], [0], [1]])


@kernel(fast=True)
def above(image: Plane, variance: Plane, sigmas: float) -> Bools:
    """Where an image is more than so many sigmas above zero."""
    chosen, square = np.empty(image.shape, np.bool_), np.float32(sigmas**2)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            chosen[y, x] = image[y, x] * abs(image[y, x]) > square * variance[y, x]
    return chosen


@kernel(fast=True)
def _tops(image: Plane, variance: Plane, sigmas: float) -> Bools:
    """The pixels of `above` that no neighbour exceeds."""
    (height, width), square = image.shape, np.float32(sigmas**2)
    chosen, highest = np.empty(image.shape, np.bool_), np.full(width + 2, -np.inf, np.float32)
    for y in range(height):
        up, row, down = image[max(y - 1, 0)], image[y], image[min(y + 1, height - 1)]
        for x in range(width):
            highest[x + 1] = max(up[x], row[x], down[x])
        for x in range(width):
            is_top = row[x] == max(highest[x], highest[x + 1], highest[x + 2])
            chosen[y, x] = is_top & (row[x] * abs(row[x]) > square * variance[y, x])
    return chosen


def find_peaks(response: Plane, variance: Plane, threshold: float) -> Ints:
    """The (x, y) of each local maximum `threshold` sigmas high; of a level top, its first pixel."""
    places, width = np.flatnonzero(_tops(response, variance, float(threshold))), response.shape[1]
    is_first = (response.take(places - [[1], [width]]) != response.take(places)).all(axis=0)
    return np.column_stack(np.divmod(places[is_first], width)[::-1])


def first_guesses(frame: Frame, response: Plane, peaks: Ints, psf: PsfModel) -> Floats:
    """A state of the compiled fit for each distinct peak of the matched filter's `response`."""
    (x, y), (height, width) = peaks.T, response.shape
    top, own, variance = (image[y, x].astype(float) for image in (response, frame.signal, frame.variance))
    columns, rows = (x + _STEPS).clip(0, width - 1), (y + _STEPS).clip(0, height - 1)
    shifts = _vertices(response[y, columns], response[rows, x])
    xy, off_peak = peaks + shifts, np.exp(np.vecdot(shifts, shifts) / (4 * psf.spot**2))
    # Too faint to be marked as hot, yet one pixel explains it better than the PSF does.
    is_kept = ~((top**2 + _WARM_MARGIN * variance < own**2) & (own**2 < _WARM_LIMIT**2 * variance))
    if len(clipped := np.flatnonzero(variance < 0)):
        # All maxima of one clipped top move to its middle, where all but the first are dropped.
        centres = nearest_pixels(xy[clipped], response.shape)
        for _ in range(3):
            stamps = cut_stamps(frame.variance, centres, np.full(2, _PLATEAU_REACH), 0.0)
            labels = ndimage.label(stamps < 0, _WITHIN_A_STAMP)[0]
            is_joined = labels == labels[:, _PLATEAU_REACH, _PLATEAU_REACH, None, None]
            xy[clipped] = centres - _PLATEAU_REACH + _middles(is_joined)
            if np.array_equal(centres, centres := nearest_pixels(xy[clipped], response.shape)):
                break
        is_kept[np.delete(clipped, np.unique(centres @ [1, width], return_index=True)[1])] = False
    return new_states(top * off_peak * math.sqrt(4 * math.pi) * psf.spot, xy, psf.sigma)[is_kept]


def find_starts(stamps: Plane | Floats, variance: Plane | Floats) -> Floats:
    """The (x, y) of each stamp's saturated patch, or else of its peak after smoothing by (1, 2, 1)."""
    values = np.where((variance < np.inf) & np.isfinite(stamps), stamps, 0).astype(float)
    values -= values.mean(axis=(1, 2), keepdims=True)  # A pedestal would push the peak inwards.
    count, height, width = stamps.shape
    down, across = (
        ndimage.convolve1d(np.eye(n + 2, n, -1), [1, 2, 1], 0, mode="constant") for n in (height, width)
    )
    smooth, each = down @ values @ across.T, np.arange(count)  # It has a border of one pixel.
    y, x = np.divmod(smooth[:, 1:-1, 1:-1].reshape(count, height * width).argmax(axis=1), width)
    shifts = _vertices(smooth[each, y + 1, x + 1 + _STEPS], smooth[each, y + 1 + _STEPS, x + 1])
    starts, is_clipped = np.column_stack([x, y]) + shifts, (variance < 0).any(axis=(1, 2))
    starts[is_clipped] = _middles(variance[is_clipped] < 0)
    return starts


def _vertices(across: Floats, down: Floats) -> Floats:
    """How far (n, 2) the tops of parabolas through (3, n) values lie from the middle; at most half a step."""
    before, at, after = np.stack([across, down], axis=-1, dtype=float)
    return np.clip((after - before) / np.maximum(4 * at - 2 * before - 2 * after, 1e-100), -0.5, 0.5)


def _middles(masks: Bools) -> Floats:
    """The mean (x, y) of each stamp's chosen pixels."""
    sums = [masks.sum(axis=axis) @ np.arange(masks.shape[3 - axis]) for axis in (1, 2)]
    return np.column_stack(sums) / masks.sum(axis=(1, 2))[:, None]
