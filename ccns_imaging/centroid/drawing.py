"""The compiled drawing of a source and of its derivatives, into the flattened boxes of a scratch array.

A box is (left, top, width, height) in an image. A source's state is a row of `FLUX, X, Y, BACKGROUND,
WIDTH`, with its position counted from the box's first pixel. Its local PSF is a row that says what the
PSF is like at its place in the field: see `PsfModel.sites`. A flattened box has each of its rows padded with
zeros to whole vectors.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Complexes, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.camera.optics.gaussian import fill_profile
from ccns_imaging.vector import (
    LANES,
    Lanes,
    aligned_zeros,
    borrowed,
    counting,
    load,
    load_part,
    maximum,
    splat,
    store,
    store_part,
    total,
    where,
)

Plane = NDArray[np.float32]
PsfArrays = tuple[Floats, Floats, float]
"""A `PsfModel`: its Gaussians as rows of (ratio, share), its tables of detail, and the step of those."""

FLUX, X, Y, BACKGROUND, WIDTH = range(5)
TRAIL_X, TRAIL_Y, BEND_X, BEND_Y, FIELD_TERMS = range(5)
# The rows of the scratch array that hold a source of unit flux and its derivatives.
SHAPE, BY_X, BY_Y, BY_WIDTH = range(4)
SCRATCH_ROWS = 8
# How many of those rows to draw. A plain integer would be compiled for once more.
WITH_POSITION, WITH_WIDTH = (cast(int, np.int64(rows)) for rows in (3, 4))
# Rows of the second scratch array: three for the profile along each axis, and then those for detail.
_ACROSS, _DOWN = (cast(int, np.int64(row)) for row in (0, 3))
_LINE, _LINE_SLOPE, _TABLE = 6, 7, 8
_WEIGHT = BY_WIDTH  # A row that is free when no width is fitted.

_SEGMENT_SIGMAS = 1.7  # Segments of a trail this long leave a ripple under 0.1%.
_WINDOW_SIGMAS = 5.0  # Along a trail, each instant is drawn this far out.


class Sources(NamedTuple):
    """A row of each array for each source, and the PSF that they share."""

    boxes: Ints
    state: Floats
    local_psfs: Floats
    psf: PsfArrays


class Scratch(NamedTuple):
    """Room for the largest box, for its two profiles with a table of detail, and for a fit's equations."""

    work: Floats
    axes: Floats
    normal: Floats

    @classmethod
    def of(cls, sources: Sources) -> "Scratch":
        w, h = (int(side.max(initial=1)) for side in sources.boxes[:, 2:].T)
        work, knots = aligned_zeros(SCRATCH_ROWS, (w + LANES) * h), sources.psf[1].shape[1]
        return cls(work, aligned_zeros(_TABLE + knots, max(w, h, knots)), aligned_zeros(6, 6))


def new_states(flux: ArrayLike, xy: ArrayLike, width: ArrayLike) -> Floats:
    """Those of sources at positions (n, 2), on no background."""
    state = np.zeros((len(np.asarray(xy)), 5))
    state[:, FLUX], state[:, X : Y + 1], state[:, WIDTH] = flux, xy, width
    return state


@helper(fast=True)
def _instant_count(length: float, sigma: float) -> int:
    """How many instants of the exposure make a trail of this length look smooth."""
    return 2 * math.ceil(length / (_SEGMENT_SIGMAS * sigma)) if length > 0.0 else 1


@helper(fast=True)
def pitch_of(w: int) -> int:
    """The length of a padded row."""
    return (w + LANES - 1) & -LANES


@helper(fast=True)
def draw(scratch: Scratch, rows: int, sources: Sources, n: int, x: float, y: float, width: float) -> None:
    """Source `n` with unit flux, and its derivatives by x, y and log(width): the mean over the exposure."""
    (work, axes, _), (gaussians, tables, _) = scratch, sources.psf
    w, h, local_psf = sources.boxes[n, 2], sources.boxes[n, 3], sources.local_psfs[n]
    pitch, length = pitch_of(w), math.sqrt(local_psf[TRAIL_X] ** 2 + local_psf[TRAIL_Y] ** 2)
    for plane in range(rows):
        for p in range(0, pitch * h, LANES):
            store(work, plane, p, splat(0.0))
    for k in range(len(gaussians)):
        sigma = width * gaussians[k, 0]
        count = _instant_count(length, sigma)
        share = gaussians[k, 1] / count
        reach = _WINDOW_SIGMAS * sigma + 1.0 if count > 1 else 1e6
        for index in range(count):
            at_x, at_y = _on_trail(x, y, local_psf, index, count)
            left, right = _span(at_x, reach, w)
            top, bottom = _span(at_y, reach, h)
            fill_profile(axes, _ACROSS, left, right, at_x, sigma)
            fill_profile(axes, _DOWN, top, bottom, at_y, sigma)
            for i in range(left & -LANES, right, LANES):
                across = share * load(axes, _ACROSS, i)
                by_x, by_sigma = share * load(axes, _ACROSS + 1, i), share * load(axes, _ACROSS + 2, i)
                for j in range(top, bottom):
                    p, down = j * pitch + i, axes[_DOWN, uint64(j)]
                    _add(work, SHAPE, p, down * across)
                    if rows > BY_Y:
                        _add(work, BY_X, p, down * by_x)
                        _add(work, BY_Y, p, axes[_DOWN + 1, uint64(j)] * across)
                    if rows > BY_WIDTH:
                        by_width = sigma * (axes[_DOWN + 2, uint64(j)] * across + down * by_sigma)
                        _add(work, BY_WIDTH, p, by_width)
    if tables.size:
        _add_detail(scratch, sources, n, x, y)


@helper(fast=True, inline=True)
def _on_trail(x: float, y: float, local_psf: Floats, index: int, count: int) -> tuple[float, float]:
    """A source's place at one of the two Gauss-Legendre points of `count` / 2 segments of the exposure."""
    within = 0.5 + (index % 2 - 0.5) / math.sqrt(3.0)
    t = (index // 2 + within) * 2.0 / count - 0.5 if count > 1 else 0.0
    trail_x, trail_y = local_psf[TRAIL_X] + t * local_psf[BEND_X], local_psf[TRAIL_Y] + t * local_psf[BEND_Y]
    return x + t * trail_x, y + t * trail_y


@helper(inline=True)
def _add(work: Floats, row: int, p: int, values: Lanes) -> None:
    store(work, row, p, load(work, row, p) + values)


@helper(fast=True)
def _span(centre: float, reach: float, side: int) -> tuple[int, int]:
    """The pixels of a box's axis within `reach` of `centre`, as a range."""
    first = min(max(int(centre - reach + 1.0), 0), side)
    return first, min(max(int(centre + reach + 1.0), first), side)


@helper(fast=True)
def _add_detail(scratch: Scratch, sources: Sources, n: int, x: float, y: float) -> None:
    """Add the local PSF's bicubic B-spline at each instant, one axis after the other."""
    (work, axes, _), (_, tables, step) = scratch, sources.psf
    w, h, local_psf = sources.boxes[n, 2], sources.boxes[n, 3], sources.local_psfs[n]
    knots = tables.shape[1]
    count = _instant_count(math.sqrt(local_psf[TRAIL_X] ** 2 + local_psf[TRAIL_Y] ** 2), step)
    for term in range(len(tables)):
        amount = local_psf[FIELD_TERMS + term] / count
        for a in range(knots):
            row = uint64(_TABLE + a)
            for b in range(knots):
                axes[row, b] = (axes[row, b] if term else 0.0) + amount * tables[term, a, b]
    middle = (knots - 1) / 2
    reach = (middle - 1.0001) * step  # So that there are always two knots on either side.
    for index in range(count):
        at_x, at_y = _on_trail(x, y, local_psf, index, count)
        left, right = _span(at_x, reach, w)
        top, bottom = _span(at_y, reach, h)
        for j in range(top, bottom):
            first, weights, slopes = _spline_weights((j - at_y) / step + middle)
            for b in range(knots):
                value = slope = 0.0
                for a in range(4):
                    value += weights[a] * axes[uint64(_TABLE + first + a), b]
                    slope += slopes[a] * axes[uint64(_TABLE + first + a), b]
                axes[_LINE, b], axes[_LINE_SLOPE, b] = value, slope
            for i in range(left, right):
                first, weights, slopes = _spline_weights((i - at_x) / step + middle)
                value = by_x = by_y = 0.0
                for b in range(4):
                    value += weights[b] * axes[_LINE, uint64(first + b)]
                    by_x += slopes[b] * axes[_LINE, uint64(first + b)]
                    by_y += weights[b] * axes[_LINE_SLOPE, uint64(first + b)]
                p = uint64(j * pitch_of(w) + i)
                work[SHAPE, p] += value
                work[BY_X, p] -= by_x / step
                work[BY_Y, p] -= by_y / step


@kernel(fast=True)
def draw_tables(
    sums: Plane, tables: Plane, step: float, pixels: Complexes, state: Floats, local_psfs: Floats
) -> None:
    """Add the light that each of many tables (knots, knots, k) gives each source's pixels, at x + iy."""
    knots, middle = len(tables), len(tables) // 2
    weights = np.zeros((knots, knots), np.float32)
    for n in range(len(pixels)):
        count = _instant_count(math.hypot(local_psfs[n, TRAIL_X], local_psfs[n, TRAIL_Y]), 1.5 * step)
        path = [_on_trail(state[n, X], state[n, Y], local_psfs[n], index, count) for index in range(count)]
        for p in range(pixels.shape[1]):
            left, right, top, bottom = knots, 0, knots, 0
            for x, y in path:
                offset = (pixels[n, p] - complex(x, y)) * (1 / step)
                if max(abs(offset.real), abs(offset.imag)) < middle - 1:
                    i, across, _ = _spline_weights(offset.real + middle)
                    j, down, _ = _spline_weights(offset.imag + middle)
                    left, right = min(left, i), max(right, i + 4)
                    top, bottom = min(top, j), max(bottom, j + 4)
                    for b in range(4):
                        for a in range(4):
                            weights[j + b, i + a] += state[n, FLUX] / count * down[b] * across[a]
            row = sums[n, p]
            for j in range(top, bottom):
                for i in range(left, right):
                    weight, weights[j, i], table = weights[j, i], 0, tables[j, i]
                    for k in range(len(table) if weight else 0):
                        row[k] += weight * table[k]


@helper(fast=True)
def _spline_weights(at: float) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of the four knots that shape a cubic B-spline at a place, their weights, and the slopes."""
    t = at - int(at)
    s = 1.0 - t
    weights = (s * s * s / 6, t * t * (t / 2 - 1) + 2 / 3, s * s * (s / 2 - 1) + 2 / 3, t * t * t / 6)
    return int(at) - 1, weights, (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)


@helper(fast=True, inline=True)
def draw_state(scratch: Scratch, rows: int, sources: Sources, n: int) -> None:
    """`draw` source `n` as its state has it."""
    draw(scratch, rows, sources, n, sources.state[n, X], sources.state[n, Y], sources.state[n, WIDTH])


def add_light(light: Plane, sources: Sources) -> None:
    """Add each source's model, inside its box, to an image; or to three, with its slopes in x and y."""
    _add_light(Scratch.of(sources), light if light.ndim == 3 else light[None], sources)


@kernel(fast=True)
def _add_light(scratch: Scratch, planes: Plane, sources: Sources) -> None:
    scratch, planes, sources = borrowed((scratch, planes, sources))
    for n in range(len(sources.boxes)):
        (left, top, w, h), flux = sources.boxes[n], sources.state[n, FLUX]
        draw_state(scratch, len(planes), sources, n)
        for plane in range(len(planes)):
            for i in range(0, w, LANES):
                is_inside = counting() < w - i
                for j in range(h):
                    at, own = (plane, top + j, left + i), load(scratch.work, plane, j * pitch_of(w) + i)
                    store_part(planes, at, is_inside, load_part(planes, at, is_inside) + flux * own)


def shared_information(variance: Plane, light: Plane, pairs: Sources) -> Floats:
    """The Fisher information (n, 3, 3) that links the flux, x and y of sources 2n and 2n + 1, in one box."""
    return _sum_information(Scratch.of(pairs), Scratch.of(pairs), variance, light, pairs)


@kernel(fast=True)
def _sum_information(one: Scratch, other: Scratch, variance: Plane, light: Plane, pairs: Sources) -> Floats:
    one, other, pairs = borrowed((one, other, pairs))
    first, second, information = one.work, other.work, np.zeros((len(pairs.boxes) // 2, 3, 3))
    for n in range(len(information)):
        (left, top, w, h), (flux, other_flux) = pairs.boxes[2 * n], pairs.state[2 * n : 2 * n + 2, FLUX]
        draw_state(one, WITH_POSITION, pairs, 2 * n)
        draw_state(other, WITH_POSITION, pairs, 2 * n + 1)
        for i in range(0, w, LANES):
            is_inside = counting() < w - i
            for j in range(h):
                p, noise = j * pitch_of(w) + i, load_part(variance, (top + j, left + i), is_inside)
                lit = load_part(light, (top + j, left + i), is_inside)
                is_used = (noise > 0.0) & (load(first, SHAPE, p) != 0.0)
                store(first, _WEIGHT, p, where(is_used, 1.0 / (noise + maximum(lit, 0.0)), 0.0))
        for a in range(3):
            for b in range(3):
                sums = splat(0.0)
                for p in range(0, pitch_of(w) * h, LANES):
                    sums += load(first, _WEIGHT, p) * load(first, a, p) * load(second, b, p)
                information[n, a, b] = total(sums) * (flux if a else 1.0) * (other_flux if b else 1.0)
    return information
