"""Masks for what is bright and is not a point: saturated discs, lit bodies and streaks."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ccns_imaging.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.kernels import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.background import as_image, noise_floor, sample_background
from ccns_imaging.detect.frame import filtered, matched_taps
from ccns_imaging.detect.settings import clipping_level

_BLOCK = 8
_BODY_SIGMAS, _STREAK_SIGMAS = 20.0, 4.0
_SHORTEST_STREAK = 20
_LEAST_PADDED_SKY = 20  # Counts.
_HOUGH_SIDE = 100  # Longer patches are shrunk to this, which bounds the time and memory of the search.
_MAX_STREAK_CANDIDATES, _MAX_LINES = 40, 4


def bright_mask(pixels: ArrayLike, *, saturation: float | None = None, psf_sigma: float = 1.0) -> Bools:
    """True on saturated discs, sharp-edged bright bodies and straight streaks, with a margin.

    Saturated stars and smooth glare are not masked. A disc counts from 9 `psf_sigma` across (at least
    9 pixels), and a streak from 20 `psf_sigma` long (at least 20 pixels) and 4 sigmas above the sky.

    Parameters
    ----------
    pixels : (height, width) counts.
    saturation : the level at which counts clip; found from the image if not given.
    psf_sigma : rough sigma of a star, in pixels.
    """
    image = as_image(pixels)
    scale = max(psf_sigma, 1.0)
    background = sample_background(image, noise_floor(image))
    counts = image.astype(np.float32, order="C")
    level = background.level_map()
    if image.dtype.kind == "f":
        counts = np.where(np.isfinite(counts), counts, level)
    mask = _discs(counts, clipping_level(image, saturation), scale)
    noise = float(np.percentile(background.noise_mesh, 75))
    mask |= _bodies(counts, mask, float(np.percentile(background.level_mesh, 5)), noise, scale)
    signal = (counts - level) / np.float32(noise)
    signal[mask] = 0.0
    mask |= _streaks(signal, background.variance_map(1 / noise), psf_sigma, scale)
    return _grown(mask, round(3 * scale)) if mask.any() else mask


def padding_mask(counts: Plane) -> Bools:
    """True on areas of exact zeros in an image whose sky is well above zero, as around a mosaic."""
    zeros = counts == 0
    if (
        not zeros.any()
        or zeros.mean() > 0.75
        or not np.median(np.nan_to_num(counts[~zeros])) > _LEAST_PADDED_SKY
    ):
        return np.zeros_like(zeros)
    return cv2.morphologyEx(zeros.view(np.uint8), cv2.MORPH_OPEN, _square(3)) > 0


def _square(side: int) -> NDArray[np.uint8]:
    return np.ones((side, side), np.uint8)


def _grown(mask: Bools, by: int) -> Bools:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * by + 1, 2 * by + 1))
    return cv2.dilate(mask.view(np.uint8), disc) > 0


def _regions_with(seeds: Bools, candidates: Bools) -> Bools:
    """The connected parts of `candidates` that hold a seed."""
    from skimage.measure import label

    labels, count = label(candidates, return_num=True)
    chosen = np.bincount(labels[seeds & candidates], minlength=count + 1) > 0
    return np.asarray(chosen[labels])


def _discs(counts: Plane, saturation: float, scale: float) -> Bools:
    clipped = counts >= saturation
    cores = cv2.erode(clipped.view(np.uint8), _square(round(9 * scale)), borderValue=0) > 0
    return _regions_with(cores, clipped) if cores.any() else cores


def _bodies(counts: Plane, discs: Bools, sky: float, noise: float, scale: float) -> Bools:
    """Areas where even the darkest pixel of each block is bright, and that end in a step."""
    from skimage.measure import label, regionprops

    mask = np.zeros(counts.shape, bool)
    floors = cv2.erode(counts, _square(_BLOCK))[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK].copy()
    bright = floors > sky + _BODY_SIGMAS * noise
    if bright.sum() < 6 * scale**2:
        return mask
    step = floors - cv2.erode(floors, _square(5))
    rim = bright & (cv2.erode(bright.view(np.uint8), _square(3)) == 0)
    labels = label(bright)
    for region in regionprops(labels):
        blocks = labels[region.slice] == region.label
        edge = blocks & rim[region.slice]
        height = np.median(floors[region.slice][blocks]) - sky
        ends_in_step = edge.any() and np.median(step[region.slice][edge]) > 0.5 * height
        if (
            region.area >= 6 * scale**2
            and ends_in_step
            and not _is_sky(labels == region.label, counts, noise)
        ):
            rows, columns = (region.coords * _BLOCK + _BLOCK // 2).T
            mask[rows, columns] = True
    return _regions_with(mask, (counts > sky + _BODY_SIGMAS * noise) | discs) if mask.any() else mask


def _is_sky(blocks: Bools, counts: Plane, noise: float) -> bool:
    """A large bright area with more stars than the rest is the sky, inside a dark border or field stop."""
    if blocks.mean() < 0.25:
        return False
    points = cv2.morphologyEx(counts, cv2.MORPH_TOPHAT, _square(_BLOCK + 1)) > 0.5 * _BODY_SIGMAS * noise
    middles = np.s_[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK]
    starry = cv2.dilate(points.view(np.uint8), _square(_BLOCK))[middles]
    inside, outside = ~_grown(~blocks, 2), ~_grown(blocks, 2)
    return bool(starry[inside].sum() * max(outside.sum(), 1) > starry[outside].sum() * inside.sum())


def _streaks(signal: Plane, variance: Plane, psf_sigma: float, scale: float) -> Bools:
    response = filtered(signal, matched_taps(PsfModel(max(0.7 * psf_sigma, 0.7))))
    lit = response * np.abs(response) > _STREAK_SIGMAS**2 * variance
    mask = np.zeros(signal.shape, bool)
    for points in _long_patches(lit, _SHORTEST_STREAK * scale):
        noise = math.sqrt(variance[tuple(points[0])])
        for _ in range(_MAX_LINES):
            line = _longest_line(points, scale)
            if line is None or not _is_streak(line, signal, noise, scale):
                break
            mask[tuple(points[line.members].T)] = True
            mask[_faint_ends(line, response, variance, scale)] = True
            points = points[~line.members]
    return mask


def _long_patches(lit: Bools, length: float) -> list[Ints]:
    """The (row, column) of each pixel in the longest connected patches."""
    _, labels = cv2.connectedComponents(lit.view(np.uint8), connectivity=8)
    places = np.flatnonzero(lit)
    owners = labels.ravel()[places].astype(np.int64)
    large = np.bincount(owners)[owners] >= length
    if not large.any():
        return []
    order = np.argsort(owners[large], kind="stable")
    points = np.column_stack(np.divmod(places[large][order], lit.shape[1]))
    firsts = np.flatnonzero(np.diff(owners[large][order], prepend=0))
    ends = np.append(firsts[1:], len(points))
    spans = np.hypot(*(np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)).T)
    longest = np.argsort(-spans)[:_MAX_STREAK_CANDIDATES]
    return [points[firsts[i] : ends[i]] for i in longest if spans[i] >= length]


@dataclass(frozen=True, eq=False)
class _Line:
    """A straight run of lit pixels: one end and the unit step, as (row, column), and its members."""

    start: Floats
    direction: Floats
    length: float
    members: Bools

    def sample(self, image: Plane, along: Floats, across: Floats) -> Floats:
        """The image (along, across) in the line's own axes; NaN outside."""
        normal = self.direction[::-1] * (1, -1)
        at = self.start + along[:, None, None] * self.direction + across[:, None] * normal
        return ndimage.map_coordinates(image, np.moveaxis(at, -1, 0), float, order=1, cval=np.nan)


def _longest_line(points: Ints, scale: float) -> _Line | None:
    from skimage.transform import hough_line

    if len(points) < _SHORTEST_STREAK * scale:
        return None
    coarse = int(np.ptp(points, axis=0).max()) // _HOUGH_SIDE + 1
    local = (points - points.min(axis=0)) // coarse
    part = np.zeros(local.max(axis=0) + 1, bool)
    part[tuple(local.T)] = True
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2 * max(part.shape), endpoint=False)
    votes, angles, distances = hough_line(part, angles)
    votes = votes[:-2] + votes[1:-1] + votes[2:]
    distance, angle = np.unravel_index(votes.argmax(), votes.shape)
    across = coarse * (local @ [math.sin(angles[angle]), math.cos(angles[angle])] - distances[distance + 1])
    places = points @ np.array([1, 1j])
    for reach in (2.5 + coarse, 3, 3):
        near = places[np.abs(across) <= reach * scale]
        if len(near) < _SHORTEST_STREAK * scale:
            return None
        middle = near.mean()
        axis = np.exp(0.5j * np.angle(((near - middle) ** 2).sum()))  # The principal one.
        across = ((places - middle) / axis).imag
    along = ((near - middle) / axis).real
    start, length = middle + along.min() * axis, np.ptp(along)
    if length < _SHORTEST_STREAK * scale:
        return None
    return _Line(
        np.array([start.real, start.imag]),
        np.array([axis.real, axis.imag]),
        length,
        np.abs(across) <= 4 * scale,
    )


def _is_streak(line: _Line, signal: Plane, noise: float, scale: float) -> bool:
    """A streak is a ridge that is even along its length, where a row of stars is beaded."""
    along = np.arange(2 * scale, line.length - 2 * scale, scale)
    across = np.arange(-round(2 * scale), round(2 * scale) + 1.0)
    profile = np.nansum(line.sample(signal, along, across), axis=1)
    flanks = np.nan_to_num(line.sample(signal, along, scale * np.array([-7.0, 7.0])))
    low, middle = np.percentile(profile, [15, 50])
    scatter = noise * math.sqrt(len(across))
    change = np.percentile(np.abs(np.diff(profile)), 60)
    is_ridge = np.median(flanks, axis=0).max() < 0.3 * middle / len(across)
    return bool(is_ridge and change < 0.1 * middle + 1.3 * scatter and low > max(0.35 * middle, scatter))


def _faint_ends(line: _Line, response: Plane, variance: Plane, scale: float) -> tuple[Ints, Ints]:
    """The line's pixels, followed on past both ends for as long as they stay brighter than noise."""
    window, reach = round(12 * scale), max(response.shape)
    along = np.arange(-reach, line.length + reach)
    scores = (line.sample(response, along, np.zeros(1)) / np.sqrt(line.sample(variance, along, np.zeros(1))))[
        :, 0
    ]
    level = ndimage.median_filter(np.nan_to_num(scores), window)
    runs, _ = ndimage.label((level > 1.5) | ((along >= 0) & (along <= line.length)))
    at = line.start + along[(runs == runs[reach]) & np.isfinite(scores), None] * line.direction
    rows, columns = np.rint(at).astype(np.int64).T
    return rows, columns
