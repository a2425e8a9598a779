"""What a caller who knows the camera needs: the quick finder, and a mask of what that does not look for."""

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Bools
from ccns_imaging.centroid.background import measure_background
from ccns_imaging.centroid.fit import checked_sigma
from ccns_imaging.centroid.frame import prepare_frame
from ccns_imaging.centroid.joint import fit_jointly, swept
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids
from ccns_imaging.centroid.settings import checked_image, clipping_level, noise_floor, safe_threshold
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos.classify.errors import measured
from ccns_imaging.photos.classify.streaks import find_streaks
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.finder import estimate_of, find_sources, may_serve, still_fits
from ccns_imaging.photos.masks import widened
from ccns_imaging.photos.prepare.bodies import body_mask
from ccns_imaging.photos.psf.estimate import PsfEstimate
from ccns_imaging.photos.result import ImageModel

_LEAST_GOOD_SHARE = 0.3  # Of bright stars. In a crowded frame, half have a companion that is not sought.
_FAINT_HALO = 1e-3  # Of a star's light: a peak that passes for a source only beside the brightest.
_SWEEPS = 2


def find_sources_fast(
    pixels: ArrayLike,
    psf_sigma: float | None = None,
    *,
    gain: float | None = None,
    saturation: float | None = None,
    threshold: float | None = None,
    mask: Bools | None = None,
    model: ImageModel | None = None,
) -> Centroids:
    """Find and fit the point sources of an image whose PSF and gain are known.

    Unlike `find_sources`, this does not look for bodies and streaks, nor for a faint source that has no
    peak of its own beside a bright one.

    Parameters
    ----------
    pixels, saturation, threshold, mask : as in `find_sources`.
    psf_sigma : of the Gaussian PSF, in pixels.
    gain : electrons per count; by default the model's, or else 1.
    model : in place of `psf_sigma`, what `find_sources` learnt from an earlier image of the same camera.
        The error bars then allow for neighbours and for a poor fit. If that image had more than points
        on a plain, grey sky, or its model no longer fits, `find_sources` measures this one instead.

    Returns
    -------
    Centroids
        The sources, brightest first, with fluxes in counts.
    """
    image = checked_image(pixels, gain, saturation, threshold, mask)
    if model is None and psf_sigma is not None:
        estimate = PsfEstimate(PsfModel(float(checked_sigma(psf_sigma))), gain or 1.0)
    elif model is None or psf_sigma is not None:
        raise ImagingError("psf_sigma, model: give one of the two")
    else:
        estimate = estimate_of(model, gain)
    if model is None or (_is_plain(model) and may_serve(model, image.shape)):
        psf, counts = estimate.psf, image if mask is None else np.where(mask, np.float32("nan"), image)
        background = measure_background(counts, noise_floor(image))
        sharpest = estimate.sharpest if model else psf.sigma
        frame = prepare_frame(counts, background, estimate.gain, clipping_level(image, saturation), sharpest)
        seen = Filtered(frame, MatchedFilter(psf), np.zeros(image.shape, bool))
        guesses = seen.search(threshold or safe_threshold(image.size, psf.gaussian_sigma))
        fit = fit_jointly(frame, psf, guesses, _SWEEPS)
        if estimate.misfit:
            frame = frame.with_misfit(fit.light, estimate.misfit)
            fit = swept(frame, fit, np.arange(len(fit.state)), _SWEEPS)
        found = measured(frame, fit, estimate, excess=1.0)[0] if model else fit.centroids
        found = background.in_counts(found, estimate.gain)[np.argsort(-found.flux)]
        if model is None or still_fits(found, model.misfit, _LEAST_GOOD_SHARE):
            return found
    return find_sources(image, gain=gain, saturation=saturation, threshold=threshold, mask=mask, model=model)


def _is_plain(model: ImageModel) -> bool:
    is_point = model.psf.is_compact and (model.halo is None or model.halo.max() < _FAINT_HALO)
    return is_point and model.has_plain_sky and not model.is_mosaic


def bright_mask(pixels: ArrayLike, *, saturation: float | None = None, psf_sigma: float = 1.0) -> Bools:
    """True on saturated discs, sharp-edged bright bodies and straight streaks, with a margin.

    Saturated stars and smooth glare are not masked. A disc counts from 9 `psf_sigma` across (at least
    9 pixels), and a streak from 20 `psf_sigma` long (at least 20 pixels) and 4 sigmas above the sky.

    Parameters
    ----------
    pixels, saturation : as in `find_sources`.
    psf_sigma : rough sigma of a star, in pixels.

    Returns
    -------
    ndarray
        (height, width) booleans.
    """
    image, scale = checked_image(pixels), max(psf_sigma, 1.0)
    background, counts = measure_background(image, noise_floor(image)), image.astype(np.float32, order="C")
    mask = body_mask(counts, background, clipping_level(image, saturation), scale)
    frame = prepare_frame(counts, background, 1 / background.noise, np.inf, sharpest=0.0)
    lines = find_streaks(Filtered(frame, MatchedFilter(PsfModel(psf_sigma)), mask))[1]
    return widened(mask | lines, round(3 * scale))
