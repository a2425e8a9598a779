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


class Tiles(NamedTuple):
    """Each tile's offset (n, 2) from the centre, over that of a corner; and its sky's mean and variance."""

    offsets: Floats
    levels: Floats
    variances: Floats


class EmptySky(NamedTuple):
    """In counts: the sky's level and variance at the centre, and how much lower the corners are.

    `gain`, in electrons per count, is None unless the level varies enough to measure it.
    """

    level: float
    variance: float
    fall: float
    gain: float | None


class HotPixels(NamedTuple):
    """Their share of all pixels, and their mean excess in counts, if that is uniform from 0 to twice it."""

    fraction: float
    mean: float


def corner_offsets(xy: Floats, shape: tuple[int, ...]) -> Floats:
    """Offsets (n, 2) from the image's centre, with the corners at a distance of 1."""
    half = np.array(shape[::-1]) / 2
    return (xy + 0.5 - half) / np.hypot(*half)


def sky_tiles(counts: Floats, most: int = _MOST_TILES) -> Tiles:
    """At most so many tiles, from all over the image."""
    side = min(_TILE_PX, min(counts.shape) // 4)
    rows, columns = np.array(counts.shape) // side
    chosen = np.divmod(np.random.default_rng(0).permutation(rows * columns)[:most], columns)
    tiles = view_as_blocks(counts[: rows * side, : columns * side], (side, side))[chosen].astype(float)
    is_whole = np.isfinite(tiles).all(axis=(1, 2))
    tiles, centres = tiles[is_whole], (np.column_stack(chosen[::-1])[is_whole] + 0.5) * side - 0.5
    levels = sigma_clipped_stats(tiles, sigma=_CLIP_SIGMAS, axis=(1, 2))[0]
    # Differences are blind to the sky's slope, and at two pixels also to a colour mosaic.
    spreads = sigma_clipped_stats(tiles[:, 2:] - tiles[:, :-2], sigma=_CLIP_SIGMAS, axis=(1, 2))[2]
    return Tiles(corner_offsets(centres, counts.shape), levels, spreads**2 / 2)


def measure_background(images: Sequence[Floats]) -> EmptySky:
    """The medians over the images. Their tiles make one photon transfer curve."""
    each = [sky_tiles(counts, _MOST_TILES // len(images)) for counts in images]
    surfaces, smooth_levels = zip(*map(_sky_surface, each), strict=True)
    level, fall = np.median(surfaces, axis=0)[:2].tolist()
    # A tile's own level would not do: faint stars raise it and the variance together.
    levels, variances = np.concatenate(smooth_levels), np.concatenate([tiles.variances for tiles in each])
    if not np.ptp(levels):
        return EmptySky(level, float(np.median(variances)), fall, None)
    slope, _, low, high = stats.theilslopes(variances, levels)
    is_measured = high - low < _SLOPE_TOLERANCE * slope
    variance = float(np.median(variances + is_measured * slope * (level - levels)))
    return EmptySky(level, variance, fall, 1 / slope if is_measured else None)


def _sky_surface(tiles: Tiles) -> tuple[Floats, Floats]:
    """The level, the fall and a tilt, which is not the camera's; then their sum at each tile."""
    terms = np.column_stack([np.ones(len(tiles.levels)), -np.sum(tiles.offsets**2, axis=1), tiles.offsets])
    start = np.linalg.lstsq(terms, tiles.levels)[0]
    scale = max(float(np.median(np.abs(terms @ start - tiles.levels))), 1e-3)
    surface = least_squares(lambda p: terms @ p - tiles.levels, start, loss="soft_l1", f_scale=scale).x
    return surface, terms @ surface


def measure_hot_pixels(images: Sequence[Floats], noise: float) -> HotPixels:
    """From the lone pixels that stand out. Fainter ones are taken to be as frequent as these."""
    least = HOT_SIGMAS * noise
    excesses = np.concatenate([_lone_excesses(counts, noise) for counts in images])
    if not len(excesses):
        return HotPixels(0.0, 0.0)
    span = max(2 * (float(np.median(excesses)) - least), noise)
    share_seen = span / (span + least)
    return HotPixels(len(excesses) / sum(counts.size for counts in images) / share_seen, (span + least) / 2)


def _lone_excesses(counts: Floats, noise: float) -> Floats:
    counts = np.nan_to_num(counts, nan=float(np.nanmedian(counts)))
    excess = counts - ndimage.uniform_filter(counts, _TILE_PX)
    return excess[hot_pixels(excess, noise, among_stars=True)]
