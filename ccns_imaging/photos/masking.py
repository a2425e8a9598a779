"""Masks for what is bright and is not a point: saturated discs, lit bodies and streaks."""

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.background import Background, measure_background
from ccns_imaging.photos.patches import Patches
from ccns_imaging.photos.planes import quantiles
from ccns_imaging.photos.settings import as_image, clipping_level, noise_floor
from ccns_imaging.photos.streaks import find_streaks, streak_response

_BLOCK = 8
_BODY_SIGMAS = 20.0
_GLOW_PENALTY = 1.5


def bright_mask(pixels: ArrayLike, *, saturation: float | None = None, psf_sigma: float = 1.0) -> Bools:
    """True on saturated discs, sharp-edged bright bodies and straight streaks, with a margin.

    Saturated stars and smooth glare are not masked. A disc counts from 9 `psf_sigma` across (at least
    9 pixels), and a streak from 20 `psf_sigma` long (at least 20 pixels) and 4 sigmas above the sky.

    Parameters
    ----------
    pixels : (height, width) counts.
    saturation : the level at which counts clip; found from the image if not given.
    psf_sigma : rough sigma of a star, in pixels.

    Returns
    -------
    ndarray
        (height, width) booleans.
    """
    image = as_image(pixels)
    scale = max(psf_sigma, 1.0)
    background = measure_background(image, noise_floor(image))
    counts = image.astype(np.float32, order="C")
    mask = body_mask(counts, background, clipping_level(image, saturation), scale)
    signal = (counts - background.level_map()) / np.float32(background.noise)
    signal[mask if image.dtype.kind != "f" else mask | ~np.isfinite(signal)] = 0.0
    psf, variance = PsfModel(psf_sigma), background.variance_map(1 / background.noise)
    mask |= find_streaks(signal, streak_response(signal, psf), variance, psf)[1]
    return grown(mask, round(3 * scale))


def body_mask(counts: Plane, background: Background, saturation: float, scale: float) -> Bools:
    """True on saturated discs and sharp-edged bright bodies, far larger than a star of sigma `scale`."""
    if np.isnan(top := counts.max()):
        counts = np.where(np.isnan(counts), background.level_map(), counts)
    discs = np.zeros(counts.shape, bool) if top < saturation else _discs(counts, saturation, scale)
    sky, noise = (
        float(quantiles(background.level_mesh, 0.05)),
        float(quantiles(background.noise_mesh, 0.75)),
    )
    return discs | _bodies(counts, discs, sky, noise, scale)


def _square(side: int) -> NDArray[np.uint8]:
    return np.ones((side, side), np.uint8)


def grown(mask: Bools, by: int) -> Bools:
    """A mask with a margin of some pixels."""
    if not mask.any():
        return mask
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * by + 1, 2 * by + 1))
    return cv2.dilate(mask.view(np.uint8), disc) > 0


def regions_with(seeds: Bools, candidates: Bools) -> Bools:
    """The connected parts of `candidates` that hold a seed."""
    patches = Patches.of(candidates)
    chosen = patches.totals(seeds.take(patches.places)) > 0
    return chosen[patches.labels]


def _discs(counts: Plane, saturation: float, scale: float) -> Bools:
    clipped = counts >= saturation
    if np.count_nonzero(clipped) < round(9 * scale) ** 2:
        return np.zeros_like(clipped)
    cores = cv2.erode(clipped.view(np.uint8), _square(round(9 * scale)), borderValue=0) > 0
    return regions_with(cores, clipped) if cores.any() else cores


def _bodies(counts: Plane, discs: Bools, sky: float, noise: float, scale: float) -> Bools:
    """Areas where even the darkest pixel of each block is bright, and that end in a step."""
    mask = np.zeros(counts.shape, bool)
    # A few pixels of each block rule out most images at a tenth of the cost.
    some = cv2.erode(counts[:: _BLOCK // 2, :: _BLOCK // 2].copy(), _square(2))[1::2, 1::2]
    if np.count_nonzero(some > sky + _BODY_SIGMAS * noise) < 6 * scale**2:
        return mask
    floors = cv2.erode(counts, _square(_BLOCK))[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK].copy()
    bright = floors > sky + _BODY_SIGMAS * noise
    if bright.sum() < 6 * scale**2:
        return mask
    from skimage.measure import label, regionprops

    step = floors - cv2.erode(floors, _square(5))
    rise = cv2.dilate(floors, _square(5)) - floors  # Under a limb's glow, the step lies further in.
    step = np.maximum(step, rise / _GLOW_PENALTY)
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
    return regions_with(mask, (counts > sky + _BODY_SIGMAS * noise) | discs) if mask.any() else mask


def _is_sky(blocks: Bools, counts: Plane, noise: float) -> bool:
    """A large bright area about as starry as the rest is the sky, above a horizon or inside a stop."""
    if blocks.mean() < 0.25:
        return False
    peaks = cv2.morphologyEx(counts, cv2.MORPH_TOPHAT, _square(_BLOCK + 1))
    peaks = cv2.dilate(peaks, _square(_BLOCK))[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK]

    def starry(part: Bools) -> float:
        """The part of the blocks with a peak far above those of their own noise and texture."""
        heights = peaks[part]
        least = max(0.5 * _BODY_SIGMAS * noise, 2 * float(np.percentile(heights, 30))) if part.any() else 0
        return np.count_nonzero(heights > least) / max(len(heights), 1)

    return starry(~grown(~blocks, 2)) >= 0.5 * starry(~grown(blocks, 2))
