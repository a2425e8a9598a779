"""The level and the noise of the empty sky, as smooth maps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ccns_core.arrays import Bools, Floats
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.result import Centroids

_CLIP = 3.0
_CLIPPED_STD = 0.985  # Of a unit normal, clipped at three of its own sigmas.
_QUICK_BOX, _QUICK_STEP = 64, 3
_FINER = 8  # Points of a level's map to a box, each way.
_START_STRIDE, _FEWEST_TO_START = 7, 130  # The pixels of a box whose quantiles start the clipping.


@dataclass(frozen=True, eq=False)
class Background:
    """Maps of an image's sky. Each is an even grid, as fine as it needs to be."""

    level: Plane  # In counts.
    variance: Plane  # In units of `noise` squared.
    noise: float  # The typical RMS, in counts.
    shape: tuple[int, ...]  # Of the image.

    def level_map(self) -> Plane:
        return np.asarray(cv2.resize(self.level, self.shape[::-1]), np.float32)

    def variance_map(self, unit: float = 1.0) -> Plane:
        return np.asarray(cv2.resize(self.variance * np.float32(unit), self.shape[::-1]), np.float32)

    def level_at(self, xy: Floats) -> Floats:
        """The level at positions (n, 2)."""
        at = (xy[:, ::-1] + 0.5) * self.level.shape / self.shape - 0.5
        return ndimage.map_coordinates(self.level, at.T, float, order=1, mode="nearest")

    def in_counts(self, found: Centroids, gain: float) -> Centroids:
        """Sources that were fitted in electrons above this background, in the image's own terms."""
        level = self.level_at(found.xy)
        return replace(found, flux=found.flux / gain, sigma_flux=found.sigma_flux / gain, background=level)


def measure_background(pixels: NDArray[Any], least_noise: float, box: int | None = None) -> Background:
    """Sigma-clipped statistics of the finite pixels, in boxes of about `box` pixels each way.

    By default they come from every ninth pixel in boxes of 64, which takes a few milliseconds a megapixel.
    """
    step = _QUICK_STEP if box is None and min(pixels.shape) >= 2 * _QUICK_BOX else 1
    sparse = pixels[step // 2 :: step, step // 2 :: step]
    # Equal boxes cover all but a thin margin.
    rows, columns = (max(1, round(side / ((box or _QUICK_BOX) // step))) for side in sparse.shape)
    (tall, wide), (top, left) = np.divmod(sparse.shape, (rows, columns))
    covered = sparse[top // 2 :, left // 2 :][: rows * tall, : columns * wide]
    tiles = covered.reshape(rows, tall, columns, wide).swapaxes(1, 2)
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
                used += one if is_kept else zero
                total, squares = total + offset, squares + offset * offset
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


def _smoothed(level: Floats, noise: Floats, shape: tuple[int, ...], least_noise: float) -> Background:
    """A median over neighbouring boxes drops those that a bright star spoils; slopes run on past the edge."""

    def bordered(mesh: Floats) -> Plane:
        return np.pad(mesh, 1, "reflect", reflect_type="odd").astype(np.float32)

    if min(level.shape) >= 3:
        level = np.asarray(cv2.medianBlur(bordered(level), 3)[1:-1, 1:-1], float)
    fine = cv2.resize(bordered(level), None, fx=_FINER, fy=_FINER)[_FINER:-_FINER, _FINER:-_FINER]
    noise = ndimage.uniform_filter(ndimage.median_filter(noise, 3, mode="mirror"), 3, mode="mirror")
    noise = np.maximum(noise / _CLIPPED_STD, max(least_noise, 0.3 * float(np.median(noise))))
    typical = float(np.median(noise))
    return Background(fine.astype(np.float32), (noise / typical).astype(np.float32) ** 2, typical, shape)
