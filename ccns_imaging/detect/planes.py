"""Quick operations on whole images. Each of NumPy's passes over a frame costs as much as a few of these."""

from typing import Any

import cv2
import numpy as np
from numba import uint64
from numpy.typing import ArrayLike, NDArray

from ccns_imaging.arrays import Bools, Complexes, Floats, Ints
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.doubles import EIGHT, counting, eight, load_part, total, where
from ccns_imaging.jit import fast_entry, fast_inner


def quantiles(values: NDArray[Any], parts: ArrayLike) -> Floats:
    """The nearest ranks among finite values. NumPy sorts several times faster than it finds percentiles."""
    ranks = np.rint(np.multiply(parts, values.size - 1)).astype(np.int64)
    return np.asarray(np.sort(values, axis=None)[ranks], float)


def blanked(image: Plane, mask: Bools) -> Plane:
    """The image with NaN under a mask. It is copied only if that changes it."""
    if not mask.any():
        return image
    image = np.ascontiguousarray(image)
    result = np.empty_like(image)
    _blank(result.ravel(), image.ravel(), mask.ravel())
    return result


@fast_entry
def _blank(result: Plane, image: Plane, mask: Bools) -> None:
    for p in range(len(image)):
        value = image[p]
        result[p] = np.float32(np.nan) if mask[p] else value


def zero_filled(image: Plane) -> Plane:
    """The image itself, with 0 written over each NaN."""
    return np.asarray(cv2.patchNaNs(image, 0), np.float32)


def above(image: Plane, variance: Plane, sigmas: float) -> Ints:
    """The flat indices, rising, at which an image is more than so many sigmas above zero."""
    chosen = np.empty(image.size, bool)
    _compare(chosen, image.ravel(), variance.ravel(), np.float32(sigmas**2))
    return np.flatnonzero(chosen)


@fast_entry
def _compare(chosen: Bools, image: Plane, variance: Plane, square: np.float32) -> None:
    for p in range(len(image)):
        chosen[p] = image[p] * abs(image[p]) > square * variance[p]


def filtered(image: Plane, taps: Plane, overwrite: bool = False) -> Plane:
    """An image under the same even filter along both axes, with zeros beyond its edge.

    OpenCV's takes three times as long on so few taps. With `overwrite`, the result takes the image's place.
    """
    result, half = image if overwrite else np.empty_like(image), len(taps) // 2
    line, earlier = (
        np.zeros(image.shape[1] + 2 * half, np.float32),
        np.zeros((half + 2, image.shape[1]), np.float32),
    )
    _filter(result, np.ascontiguousarray(image), taps[half:].copy(), line, earlier)
    return result


@fast_entry
def _filter(result: Plane, image: Plane, taps: Plane, line: Plane, earlier: Plane) -> None:
    """`earlier` keeps the image's last rows, since `result` may overwrite them, and a row of zeros."""
    (height, width), half = image.shape, len(taps) - 1
    inside, beyond = line[half:], earlier[half + 1]
    for y in range(height):
        _start_sum(earlier[y % (half + 1)], image[y], np.float32(1), width)
        _start_sum(inside, image[y], taps[0], width)
        for k in range(1, half + 1):
            _add_pair(
                inside,
                earlier[(y - k) % (half + 1)],
                image[y + k] if y + k < height else beyond,
                taps[k],
                width,
            )
        _start_sum(result[y], inside, taps[0], width)
        for k in range(1, half + 1):
            _add_pair(result[y], line[half - k :], line[half + k :], taps[k], width)


@fast_inner
def _start_sum(sums: Plane, values: Plane, weight: np.float32, count: int) -> None:
    for x in range(count):
        sums[x] = weight * values[x]


@fast_inner
def _add_pair(sums: Plane, first: Plane, second: Plane, weight: np.float32, count: int) -> None:
    for x in range(count):
        sums[x] += weight * (first[x] + second[x])


def interpolated(image: Plane, points: NDArray[Any]) -> Floats:
    """An image at finite points x + iy, bilinearly. Beyond its edge it stays as it is there."""
    values = np.empty(points.shape)
    _interpolate(values.ravel(), np.ascontiguousarray(image, np.float32), points.astype(complex).ravel())
    return values


@fast_entry
def _interpolate(values: Floats, image: Plane, points: Complexes) -> None:
    for n in range(len(values)):
        values[n] = value_at(image, points[n])


@fast_inner
def value_at(image: Plane, point: complex) -> float:
    """`interpolated`, for compiled code."""
    last_x, last_y = image.shape[1] - 1, image.shape[0] - 1
    x, y = (
        min(point.real if point.real > 0.0 else 0.0, last_x),
        min(point.imag if point.imag > 0.0 else 0.0, last_y),
    )
    left, top = int(x), int(y)
    x, y = x - left, y - top
    right, bottom = uint64(min(left + 1, last_x)), uint64(min(top + 1, last_y))
    upper = image[uint64(top), uint64(left)] * (1 - x) + image[uint64(top), right] * x
    lower = image[bottom, uint64(left)] * (1 - x) + image[bottom, right] * x
    return float(upper + y * (lower - upper))


def dip_powers(image: Plane, boxes: Ints) -> Floats:
    """The mean square of an image's negative part, in boxes (left, top, width, height) within it."""
    sums = np.empty(len(boxes))
    _sum_dips(sums, image, boxes)
    return sums / (boxes[:, 2] * boxes[:, 3])


@fast_entry
def _sum_dips(sums: Floats, image: Plane, boxes: Ints) -> None:
    for n in range(len(boxes)):
        squares = eight(0.0)
        for i in range(0, boxes[n, 2], EIGHT):
            for j in range(boxes[n, 3]):
                values = load_part(image, (boxes[n, 1] + j, boxes[n, 0] + i), counting() < boxes[n, 2] - i)
                squares += where(values < 0.0, values * values, 0.0)
        sums[n] = total(squares)


def boxes_around(centres: Ints, half: Ints | int, shape: tuple[int, ...]) -> Ints:
    """Boxes that reach `half` pixels from some pixels (n, 2), as far as an image of this shape goes."""
    first, last = np.maximum(centres - half, 0), np.minimum(centres + half + 1, shape[::-1])
    return np.column_stack([first, last - first])
