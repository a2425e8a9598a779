"""Quick operations on whole images. Each of NumPy's passes over a frame costs as much as a few of these."""

from typing import Any, NamedTuple

import cv2
import numpy as np
from numba import uint64
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools, Complexes, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.vector import LANES, counting, load_part, splat, total, where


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


@kernel(fast=True)
def _blank(result: Plane, image: Plane, mask: Bools) -> None:
    for p in range(len(image)):
        value = image[p]
        result[p] = np.float32(np.nan) if mask[p] else value


def zero_filled(image: Plane) -> Plane:
    """The image itself, with 0 written over each NaN."""
    return np.asarray(cv2.patchNaNs(image, 0), np.float32)


def true_places(mask: Bools) -> Ints:
    """`np.flatnonzero`, which is slower on a mask that is mostly empty."""
    flat = mask.ravel()
    places = np.empty(np.count_nonzero(flat) + LANES, np.int64)
    whole = len(flat) - len(flat) % LANES
    count = _list_true(places, flat[:whole].view(np.uint64), flat)
    return places[:count]


@kernel(fast=True)
def _list_true(places: Ints, words: NDArray[np.uint64], mask: Bools) -> int:
    """Each word holds eight pixels of the mask."""
    count = 0
    for word in range(len(words)):
        if words[word]:
            for p in range(LANES * word, LANES * word + LANES):
                places[uint64(count)] = p  # The next one overwrites it, unless it counts.
                count += mask[uint64(p)]
    for p in range(LANES * len(words), len(mask)):
        places[count] = p
        count += mask[p]
    return count


def above(image: Plane, variance: Plane, sigmas: float) -> Ints:
    """The flat indices, rising, at which an image is more than so many sigmas above zero."""
    chosen = np.empty(image.size, bool)
    _compare(chosen, image.ravel(), variance.ravel(), np.float32(sigmas**2))
    return true_places(chosen)


@kernel(fast=True)
def _compare(chosen: Bools, image: Plane, variance: Plane, square: np.float32) -> None:
    for p in range(len(image)):
        chosen[p] = image[p] * abs(image[p]) > square * variance[p]


class Fitted(NamedTuple):
    """Light to take away from an image, and a `Frame`'s variance, which says where nothing is left."""

    light: Plane
    variance: Plane


_NOTHING_FITTED = Fitted(np.zeros((0, 0), np.float32), np.zeros((0, 0), np.float32))


def residuals_of(image: Plane, fitted: Fitted) -> Plane:
    """The image less the light; 0 at blank and saturated pixels."""
    return filtered(image, np.ones(1, np.float32), fitted)


def filtered(image: Plane, taps: Plane, fitted: Fitted | None = None) -> Plane:
    """An image, or its residuals, under the same even filter along both axes, with zeros beyond its edge.

    OpenCV's takes several times as long on so few taps.
    """
    half = 2 * max((len(taps) + 2) // 4, 1)  # Taps are applied two pairs at a time.
    weights = np.zeros(half + 1, np.float32)
    weights[: len(taps) // 2 + 1] = taps[len(taps) // 2 :]
    line, rows = (
        np.zeros(image.shape[1] + 2 * half, np.float32),
        np.zeros((2 * half + 1, image.shape[1]), np.float32),
    )
    result = np.empty(image.shape, np.float32)
    _filter(result, np.ascontiguousarray(image), *(fitted or _NOTHING_FITTED), weights, line, rows)
    return result


@kernel(fast=True)
def _filter(
    result: Plane, image: Plane, light: Plane, variance: Plane, taps: Plane, line: Plane, rows: Plane
) -> None:
    """`rows` is a ring of those that the filter spans, and `line` their weighted sum between zeros."""
    (height, width), half, span = image.shape, len(taps) - 1, len(rows)
    inside = line[half : half + width]
    for y in range(-half, height):
        newest, below = rows[(y + half) % span], y + half
        if below >= height:
            for x in range(width):
                newest[x] = 0.0
        elif light.size:
            for x in range(width):
                left, noise = image[below, x] - light[below, x], variance[below, x]
                newest[x] = left if (noise > 0) & (noise < np.inf) else np.float32(0.0)
        else:
            for x in range(width):
                newest[x] = image[below, x]
        if y < 0:
            continue
        for k in range(1, half, 2):
            near, far = (
                (rows[(y - k) % span], rows[(y + k) % span]),
                (rows[(y - k - 1) % span], rows[(y + k + 1) % span]),
            )
            _add_two_pairs(inside, rows[y % span], near, far, taps, k)
        for k in range(1, half, 2):
            near, far = (line[half - k :], line[half + k :]), (line[half - k - 1 :], line[half + k + 1 :])
            _add_two_pairs(result[y], inside, near, far, taps, k)


@helper(fast=True)
def _add_two_pairs(
    sums: Plane, middle: Plane, near: tuple[Plane, Plane], far: tuple[Plane, Plane], taps: Plane, k: int
) -> None:
    """Add the terms of taps k and k + 1. The first two start the sums, together with the middle one."""
    (a, b), (c, d), centre, inner, outer = near, far, taps[0], taps[k], taps[k + 1]
    if k == 1:
        for x in range(len(sums)):
            sums[x] = centre * middle[x] + inner * (a[x] + b[x]) + outer * (c[x] + d[x])
    else:
        for x in range(len(sums)):
            sums[x] += inner * (a[x] + b[x]) + outer * (c[x] + d[x])


def interpolated(image: Plane, points: NDArray[Any]) -> Floats:
    """An image at finite points x + iy, bilinearly. Beyond its edge it stays as it is there."""
    values = np.empty(points.shape)
    _interpolate(values.ravel(), np.ascontiguousarray(image, np.float32), points.astype(complex).ravel())
    return values


@kernel(fast=True)
def _interpolate(values: Floats, image: Plane, points: Complexes) -> None:
    for n in range(len(values)):
        values[n] = value_at(image, points[n])


@helper(fast=True)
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


@kernel(fast=True)
def _sum_dips(sums: Floats, image: Plane, boxes: Ints) -> None:
    for n in range(len(boxes)):
        squares = splat(0.0)
        for i in range(0, boxes[n, 2], LANES):
            for j in range(boxes[n, 3]):
                values = load_part(image, (boxes[n, 1] + j, boxes[n, 0] + i), counting() < boxes[n, 2] - i)
                squares += where(values < 0.0, values * values, 0.0)
        sums[n] = total(squares)


def boxes_around(centres: Ints, half: Ints | int, shape: tuple[int, ...]) -> Ints:
    """Boxes that reach `half` pixels from some pixels (n, 2), as far as an image of this shape goes."""
    first, last = np.maximum(centres - half, 0), np.minimum(centres + half + 1, shape[::-1])
    return np.column_stack([first, last - first])
