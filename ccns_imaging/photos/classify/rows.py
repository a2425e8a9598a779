"""Points, streaks and bodies as rows of the table of sources, in the image's counts."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ccns_core.arrays import Bools, Floats
from ccns_imaging.centroid.drawing import X, Y
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.frame import cut_stamps, nearest_pixels, values_at
from ccns_imaging.centroid.joint import FREE_WIDTH, UNTRAILED
from ccns_imaging.centroid.registry import Centroider
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.classify.errors import measured
from ccns_imaging.photos.classify.models import among_bodies, relative_sizes
from ccns_imaging.photos.classify.streaks import Streak
from ccns_imaging.photos.detect.rounds import Detection
from ccns_imaging.photos.masks import Patches
from ccns_imaging.photos.prepare.sky import Prepared
from ccns_imaging.photos.psf.estimate import SHARPEST_LENS, PsfEstimate
from ccns_imaging.photos.psf.halo import may_be_images

Columns = dict[str, Any]

_OUTSIDE = 1.5  # Pixels beyond the outermost pixel's centre, from which a source is not the image's.
_ROUGH_SKY = 2.0  # Times the usual noise. On a step that is so uncertain, no source shows its size.
_END_ERROR, _LINE_ERROR = 1.0, 0.3  # Pixels, along and across a streak: it may fade, flicker or bend.


def fitted_columns(detection: Detection, estimate: PsfEstimate, estimator: Centroider) -> Columns:
    """The fitted sources but for hits: the points, brightest first, and then those wider than a star."""
    frame, fit = detection.frame, detection.fit
    found, correlation = measured(frame, fit, estimate, detection.excess)
    if estimator.name != "fit":
        found, correlation = _relocated(found, estimator, detection), np.zeros(len(found))
    found = detection.image.background.in_counts(found, estimate.gain)
    sizes = relative_sizes(fit, found.width) * (fit.models == FREE_WIDTH)
    if fit.psf.gaussian_sigma < SHARPEST_LENS:  # Any hot pixel would pass for a point.
        sizes[fit.models == UNTRAILED] = -1
    is_rough = values_at(frame.sky_variance, found.xy) > (_ROUGH_SKY * frame.noise) ** 2
    is_scenery = (sizes > 0) | (is_rough & values_at(detection.image.avoided, found.xy))
    is_poor = (fit.models == FREE_WIDTH) | among_bodies(found.xy, is_scenery) | (estimate.missed_trail > 0)
    flags = found.flags | is_poor * Flag.POOR_FIT.value | (sizes > 0) * Flag.EXTENDED.value
    flags |= (fit.models == UNTRAILED) * Flag.UNTRAILED.value
    if estimate.halo is not None:
        flags |= may_be_images(fit, estimate.halo) * Flag.EDGE.value
    columns = _with_trails(replace(found, flags=flags), correlation, fit.trails)
    last = np.array(fit.light.shape[::-1]) - 1
    listed = np.flatnonzero((np.abs(found.xy - last / 2) <= last / 2 + _OUTSIDE).all(axis=1) & (sizes >= 0))
    order = listed[np.lexsort((-found.flux[listed], sizes[listed]))]
    return {name: column[order] for name, column in columns.items()}


def _relocated(found: Centroids, estimator: Centroider, detection: Detection) -> Centroids:
    """The positions that another centroider finds on stamps with the neighbours taken away."""
    frame, fit, psf = detection.frame, detection.fit, detection.fit.psf
    half = np.full(2, math.ceil(3 * psf.gaussian_sigma + psf.longest_trail / 2) + 1)
    centres, own = nearest_pixels(found.xy, frame.signal.shape), fit.state.copy()
    own[:, X : Y + 1] += half - centres
    stamps = cut_stamps(frame.signal - fit.light, centres, half, np.nan)
    stamps += draw_states(own, psf, stamps.shape[1:], fit.local_psfs)[0]
    stamps[cut_stamps(frame.variance, centres, half, np.inf) == np.inf] = np.nan
    other = estimator(stamps, psf.gaussian_sigma, values_at(frame.sky_variance, found.xy))
    x, y = (other.xy + centres - half).T
    sigma_x, sigma_y = other.sigma_x, other.sigma_y
    if psf.is_tabulated or psf.trail is not None:
        # Its error bars are for a round Gaussian. On other shapes its distance from the fit tells more.
        apart = np.where(found.ok & other.ok, np.hypot(x - found.x, y - found.y), 0)
        apart = np.maximum(apart, np.median(apart) if len(apart) else 0)
        sigma_x, sigma_y = np.where(other.ok, np.hypot([found.sigma_x, found.sigma_y], apart), np.inf)
    flags = (found.flags & ~Flag.FAILED.value) | (other.flags & Flag.FAILED)
    return replace(found, x=x, y=y, sigma_x=sigma_x, sigma_y=sigma_y, flags=flags)


def streak_columns(streak: Streak, detection: Detection, gain: float) -> Columns:
    """Its middle, with the step from one end to the other as its trail."""
    background, width = detection.image.background, detection.fit.psf.gaussian_sigma
    xy = np.array([streak.middle.real, streak.middle.imag])
    axis = np.array([streak.direction.real, streak.direction.imag])
    sigmas = np.hypot(_END_ERROR * axis, _LINE_ERROR * axis[::-1])
    last = np.array(background.shape[::-1]) - 1
    at_edge = (np.abs(xy - last / 2) + np.abs(axis) * streak.length / 2 + 3 * width + 1 > last / 2).any()
    flux = streak.length * streak.brightness / gain
    sigma_flux = math.sqrt(8 * width * streak.length) * background.noise
    flags = (Flag.EXTENDED | Flag.STREAK).value + at_edge * Flag.EDGE.value
    row = (*xy, flux, *sigmas, sigma_flux, background.level_at(xy[None])[0], width, np.nan, flags)
    correlation = (_END_ERROR**2 - _LINE_ERROR**2) * axis.prod(keepdims=True) / sigmas.prod()
    return _with_trails(Centroids(*map(np.atleast_1d, row)), correlation, streak.length * axis[None])


def body_columns(image: Prepared, bodies: Bools) -> Columns:
    """The middle of each masked area, which is known only to about its size."""
    patches, counts = Patches.of(bodies), image.counts
    area, first, size = patches.area[1:], patches.boxes[1:, :2], patches.boxes[1:, 2:]
    level, values = image.background.level_map()[bodies], counts.values[bodies]
    y, x, under = (patches.totals(each)[1:] / area for each in np.vstack([*np.nonzero(bodies), level]))
    flux = patches.totals(np.nan_to_num(values - level))[1:]
    sigma_flux = np.sqrt(area) * image.background.noise
    at_edge = ((first == 0) | (first + size == bodies.shape[::-1])).any(axis=1)
    is_clipped = patches.holding(counts.clipped)[1:]
    flags = Flag.EXTENDED.value + at_edge * Flag.EDGE.value + is_clipped * Flag.SATURATED.value
    (sigma_x, sigma_y), width = size.T / math.sqrt(12), np.sqrt(area / np.pi) / 2
    found = Centroids(x, y, flux, sigma_x, sigma_y, sigma_flux, under, width, np.full(len(x), np.nan), flags)
    return _with_trails(found, np.zeros(len(x)), np.zeros((len(x), 2)))


def _with_trails(found: Centroids, correlation: Floats, trails: Floats) -> Columns:
    return found.columns() | {"correlation": correlation, "trail_x": trails[:, 0], "trail_y": trails[:, 1]}
