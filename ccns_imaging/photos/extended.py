"""Bodies and streaks as rows of the table of sources."""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats
from ccns_imaging.centroid.result import Flag
from ccns_imaging.photos.background import Background
from ccns_imaging.photos.pixels import Counts
from ccns_imaging.photos.streaks import Streak

Columns = dict[str, NDArray[np.generic]]

_END_ERROR, _LINE_ERROR = 1.0, 0.3  # Pixels, along and across a streak: it may fade, flicker or bend.


def body_columns(counts: Counts, background: Background, bodies: Bools) -> Columns:
    """The middle of each masked area, which is known only to about its size."""
    _, labels, stats, centres = cv2.connectedComponentsWithStats(bodies.view(np.uint8))
    regions, area = labels[bodies], stats[1:, cv2.CC_STAT_AREA]
    level, values = background.level_map()[bodies], counts.values[bodies]

    def total(each: NDArray[np.generic]) -> Floats:
        return np.bincount(regions, each.astype(float), len(stats))[1:].astype(float)

    first, size = stats[1:, :2], stats[1:, 2:4]
    at_edge = ((first == 0) | (first + size == bodies.shape[::-1])).any(axis=1)
    is_clipped = total(values >= counts.ceiling) > 0
    return {
        "x": centres[1:, 0],
        "y": centres[1:, 1],
        "flux": total(np.nan_to_num(values - level)),
        "sigma_x": size[:, 0] / math.sqrt(12),
        "sigma_y": size[:, 1] / math.sqrt(12),
        "sigma_flux": np.sqrt(area) * background.noise,
        "background": total(level) / area,
        "width": np.sqrt(area / np.pi) / 2,
        "chi2": np.full(len(area), np.nan),
        "flags": Flag.EXTENDED.value + at_edge * Flag.EDGE.value + is_clipped * Flag.SATURATED.value,
        **dict.fromkeys(("correlation", "trail_x", "trail_y"), np.zeros(len(area))),
    }


def streak_columns(streaks: list[Streak], background: Background, width: float) -> Columns:
    """The middle of each streak, with the step from one end to the other as its trail."""
    ends = np.array([streak.ends for streak in streaks]).reshape(-1, 2, 2)
    middles, trails = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*trails.T)
    cos, sin = trails.T / lengths
    sigma_x = np.hypot(_END_ERROR * cos, _LINE_ERROR * sin)
    sigma_y = np.hypot(_END_ERROR * sin, _LINE_ERROR * cos)
    margin = 3 * width + 1
    at_edge = ((ends < margin) | (ends > np.array(background.shape[::-1]) - 1 - margin)).any(axis=(1, 2))
    return {
        "x": middles[:, 0],
        "y": middles[:, 1],
        "flux": lengths * [streak.brightness for streak in streaks],
        "sigma_x": sigma_x,
        "sigma_y": sigma_y,
        "sigma_flux": np.sqrt(8 * width * lengths) * background.noise,
        "background": background.level_at(middles),
        "width": np.full(len(ends), width),
        "chi2": np.full(len(ends), np.nan),
        "flags": (Flag.EXTENDED | Flag.STREAK).value + at_edge * Flag.EDGE.value,
        "correlation": (_END_ERROR**2 - _LINE_ERROR**2) * cos * sin / (sigma_x * sigma_y),
        "trail_x": trails[:, 0],
        "trail_y": trails[:, 1],
    }
