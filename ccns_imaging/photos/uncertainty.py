"""Error bars that allow for what the fit's own leave out."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ccns_core.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.frame import Frame
from ccns_imaging.photos.joint import JointFit, joint_covariance
from ccns_imaging.photos.learning import Learnt

_CLEARLY_CORRELATED = 1.3  # Less can come from the halos of bright stars.
_MISFIT_MODES = 8  # The misfit of one source is smooth, and so is spread over only about this many shapes.
_PEERS = 9
# Such a misfit is mostly an unresolved pair, whose position absorbs more of the companion than is left over.
_PLAIN_MISFIT, _PAIR_MARGIN = 1.5, 6.0
_BAD_MISFIT, _MOST_POOR_FITS = 0.25, 0.35
_UNSEEN_MOSAIC_MISFIT = 0.04  # Mild coma hides in a colour pattern, and shifts the stars as this would.
_UNSEEN_CLIPPED_MISFIT, _MOSTLY_CLIPPED = 0.1, 0.8  # It also hides where nearly all cores are clipped.
_TELLING_SNR = 20.0  # A fainter star fits any model.


def widened_covariance(frame: Frame, fit: JointFit, learnt: Learnt, correlation: float) -> Floats:
    """Covariances (n, 3, 3) of flux, x and y, allowing for neighbours, correlated noise and a wrong model.

    `correlation` is the excess of noise under the matched filter.
    """
    covariance = joint_covariance(frame, learnt.psf, fit)[0]
    factor = _poor_fit_factor(fit)
    if correlation > _CLEARLY_CORRELATED:
        factor = np.maximum(factor, correlation**2)
    covariance[:, 1:, 1:] *= factor[:, None, None]
    # A source may be any piece of a trail that the PSF missed.
    covariance[:, 1:, 1:] += (learnt.centre_error**2 + learnt.missed_trail**2 / 12) * np.eye(2)
    if learnt.psf.trail is None:
        return covariance
    # A trail that the edge cuts is placed by one end, and so depends on its assumed length.
    trails = learnt.psf.trails(fit.centroids.xy)
    along = trails / np.maximum(np.hypot(*trails.T), 1e-9)[:, None]
    along *= (fit.centroids.flags[:, None] & (Flag.EDGE | Flag.BAD_PIXELS)) != 0
    covariance[:, 1:, 1:] += (learnt.trail_error / 2) ** 2 * along[:, :, None] * along[:, None]
    return covariance


def with_errors(found: Centroids, covariance: Floats) -> tuple[Centroids, Floats]:
    """The centroids with the error bars of covariances of flux, x and y, and the correlation of x and y."""
    sigma_flux, sigma_x, sigma_y = np.sqrt(np.where(found.ok, np.einsum("nii->in", covariance), np.inf))
    found = replace(found, sigma_flux=sigma_flux, sigma_x=sigma_x, sigma_y=sigma_y)
    return found, covariance[:, 1, 2] / (sigma_x * sigma_y)


def _poor_fit_factor(fit: JointFit) -> Floats:
    """By how much to multiply each position's variance for a chi-square that is too high.

    What stars of a like flux have in common is noise that the model lacks. What one source has beyond that
    is a smooth misfit, and has a counterpart that its position absorbed.
    """
    found = fit.centroids
    chi2, freedom = np.nan_to_num(found.chi2, nan=1.0), np.maximum(fit.report[:, k.FREEDOM], 1)
    usual, order = np.ones(len(found)), np.argsort(found.flux)
    is_poor = found.flags & Flag.POOR_FIT != 0
    if len(found) >= _PEERS and is_poor.any():
        peers = sliding_window_view(np.pad(chi2[order], _PEERS // 2, "reflect"), _PEERS)[is_poor[order]]
        usual[order[is_poor[order]]] = np.maximum(np.sort(peers)[:, _PEERS // 2], 1)
    excess = np.maximum(chi2 - usual, 0) * np.maximum(freedom / _MISFIT_MODES, 1)
    excess[chi2 > _PLAIN_MISFIT * usual] *= _PAIR_MARGIN
    return np.where(is_poor, usual + excess, 1.0)


def model_fits(found: Centroids, roughness: float) -> bool:
    """Whether the PSF is about right, and most bright stars that are alone agree with it."""
    telling = found.flags[(found.snr > _TELLING_SNR) & ((found.flags & ~Flag.POOR_FIT.value) == 0)]
    return roughness < _BAD_MISFIT and int(np.count_nonzero(telling)) <= _MOST_POOR_FITS * len(telling) + 1


def shared_error(found: Centroids, learnt: Learnt, fits: bool, is_mosaic: bool) -> float:
    """The position error per axis, in pixels, that may be common to all stars.

    A PSF that is wrong by some part shifts the stars by up to that part of their size. A lopsided one has
    no one middle: its centre of light and its core lie apart.
    """
    psf = learnt.psf
    size = math.hypot(psf.gaussian_sigma, psf.longest_trail / math.sqrt(12) * (not fits))
    misfit = learnt.noise.roughness / 2 if fits else max(learnt.noise.roughness, _BAD_MISFIT)
    if is_mosaic:
        misfit = max(misfit, _UNSEEN_MOSAIC_MISFIT)
    if np.count_nonzero(found.flags & Flag.SATURATED) > _MOSTLY_CLIPPED * len(found):
        misfit = max(misfit, _UNSEEN_CLIPPED_MISFIT)
    lopsided = psf.centre_of_light(found.xy).mean(axis=0) if len(found) else np.zeros(2)
    return math.sqrt((misfit * size / 2) ** 2 + learnt.centre_error**2 + float(np.mean(lopsided**2)))
