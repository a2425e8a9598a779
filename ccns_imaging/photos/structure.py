"""Backgrounds that a coarse mesh cannot follow: overscan strips, field stops, horizons, limbs and cloud.

A median filter keeps a step where it is, and takes no notice of a star that fills less than half of it.
"""

import math
from dataclasses import replace

import cv2
import numpy as np
from numba import uint64

from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.photos.background import Background, Structure, filled_in, measure_background
from ccns_imaging.photos.patches import Patches
from ccns_imaging.photos.planes import above, blanked, filtered, quantiles
from ccns_imaging.photos.rows import Rows, fill_row

_BLOCK = 4  # Pixels. The search for structure works on the means of blocks.
_DEPARTURE_SIGMAS, _STRONG_SIGMAS = 0.4, 0.8  # Of the sky from the mesh, in a pixel's noise.
_LEAST_SPAN = 10  # Blocks. What is smaller is a star's halo.
_MARGIN = 6  # Blocks.
_LEVELS = 256  # OpenCV's quick median takes bytes.
_NOISE_BINS = 24
_MAD_TO_SIGMA = 1.4826
_STEP_SIGMAS, _DARK_SIGMAS = 1.0, 2.0
_LIT_SIGMAS = 2.5
_LEAST_LIT_AREA, _LONGEST_SOURCE = 12, 250  # Pixels.


def between_sources(counts: Plane, background: Background) -> Plane:
    """The image with NaN on every patch of light that could be stars.

    Trails and rings cover so much of an image, and so faintly, that clipping single pixels leaves them.
    """
    smooth = filtered(_above_level(counts, background), np.full(3, 1 / 3, np.float32))
    patches = Patches.at(above(smooth, background.variance_map(1.0), _LIT_SIGMAS / 3), counts.shape)
    is_source = (patches.area >= _LEAST_LIT_AREA) & (np.maximum(*patches.boxes[:, 2:].T) < _LONGEST_SOURCE)
    covered = np.zeros(counts.shape, np.uint8)
    covered.put(patches.places[is_source[patches.owners]], 1)
    return blanked(counts, cv2.dilate(covered, np.ones((5, 5), np.uint8)).view(bool))


def with_structure(
    background: Background, counts: Plane, sky: Plane, window: int, least_noise: float
) -> Background:
    """The background, with a level for each pixel wherever its mesh is wrong.

    Parameters
    ----------
    counts : the image, with NaN at blank pixels.
    sky : the same, or with NaN on the sources too. It decides whether the mesh is wrong.
    window : the odd side, in pixels, of a square of which a star fills well under half.
    """
    if min(counts.shape) < _BLOCK * _LEAST_SPAN:
        return background
    noise = max(min(background.noise, _noise_of_differences(sky)), least_noise)
    strong = _departure(sky, background, noise) > _STRONG_SIGMAS
    if not (Patches.of(strong).boxes[:, 2:] >= _LEAST_SPAN).any():
        return background

    coarse = background.level_map()
    departs = (_departure(counts, background, noise) > _DEPARTURE_SIGMAS).view(np.uint8)
    widened = cv2.dilate(departs, np.ones((2 * _MARGIN + 1,) * 2, np.uint8))
    area = cv2.resize(widened, counts.shape[::-1], interpolation=cv2.INTER_NEAREST) > 0
    fine = _fine_level(filled_in(counts, ~np.isfinite(counts)), window, noise)
    level = coarse + cv2.blur(area.astype(np.float32), (window, window)) * (fine - coarse)
    residuals = counts - level
    mesh = measure_background(residuals, least_noise, box=32)
    variance = np.maximum(mesh.variance_map(1.0), _variance_by_level(residuals, level))
    # The median also misses what is dark and narrow, such as a branch. No star is, so the level follows it.
    local = cv2.medianBlur(np.nan_to_num(residuals), 3)
    is_dark = cv2.blur(local, (3, 3)) < -_DARK_SIGMAS * np.sqrt(variance)
    level += np.minimum(local, 0) * (
        (cv2.dilate(is_dark.view(np.uint8), np.ones((3, 3), np.uint8)) > 0) & area
    )
    # Within half a window of a step the median leans towards the other side, by up to the noise. On the
    # step itself a pixel may belong to either side.
    lean = (level - cv2.GaussianBlur(level, (0, 0), window / 5)) ** 2
    jump = cv2.dilate((level - cv2.GaussianBlur(level, (0, 0), 1.0)) ** 2, np.ones((3, 3), np.uint8))
    is_step = (jump > _STEP_SIGMAS**2 * variance) & area
    near_step = cv2.dilate(is_step.view(np.uint8), np.ones((window, window), np.uint8)) > 0
    variance += area * (np.minimum(lean, variance) + 2 * jump)
    structure = Structure(level - coarse, variance, area | near_step, near_step)
    return replace(background, noise_mesh=mesh.noise_mesh, structure=structure)


def _noise_of_differences(counts: Plane) -> float:
    """From pixels four apart, which share their background but not their noise."""
    differences = np.abs(counts[::7, 4::5] - counts[::7, :-4:5])
    differences = differences[np.isfinite(differences)]
    return _MAD_TO_SIGMA * float(quantiles(differences, 0.5)) / np.sqrt(2) if differences.size else np.inf


def _departure(counts: Plane, background: Background, noise: float) -> Plane:
    """For each block, how far the median of those around it is from the background, in a pixel's sigmas."""
    sums = np.empty([side // _BLOCK for side in counts.shape], np.float32)
    _sum_blocks(sums, np.empty((_BLOCK, counts.shape[1]), np.float32), counts, background.level_rows())
    return np.asarray(np.abs(cv2.medianBlur(sums, 5)) / np.float32(_BLOCK**2 * noise), np.float32)


def _above_level(counts: Plane, background: Background) -> Plane:
    """The counts less the background, and 0 at blank pixels."""
    residuals = np.empty_like(counts)
    _subtract_level(residuals, counts, background.level_rows())
    return residuals


@kernel(fast=True)
def _subtract_level(residuals: Plane, counts: Plane, level: Rows) -> None:
    for y in range(len(counts)):
        _subtract_row(residuals[y], counts, level, y)


@kernel(fast=True)
def _sum_blocks(sums: Plane, rows: Plane, counts: Plane, level: Rows) -> None:
    """Sum `_above_level` over whole blocks. `rows` is room for one row of them."""
    for j in range(len(sums)):
        for k in range(_BLOCK):
            _subtract_row(rows[k], counts, level, _BLOCK * j + k)
        for i in range(sums.shape[1]):
            total = np.float32(0.0)
            for k in range(_BLOCK):
                for x in range(_BLOCK):
                    total += rows[k, uint64(_BLOCK * i + x)]
            sums[j, i] = total


@helper(fast=True)
def _subtract_row(row: Plane, counts: Plane, level: Rows, y: int) -> None:
    fill_row(row, level, y)
    for x in range(len(row)):
        value = counts[uint64(y), x] - row[x]
        row[x] = np.float32(0.0) if math.isnan(value) else value


def _fine_level(counts: Plane, window: int, noise: float) -> Plane:
    """The median in a window, and then that of what it leaves, which mends its rounding and its bends."""
    sample = np.sort(counts[::3, ::3], axis=None)
    ranks = np.linspace(0, 0.998 * (len(sample) - 1), _LEVELS // 2).astype(int)
    # Half of the levels go where the pixels are, and half evenly, so that no gap is wide.
    edges = np.unique([*sample[ranks], *np.linspace(sample[0], sample[ranks[-1]], _LEVELS // 2 - 1)])
    codes = np.searchsorted(edges.astype(np.float32), counts).astype(np.uint8)
    members = np.maximum(np.bincount(codes.ravel()), 1)
    means = np.bincount(codes.ravel(), np.minimum(counts, edges[-1]).ravel()) / members
    level = means.astype(np.float32)[np.asarray(cv2.medianBlur(codes, window), np.uint8)]
    smooth = cv2.GaussianBlur(level, (0, 0), 1.5)
    level = np.where(np.abs(smooth - level) < noise / 2 + np.diff(edges).max(initial=0) / 2, smooth, level)

    unit = np.float32(noise / 8)
    codes = np.clip(np.rint((counts - level) / unit) + _LEVELS // 2, 0, _LEVELS - 1).astype(np.uint8)
    rest = cv2.medianBlur(codes, (2 * window // 3) | 1).astype(np.float32) - _LEVELS // 2
    return level + unit * cv2.GaussianBlur(rest, (0, 0), 1.0)


def _variance_by_level(residuals: Plane, level: Plane) -> Plane:
    """The noise steps where the level does, so it is measured among pixels of a like level."""
    known = np.isfinite(residuals[::3, ::3])
    levels, sizes = level[::3, ::3][known], np.abs(residuals[::3, ::3][known])
    groups = np.array_split(np.argsort(levels), np.clip(len(levels) // 1000, 1, _NOISE_BINS))
    if not len(levels):
        return np.zeros_like(level)
    middles = [np.median(levels[group]) for group in groups]
    variances = [(_MAD_TO_SIGMA * np.median(sizes[group])) ** 2 for group in groups]
    return np.interp(level, middles, variances).astype(np.float32)
