"""Looking for sources in a frame, or in what a fit has left of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.drawing import FLUX, WIDTH, Plane, X, Y
from ccns_imaging.centroid.frame import Frame
from ccns_imaging.centroid.joint import JointFit
from ccns_imaging.centroid.peaks import compiled_peaks, first_guesses
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.masks import quantiles

_USUAL_THRESHOLD = 6.0
_CLEAR_EXCESS = 1.1
_EXCESS_SAMPLE, _LEAST_EXCESS_SAMPLE = 50_000, 2000  # Pixels.
_SIGMAS_BELOW = (0.1587, 0.02275, 0.00135)  # The quantiles at one, two and three.
_SIDE_LOBE_MARGIN = 1.5


class NoiseExcess(NamedTuple):
    """Factors on the noise's sigma: for its usual size, and for its rare peaks."""

    usual: float
    peaks: float


def noise_excess(frame: Frame, response: Plane, avoid: Bools) -> NoiseExcess:
    """How much more noise a filtered image holds than the sky's variance would give.

    Resampling, compression and faint stars correlate the noise, and compression gives it heavy tails. Both
    are judged from the negative side, which sources do not reach.
    """
    step = max(2, round(math.sqrt(response.size / _EXCESS_SAMPLE)))
    grid = np.s_[::step, ::step]
    scores = response[grid] / np.sqrt(frame.sky_variance[grid])
    scores = scores[(frame.variance[grid] < np.inf) & ~avoid[grid]]
    if scores.size < _LEAST_EXCESS_SAMPLE:
        return NoiseExcess(1.0, 1.0)
    one, two, three = quantiles(scores, _SIGMAS_BELOW).tolist()
    factors = one - two, max(one - two, (one - three) / 2)
    return NoiseExcess(*(factor if factor > _CLEAR_EXCESS else 1.0 for factor in factors))


def search(frame: Frame, matched: MatchedFilter, avoid: Bools, threshold: float = _USUAL_THRESHOLD) -> Floats:
    """First guesses of the sources in a frame, brightest first. Noise is not measured under `avoid`."""
    response = matched.apply(frame.signal)
    threshold *= noise_excess(frame, response, avoid).peaks
    variance = matched.variance(frame.sky_variance)
    peaks = compiled_peaks(response, variance, threshold)
    return _guesses(frame, matched, response, peaks, threshold * np.sqrt(variance[peaks[:, 1], peaks[:, 0]]))


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a fit has left of a frame, seen through a matched filter."""

    frame: Frame
    matched: MatchedFilter
    fit: JointFit
    avoid: Bools

    @cached_property
    def pixels(self) -> Plane:
        """0 where the frame is blank or clipped."""
        left = self.frame.signal - self.fit.light
        left[(self.frame.variance < 0) | (self.frame.variance == np.inf)] = 0
        return left

    @cached_property
    def response(self) -> Plane:
        return self.matched.apply(self.pixels)

    @cached_property
    def fitted_response(self) -> Plane:
        """That of the fitted light."""
        return self.matched.apply(self.fit.light)

    @cached_property
    def excess(self) -> NoiseExcess:
        """Away from the fitted light."""
        return noise_excess(self.frame, self.response, self.avoid | (self.fitted_response > self.frame.noise))

    def search(self, threshold: float, misfit: float) -> Floats:
        """First guesses, brightest first, of the sources that the fit does not explain.

        A PSF's error is smooth, so `misfit` of the fitted light must not pass for a source.
        """
        matched, response = self.matched, self.response
        sky = matched.variance(self.frame.sky_variance)
        peaks = compiled_peaks(response, sky, threshold * self.excess.peaks)
        x, y = peaks.T
        lit = np.abs(self.fitted_response[y, x])
        variance = sky[y, x] * self.excess.peaks**2 + lit * matched.skewing
        floors = np.hypot(threshold * np.sqrt(variance), misfit * lit)
        is_clear = response[y, x] > floors
        return _guesses(self.frame, matched, response, peaks[is_clear], floors[is_clear])


def _guesses(frame: Frame, matched: MatchedFilter, response: Plane, peaks: Ints, floors: Floats) -> Floats:
    if matched.psf.is_compact:
        state = first_guesses(frame, response, peaks, matched.psf)
        return state[np.argsort(-state[:, FLUX], kind="stable")]
    # A trail or ring gives many peaks. From the highest down, keep those that no kept one explains.
    explained, guesses = np.zeros_like(response), []
    order = np.argsort(-response[peaks[:, 1], peaks[:, 0]])
    for (x, y), floor in zip(peaks[order], floors[order], strict=True):
        if response[y, x] - _SIDE_LOBE_MARGIN * explained[y, x] > floor:
            tile = matched.tile_at(x, y)
            _add_centred(explained, response[y, x] * tile.lobes, x, y)
            guesses.append((response[y, x] / tile.norm, x, y, matched.psf.sigma))
    state = np.zeros((len(guesses), 5))
    state[:, [FLUX, X, Y, WIDTH]] = np.reshape(guesses, (-1, 4))
    return state


def _add_centred(image: Plane, stamp: Plane, x: int, y: int) -> None:
    top, left = y - stamp.shape[0] // 2, x - stamp.shape[1] // 2
    target = image[max(top, 0) : top + stamp.shape[0], max(left, 0) : left + stamp.shape[1]]
    target += stamp[max(-top, 0) :, max(-left, 0) :][: target.shape[0], : target.shape[1]]
