"""Masks for saturated discs and lit bodies, under which there is no sky to map."""

import cv2
import numpy as np

from ccns_core.arrays import Bools
from ccns_imaging.centroid.background import Background, filled_in
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.photos.masks import Patches, quantiles, regions_with, square, widened

_BLOCK = 8
_DISC_SCALES = 9  # The least side of a clipped square that is no star's core.
_LEAST_BLOCKS = 6  # For stars of sigma 1.
_BODY_SIGMAS = 20.0
_LEAST_SKY = 0.25  # Of the frame.


def body_mask(counts: Plane, background: Background, saturation: float, scale: float) -> Bools:
    """True on saturated discs and sharp-edged bright bodies, far larger than a star of sigma `scale`."""
    if np.isnan(counts.max()) and not (is_blank := np.isnan(counts)).all():
        counts = filled_in(counts, is_blank)
    sky = float(quantiles(background.level[:, ::_BLOCK], 0.05))
    clipped, side = counts >= np.float32(min(saturation, 1e38)), round(_DISC_SCALES * scale)
    discs = np.zeros_like(clipped)
    if np.count_nonzero(clipped) >= side**2:
        cores = cv2.erode(clipped.view(np.uint8), square(side), borderValue=0) > 0
        discs = regions_with(cores, clipped) if cores.any() else cores
    return discs | _bodies(counts, discs, sky, background.noise, _LEAST_BLOCKS * scale**2)


def _bodies(counts: Plane, discs: Bools, sky: float, noise: float, fewest: float) -> Bools:
    """Areas where even the darkest pixel of each block is bright, and that end in a step."""
    mask, lit = np.zeros(counts.shape, bool), sky + _BODY_SIGMAS * noise
    # A few pixels of each block rule out most images at a tenth of the cost.
    some = cv2.erode(counts[:: _BLOCK // 2, :: _BLOCK // 2].copy(), square(2))[1::2, 1::2]
    if np.count_nonzero(some > lit) < fewest:
        return mask
    middles = np.s_[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK]
    floors = cv2.erode(counts, square(_BLOCK))[middles].copy()
    # Under a limb's glow, the step lies further in.
    step = np.maximum(floors - cv2.erode(floors, square(5)), cv2.dilate(floors, square(5)) - floors)
    patches = Patches.of(floors > lit)
    for label in np.flatnonzero(patches.area >= fewest):
        blocks = patches.labels == label
        rim = blocks & (cv2.erode(blocks.view(np.uint8), square(3)) == 0)
        halfway = (np.median(floors[blocks]) - sky) / 2
        if not rim.any() or np.median(step[rim]) <= halfway:
            continue
        seeds = np.zeros_like(mask)
        seeds[middles] = blocks
        body = regions_with(seeds, (counts > lit) | discs)
        if not _is_sky(widened(body, 1)[middles], counts, noise):  # Noise may leave a lit sky few blocks.
            # Stars shine through the glow around it.
            mask |= regions_with(seeds, body & (~widened(~body, 2 * _BLOCK) | (counts > sky + halfway)))
    return mask


def _is_sky(blocks: Bools, counts: Plane, noise: float) -> bool:
    """A large bright area about as starry as the rest is the sky, above a horizon or inside a stop."""
    if blocks.mean() < _LEAST_SKY:
        return False
    peaks = cv2.morphologyEx(counts, cv2.MORPH_TOPHAT, square(_BLOCK + 1))
    peaks = cv2.dilate(peaks, square(_BLOCK))[_BLOCK // 2 :: _BLOCK, _BLOCK // 2 :: _BLOCK]

    def starry(part: Bools) -> float:
        """The part of the blocks with a peak far above those of their own noise and texture."""
        heights = peaks[part]
        least = max(0.5 * _BODY_SIGMAS * noise, 3 * float(np.median(heights))) if part.any() else 0
        return np.count_nonzero(heights > least) / max(len(heights), 1)

    return starry(~widened(~blocks, 2)) >= 0.5 * starry(~widened(blocks, 2))
