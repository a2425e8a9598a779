"""Raw colour frames, in which each pixel of a 2 x 2 cell has its own filter."""

import cv2
import numpy as np

from ccns_core.arrays import Bools, Floats
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.photos.masks import Patches, quantiles, robust_rms, widened

_FEWEST_PIXELS = 2500  # Of each colour.
_PATTERN_SIGMAS = 0.15  # Of a pixel's noise, by which the colours of the sky must differ.
_STAR_SIGMAS, _FEWEST_STARS = 6.0, 3
_FIRST_TRY_DIVISOR, _AMPLE_STARS, _TELLING_STARS = 4, 80, 15  # A strip may have enough.
_CLEAR_SIGMAS, _CLEAR_RESPONSE = 6.0, 0.25  # How plainly the stars alone must show the colours.
_MOST_SCATTER = 0.35  # Of a colour's share from star to star. Stars that fall on single pixels tell nothing.
# Noise-equivalent areas in pixels, once smoothed: more than a hot pixel's, and a star's with a sigma of 0.8.
_LEAST_AREA, _WIDE_AREA = 9.0, 14.0
_COLOURS = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
_BINOMIAL = np.array([0.25, 0.5, 0.25], np.float32)  # Weighs the four colours equally about any pixel.


def balance_mosaic(counts: Plane, clipped: Bools, least_noise: float) -> bool:
    """If the sky or the stars show a 2 x 2 pattern, level it in place and match the colours' responses.

    Returns whether they do.
    """
    step = 1 + counts.size // 150_000
    samples = [counts[colour][::step] for colour in _COLOURS]
    samples = [sample[np.isfinite(sample)] for sample in samples]
    if min(map(len, samples)) < _FEWEST_PIXELS:
        return False
    low, middle = np.transpose([quantiles(sample, [0.1587, 0.5]) for sample in samples])
    noise = max(float(np.mean(middle - low)), least_noise)
    # Medians of whole counts would differ by one.
    near = [np.clip(each, at - noise, at + noise) for each, at in zip(samples, middle, strict=True)]
    sky = np.array([each.mean() for each in near])
    for rows in (slice(len(counts) // _FIRST_TRY_DIVISOR), slice(None)):
        signal = cv2.patchNaNs(_less_sky(counts[rows], sky), 0)
        response, stars, is_proof = _star_colours(signal, clipped[rows], noise)
        is_grey = not is_proof and np.ptp(sky) < _PATTERN_SIGMAS * noise
        if stars >= (_TELLING_STARS if is_grey and np.ptp(response) == 0 else _AMPLE_STARS):
            break
    if is_grey:
        return False
    signal = _less_sky(counts, sky)
    for colour, scale in zip(_COLOURS, response, strict=True):
        counts[colour] = signal[colour] / scale + sky.mean()
    return True


def _less_sky(counts: Plane, sky: Floats) -> Plane:
    cells = np.tile(sky.astype(np.float32).reshape(2, 2), np.array(counts.shape) // 2 + 1)
    return counts - cells[: len(counts), : counts.shape[1]]


def _star_colours(signal: np.ndarray, clipped: Bools, noise: float) -> tuple[Floats, int, bool]:
    """Each colour's response, with a mean of 1; from how many stars; and whether it alone proves a mosaic.

    It is the colour's share of the stars' unclipped light. A sharp star favours a colour on any sensor.
    """
    grey = cv2.sepFilter2D(signal, -1, _BINOMIAL, _BINOMIAL, borderType=cv2.BORDER_CONSTANT)
    patches = Patches.of(grey > np.float32(_STAR_SIGMAS * noise * np.sum(_BINOMIAL**2)))
    is_clear = ~widened(clipped, 1).take(patches.places)
    rows = patches.places // signal.shape[1]
    cells = 4 * patches.owners + 2 * (rows & 1) + ((patches.places - rows * signal.shape[1]) & 1)
    own, smooth = (image.take(patches.places).astype(float) * is_clear for image in (signal, grey))
    own, expected = (np.bincount(cells, each, 4 * len(patches.area)).reshape(-1, 4) for each in (own, smooth))
    squares = patches.totals(smooth**2)
    areas = expected.sum(axis=1) ** 2 / np.maximum(squares, 1e-300)
    stars = (expected.min(axis=1) > 2 * _STAR_SIGMAS * noise) & (areas > _LEAST_AREA)
    if (count := int(stars.sum())) >= _FEWEST_STARS:
        shares = own[stars] / expected[stars]
        scatter = robust_rms(shares - (response := np.median(shares, axis=0)))
        contrast, error = np.ptp(response), scatter / np.sqrt(count - 2)
        if response.min() > 0.1 and scatter < _MOST_SCATTER and contrast > 4 * error:
            is_plain = contrast > max(_CLEAR_SIGMAS * error, _CLEAR_RESPONSE)
            return response / response.mean(), count, is_plain and np.median(areas[stars]) > _WIDE_AREA
    return np.ones(4), count, False
