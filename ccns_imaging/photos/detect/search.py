"""Looking for sources in a frame, or in what a fit has left of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.frame import Frame
from ccns_imaging.centroid.peaks import above, find_peaks
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.masks import quantiles

_CLEAR_EXCESS = 1.1
_EXCESS_SAMPLE, _LEAST_EXCESS_SAMPLE = 50_000, 2000  # Pixels.
_SIGMAS_BELOW = (0.1587, 0.02275, 0.00135)  # The quantiles at one, two and three.


class NoiseExcess(NamedTuple):
    """Factors on the noise's sigma: for its usual size, and for its rare peaks."""

    usual: float
    peaks: float


@dataclass(frozen=True, eq=False)
class Filtered:
    """A frame under a matched filter."""

    frame: Frame
    matched: MatchedFilter
    avoid: Bools  # Where the noise is not measured.
    whole: "Filtered | None" = None  # If the frame holds only what a fit has left, the same with its light.

    def less(self, light: Plane) -> "Filtered":
        return replace(self, frame=replace(self.frame, signal=self.frame.less(light, 0)), whole=self)

    @cached_property
    def response(self) -> Plane:
        return self.matched.apply(self.frame.signal)

    @cached_property
    def variance(self) -> Plane:
        """Of the response, from the sky alone."""
        return self.whole.variance if self.whole else self.matched.variance(self.frame.sky_variance)

    @cached_property
    def excess(self) -> NoiseExcess:
        """How much more noise the response holds, away from the fitted light, than the sky would give.

        Resampling, compression and faint stars correlate the noise, and compression gives it heavy tails.
        Both are judged from the negative side, which sources do not reach.
        """
        step = max(2, round(math.sqrt(self.response.size / _EXCESS_SAMPLE)))
        grid, frame = np.s_[::step, ::step], self.frame
        is_used = (frame.variance[grid] < np.inf) & ~self.avoid[grid] & (self._fitted(grid) <= frame.noise)
        scores = (self.response[grid] / np.sqrt(frame.sky_variance[grid]))[is_used]
        if scores.size < _LEAST_EXCESS_SAMPLE:
            return NoiseExcess(1.0, 1.0)
        one, two, three = quantiles(scores, _SIGMAS_BELOW).tolist()
        factors = one - two, max(one - two, (one - three) / 2)
        return NoiseExcess(*(factor if factor > _CLEAR_EXCESS else 1.0 for factor in factors))

    def above(self, sigmas: float) -> Bools:
        return above(self.response, self.variance, sigmas * self.excess.peaks)

    def search(self, threshold: float, misfit: float = 0.0) -> Floats:
        """First guesses of the sources, brightest first.

        A PSF's error is smooth, so `misfit` of the fitted light must not pass for a source.
        """
        x, y = (peaks := find_peaks(self.response, self.variance, threshold * self.excess.peaks)).T
        lit = np.abs(self._fitted((y, x)))
        variance = self.variance[y, x] * self.excess.peaks**2 + lit * self.matched.skewing
        floors = np.hypot(threshold * np.sqrt(variance), misfit * lit)
        is_clear = self.response[y, x] > floors
        frame = (self.whole or self).frame  # A warm pixel is judged with all of its light.
        return self.matched.guesses(frame, self.response, peaks[is_clear], floors[is_clear])

    def _fitted(self, pixels: Any) -> Any:
        """The response to the fitted light."""
        return self.whole.response[pixels] - self.response[pixels] if self.whole else 0.0
