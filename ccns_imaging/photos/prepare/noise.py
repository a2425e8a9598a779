"""Noise that is not white and Gaussian: flattened by compression, clipped at a black level, or skewed."""

import cv2
import numpy as np
from scipy.special import ndtr, ndtri

from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.photos.masks import robust_rms

_FLATTENED = 0.3  # The part of all pixels that equal their neighbour.
_SMOOTHED = 0.9  # How often neighbours differ, over how often pixels farther apart do.
_SQUARE = 32
_CLEAR_SKEWNESS, _FEWEST_FOR_SKEWNESS = 0.3, 3000
_NOT_NOISE_SIGMAS = 6.0
_MOST_SHARED = 0.04  # With the next row. More than that is the light of many stars.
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
    known = np.isfinite(counts)
    # A dark border or a noise-free sky is solid, where clipped noise is speckled.
    speckle = (clipped != np.roll(clipped, 1, axis=1)) & (clipped != np.roll(clipped, -1, axis=1))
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


def compression_noise(values: Plane) -> float:
    """Compression flattens most of a sky and leaves blotches, which clipped statistics take for outliers.

    Their noise is measured two sigmas down, in each of many small squares.
    """
    if min(values.shape) < _SQUARE:
        return 0.0
    near, far = (np.mean(values[::13, lag:] != values[::13, :-lag]) for lag in (1, 5))
    if near > min(1 - _FLATTENED, _SMOOTHED * far):  # Whole counts of white noise are often equal, too.
        return 0.0
    rows, columns = (side // _SQUARE for side in values.shape)
    squares = values[: rows * _SQUARE, : columns * _SQUARE].reshape(rows, _SQUARE, columns, _SQUARE)
    low, middle = np.percentile(squares[:, ::2], [2.275, 50], axis=(1, 3))
    sigmas = (middle - low)[np.isfinite(low)] / 2
    return float(np.median(sigmas)) if len(sigmas) else 0.0


def skewed_noise(values: Plane, least_noise: float) -> tuple[float, float]:
    """The skewness and the RMS of a sky of a few electrons, or zeros. Its high peaks would pass for stars.

    They come from each pixel less the mean of two that flank it, which leaves nothing of the background.
    """
    step = 1 + values.size // 20_000
    pairs = np.stack([values[:-1:step], values[1::step]]).astype(float)
    bumps = (pairs[..., 1:-1] - (pairs[..., 2:] + pairs[..., :-2]) / 2).reshape(2, -1)
    rms = max(robust_rms(bumps), 2 * least_noise)
    for _ in range(2):
        noise, below = bumps.compress(np.maximum(*np.abs(bumps)) < _NOT_NOISE_SIGMAS * rms, axis=1)
        if noise.size < _FEWEST_FOR_SKEWNESS or not (rms := float(noise.std())):
            return 0.0, 0.0
    if abs(np.mean(noise * below)) > _MOST_SHARED * rms**2:
        return 0.0, 0.0
    # The weights -½, 1, -½ multiply the second moment by 3/2, and the third by 3/4.
    skewness = float(np.mean(noise * noise * noise)) / 0.75 / (rms**2 / 1.5) ** 1.5
    return (skewness, rms / 1.5**0.5) if skewness > _CLEAR_SKEWNESS and rms > least_noise else (0.0, 0.0)
