"""The level and the noise of the empty sky, as smooth maps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.result import Centroids
from ccns_imaging.photos.planes import interpolated
from ccns_imaging.photos.rows import Rows

_CLIP = 3.0
_CLIPPED_STD = 0.985  # Of a unit normal, clipped at three of its own sigmas.
_QUICK_BOX, _QUICK_STEP = 64, 3
_START_STRIDE, _FEWEST_TO_START = 7, 130  # The pixels of a box whose quantiles start the clipping.


@dataclass(frozen=True, eq=False)
class Structure:
    """What a mesh misses of a background, pixel by pixel.

    Attributes
    ----------
    relief : counts to add to the mesh's level.
    variance : in counts², in place of the mesh's. Beside a step it includes the doubt in the level.
    area, near_step : where there is structure, and where it is a step.
    """

    relief: Plane
    variance: Plane
    area: Bools
    near_step: Bools


@dataclass(frozen=True, eq=False)
class Background:
    """Level and RMS noise in counts, on a coarse mesh over an image of some shape."""

    level_mesh: Floats
    noise_mesh: Floats
    shape: tuple[int, ...]
    structure: Structure | None = None

    @cached_property
    def noise(self) -> float:
        return float(np.median(self.noise_mesh))

    def level_rows(self) -> Rows:
        if self.structure is not None:
            return Rows.whole(self._mesh_level.plane() + self.structure.relief)
        return self._mesh_level

    def variance_rows(self, gain: float) -> Rows:
        """In electrons², given the electrons per count."""
        if self.structure is not None:
            return Rows.whole(self.structure.variance * np.float32(gain**2))
        return Rows.of_mesh((gain * self.noise_mesh) ** 2, self.shape, extrapolate=False)

    def level_map(self) -> Plane:
        return self.level_rows().plane()

    def variance_map(self, gain: float) -> Plane:
        return self.variance_rows(gain).plane()

    @cached_property
    def _mesh_level(self) -> Rows:
        return Rows.of_mesh(self.level_mesh, self.shape, extrapolate=True)

    def level_at(self, xy: Floats) -> Floats:
        """The level at positions (n, 2)."""
        at = (xy + 0.5) * self.level_mesh.shape[::-1] / self.shape[::-1] - 0.5
        level = interpolated(self.level_mesh.astype(np.float32), at @ [1, 1j])
        if self.structure is not None:
            level += interpolated(self.structure.relief, np.rint(xy) @ [1, 1j])
        return level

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
    return Background(level, np.maximum(noise / _CLIPPED_STD, floor), shape)
