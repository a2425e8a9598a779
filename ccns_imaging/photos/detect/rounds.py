"""The rounds of search, fit and classification."""

from dataclasses import dataclass, replace

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid.drawing import FLUX, X, Y
from ccns_imaging.centroid.frame import Frame, values_at
from ccns_imaging.centroid.joint import FREE_WIDTH, STAR, UNTRAILED, JointFit, amended, fit_jointly, swept
from ccns_imaging.centroid.settings import safe_threshold
from ccns_imaging.photos.classify.models import is_real, other_widths
from ccns_imaging.photos.classify.streaks import Streak, find_streaks
from ccns_imaging.photos.detect.matched import MatchedFilter, matched_filter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.masks import widened
from ccns_imaging.photos.prepare.sky import Prepared, map_sky
from ccns_imaging.photos.psf.estimate import PsfEstimate
from ccns_imaging.photos.psf.halo import without_halos

_COMPRESSED_MARGIN = 1.3  # On the threshold: the blotches of compression are far from Gaussian.
_CROWDED = 0.02  # The part of an image in the sources' boxes from which their light raises the sky.
_ROUNDS_AMONG_TRAILS = 3  # Each finds what the brighter ones of the last had hidden.
_FIRST_SWEEPS, _SWEEPS = 3, 8
_ROUGH_SNR = 50.0  # Below it, a point's first guess shows its light as well as a fit would.
_LEAST_MISFIT, _MISFIT_MARGIN = 0.02, 3.0
_TELLING_TRAIL = 4.0  # In spots. Under a shorter one, a point cannot be told from a star.
_NO_GUESSES = np.zeros((0, 5))


@dataclass(frozen=True, eq=False)
class Detection:
    """The image with its final sky and mask, its frame, and what was found in it."""

    image: Prepared
    frame: Frame
    fit: JointFit
    streaks: list[Streak]
    excess: float  # Of the noise under the matched filter.


def detect(image: Prepared, estimate: PsfEstimate, threshold: float | None) -> Detection:
    """Find and fit the sources, search again in what they leave, and drop what is better left unexplained."""
    psf, matched = estimate.psf, matched_filter(estimate.psf)
    if not threshold:  # That for Gaussian noise, raised for a skewed one by the Cornish-Fisher expansion.
        threshold = safe_threshold(image.extended.size, psf.gaussian_sigma)
        threshold += image.counts.skewness * matched.skewing * (threshold**2 - 1) / 6
        threshold *= _COMPRESSED_MARGIN if image.counts.is_compressed else 1
    image, seen, fit, streaks = _first_round(image, estimate, matched, threshold)
    misfit = (_LEAST_MISFIT + 3 * estimate.misfit + psf.spread) * _MISFIT_MARGIN
    frame = seen.frame.with_misfit(fit.light, estimate.misfit) if estimate.misfit else seen.frame
    fit = swept(frame, fit, np.arange(len(fit.state)), _FIRST_SWEEPS)
    changed, widened = other_widths(frame, fit)
    fit = amended(frame, fit, changed, widened, _FIRST_SWEEPS, FREE_WIDTH)
    for _ in range(1 if psf.is_compact else _ROUNDS_AMONG_TRAILS):
        known, residuals = len(fit.state), seen.less(fit.light)
        hidden, models = _hidden(seen, residuals, threshold, misfit)
        fit = amended(frame, fit, np.zeros(known, bool), hidden, _SWEEPS, models)
        residuals = seen.less(fit.light) if len(hidden) else residuals
        real = is_real(fit, seen, residuals, threshold)
        fit = amended(frame, fit, ~real, _NO_GUESSES, _SWEEPS)
        if not real[known:].any():
            break
    return Detection(image, frame, fit, streaks, residuals.excess.usual)


def _first_round(
    image: Prepared, estimate: PsfEstimate, matched: MatchedFilter, threshold: float
) -> tuple[Prepared, Filtered, JointFit, list[Streak]]:
    """The sources that have peaks of their own. They show the halos, the streaks and the sky beneath them."""
    psf, gain, has_steps = estimate.psf, estimate.gain, image.near_step is not None

    def fitted(seen: Filtered) -> JointFit:
        fit = fit_jointly(seen.frame, psf, seen.search(threshold), sweeps=0)
        least = _ROUGH_SNR * seen.frame.noise / matched.norm if psf.is_compact and not has_steps else 0
        return swept(seen.frame, fit, np.flatnonzero(fit.state[:, FLUX] > least), 1 if psf.is_compact else 2)

    def cleared(frame: Frame) -> Filtered:
        frame = frame if estimate.halo is None else without_halos(frame, fit, estimate.halo)
        return Filtered(frame, matched, image.avoided)

    seen = Filtered(image.frame(gain, estimate.sharpest), matched, image.avoided)
    fit = fitted(seen)
    is_crowded = fit.boxes[:, 2] @ fit.boxes[:, 3] > _CROWDED * fit.light.size
    if is_crowded or has_steps or image.counts.is_compressed:
        # What is taken for a source is kept from the sky's map, so a false one would last.
        light = fit.light_of(is_real(fit, seen, seen.less(fit.light), threshold)) if has_steps else fit.light
        image = map_sky(image.counts, image.extended, psf, light / np.float32(gain))
        seen = cleared(image.frame(gain, estimate.sharpest))
    elif estimate.halo is not None:
        seen = cleared(seen.frame)
    streaks, lines = find_streaks(seen)
    if streaks:
        margin = round(3 * max(psf.gaussian_sigma, 1))
        image = replace(image, extended=image.extended | widened(lines, margin))
        seen = cleared(image.frame(gain, estimate.sharpest))
    if streaks or has_steps or estimate.halo is not None:
        fit = fitted(seen)
    return image, seen, fit, streaks


def _hidden(seen: Filtered, residuals: Filtered, threshold: float, misfit: float) -> tuple[Floats, Ints]:
    """Guesses from the residuals, and their models. A peak that does not run along the trails is a point."""
    stars, psf = residuals.search(threshold, misfit), seen.matched.psf
    points = _NO_GUESSES
    if psf.longest_trail > _TELLING_TRAIL * psf.spot:
        at_rest = replace(seen, matched=matched_filter(replace(psf, trail=None)))
        points = replace(at_rest, frame=residuals.frame, whole=at_rest).search(threshold, misfit)
        xy, whole = points[:, X : Y + 1], at_rest.response
        lengths = np.hypot(*psf.trails(xy).T)[:, None] + 1e-9
        steps = psf.trails(xy) / lengths * _TELLING_TRAIL * psf.spot
        beside = np.maximum(values_at(whole, xy + steps), values_at(whole, xy - steps))
        points = points[(lengths[:, 0] > _TELLING_TRAIL * psf.spot) & (values_at(whole, xy) > 2.5 * beside)]
    return np.concatenate([points, stars]), np.repeat([UNTRAILED, STAR], [len(points), len(stars)])
