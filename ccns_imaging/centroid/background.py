"""The level and the noise of the empty sky, as smooth maps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.result import Centroids

_CLIP = 3.0
_CLIPPED_STD = 0.985  # Of a unit normal, clipped at three of its own sigmas.
_QUICK_BOX, _QUICK_STEP = 64, 3
_START_STRIDE, _FEWEST_TO_START = 7, 130  # The pixels of a box whose quantiles start the clipping.


@dataclass(frozen=True, eq=False)
class Background:
    """Maps of an image's sky. A smooth one is held as a few evenly spaced rows; see `fill_row`.

    Attributes
    ----------
    level : (rows, width) counts.
    variance : (rows, width) in units of `noise` squared.
    noise : the typical RMS, in counts.
    height : of the image.
    """

    level: Plane
    variance: Plane
    noise: float
    height: int

    def level_map(self) -> Plane:
        return stretched(self.level, self.height, True)

    def variance_map(self) -> Plane:
        return stretched(self.variance, self.height, False)

    def level_at(self, xy: Floats) -> Floats:
        """The level at positions (n, 2)."""
        count, width = self.level.shape
        x = np.clip(np.rint(xy[:, 0]), 0, width - 1).astype(np.int64)
        at = np.clip((xy[:, 1] + 0.5) * count / self.height - 0.5, 0, count - 1)
        low, high = (self.level[row.astype(np.int64), x] for row in (np.floor(at), np.ceil(at)))
        return np.asarray(low + at % 1 * (high - low), float)

    def in_counts(self, found: Centroids, gain: float) -> Centroids:
        """Sources that were fitted in electrons above this background, in the image's own terms."""
        level = self.level_at(found.xy)
        return replace(found, flux=found.flux / gain, sigma_flux=found.sigma_flux / gain, background=level)


@helper(fast=True)
def fill_row(row: Plane, rows: Plane, y: int, height: int, extrapolate: bool) -> None:
    """Row y of a map, interpolated between `rows` that stand in the middles of equal bands."""
    at = (y + 0.5) * len(rows) / height - 0.5
    low = min(max(int(at), 0), max(len(rows) - 2, 0))
    share = np.float32(at - low if extrapolate else min(max(at - low, 0.0), 1.0))
    first, second = rows[low], rows[min(low + 1, len(rows) - 1)]
    for x in range(len(row)):
        row[x] = first[x] + share * (second[x] - first[x])


@kernel(fast=True)
def stretched(rows: Plane, height: int, extrapolate: bool) -> Plane:
    """All rows of a map."""
    image = np.empty((height, rows.shape[1]), np.float32)
    for y in range(height):
        fill_row(image[y], rows, y, height, extrapolate)
    return image


def measure_background(pixels: NDArray[Any], least_noise: float, box: int | None = None) -> Background:
    """Sigma-clipped statistics of the finite pixels, in boxes of about `box` pixels each way.

    By default they come from every ninth pixel in boxes of 64, which takes a few milliseconds a megapixel.
    """
    step = _QUICK_STEP if box is None and min(pixels.shape) >= 2 * _QUICK_BOX else 1
    sparse = pixels[step // 2 :: step, step // 2 :: step]
    crop, (tall, wide) = _tiling(sparse.shape, (box or _QUICK_BOX) // step)
    rows, columns = sparse[crop].shape[0] // tall, sparse[crop].shape[1] // wide
    tiles = sparse[crop].reshape(rows, tall, columns, wide).swapaxes(1, 2)
    boxes = np.array(tiles, np.float32, order="C").reshape(rows * columns, -1)
    stride = _START_STRIDE if tall * wide > _START_STRIDE * _FEWEST_TO_START and wide % _START_STRIDE else 1
    statistics = np.zeros((3, rows * columns))
    _clip_boxes(statistics, boxes, np.sort(boxes[:, ::stride]), float(least_noise), 2 if box is None else 3)
    level, noise, filled = statistics.reshape(3, rows, columns)
    empty = filled < min(filled.max(), 0.1)
    return _smoothed(filled_in(level, empty), filled_in(noise, empty), pixels.shape, least_noise)


@kernel(fast=True)
def _clip_boxes(statistics: Floats, boxes: Plane, samples: Plane, least_noise: float, rounds: int) -> None:
    """Fill in each box's level, noise and finite part, starting from the quantiles of its sorted sample."""
    zero, one = np.float32(0), np.float32(1)
    for n in range(len(boxes)):
        count = samples.shape[1]
        while count and not samples[n, count - 1] < np.inf:
            count -= 1
        if not count:
            continue
        level = float(samples[n, count // 2])
        noise = level - samples[n, count // 6]
        for _ in range(rounds):
            limit = _CLIP * max(noise, 2 * least_noise)
            middle, scale = np.float32(level), np.float32(1 / limit)  # Keeps squares within single precision.
            used = total = squares = zero
            for p in range(boxes.shape[1]):
                offset = (boxes[n, p] - middle) * scale
                is_kept = abs(offset) <= one
                offset = offset if is_kept else zero
                used, total, squares = (
                    used + (one if is_kept else zero),
                    total + offset,
                    squares + offset * offset,
                )
            count_kept = max(float(used), 1.0)
            shift = float(total) / count_kept
            level = float(middle) + limit * shift
            noise = limit * math.sqrt(max(float(squares) / count_kept - shift**2, 0.0))
        statistics[0, n], statistics[1, n], statistics[2, n] = level, noise, count / samples.shape[1]


def filled_in(image: NDArray[Any], blank: Bools) -> NDArray[Any]:
    """The image with each blank pixel given the value of the nearest one that is not."""
    if not blank.any():
        return image
    _, nearest = cv2.distanceTransformWithLabels(
        blank.view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return np.asarray(image[~blank][np.asarray(nearest, np.int32) - 1])


def _tiling(shape: tuple[int, ...], box: int) -> tuple[tuple[slice, ...], tuple[int, ...]]:
    """Equal boxes that cover all but a thin margin: the part of the image, and a box's sides."""
    counts = [max(1, round(side / box)) for side in shape]
    crop = tuple(slice(s % n // 2, s % n // 2 + s // n * n) for s, n in zip(shape, counts, strict=True))
    return crop, tuple(side // n for side, n in zip(shape, counts, strict=True))


def _bordered(mesh: Floats, kind: int) -> Floats:
    return np.asarray(cv2.copyMakeBorder(mesh, 1, 1, 1, 1, kind), float)


def _smoothed(level: Floats, noise: Floats, shape: tuple[int, ...], least_noise: float) -> Background:
    """A median over neighbouring boxes drops those that a bright star spoils; slopes run on past the edge."""

    def median(padded: Floats) -> Floats:
        return np.asarray(cv2.medianBlur(padded.astype(np.float32), 3)[1:-1, 1:-1], float)

    if min(level.shape) >= 3:
        level = median(2 * _bordered(level, cv2.BORDER_REPLICATE) - _bordered(level, cv2.BORDER_REFLECT_101))
    noise = np.asarray(cv2.blur(median(_bordered(noise, cv2.BORDER_REFLECT_101)), (3, 3)), float)
    floor = max(least_noise, 0.3 * float(np.median(noise)))
    noise = np.maximum(noise / _CLIPPED_STD, floor)
    typical = float(np.median(noise))

    def rows(mesh: Floats, extrapolate: bool) -> Plane:
        return stretched(mesh.T.astype(np.float32, order="C"), shape[1], extrapolate).T.copy()

    return Background(rows(level, True), rows((noise / typical) ** 2, False), typical, shape[0])
