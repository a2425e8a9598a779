"""Error bars: the fit's, widened by each source's own misfit and by the confusion of its neighbourhood."""

import math
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import new_states, shared_information
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.frame import Frame, values_at
from ccns_imaging.centroid.joint import TOUCHING, JointFit
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.masks import close_pairs
from ccns_imaging.photos.psf.estimate import PsfEstimate

_COVARIANCE_COLUMNS = [
    [k.VAR_FLUX, k.COV_FLUX_X, k.COV_FLUX_Y],
    [k.COV_FLUX_X, k.VAR_X, k.COV_XY],
    [k.COV_FLUX_Y, k.COV_XY, k.VAR_Y],
]
_MOST_LOST = 0.999
_CLEARLY_CORRELATED = 1.3  # Less can come from the halos of bright stars.
_MISFIT_MODES = 8  # The misfit of one source is smooth, and so is spread over only about this many shapes.
_PEERS = 15
# A pair that shows a chi-square c as an oval has moved by a variance of about SNR √c times the fit's.
_CLEARLY_OVAL, _OVAL_MARGIN = 9.0, 0.3
_RESOLVED_SPOTS, _NEIGHBOURHOOD_SPOTS = 3.0, 15.0  # A radius, and a square's side.
_UNSEEN_SIGMAS, _FARTHEST_UNSEEN = 6.0, 2.5  # The misfit that goes unnoticed, and a distance in spots.
_RARE = 0.15  # A chance below which a companion is an outlier, not to be spread over all error bars.
_BAD_MISFIT, _MOST_POOR_FITS = 0.25, 0.35
_UNSEEN_MOSAIC_MISFIT = 0.04  # Mild coma hides in a colour pattern, and shifts the stars as this would.
_UNSEEN_CLIPPED_MISFIT, _MOSTLY_CLIPPED = 0.1, 0.8  # It also hides where nearly all cores are clipped.
_TELLING_SNR = 20.0  # A fainter star fits any model.


def measured(frame: Frame, fit: JointFit, estimate: PsfEstimate, excess: float) -> tuple[Centroids, Floats]:
    """The centres of light with their whole errors, and the correlation of those in x and y.

    `excess` is that of the noise under the matched filter.
    """
    found, covariance, factor = fit.centroids, joint_covariance(frame, fit)[0], _poor_fit_factor(fit)
    if excess > _CLEARLY_CORRELATED:
        # What steps or compression have added to the variance already covers more than the sky's own noise.
        plain = np.minimum(frame.noise**2 / values_at(frame.sky_variance, found.xy), 1)
        factor = np.maximum(factor, 1 + plain * (excess**2 - 1))
    # A source may be any piece of a trail that the PSF missed.
    added = _confusion(fit, factor) + estimate.centre_error**2 + estimate.missed_trail**2 / 12
    position = covariance[:, 1:, 1:] * factor[:, None, None] + added[:, None, None] * np.eye(2)
    whole = 1 if estimate.halo is None else 1 + float(estimate.halo.sum())
    variances = whole**2 * covariance[:, 0, 0], position[:, 0, 0], position[:, 1, 1]
    sigma_flux, sigma_x, sigma_y = np.sqrt(np.where(found.ok, variances, np.inf))
    x, y = (found.xy + fit.psf.centre_of_light(found.xy)).T
    found = replace(found, x=x, y=y, sigma_x=sigma_x, sigma_y=sigma_y)
    found = replace(found, flux=whole * found.flux, sigma_flux=sigma_flux)
    return found, position[:, 0, 1] / (sigma_x * sigma_y)


def joint_covariance(frame: Frame, fit: JointFit) -> tuple[Floats, Ints]:
    """Each source's covariance (n, 3, 3) of flux, x and y, given that its neighbours are uncertain too.

    For a pair with the covariances A and B alone and the shared information S, the first has the covariance
    (A⁻¹ - S B Sᵀ)⁻¹. What each neighbour adds in this way is summed.
    Also returns, for each source, the neighbour that adds most to its flux's variance, or itself.
    """
    alone, (pairs, boxes) = fit.report[:, _COVARIANCE_COLUMNS], _overlaps(fit)
    both = fit.sources(pairs.ravel(), np.repeat(boxes, 2, axis=0))
    shared = shared_information(frame.variance, fit.light, both)
    (own, other), link = np.concatenate([pairs, pairs[:, ::-1]]).T, np.concatenate([shared, shared.mT])
    # The neighbour takes away parts of the information that sum to the trace of A S B Sᵀ. Each is below 1.
    lost = alone[own] @ link @ alone[other] @ link.mT
    excessive = np.flatnonzero(np.einsum("nii->n", lost) > _MOST_LOST)
    largest = np.linalg.eigvals(lost[excessive]).real.max(axis=1, initial=0)
    lost[excessive] *= (_MOST_LOST / np.maximum(largest, _MOST_LOST))[:, None, None]
    added = np.linalg.solve(np.eye(3) - lost, lost @ alone[own])
    covariance, rival, order = alone.copy(), np.arange(len(alone)), np.argsort(added[:, 0, 0])
    np.add.at(covariance, own, added)
    rival[own[order]] = other[order]
    return covariance, rival


def _overlaps(fit: JointFit) -> tuple[Ints, Ints]:
    """The pairs (m, 2) of fitted sources that share light, and the box that each pair has in common."""
    shares = fit.report[:, k.FROM_NEIGHBOURS]
    touching = np.flatnonzero(fit.centroids.ok & (shares > (2 * TOUCHING) ** 2))
    first, sides = fit.boxes[:, :2], fit.boxes[:, 2:]
    reach = np.percentile(sides[touching], 90, axis=0) if len(touching) else 1.0
    pairs = touching[close_pairs((first + sides / 2)[touching] / reach, 1, np.inf)]
    corners = np.maximum(*first[pairs.T])
    common = np.minimum(*(first + sides)[pairs.T]) - corners
    kept = (common > 0).all(axis=1) & (np.multiply(*shares[pairs.T]) > (2 * TOUCHING) ** 2)
    return pairs[kept], np.column_stack([corners, common])[kept]


def _poor_fit_factor(fit: JointFit) -> Floats:
    """By how much to multiply each position's variance for a chi-square that is too high, or an oval shape.

    What stars of a like flux have in common is a flaw of the model. What one source has beyond that is a
    smooth misfit, and has a counterpart that its position absorbed.
    """
    found, freedom = fit.centroids, np.maximum(fit.report[:, k.FREEDOM], 1)
    chi2, ovality = np.nan_to_num([found.chi2, fit.report[:, k.OVALITY]], nan=1.0)
    (usual, usual_ovality), order = np.ones((2, len(found))), np.argsort(found.flux)
    if len(found) > _PEERS / 2:
        for own, peers in ((chi2, usual), (ovality / math.log(4), usual_ovality)):  # Each has a median of 1.
            peers[order] = np.maximum(ndimage.median_filter(own[order], _PEERS, mode="mirror"), 1)
    excess = np.maximum(chi2 - usual, 0) * np.maximum(freedom / _MISFIT_MODES, 1)
    ovality -= _CLEARLY_OVAL * np.maximum(usual_ovality - 0.5, 1)  # The peers' median scatters by as much.
    oval = 1 + _OVAL_MARGIN * found.snr * np.sqrt(np.maximum(ovality, 0))
    return np.maximum(np.where(found.flags & Flag.POOR_FIT, usual + excess, 1.0), oval)


def _confusion(fit: JointFit, factor: Floats) -> Floats:
    """The variance per axis, in pixels², that a companion too close to be noticed is expected to add.

    One with the share s of the pair's light, d away, moves the position by s d, and leaves a misfit of about
    s (1 - s) (d / spot)² SNR / 4 sigmas. Companions are as dense as the resolved neighbours, and as bright.
    """
    found, spot = fit.centroids, fit.psf.spot
    if len(found) < 2 or fit.psf.is_tabulated:  # A ring's sharp rim shows its companions.
        return np.zeros(len(found))
    cells = (np.maximum(found.xy, 0) / (_NEIGHBOURHOOD_SPOTS / 3 * spot)).astype(np.int64).T
    grid = np.zeros(cells.max(axis=1) + 1)
    np.add.at(grid, tuple(cells), 1)
    counts = 9 * np.asarray(cv2.blur(grid, (3, 3), borderType=cv2.BORDER_CONSTANT))[*cells] - 1
    density = (counts + 3 * counts.mean()) / 4 / (_NEIGHBOURHOOD_SPOTS**2 - np.pi * _RESOLVED_SPOTS**2)
    companions = np.quantile(found.flux, np.linspace(0.05, 0.95, 10))
    shares = np.minimum(companions / np.maximum(found.flux[:, None], 1e-30), 1) / 2
    snr = np.maximum(found.snr / np.sqrt(factor), 1)[:, None]
    visibility = shares * (1 - shares) * snr / 4 + 1e-30
    reach_squared = np.minimum(_UNSEEN_SIGMAS / visibility, _FARTHEST_UNSEEN**2)
    chance = density * np.pi * _FARTHEST_UNSEEN**2
    variance = density * np.pi / 4 * np.mean((shares * reach_squared) ** 2, axis=1) * spot**2
    return np.asarray(variance * chance**2 / (chance**2 + _RARE**2))


def model_fits(found: Centroids, misfit: float) -> bool:
    """Whether the PSF is about right, and most bright stars that are alone agree with it."""
    telling = found.flags[(found.snr > _TELLING_SNR) & ((found.flags & ~Flag.POOR_FIT.value) == 0)]
    return misfit < _BAD_MISFIT and int(np.count_nonzero(telling)) <= _MOST_POOR_FITS * len(telling) + 1


def are_mostly_clipped(flags: Ints) -> bool:
    """Whether too few stars show how their light is spread."""
    return int(np.count_nonzero(flags & Flag.SATURATED)) > _MOSTLY_CLIPPED * len(flags)


def shared_error(found: Centroids, estimate: PsfEstimate, fits: bool, is_mosaic: bool) -> float:
    """The position error per axis, in pixels, that may be common to all stars.

    A PSF that is wrong by some part shifts the stars by up to that part of their size. A lopsided one has
    no one middle: its centre of light and its core lie apart.
    """
    psf = estimate.psf
    size = math.hypot(psf.gaussian_sigma, psf.longest_trail / math.sqrt(12) * (not fits))
    misfit = estimate.misfit / 2 if fits else max(estimate.misfit, _BAD_MISFIT)
    if is_mosaic:
        misfit = max(misfit, _UNSEEN_MOSAIC_MISFIT)
    if are_mostly_clipped(found.flags):
        misfit = max(misfit, _UNSEEN_CLIPPED_MISFIT)
    return math.hypot(misfit * size / 2, estimate.centre_error, _lopsidedness(psf, found.xy))


def _lopsidedness(psf: PsfModel, xy: Floats) -> float:
    """How far the brightest part of the mean star lies from its centre of light, in pixels."""
    if not (psf.detail.size and len(xy)):
        return 0.0
    half, local_psf = math.ceil(8 * psf.spot), replace(psf, trail=None).sites(xy).mean(axis=0, keepdims=True)
    star = draw_states(new_states(1, [[half, half]], psf.sigma), psf, (2 * half + 1,) * 2, local_psf)[0, 0]
    return math.dist(ndimage.center_of_mass(star), ndimage.center_of_mass(star**3))
