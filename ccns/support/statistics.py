"""The statistics by which estimates are held against the truth. Each is NaN if there is nothing to judge."""

import math

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import binomtest

from ccns_core.arrays import Floats, Ints

CONFIDENCE = 0.95


def rms(values: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else math.nan


def normalised_error(errors: Floats, sigmas: Floats) -> float:
    """The RMS of the errors over their error bars, where these are stated. Above 1, they are too small."""
    stated = np.isfinite(sigmas) & (sigmas > 0)
    return rms(errors[stated] / sigmas[stated])


def rate_interval(count: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's limits of a rate, each of which holds with the chance `CONFIDENCE`."""
    return binomtest(count, trials).proportion_ci(2 * CONFIDENCE - 1, "exact")


def centroid_errors(errors: Floats, truth: Floats, sigmas: Floats) -> dict[str, float]:
    """The bias, the RMS per axis and the normalised error, named as in tables. Arrays are (n, 2), in pixels.

    `phase_bias_px` is the amplitude of the error's sine in the pixel phase, the S-curve's main term.
    """
    bias = errors.mean(axis=0) if len(errors) else np.full(2, math.nan)
    wave = np.sin(2 * np.pi * truth)
    return {
        "bias_x_px": float(bias[0]),
        "bias_y_px": float(bias[1]),
        "rms_px": rms(errors),
        "phase_bias_px": float(np.sum((errors - bias) * wave)) / (float(np.sum(wave**2)) or math.nan),
        "honesty": normalised_error(errors, sigmas),
    }


def pair_up(found: Floats, truth: Floats, radius: float) -> tuple[Ints, Ints]:
    """Rows of `found` and of `truth`, both (n, 2), that are each other's nearest, within `radius`.

    What is left over is paired again, so that both centroids of a close double count.
    """
    partner = np.full(len(found), -1)
    for _ in range(3):
        rows, free = np.flatnonzero(partner < 0), np.setdiff1d(np.arange(len(truth)), partner)
        if not (len(rows) and len(free)):
            break
        distances, nearest = cKDTree(truth[free]).query(found[rows])
        mutual = cKDTree(found[rows]).query(truth[free[nearest]])[1] == np.arange(len(rows))
        partner[rows] = np.where(mutual & (distances <= radius), free[nearest], -1)
    return np.flatnonzero(partner >= 0), partner[partner >= 0]


def distance_from_trail(offsets: Floats, trail: Floats) -> Floats:
    """Of points (..., 2), given as offsets from the middle of a trail (..., 2)."""
    along = np.vecdot(offsets, trail) / np.maximum(np.vecdot(trail, trail), 1e-12)
    return np.linalg.norm(offsets - along.clip(-0.5, 0.5)[..., None] * trail, axis=-1)
