"""The statistics of centroid errors, and the pairing of found sources with true ones."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy.spatial import cKDTree

from ccns_core.arrays import Floats, Ints


@dataclass(frozen=True)
class ErrorSummary:
    """Errors per axis. Each is NaN where there is nothing to judge by.

    Attributes
    ----------
    bias_x_px, bias_y_px : the mean error.
    rms_px : about the truth, so with the bias in it.
    phase_bias_px : amplitude of the error's sine in the pixel phase, which is the S-curve's main term.
    normalised_error : RMS of the errors over their own error bars: above 1, these are too small.
    """

    bias_x_px: float = math.nan
    bias_y_px: float = math.nan
    rms_px: float = math.nan
    phase_bias_px: float = math.nan
    normalised_error: float = math.nan

    def columns(self) -> dict[str, float]:
        """The values by column name. Tables and JSON call the normalised error `honesty`."""
        return {name.replace("normalised_error", "honesty"): value for name, value in asdict(self).items()}


def summarise(errors: Floats, truth: Floats, sigmas: Floats) -> ErrorSummary:
    """All arrays are (n, 2), in pixels. Error bars that are NaN, zero or infinite are passed over."""
    if not len(errors):
        return ErrorSummary()
    bias = errors.mean(axis=0)
    wave = np.sin(2 * np.pi * truth)
    stated = np.isfinite(sigmas) & (sigmas > 0)
    return ErrorSummary(
        bias_x_px=float(bias[0]),
        bias_y_px=float(bias[1]),
        rms_px=rms(errors),
        phase_bias_px=float(np.sum((errors - bias) * wave) / max(np.sum(wave**2), 1e-12)),
        normalised_error=rms(errors[stated] / sigmas[stated]),
    )


def rms(values: Floats) -> float:
    """The root mean square; NaN of nothing."""
    return float(np.sqrt(np.mean(np.square(values)))) if values.size else math.nan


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
