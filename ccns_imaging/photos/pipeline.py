"""The stages of the search through one image, each of which improves the estimates for the next."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from ccns_core.arrays import Bools
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Flag
from ccns_imaging.photos.background import Background, measure_background
from ccns_imaging.photos.frame import Frame, prepare_frame
from ccns_imaging.photos.joint import JointFit, fit_jointly, fit_without
from ccns_imaging.photos.learning import (
    Learnt,
    better_estimate,
    first_estimate,
    lone_trail_estimate,
    refined_estimate,
)
from ccns_imaging.photos.masking import body_mask, grown
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.pixels import Counts
from ccns_imaging.photos.planes import blanked
from ccns_imaging.photos.search import Remainder, search
from ccns_imaging.photos.settings import safe_threshold
from ccns_imaging.photos.streaks import Streak, find_streaks, streak_response
from ccns_imaging.photos.structure import between_sources, with_structure
from ccns_imaging.photos.vetting import distinct, is_significant, standing_out

_TYPICAL_SKY_NOISE = 6.0  # Electrons: sets the gain until the stars tell it.
_LARGEST_STAR = 4.0  # The sigma, in pixels, to allow for until the stars tell it.
_BOX, _BOX_SIGMAS = 32, 16  # The least side of the background's boxes, in pixels and in the PSF's sigmas.
_WINDOW, _WINDOW_SIGMAS = 17, 9  # The same for its median filter.
_WIDEST_WINDOW = 101
_BAND_WINDOWS = 1.4  # A trailed ring is a band that would fill nearly half of the usual window.
_RINGING_WINDOW = 9
_COMPRESSED_MARGIN = 1.3  # On the threshold: the blotches of compression are far from Gaussian.
_BRIGHT_SIGMAS = 3.0  # Under more light than this, what a fit leaves says little of the sky.
# Sigmas in pixels. What is sharper than a lens is a hot pixel, unless enough stars are that sharp.
_SHARPEST_LENS, _SHARP_LENS, _SHARPEST_DETAIL = 0.35, 0.45, 0.6
_FEWEST_SHARP_STARS = _FEWEST_TO_TELL_SIZE = 6
_SEARCHES_AMONG_TRAILS = 3  # After the first. Each finds what the brighter ones of the last had hidden.
_SWEEPS = 8
_CROWDED = 0.02  # The part of an image in the sources' boxes from which their light raises the sky.
_SAME_SIGMA = 0.015  # The part by which a PSF may change before the fit under the old one is of no use.


@dataclass(frozen=True, eq=False)
class Extraction:
    """A frame, its sources, and the excess of its noise under the matched filter."""

    frame: Frame
    fit: JointFit
    correlation: float


class _PlainFrame(NamedTuple):
    background: Background
    gain: float
    mask: Bools
    frame: Frame


class Pipeline:
    """The search through one image: call `learn` or `adopt`, and then `extract`."""

    learnt: Learnt
    background: Background
    gain: float

    def __init__(self, counts: Counts, gain: float | None, threshold: float | None) -> None:
        self.counts, self._stated_threshold, self._stated_gain = counts, threshold, gain
        self._psf_is_stated = False
        self._plain: _PlainFrame | None = None
        self._ringing: Plane | None = None
        self._head_start: JointFit | None = None  # A first fit from learning, if the PSF stayed as it was.
        self.streaks: list[Streak] = []
        self.bodies = self.extended = np.zeros(counts.values.shape, bool)

    @property
    def threshold(self) -> float:
        """The least signal-to-noise ratio of a source."""
        safe = safe_threshold(self.counts.values.size, self.learnt.psf.gaussian_sigma)
        return float(
            self._stated_threshold or safe * (_COMPRESSED_MARGIN if self.counts.is_compressed else 1)
        )

    def learn(self, psf_sigma: float | None) -> None:
        """Find the PSF, the trails and the gain from the image's own stars."""
        self._mask_bodies(_LARGEST_STAR)
        self._map_background(_LARGEST_STAR, is_shape_known=False)
        self._estimate_roughly(psf_sigma)
        before = self.extended
        self._mask_bodies(self.learnt.psf.gaussian_sigma)
        if self._mask_streaks(before) or self.background.structure is not None:
            sigma = self.learnt.psf.gaussian_sigma
            if self.learnt.stars < _FEWEST_TO_TELL_SIZE:
                sigma = max(sigma, _LARGEST_STAR)
            self._map_background(sigma, is_shape_known=False)
            earlier = self.learnt
            self._estimate_roughly(psf_sigma)
            self.learnt = better_estimate(earlier, self.learnt)
        if self.learnt.missed_trail:  # Only now, since a lone line is more likely a streak than a star.
            frame = self.frame(sharpest=0.0)
            self.learnt = lone_trail_estimate(frame, self._avoided(frame), psf_sigma) or self.learnt
        if not self.learnt.stars:
            return
        rough = self.learnt.psf
        fit = self._first_fit(self.frame(), MatchedFilter(rough))
        self._map_background(rough.gaussian_sigma, fit.light)
        is_known = psf_sigma is not None, self._stated_gain is not None
        self.learnt = refined_estimate(self.frame(), fit, self.learnt, *is_known)
        self.gain *= self.learnt.noise.gain
        if self.background.structure is None and _is_same_gaussian(rough, self.learnt.psf):
            self._head_start = fit.scaled(self.learnt.noise.gain)

    def adopt(self, learnt: Learnt, gain: float) -> None:
        """Take the PSF and the gain from another image."""
        self.learnt, self.gain = learnt, self._stated_gain or gain
        self._mask_bodies(learnt.psf.gaussian_sigma)
        self._map_background(learnt.psf.gaussian_sigma)
        if self._mask_streaks(self.bodies):
            self._map_background(learnt.psf.gaussian_sigma)

    def extract(self) -> Extraction:
        """Find and fit the sources, search again in what they leave, and drop what does not stand out."""
        psf, roughness, threshold = self.learnt.psf, self.learnt.noise.roughness, self.threshold
        matched = MatchedFilter(psf)
        flux_sweeps = 0 if matched.is_compact else 10
        plain = self.frame()
        fit = self._head_start or self._first_fit(plain, matched)
        if self._head_start is None and self._has_biased_sky(fit):
            self._map_background(psf.gaussian_sigma, fit.light)
            plain = self.frame()
        for _ in range(1 if matched.is_compact else _SEARCHES_AMONG_TRAILS):
            remainder = Remainder(plain, matched, fit)
            hidden = remainder.search(threshold, roughness)
            frame = plain.with_roughness(fit.light, roughness)
            known = len(fit.state)
            fit = fit_jointly(frame, psf, np.concatenate([fit.state, hidden]), _SWEEPS, flux_sweeps)
            if len(hidden) or not matched.is_compact:
                remainder = Remainder(frame, matched, fit)
            real = distinct(frame, matched, fit, known, threshold)
            real &= standing_out(remainder, fit.centroids, self.background, self.gain, threshold)
            if self._ringing is not None:  # The first search did not know of it.
                real &= is_significant(fit.centroids, threshold) | (
                    (fit.centroids.flags & Flag.SATURATED) != 0
                )
            if not real.all():
                fit = fit_without(frame, psf, fit, ~real, _SWEEPS, flux_sweeps)
            if not real[known:].any():
                break
        return Extraction(frame, fit, remainder.noise_excess.usual)

    def frame(self, sharpest: float | None = None) -> Frame:
        """The image under the present estimates. A pixel too sharp for a sigma of `sharpest` is hot."""
        sharpest = self._sharpest() if sharpest is None else sharpest
        frame = self._plain_frame()
        if sharpest:
            frame.drop_hot_pixels(sharpest)
            self._plain = None
        if 0 < sharpest < _SHARPEST_LENS and not self.learnt.psf.is_compact:
            frame = frame.without_lone_pixels()
        return frame if self._ringing is None else frame.with_least_variance(self.gain**2 * self._ringing)

    def _plain_frame(self) -> Frame:
        """With its hot pixels. It is kept for as long as the estimates stay, or until those are dropped."""
        kept, counts = self._plain, self.counts
        if kept is None or kept[:2] != (self.background, self.gain) or _differ(kept.mask, self.extended):
            frame = prepare_frame(counts.values, self.background, self.gain, counts.ceiling, self.extended)
            kept = self._plain = _PlainFrame(self.background, self.gain, self.extended, frame)
        return kept.frame

    def _estimate_roughly(self, psf_sigma: float | None) -> None:
        self.gain = self._stated_gain or _TYPICAL_SKY_NOISE / self.background.noise
        frame = self.frame(sharpest=0.0)
        avoid = self._avoided(frame)
        self.learnt = first_estimate(frame, avoid, psf_sigma)
        is_sharp = self.learnt.psf.sigma < _SHARPEST_LENS
        if psf_sigma is None and is_sharp and self.learnt.stars < _FEWEST_SHARP_STARS:
            self.learnt = first_estimate(self.frame(_SHARP_LENS), avoid, None)  # They were hits.
        self._psf_is_stated = psf_sigma is not None

    def _avoided(self, frame: Frame) -> Bools:
        """Where no star is learnt from."""
        return self.extended if frame.near_step is None else self.extended | frame.near_step

    def _sharpest(self) -> float:
        return (
            _SHARP_LENS if self.learnt.stars < 3 and not self._psf_is_stated else sharpest_star(self.learnt)
        )

    def _first_fit(self, frame: Frame, matched: MatchedFilter) -> JointFit:
        fit = fit_jointly(frame, matched.psf, search(frame, matched, self.threshold), sweeps=3)
        if self.background.structure is None:
            return fit
        # What is taken for a source is kept from the background, so a false one would last.
        remainder = Remainder(frame, matched, fit)
        real = standing_out(remainder, fit.centroids, self.background, self.gain, self.threshold)
        return fit_without(frame, matched.psf, fit, ~real, sweeps=2)

    def _has_biased_sky(self, fit: JointFit) -> bool:
        """Without the stars' light, the sky of a crowded field is lower and quieter than it first seemed."""
        is_crowded = fit.boxes[:, 2] @ fit.boxes[:, 3] > _CROWDED * fit.light.size
        return bool(is_crowded or self.counts.is_compressed or self.background.structure is not None)

    @cached_property
    def _quick_background(self) -> Background:
        return measure_background(self.counts.values, self.counts.least_noise)

    def _map_background(self, sigma: float, light: Plane | None = None, is_shape_known: bool = True) -> None:
        """From the pixels between the sources, or from all once the sources' `light` is taken away."""
        values, least_noise = self.counts.values, self.counts.least_noise
        unusable = self.extended | self.counts.clipped
        if light is not None:
            values = np.asarray(cv2.scaleAdd(light, -1 / self.gain, values), np.float32)
            if self.counts.is_compressed:
                # Compression's errors are largest in the blocks that hold a star. They are as often negative.
                dips = np.minimum(np.nan_to_num(values - self.background.level_map()) * ~unusable, 0)
                self._ringing = 2 * cv2.blur(dips**2, (_RINGING_WINDOW, _RINGING_WINDOW))
            unusable |= light > _BRIGHT_SIGMAS * self.gain * self.background.noise
        sky = values = blanked(values, unusable)
        if not (is_shape_known and self.learnt.psf.is_compact):
            is_same = light is None and not self.extended.any()
            sky = between_sources(
                values, self._quick_background if is_same else measure_background(values, least_noise)
            )
        box = _BOX if light is None else max(_BOX, round(_BOX_SIGMAS * sigma))
        is_band = is_shape_known and self.learnt.psf.is_tabulated and self.learnt.psf.trail is not None
        sigmas = _WINDOW_SIGMAS * (_BAND_WINDOWS if is_band else 1)
        window = min(max(_WINDOW, round(sigmas * sigma)), _WIDEST_WINDOW) | 1
        mesh = measure_background(sky, least_noise, box)
        # Taking compact stars away uncovers no structure that the same boxes did not show before.
        was_plain = light is not None and self.background.structure is None and self.learnt.psf.is_compact
        is_plain = was_plain and box == _BOX and not self.counts.is_compressed
        self.background = mesh if is_plain else with_structure(mesh, values, sky, window, least_noise)

    def _mask_bodies(self, sigma: float) -> None:
        scale = max(sigma, 1.0)
        mask = body_mask(self.counts.values, self._quick_background, self.counts.ceiling, scale)
        self.bodies = self.extended = grown(mask, 3 if sigma == _LARGEST_STAR else round(3 * scale))

    def _mask_streaks(self, before: Bools) -> bool:
        """Mask streaks besides the bodies. Returns whether the mask now differs from one `before`."""
        psf, frame = self.learnt.psf, self.frame(sharpest=0.0)
        signal, whole = frame.signal, None
        if frame.near_step is not None:
            whole = signal + np.float32(self.gain) * self.background.level_map()
            signal = signal * ~grown(frame.near_step, _WINDOW)
        response, variance = streak_response(signal, psf), frame.sky_variance
        if (excess := frame.noise_excess(response, variance).peaks) > 1:
            variance = variance * np.float32(excess**2)
        streaks, lines = find_streaks(signal, response, variance, psf, whole)
        self.streaks = [replace(streak, brightness=streak.brightness / self.gain) for streak in streaks]
        margin = round(3 * max(psf.gaussian_sigma, 1.0))
        self.extended = self.bodies | grown(lines, margin) if streaks else self.bodies
        return _differ(before, self.extended)


def sharpest_star(learnt: Learnt) -> float:
    """The least sigma, in pixels, that a star may seem to have. What is sharper is a hot pixel."""
    psf = learnt.psf
    if psf.gaussian_sigma < _SHARPEST_LENS:
        return 0.9 * psf.sigma
    sigma = min(psf.sigma, _SHARPEST_DETAIL) if psf.detail.size else psf.sigma
    return max(sigma * math.exp(-2 * (psf.spread + learnt.noise.roughness)), _SHARPEST_LENS)


def _differ(mask: Bools, other: Bools) -> bool:
    return mask is not other and not np.array_equal(mask, other)


def _is_same_gaussian(old: PsfModel, new: PsfModel) -> bool:
    is_plain = all(len(psf.shares) == 1 and psf.trail is None and not psf.detail.size for psf in (old, new))
    return is_plain and abs(new.sigma / old.sigma - 1) < _SAME_SIGMA
