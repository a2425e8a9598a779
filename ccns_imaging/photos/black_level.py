"""Noise whose lower part a camera has clipped away at its black level."""

import cv2
import numpy as np

from ccns_imaging.centroid.drawing import Plane

_LEAST_CLIPPED, _LEAST_SPECKLE = 0.02, 0.002  # Parts of all pixels.
_ROWS_APART = 7  # Those rows alone rule out most images.
_WINDOW = 41  # Pixels, over which the clipped part is counted.
_UPPER_PART = 0.3  # Of the unclipped pixels: their noise is measured at this quantile from the top.


def restore_clipped_noise(counts: Plane) -> bool:
    """Replace each pixel at the black level, in place, by a seeded draw from the noise that lay below it.

    What is left of clipped noise is narrow and skewed, so that its peaks pass for stars. The part of the
    pixels below each of two levels gives the mean and the sigma of the Gaussian that it once was.
    Returns whether the noise was clipped.
    """
    some = counts[::_ROWS_APART]
    if np.count_nonzero(some == np.fmin.reduce(some, axis=None)) < _LEAST_CLIPPED / 4 * some.size:
        return False
    black = np.fmin.reduce(counts, axis=None)
    clipped = counts == black
    if np.count_nonzero(clipped) < _LEAST_CLIPPED * counts.size:
        return False
    from scipy.special import ndtr, ndtri

    known = np.isfinite(counts)
    # A dark border or a noise-free sky is solid, where clipped noise is speckled.
    lit = (counts > black).view(np.uint8)
    speckle = lit > cv2.morphologyEx(lit, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    if speckle.mean() < _LEAST_SPECKLE or speckle.sum() < 50:
        return False
    below = _local_part(clipped, known)
    mixed = (below > _LEAST_CLIPPED) & (_local_part(speckle, known) > _LEAST_SPECKLE) & known
    above = np.sort(counts[mixed & ~clipped])
    if len(above) < 50:
        return False
    # Whole counts stand for everything within half a step.
    half_step = (above[0] - black) / 2
    level = above[int((1 - _UPPER_PART) * len(above))]
    low, high = np.mean(clipped[mixed]), np.mean(counts[mixed] <= level)
    sigma = (level - black) / max(ndtri(min(high, 1 - 0.1 * (1 - low))) - ndtri(low), 0.1)
    edge = ndtri(np.clip(below[clipped], 1e-3, 1 - 1e-3))
    draws = ndtri(np.random.default_rng(0).uniform(1e-9, 1, len(edge)) * ndtr(edge))
    counts[clipped] = black + half_step + sigma * (draws - edge)
    return True


def _local_part(chosen: np.ndarray, known: np.ndarray) -> Plane:
    count, total = (cv2.blur(each.astype(np.float32), (_WINDOW, _WINDOW)) for each in (chosen, known))
    return np.asarray(count / np.maximum(total, 1e-6), np.float32)
