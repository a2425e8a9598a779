"""Looking for sources in a frame, or in what a fit has left of it."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid.drawing import FLUX, WIDTH, Plane, X, Y
from ccns_imaging.photos.frame import Frame, NoiseExcess, cut_stamps, nearest_pixels
from ccns_imaging.photos.joint import JointFit
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.peaks import compiled_peaks, first_guesses
from ccns_imaging.photos.planes import Fitted

_LEAST_MISFIT, _MISFIT_MARGIN = 0.02, 3.0
_MOST_SHARED = 0.9  # Of a filter's information, that fitted sources are taken to have used up.
_SIDE_LOBE_MARGIN = 1.5
_BAND_ROWS, _FEWEST_FOR_BANDS = 48, 1000  # The pixels of fewer sources fit in the cache in any order.


def search(frame: Frame, matched: MatchedFilter, threshold: float) -> Floats:
    """First guesses of the sources in a frame, with the brighter of two neighbours nearly always first."""
    response = frame.response(matched)
    variance = frame.sky_variance if matched.is_compact else _filtered_sky(frame, matched)
    threshold *= frame.noise_excess(response, variance).peaks
    peaks = compiled_peaks(response, variance, threshold)
    if matched.is_compact:
        return _in_bands(_brightest_first(first_guesses(frame, response, peaks, matched.psf)))
    return _brightest_first(_without_side_lobes(matched, response, threshold * np.sqrt(variance), peaks))


@dataclass(frozen=True, eq=False)
class Remainder:
    """What a fit has left of a frame, seen through the matched filter."""

    frame: Frame
    matched: MatchedFilter
    fit: JointFit

    @cached_property
    def response(self) -> Plane:
        return self.matched.apply(self.frame.signal, Fitted(self.fit.light, self.frame.variance))

    @cached_property
    def noise_excess(self) -> NoiseExcess:
        """See `Frame.noise_excess`. Trails and rings leave too little empty sky to judge from that alone."""
        frame, light = self.frame, self.fit.light
        if self.matched.is_compact:
            return frame.noise_excess(self.response, frame.sky_variance, light)
        variance = self.matched.variance(frame.sky_variance + np.maximum(light, 0))
        return frame.noise_excess(self.response, variance)

    def search(self, threshold: float, roughness: float) -> Floats:
        """First guesses, brightest first, of the sources that the fit does not explain."""
        # An error in the PSF model is not random from pixel to pixel, and must not pass for a companion.
        misfit = (_LEAST_MISFIT + 3 * roughness + self.matched.psf.spread) * _MISFIT_MARGIN / threshold
        find = self._hidden_points if self.matched.is_compact else self._hidden_shapes
        return _brightest_first(find(threshold, misfit))

    def _hidden_points(self, threshold: float, misfit: float) -> Floats:
        frame, kernel, excess = self.frame, self.matched.kernel, self.noise_excess.peaks
        peaks = compiled_peaks(self.response, frame.sky_variance, threshold * excess)
        light = cut_stamps(self.fit.light, peaks, np.array(kernel.shape) // 2, 0.0)
        doubt = np.tensordot(np.maximum(light, 0), kernel**2) + (misfit * np.tensordot(light, kernel)) ** 2
        x, y = peaks.T
        is_clear = self.response[y, x] > threshold * np.sqrt(frame.sky_variance[y, x] * excess**2 + doubt)
        return first_guesses(frame, self.response, peaks[is_clear], self.matched.psf)

    def _hidden_shapes(self, threshold: float, misfit: float) -> Floats:
        matched, light = self.matched, self.fit.light
        sky = _filtered_sky(self.frame, matched)
        doubt = matched.variance(np.maximum(light, 0)) + (misfit * matched.apply(light)) ** 2
        excess = self.frame.noise_excess(self.response, sky + doubt).peaks
        variance = (sky * excess**2 + doubt).astype(np.float32)
        response = np.asarray(self.response / np.sqrt(_unused_information(matched, self.fit)), np.float32)
        peaks = compiled_peaks(response, variance, threshold)
        return _without_side_lobes(matched, response, threshold * np.sqrt(variance), peaks)


def _brightest_first(guesses: Floats) -> Floats:
    return guesses.take(np.argsort(-guesses[:, FLUX], kind="stable"), axis=0)


def _in_bands(guesses: Floats) -> Floats:
    """Whatever goes through the sources in this order finds their pixels in the cache."""
    if len(guesses) < _FEWEST_FOR_BANDS:
        return guesses
    return guesses.take(np.argsort((guesses[:, Y] / _BAND_ROWS).astype(np.int16), kind="stable"), axis=0)


def _filtered_sky(frame: Frame, matched: MatchedFilter) -> Plane:
    """At the image's edge the filter gathers less noise, but also knows less of a star's shape."""
    return np.maximum(matched.variance(frame.sky_variance), 0.7 * frame.sky_variance)


def _unused_information(matched: MatchedFilter, fit: JointFit) -> Plane:
    """A fitted source has absorbed the part ρ² of a neighbour whose image correlates by ρ with its own.

    Without allowing for that, a trail that overlaps a brighter one would be found where it overlaps least.
    """
    used = np.zeros_like(fit.light)
    for x, y in nearest_pixels(fit.centroids.xy[fit.centroids.ok], used.shape):
        _add_centred(used, matched.tile_at(x, y).autocorrelation ** 2, x, y)
    return 1 - np.minimum(used, np.float32(_MOST_SHARED))


def _without_side_lobes(matched: MatchedFilter, response: Plane, floor: Floats, peaks: Ints) -> Floats:
    """A trail or ring gives many peaks. From the highest down, keep those that no kept one explains."""
    heights = response[peaks[:, 1], peaks[:, 0]]
    explained = np.zeros_like(response)
    guesses = []
    for x, y in peaks[np.argsort(-heights)]:
        if response[y, x] - _SIDE_LOBE_MARGIN * explained[y, x] > floor[y, x]:
            tile = matched.tile_at(x, y)
            lobes = cv2.dilate(tile.autocorrelation, np.ones((3, 3), np.uint8))
            _add_centred(explained, response[y, x] * lobes, x, y)
            guesses.append((response[y, x] / tile.norm, x, y, matched.psf.sigma))
    state = np.zeros((len(guesses), 5))
    state[:, [FLUX, X, Y, WIDTH]] = np.reshape(guesses, (-1, 4))
    return state


def _add_centred(image: Plane, stamp: Plane, x: int, y: int) -> None:
    top, left = y - stamp.shape[0] // 2, x - stamp.shape[1] // 2
    target = image[max(top, 0) : top + stamp.shape[0], max(left, 0) : left + stamp.shape[1]]
    target += stamp[max(-top, 0) :, max(-left, 0) :][: target.shape[0], : target.shape[1]]
