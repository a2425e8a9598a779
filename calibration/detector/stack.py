"""The mean of many frames, in the memory of a few and without their cosmic rays."""

import numpy as np

from ccns_core.arrays import Floats

_CLIP_SIGMAS = 6.0


def clipped_moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of the finite values, without those beyond six sigma."""
    values = values[np.isfinite(values)]
    if values.size < 2:
        return np.nan, np.nan
    # The 5-95% range, unlike a median deviation, survives coarse quantisation.
    low, middle, high = np.percentile(values, [5, 50, 95])
    kept = values[np.abs(values - middle) <= _CLIP_SIGMAS * (high - low) / 3.29]
    return float(kept.mean(dtype=float)), float(kept.std(dtype=float, ddof=1))


class FrameStack:
    """A weighted mean of frames. A weight is proportional to the inverse of its frame's variance."""

    def __init__(self) -> None:
        self.count = 0
        self.levels: list[float] = []
        self._weight = 0.0
        self._unit_variances: list[float] = []
        self._sum: Floats = np.zeros(0)
        self._peak: np.ndarray = np.zeros(0)
        self._peak_weight: Floats = np.zeros(0)

    def add(self, frame: np.ndarray, weight: float = 1.0) -> None:
        if self.count:
            # A frame's difference from the mean of those before it is independent of the earlier differences.
            spread = clipped_moments(frame - self._sum / self._weight)[1]
            self._unit_variances.append(spread**2 / (1 / weight + 1 / self._weight))
            higher = frame > self._peak
            self._peak[higher], self._peak_weight[higher] = frame[higher], weight
            self._sum += weight * frame
        else:
            self._sum, self._peak = weight * frame.astype(float), frame.copy()
            self._peak_weight = np.full(frame.shape, weight)
        self.levels.append(clipped_moments(frame)[0])
        self._weight += weight
        self.count += 1

    @property
    def unit_variance(self) -> float:
        """The temporal variance of a pixel in a frame of weight 1; NaN with a single frame."""
        return float(np.mean(self._unit_variances)) if self._unit_variances else np.nan

    @property
    def noise(self) -> float:
        """The standard error of a typical pixel of `mean`."""
        return float(np.sqrt(self.unit_variance / self._weight))

    def mean(self) -> Floats:
        """With two frames or more, a pixel's highest value is left out if it stands far above the rest."""
        mean = self._sum / self._weight
        if self.count < 2:
            return mean
        other_weight = self._weight - self._peak_weight
        others = (self._sum - self._peak_weight * self._peak) / other_weight
        sigma = np.sqrt(self.unit_variance * (1 / self._peak_weight + 1 / other_weight))
        return np.where(self._peak - others > _CLIP_SIGMAS * sigma, others, mean)
