"""Raw colour frames, in which each pixel of a 2 x 2 cell has its own filter."""

import numpy as np

from ccns_imaging.centroid.kernels import Plane

_FEWEST_PIXELS = 2500  # Of each colour.
_PATTERN_SIGMAS = 1.0
_STAR_SIGMAS = 8.0


def balance_mosaic(counts: Plane, saturation: float, least_noise: float) -> None:
    """If the sky shows a 2 x 2 pattern, level it in place, and match the colours' response to starlight."""
    colours = [counts[row::2, column::2] for row in (0, 1) for column in (0, 1)]
    values = [colour[np.isfinite(colour)] for colour in colours]
    if min(map(len, values)) < _FEWEST_PIXELS:
        return
    low, sky, stars = np.transpose([np.percentile(each, [15.87, 50, 99.5]) for each in values])
    noise = max(float(np.mean(sky - low)), 4 * least_noise)  # Medians of whole counts can differ by one.
    if np.ptp(sky) < _PATTERN_SIGMAS * noise:
        return
    shows_stars = (stars - sky).min() > _STAR_SIGMAS * noise and stars.max() < saturation
    response = (stars - sky) / np.mean(stars - sky) if shows_stars else np.ones(4)
    for colour, level, scale in zip(colours, sky, response, strict=True):
        unclipped = colour < saturation
        colour[unclipped] = (colour[unclipped] - level) / scale + sky.mean()
