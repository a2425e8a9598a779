"""Frames in 8 bits: for ordinary image loaders, and as a picture of a set."""

import math

import cv2
import numpy as np

from ccns.sets.recipe import Recipe
from ccns_core.arrays import Pixels

_SEARCHED = 8  # Images, among which a blinking beacon is nearly always lit.
_LONGEST_SIDE_PX = 1536
_LINEAR_SIGMAS = 4
_WHITE_SIGMAS = 100
_DARK_SKY = 0.06
_MARK_BGR = (60, 200, 255)


def stretched(counts: Pixels, sky_grey: float = 0.15) -> np.ndarray:
    """Stretch a frame of unsigned integers to uint8, on an asinh scale that is set by its own sky and noise.

    The scale is about linear up to 4 sigma. `sky_grey` is the level of the median, as a fraction of white.
    Its default keeps the noise down to -2.5 sigma, and gives white from 55 sigma.
    """
    low, sky = np.percentile(counts[::3, ::3], [16, 50])
    sigmas = (np.arange(int(counts.max()) + 1) - sky) / max(sky - low, 1.0)
    greys = sky_grey + np.arcsinh(sigmas / _LINEAR_SIGMAS) / np.arcsinh(_WHITE_SIGMAS / _LINEAR_SIGMAS)
    return (greys.clip(0, 1) * 255).astype(np.uint8)[counts]


def preview_png(recipe: Recipe) -> bytes:
    """The first image, or an early one of a sequence, with a ring and the ID at each lit beacon."""
    early = map(recipe.image, range(min(len(recipe), _SEARCHED if recipe.pointing == "sequence" else 0)))
    lit = (one for one in early if "beacon" in one.renderer.sources(one.sensor, one.renderer_frame).kind)
    counts, sources = (next(lit, None) or recipe.image(0)).labelled()
    # Shrinking by the brightest pixel of each block keeps the faint stars.
    step = math.ceil(max(counts.shape) / _LONGEST_SIDE_PX)
    shown = cv2.dilate(stretched(counts, _DARK_SKY), np.ones((step, step), np.uint8))[::step, ::step]
    picture = cv2.cvtColor(shown, cv2.COLOR_GRAY2BGR)
    for row in np.flatnonzero(sources.kind == "beacon"):
        x, y = round(sources.x[row] / step), round(sources.y[row] / step)
        cv2.circle(picture, (x, y), 12, _MARK_BGR, 1, cv2.LINE_AA)
        name = str(sources.id[row])
        cv2.putText(picture, name, (x + 16, y + 5), cv2.FONT_HERSHEY_SIMPLEX, 0.5, _MARK_BGR, 1, cv2.LINE_AA)
    return cv2.imencode(".png", picture)[1].tobytes()
