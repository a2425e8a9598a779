"""Masks for what is bright and is not a point: saturated discs, lit bodies and streaks."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_imaging.arrays import Bools, Floats
from ccns_imaging.centroid.kernels import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.detect.background import as_image, noise_floor, sample_background
from ccns_imaging.detect.frame import filtered, matched_taps
from ccns_imaging.detect.settings import clipping_level

_BLOCK = 8
_BODY_SIGMAS, _STREAK_SIGMAS = 20.0, 4.0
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
    quietest = max(float(np.percentile(background.noise_mesh, 75)), background.noise)
    mask |= _bodies(counts, mask, quietest, scale)
    signal = counts - level
    signal[mask] = 0.0
    mask |= _streaks(signal, background.variance_map(1.0), psf_sigma, scale)
    return _grown(mask, round(3 * scale)) if mask.any() else mask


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


def _bodies(counts: Plane, discs: Bools, noise: float, scale: float) -> Bools:
    """Areas where even the darkest pixel of each block is bright, and that end in a step."""
    from skimage.measure import label, regionprops

    mask = np.zeros(counts.shape, bool)
    floors = cv2.erode(counts, _square(_BLOCK))[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK].copy()
    sky = float(np.percentile(floors, 5))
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
        if region.area >= 6 * scale**2 and edge.any() and np.median(step[region.slice][edge]) > 0.5 * height:
            rows, columns = (region.coords * _BLOCK + _BLOCK // 2).T
            mask[rows, columns] = True
    return _regions_with(mask, (counts > sky + _BODY_SIGMAS * noise) | discs) if mask.any() else mask


def _streaks(signal: Plane, variance: Plane, psf_sigma: float, scale: float) -> Bools:
    response = filtered(signal, matched_taps(PsfModel(min(psf_sigma, 0.7 * scale))))
    lit = response * np.abs(response) > _STREAK_SIGMAS**2 * variance
    _, labels, stats, _ = cv2.connectedComponentsWithStats(lit.view(np.uint8), connectivity=8)
    lengths = np.hypot(stats[1:, cv2.CC_STAT_WIDTH], stats[1:, cv2.CC_STAT_HEIGHT])
    mask = np.zeros(signal.shape, bool)
    for index in np.argsort(-lengths)[:_MAX_STREAK_CANDIDATES]:
        if lengths[index] < 20 * scale:
            break
        left, top, width, height, _ = stats[index + 1]
        box = np.s_[top : top + height, left : left + width]
        part = labels[box] == index + 1
        for _ in range(_MAX_LINES):
            line = _take_line(part, signal[box], math.sqrt(variance[top, left]), scale)
            if line is None:
                break
            mask[box] |= line
            part &= ~line
    return mask


def _take_line(part: Bools, signal: Plane, noise: float, scale: float) -> Bools | None:
    """The pixels of `part` on its longest straight ridge, unless that is short, or beaded like a row of stars."""
    from skimage.transform import hough_line

    points = np.argwhere(part)[:, ::-1].astype(float)
    if len(points) < 20 * scale:
        return None
    angles = np.linspace(-np.pi / 2, np.pi / 2, min(2 * max(part.shape), 720), endpoint=False)
    votes, angles, distances = hough_line(part, angles)
    votes = votes[:-2] + votes[1:-1] + votes[2:]
    distance, angle = np.unravel_index(votes.argmax(), votes.shape)
    normal = np.array([math.cos(angles[angle]), math.sin(angles[angle])])
    across = points @ normal - distances[distance + 1]
    for _ in range(2):
        near = points[np.abs(across) <= 4 * scale]
        normal = np.linalg.eigh(np.cov(near.T))[1][:, 0]
        across = (points - near.mean(axis=0)) @ normal
    on_line = np.abs(across) <= 4 * scale
    columns, rows = points[on_line].astype(int).T
    # Summed straight across the pixel grid, a streak's light is even from step to step at any angle.
    steps = columns if abs(normal[1]) > abs(normal[0]) else rows
    profile = np.bincount(steps - steps.min(), signal[rows, columns])
    length = len(profile) / np.abs(normal).max()
    if (
        length < 20 * scale
        or len(points) > 12 * scale * length * _MAX_LINES
        or _is_beaded(profile, noise, scale)
    ):
        return None
    line = np.zeros_like(part)
    line[rows, columns] = True
    return line


def _is_beaded(profile: NDArray[Any] | Floats, noise: float, scale: float) -> bool:
    lag = round(scale)
    change = np.maximum(np.abs(profile[lag:] - profile[:-lag]) - 2.5 * noise, 0)
    relative = change / np.maximum(profile[lag:] + profile[:-lag], noise)
    low, middle = np.percentile(profile, [15, 50])
    return bool(np.percentile(relative, 60) > 0.04 or low < 0.35 * middle)
