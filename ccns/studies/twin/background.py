"""What the sky between the stars tells: its level and fall-off, the noise, the gain and the hot pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.stats import sigma_clipped_stats
from scipy import ndimage, stats
from scipy.optimize import least_squares
from skimage.util import view_as_blocks

from ccns_core.arrays import Floats
from ccns_imaging.centroid import HOT_SIGMAS, hot_pixels

_TILE_PX = 32
_MOST_TILES = 1500
_CLIP_SIGMAS = 4.0  # takes 0.1% off the variance of Gaussian noise
_SLOPE_TOLERANCE = 0.3  # of a photon transfer curve that counts as measured


class EmptySky(NamedTuple):
    """In counts: the sky's level and variance at the centre, and how much lower the corners are.

    `gain`, in electrons per count, is None unless the level varies enough to measure it.
    """

    level: float
    variance: float
    fall: float
    gain: float | None


def corner_offsets(xy: Floats, shape: tuple[int, ...]) -> Floats:
    """Offsets (n, 2) from the image's centre, with the corners at a distance of 1."""
    half = np.array(shape[::-1]) / 2
    return (xy + 0.5 - half) / np.hypot(*half)


def _sky_tiles(counts: Floats, most: int) -> tuple[Floats, Floats, Floats]:
    """From at most so many tiles: the sky's level and fall, and each tile's smoothed level and variance."""
    side = min(_TILE_PX, min(counts.shape) // 4)
    rows, columns = np.array(counts.shape) // side
    chosen = np.divmod(np.random.default_rng(0).permutation(rows * columns)[:most], columns)
    tiles = view_as_blocks(counts[: rows * side, : columns * side], (side, side))[chosen].astype(float)
    is_whole = np.isfinite(tiles).all(axis=(1, 2))
    tiles, centres = tiles[is_whole], (np.column_stack(chosen[::-1])[is_whole] + 0.5) * side - 0.5
    levels = sigma_clipped_stats(tiles, sigma=_CLIP_SIGMAS, axis=(1, 2))[0]
    # Differences are blind to the sky's slope, and at two pixels also to a colour mosaic.
    spreads = sigma_clipped_stats(tiles[:, 2:] - tiles[:, :-2], sigma=_CLIP_SIGMAS, axis=(1, 2))[2]
    offsets = corner_offsets(centres, counts.shape)
    terms = np.column_stack([np.ones(len(levels)), -np.sum(offsets**2, axis=1), offsets])  # with a tilt
    start = np.linalg.lstsq(terms, levels)[0]
    scale = max(float(np.median(np.abs(terms @ start - levels))), 1e-3)
    surface = least_squares(lambda p: terms @ p - levels, start, loss="soft_l1", f_scale=scale).x
    # A tile's own level would not do: faint stars raise it and the variance together.
    return surface[:2], terms @ surface, spreads**2 / 2


def measure_background(images: Sequence[Floats]) -> EmptySky:
    """The medians over the images. Their tiles make one photon transfer curve."""
    tiles_each = _MOST_TILES // len(images)
    surfaces, *tiles = zip(*(_sky_tiles(counts, tiles_each) for counts in images), strict=True)
    (level, fall), (levels, variances) = np.median(surfaces, axis=0).tolist(), map(np.concatenate, tiles)
    if not np.ptp(levels):
        return EmptySky(level, float(np.median(variances)), fall, None)
    slope, _, low, high = stats.theilslopes(variances, levels)
    is_measured = high - low < _SLOPE_TOLERANCE * slope
    variance = float(np.median(variances + is_measured * slope * (level - levels)))
    return EmptySky(level, variance, fall, 1 / slope if is_measured else None)


def measure_hot_pixels(images: Sequence[Floats], noise: float) -> tuple[float, float]:
    """Their share of all pixels, and their mean excess in counts, if that is uniform from 0 to twice it.

    Only those that stand out can be counted. Fainter ones are taken to be as frequent as these.
    """
    least, excesses = HOT_SIGMAS * noise, np.zeros(0)
    for counts in images:
        filled = np.nan_to_num(counts.astype(float), nan=float(np.nanmedian(counts)))
        excess = filled - ndimage.uniform_filter(filled, _TILE_PX)
        excesses = np.append(excesses, excess[hot_pixels(excess, noise, among_stars=True)])
    if not len(excesses):
        return 0.0, 0.0
    span = max(2 * (float(np.median(excesses)) - least), noise)
    share_seen = span / (span + least)
    return len(excesses) / sum(counts.size for counts in images) / share_seen, (span + least) / 2
