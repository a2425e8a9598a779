"""Weeding out what only looks like a source."""

import math

import cv2
import numpy as np

from ccns_core.arrays import Bools, Complexes, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.background import Background
from ccns_imaging.photos.frame import Frame, nearest_pixels
from ccns_imaging.photos.joint import JointFit, joint_covariance
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.neighbours import distances, pairs_among, pairs_between
from ccns_imaging.photos.planes import boxes_around, dip_powers, interpolated, value_at
from ccns_imaging.photos.search import Remainder

_FADED_SNR = 2.5
_FITTED_PART = 0.7  # Of the threshold: the SNR that a real source still has once its position is fitted.
_PLATEAU_MARGIN = 1.7  # Times the radius of the clipped pixels.
_MOST_ON_A_PLATEAU = 3
_HALO_CONTRAST = 50.0  # How much brighter a star must be for its halo to pass for a source.
_HALO_SPOTS, _NEARBY_SPOTS, _PROMINENCE_SPOTS = 25.0, 5.0, (3.5, 7.0)  # Radii, in the PSF's sigmas.
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)
_CLUTTER_SPOTS = 12  # The side of the square in which clutter is measured.
_SWELL_MARGIN, _NO_SWELL = 1.5, 8.0  # On chi-square; and the thresholds from which a peak is a source anyway.
_INLET_DEPTH = 25  # Pixels.
_CLEAR_CLUTTER = 2.0  # Times the expected variance.


def is_significant(found: Centroids, threshold: float) -> Bools:
    """Whether the fit bears out the search."""
    return found.snr > _FITTED_PART * threshold


def distinct(
    frame: Frame, matched: MatchedFilter, fit: JointFit, first_hidden: int, threshold: float
) -> Bools:
    """Drop what faded away in the joint fit, and the fainter of two that ran together.

    The sources from `first_hidden` on were found in the residuals of the others.
    """
    found = fit.centroids
    if matched.is_compact:
        has_own_peak = (np.arange(len(found)) < first_hidden) & ((found.flags & Flag.BLENDED) == 0)
        keep = _one_for_each_plateau(frame, found, matched.spot, has_own_peak | (found.snr > _FADED_SNR))
    else:
        covariance, rival = joint_covariance(frame, matched.psf, fit)
        is_needed = found.flux**2 > (_FITTED_PART * threshold) ** 2 * covariance[:, 0, 0]
        keep = is_significant(found, threshold) & (is_needed | (found.flux > found.flux[rival]))
    closest = 1.0 if matched.psf.is_tabulated else max(1.3 * matched.psf.gaussian_sigma, 0.8)
    near = np.flatnonzero(keep & (found.flags != 0))  # Two that ran together are blended, at least.
    xy = found.xy[near]
    pairs = pairs_among(xy, closest)
    pairs = near[pairs[distances(xy, xy, pairs) <= closest]]
    keep[np.where(found.flux[pairs[:, 0]] < found.flux[pairs[:, 1]], pairs[:, 0], pairs[:, 1])] = False
    return keep


def _one_for_each_plateau(frame: Frame, found: Centroids, spot: float, keep: Bools) -> Bools:
    """A clipped light with a halo is not like the PSF. Unless a few sources explain it well, it is one."""
    is_clipped = found.flags & Flag.SATURATED != 0
    is_suspect = is_clipped & (found.flags & (Flag.POOR_FIT | Flag.FAILED) != 0)
    if not (is_suspect | (is_clipped & (found.flags & Flag.BLENDED != 0))).any():
        return keep
    _, _, stats, centres = cv2.connectedComponentsWithStats((frame.variance < 0).view(np.uint8))
    middles, xy = np.asarray(centres[1:], float), found.xy
    reaches = _PLATEAU_MARGIN * np.sqrt(stats[1:, cv2.CC_STAT_AREA] / np.pi) + 2 * spot
    pairs = pairs_between(middles, xy, reaches.max(initial=0))
    plateaus, sources = pairs[distances(middles, xy, pairs) <= reaches[pairs[:, 0]]].T
    suspects, clipped = (np.bincount(plateaus, each[sources]) for each in (is_suspect, is_clipped))
    for plateau in np.flatnonzero((suspects > 0) | (clipped > _MOST_ON_A_PLATEAU)):
        members = sources[slice(*plateaus.searchsorted([plateau, plateau + 1]))]
        keep[members] = False
        keep[members[np.hypot(*(xy[members] - middles[plateau]).T).argmin()]] = True
    return keep


def standing_out(
    remainder: Remainder, found: Centroids, background: Background, gain: float, threshold: float
) -> Bools:
    """False for peaks of the background that its map is too coarse for."""
    frame, matched = remainder.frame, remainder.matched
    response = frame.response(matched)
    keep = _above_clutter(remainder, found, response, threshold)
    keep |= (found.flags & Flag.SATURATED) != 0
    if matched.is_compact:
        keep &= _above_glow(response, found, matched.spot, frame.noise, threshold)
    if background.structure is not None:
        whole = frame.signal + np.float32(gain) * background.level_map()
        keep &= _prominent(frame, background, matched, whole, found)
        # A swell of cloud is as bright all over a source's box as on the source.
        x, y = nearest_pixels(found.xy, whole.shape).T
        is_doubtful = background.structure.area[y, x] & _fits_poorly(found)
        keep &= ~is_doubtful | (
            found.snr > threshold * np.fmin(np.sqrt(_SWELL_MARGIN * found.chi2), _NO_SWELL)
        )
    return keep


def _fits_poorly(found: Centroids) -> Bools:
    """And not for being clipped."""
    return np.asarray(found.flags & (Flag.POOR_FIT | Flag.SATURATED) == Flag.POOR_FIT)


def _above_clutter(remainder: Remainder, found: Centroids, response: Plane, threshold: float) -> Bools:
    """Texture and the ringing of compression leave dips as deep as their peaks, and stars leave none."""
    frame, matched = remainder.frame, remainder.matched
    half = round(_CLUTTER_SPOTS * matched.spot + matched.psf.longest_trail / 2) // 2
    boxes = boxes_around(nearest_pixels(found.xy, response.shape), half, response.shape)
    places, clutter = found.xy @ [1, 1j], 2 * dip_powers(remainder.response, boxes) / _CLEAR_CLUTTER
    return (clutter < interpolated(frame.sky_variance, places)) | (
        interpolated(response, places) ** 2 > threshold**2 * clutter
    )


def _above_glow(response: Plane, found: Centroids, spot: float, noise: float, threshold: float) -> Bools:
    """A peak of noise on glow is hardly brighter than a small circle around it.

    On the halo or ring of a far brighter star, it is hardly brighter than the circle about that star.
    """
    places = np.asarray(found.xy @ [1, 1j], complex)

    def median_around(centres: Complexes, radii: Complexes) -> Floats:
        """Or 0, where that is under the noise."""
        medians, is_lit = np.zeros(len(centres)), np.empty(len(centres), bool)
        _find_lit_circles(is_lit, response, centres, radii, noise)
        circles = interpolated(response, centres[is_lit, None] + radii[is_lit, None] * _CIRCLE[1:])
        medians[is_lit] = np.sort(circles)[:, circles.shape[1] // 2]
        return medians

    glow = median_around(places, np.full(len(places), _NEARBY_SPOTS * spot, complex))
    faintest = threshold * noise * spot * math.sqrt(4 * math.pi)
    bright = np.flatnonzero(found.flux > _HALO_CONTRAST * faintest)
    near, nearest = _nearest_within(found.xy, found.xy[bright], _HALO_SPOTS * spot)
    is_outshone = found.flux[bright[nearest]] > _HALO_CONTRAST * found.flux[near]
    if is_outshone.any():
        near, centres = near[is_outshone], places[bright[nearest[is_outshone]]]
        glow[near] = np.maximum(glow[near], median_around(centres, places[near] - centres))
    return (glow < noise) | (interpolated(response, places) - glow > 0.8 * threshold * noise)


@kernel(fast=True)
def _find_lit_circles(
    is_lit: Bools, image: Plane, centres: Complexes, radii: Complexes, level: float
) -> None:
    """Whether the median on each circle reaches a level. Half of its points usually settle that."""
    half = len(_CIRCLE) // 2
    for n in range(len(centres)):
        darker = 0
        for point in range(1, len(_CIRCLE)):
            darker += value_at(image, centres[n] + radii[n] * _CIRCLE[point]) < level
            if darker == half:
                break
        is_lit[n] = darker < half


def _nearest_within(points: Floats, others: Floats, reach: float) -> tuple[Ints, Ints]:
    """The points that have one of the others within reach, and the nearest of those to each."""
    pairs = pairs_between(others, points, reach)
    apart = distances(others, points, pairs)
    nearest, near = pairs[np.argsort(apart)[: np.count_nonzero(apart < reach)]].T
    near, first = np.unique(near, return_index=True)
    return near, nearest[first]


def _prominent(
    frame: Frame, background: Background, matched: MatchedFilter, whole: Plane, found: Centroids
) -> Bools:
    """With the background left in, a star is brighter than all around it, where a ridge or a corner is not.

    On a mere slope it need only be brighter than the mean of any two opposite points.
    """
    structure = background.structure
    assert structure is not None
    places = found.xy @ [1, 1j]
    x, y = nearest_pixels(found.xy, whole.shape).T
    # Blank pixels and the image's edge would dim the filtered background: filter a full image instead.
    cover = np.maximum(matched.apply(np.ones_like(whole)), 1e-6)
    smooth, star = (np.asarray(matched.apply(each) / cover, np.float32) for each in (whole, frame.signal))
    trails = matched.psf.trails(found.xy) @ [1, 1j]
    along = np.exp(1j * np.angle(trails))[:, None]
    keep = ~structure.area[y, x]
    # The tip of an inlet can lie some way from any step that the background's map has kept.
    in_reach = cv2.dilate(structure.near_step.view(np.uint8), np.ones((2 * _INLET_DEPTH + 1,) * 2, np.uint8))
    is_doubtful = structure.near_step[y, x] | (_fits_poorly(found) & (in_reach[y, x] > 0))
    is_clipped = found.flags[:, None] & Flag.SATURATED != 0
    middle_y, middle_x = (np.array(whole.shape) - 1) / 2
    for spots in _PROMINENCE_SPOTS:
        circle = spots * matched.spot * _CIRCLE + 0.8 * np.abs(trails)[:, None] * _CIRCLE.real**3
        points = places[:, None] + along * circle
        around = interpolated(smooth, points)
        # Beyond the image's edge, the nearest pixel may be the source's own.
        is_inside = (abs(points.real - middle_x) <= middle_x + 1) & (
            abs(points.imag - middle_y) <= middle_y + 1
        )
        around = np.where(is_inside | ~is_clipped, around, around.min(axis=1, keepdims=True))
        opposite = (around + np.roll(around, len(_CIRCLE) // 2, axis=1)) / 2
        rim = np.where(is_doubtful, around.max(axis=1), np.median(opposite, axis=1))
        keep |= interpolated(smooth, places) - rim > 0.4 * interpolated(star, places)
    return keep
