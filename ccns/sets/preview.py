"""A picture of one frame of a set."""

import math

import cv2
import numpy as np

from ccns.sets.recipe import Recipe
from ccns.sets.truth import Labels, labels_of
from ccns_core.arrays import Pixels

_SEARCHED = 8  # Images, among which a blinking beacon is nearly always lit.
_LONGEST_SIDE_PX = 1536
_LINEAR_SIGMAS = 4
_WHITE_SIGMAS = 100
_SKY_GREY = 0.06
_MARK_BGR = (60, 200, 255)


def preview_png(recipe: Recipe) -> bytes:
    """The first image, or an early one of a sequence that shows a beacon."""
    early = map(recipe.image, range(min(len(recipe), _SEARCHED if recipe.pointing == "sequence" else 0)))
    planned = next((one for one in early if "beacon" in labels_of(one)["kind"]), None) or recipe.image(0)
    return _picture(planned.counts(), labels_of(planned))


def _picture(counts: Pixels, labels: Labels) -> bytes:
    """The frame on an asinh scale, row 0 at the top, with a ring and the ID at each lit beacon."""
    low, sky = np.percentile(counts[::3, ::3], [16, 50])
    # Shrinking by the brightest pixel of each block keeps the faint stars.
    step = math.ceil(max(counts.shape) / _LONGEST_SIDE_PX)
    shown = cv2.dilate(counts, np.ones((step, step), np.uint8))[::step, ::step]
    sigmas = (shown - sky) / max(sky - low, 1.0)
    stretched = np.arcsinh(sigmas / _LINEAR_SIGMAS) / np.arcsinh(_WHITE_SIGMAS / _LINEAR_SIGMAS)
    grey = np.clip(_SKY_GREY + stretched, 0, 1)
    picture = cv2.cvtColor((grey * 255).astype(np.uint8), cv2.COLOR_GRAY2BGR)
    for row in np.flatnonzero(labels["kind"] == "beacon"):
        x, y = round(labels["x"][row] / step), round(labels["y"][row] / step)
        cv2.circle(picture, (x, y), 12, _MARK_BGR, 1, cv2.LINE_AA)
        name = str(labels["id"][row])
        cv2.putText(picture, name, (x + 16, y + 5), cv2.FONT_HERSHEY_SIMPLEX, 0.5, _MARK_BGR, 1, cv2.LINE_AA)
    return cv2.imencode(".png", picture)[1].tobytes()
