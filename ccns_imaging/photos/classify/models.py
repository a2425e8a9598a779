"""The rivals of a star: nothing, a neighbour, a line, a hit and a body."""

import math

import cv2
import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import kernel
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import WIDTH, Plane, X, Y
from ccns_imaging.centroid.frame import Frame, nearest_pixels, values_at
from ccns_imaging.centroid.joint import UNTRAILED, JointFit
from ccns_imaging.centroid.psf import PIXEL_VARIANCE
from ccns_imaging.centroid.result import Flag
from ccns_imaging.photos.classify.errors import joint_covariance
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.masks import close_pairs, tree_of

_OTHER_SIZE = 1.35  # A spot so many times a star's is a body's, and so many times smaller a hit's.
_CLEAR_FALL, _MOST_LEFT = 25.0, 0.3  # Of chi-square. The second is a part of its excess.
_FITTED_PART = 0.7  # Of the threshold: the SNR that a real source still has once its position is fitted.
_STEP_SIGMAS = 1.3  # By which the sky's level may be wrong beside a step, all over a source.
_POOR = Flag.POOR_FIT | Flag.FAILED
_NEAREST = 12
_CLUTTER_SPOTS = 12  # The side of the square in which clutter is measured.
_PLATEAU_MARGIN = 1.7  # Times the radius of the clipped pixels.
_LINE_SPOTS = np.outer([3.0, 4.0, 5.5, 7.0, 8.5, 10.0, 12.0], [-1, 1]).ravel()
_LINES = np.outer(np.exp(1j * np.pi * np.arange(24) / 24), _LINE_SPOTS)[..., None].view(float)
_MOST_GAPS, _LIT_SIGMAS, _BRIGHT = 5, 1.2, 3.0


def relative_sizes(fit: JointFit, widths: Floats) -> Floats:
    """-1 for a hit, 1 for a body, and 0 for the size of a star."""
    ratios = np.log((widths**2 + PIXEL_VARIANCE) / (fit.psf.sigma**2 + PIXEL_VARIANCE)) / 2
    return np.sign(ratios) * (np.abs(ratios) > max(math.log(_OTHER_SIZE), 3 * fit.psf.spread))


def other_widths(frame: Frame, fit: JointFit) -> tuple[Bools, Floats]:
    """Which sources fit far better as hits, or as bodies such as leaves and galaxies; and their states.

    A free width removes only half of what an unresolved pair leaves, so that stays for the next search.
    """
    chi2, freedom = fit.report[:, k.CHI2], np.maximum(fit.report[:, k.FREEDOM], 1)
    is_suspect = fit.psf.is_compact & (chi2 - freedom > np.maximum(_CLEAR_FALL, 2 * fit.report[:, k.OVALITY]))
    suspects = np.flatnonzero(is_suspect & (fit.report[:, k.ON_SATURATED] == 0))
    trial, report = fit.sources(), fit.report.copy()
    planes = k.Planes(frame.signal, frame.variance, fit.light.copy())
    for _ in range(2):
        k.fit_boxes(report, suspects, planes, trial, k.FitOptions(fit.psf.sigma, 1.0, False))
        sizes = relative_sizes(fit, trial.state[suspects, WIDTH])
        suspects = suspects[(report[suspects, k.CONVERGED] > 0) & (sizes != 0)]
    left, is_other = report[:, k.CHI2], np.isin(np.arange(len(chi2)), suspects)
    is_other &= (chi2 - left > _CLEAR_FALL) & (left - freedom < _MOST_LEFT * (chi2 - freedom))
    trial.state[:, X : Y + 1] += fit.boxes[:, :2]
    return is_other, trial.state[is_other]


def among_bodies(xy: Floats, is_body: Bools) -> Bools:
    """Where most of the nearest sources are bodies, as in a lit tree, a point is likely one too."""
    is_among = np.zeros_like(is_body)
    if np.count_nonzero(is_body) >= _NEAREST:
        near = np.unique((tree := tree_of(xy)).query(xy[is_body], min(2 * _NEAREST, len(xy)))[1])
        is_among[near] = is_body[tree.query(xy[near], _NEAREST)[1]].mean(axis=1) > 1 / 3
    return is_among


def is_real(fit: JointFit, seen: Filtered, residuals: Filtered, threshold: float) -> Bools:
    """Which fitted sources neither the sky, nor a neighbour, nor a line explains as well."""
    frame, found, psf = seen.frame, fit.centroids, fit.psf
    noise = np.sqrt(values_at(frame.sky_variance, found.xy))
    heights = found.flux * np.where(fit.models == UNTRAILED, MatchedFilter(psf).norm, seen.matched.norm)
    real = heights > threshold * np.maximum(_FITTED_PART * noise, _clutter(fit, residuals.response))
    real &= heights * seen.matched.norm > _STEP_SIGMAS * noise * values_at(seen.avoid, found.xy)
    if psf.is_compact:
        # A peak on a spike, a ridge or a glow is hardly brighter than some line through it.
        lit, least = _LIT_SIGMAS * noise * residuals.excess.usual, threshold * noise
        is_faint = heights < _BRIGHT * least
        real &= ~_on_lines(fit, residuals.response, is_faint, np.maximum(heights - least, lit))
        # A bright line is fitted as a row of poor sources, which leave nothing of it.
        real &= ~_on_lines(fit, seen.response, found.flags & _POOR != 0, np.maximum(heights / 2, lit))
        real &= ~_on_plateaus(frame, fit)
    else:
        covariance, rival = joint_covariance(frame, fit)
        snr = found.flux / np.sqrt(np.fmax(found.chi2, 1) * np.maximum(covariance[:, 0, 0], 1e-300))
        # A clipped trail is surely there, though its few usable pixels say little of its flux.
        is_seen = (found.snr > _FITTED_PART * threshold) | (found.ok & (found.flags & Flag.SATURATED != 0))
        real &= is_seen & ((snr > _FITTED_PART * threshold) | (heights >= heights[rival]))
    return real & ~_are_repeats(fit, real)


def _clutter(fit: JointFit, residuals: Plane) -> Floats:
    """The RMS of the dips about each source. Texture leaves dips as deep as its peaks, and stars none."""
    side = round(_CLUTTER_SPOTS * fit.psf.spot / 2 + fit.psf.longest_trail / 4) | 1  # In every other pixel.
    powers = cv2.sqrBoxFilter(np.minimum(residuals[::2, ::2], 0), cv2.CV_32F, (side, side))
    return np.sqrt(np.maximum(values_at(powers, fit.centroids.xy / 2), 0))


def _are_repeats(fit: JointFit, real: Bools) -> Bools:
    """The fainter of two that have run together."""
    found, psf = fit.centroids, fit.psf
    near = np.flatnonzero(real & (found.flags != 0))  # They are blended, at least.
    closest = 1.0 if psf.is_tabulated else max(1.3 * psf.gaussian_sigma, 0.8)
    one, other = near[close_pairs(found.xy[near], closest)].T
    return np.isin(np.arange(len(found)), np.where(found.flux[one] < found.flux[other], one, other))


def _on_plateaus(frame: Frame, fit: JointFit) -> Bools:
    """A clipped light with a glow is not like the PSF. If it fits badly, what lies on its rim is its own."""
    found, is_part = fit.centroids, np.zeros(len(fit.state), bool)
    is_poor = found.flags & _POOR != 0
    is_suspect = (found.flags & Flag.SATURATED != 0) & (is_poor | (found.flags & Flag.BLENDED != 0))
    if not is_suspect.any():
        return is_part
    depths = values_at(cv2.distanceTransform((frame.variance < 0).view(np.uint8), cv2.DIST_L2, 3), found.xy)
    for n in np.flatnonzero(is_suspect)[np.lexsort((-found.flux[is_suspect], -depths[is_suspect]))]:
        near = np.hypot(*(found.xy - found.xy[n]).T) < _PLATEAU_MARGIN * depths[n] + 2 * fit.psf.spot
        if not is_part[n] and (is_poor[near].any() or near.sum() > 3):
            is_part |= near
            is_part[n] = False
    return is_part


def _on_lines(fit: JointFit, response: Plane, suspects: Bools, levels: Floats) -> Bools:
    """Whether nearly all points of any line through a suspect are above its level."""
    rows, strides = np.flatnonzero(suspects), [1, response.shape[1]]
    places = nearest_pixels(fit.centroids.xy[rows], response.shape) @ strides
    lines, found = np.rint(fit.psf.spot * _LINES).astype(np.int64) @ strides, np.zeros_like(suspects)
    found[rows] = _has_lit_line(response.ravel(), places, lines, levels[rows].astype(np.float32))
    return found


@kernel(fast=True)
def _has_lit_line(image: Plane, places: Ints, lines: Ints, levels: Plane) -> Bools:
    found, last = np.zeros(len(places), np.bool_), np.uint64(len(image) - 1)
    for n in range(len(places)):
        for line in range(len(lines)):
            lit = 0
            for point in range(_MOST_GAPS + 1):
                lit += image[min(np.uint64(places[n] + lines[line, point]), last)] > levels[n]
            for point in range(_MOST_GAPS + 1, lines.shape[1] if lit else 0):
                lit += image[min(np.uint64(places[n] + lines[line, point]), last)] > levels[n]
            found[n] |= lit >= lines.shape[1] - _MOST_GAPS
    return found
