"""Detection and centroiding for a known camera, with the first search of `find_sources` alone."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools
from ccns_imaging.centroid.fit import checked_sigma
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids
from ccns_imaging.errors import ImagingError
from ccns_imaging.photos.background import Background, measure_background
from ccns_imaging.photos.finder import find_sources
from ccns_imaging.photos.frame import Frame, prepare_frame
from ccns_imaging.photos.joint import JointFit, at_centres_of_light, fit_jointly
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.peaks import compiled_peaks, first_guesses
from ccns_imaging.photos.pipeline import sharpest_star
from ccns_imaging.photos.result import ImageModel
from ccns_imaging.photos.reuse import learnt_from, may_serve, still_fits
from ccns_imaging.photos.settings import as_image, check_settings, clipping_level, noise_floor, safe_threshold
from ccns_imaging.photos.uncertainty import widened_covariance, with_errors

_SWEEPS = 2
_LEAST_GOOD_SHARE = 0.3  # Of bright stars. In a crowded frame, half have a companion that is not sought.


class _Known(NamedTuple):
    """What the caller has said of the image."""

    image: NDArray[Any]
    gain: float
    saturation: float | None
    threshold: float | None
    mask: Bools | None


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
    pixels : (height, width) counts of any numeric type; NaN marks a blank pixel.
    psf_sigma : of the Gaussian PSF, in pixels.
    gain : electrons per count; by default the model's, or else 1.
    saturation : counts at which pixels clip; found from the image if not given.
    threshold : least signal-to-noise ratio of a source; see `find_sources`.
    mask : True for pixels to ignore.
    model : in place of `psf_sigma`, what `find_sources` learnt from an earlier image of the same camera.
        The error bars then allow for neighbours and for a poor fit. If that image had more than points
        on a plain, grey sky, or its model no longer fits, `find_sources` measures this one instead.

    Returns
    -------
    Centroids
        The sources, brightest first, with fluxes in counts.

    Examples
    --------
    >>> y, x = np.indices((40, 60))
    >>> star = 900 * np.exp(-((x - 41.3) ** 2 + (y - 12.7) ** 2) / 2)
    >>> image = np.random.default_rng(0).poisson(star + 50)
    >>> find_sources_fast(image, psf_sigma=1.0).xy.round(1).tolist()
    [[41.3, 12.7]]
    """
    image = as_image(pixels)
    check_settings(image, gain, saturation, threshold, mask)
    known = _Known(image, float(gain or (model.gain if model else 1.0)), saturation, threshold, mask)
    if model is None and psf_sigma is not None:
        psf = PsfModel(float(checked_sigma(psf_sigma)))
        background, _, fit = _search_and_fit(known, psf, sharpest=psf.sigma)
        return background.in_counts(fit.centroids, known.gain)[np.argsort(-fit.centroids.flux)]
    if model is None or psf_sigma is not None:
        raise ImagingError("psf_sigma, model: give one of the two")
    is_simple = model.has_plain_sky and model.psf.is_compact and not model.is_mosaic
    if is_simple and may_serve(model, image.shape):
        found = _under_model(known, model)
        if still_fits(found, model.misfit, _LEAST_GOOD_SHARE):
            return found
    return find_sources(image, gain=gain, saturation=saturation, threshold=threshold, mask=mask, model=model)


def _under_model(known: _Known, model: ImageModel) -> Centroids:
    learnt, psf = learnt_from(model), model.psf
    background, frame, fit = _search_and_fit(known, psf, sharpest_star(learnt))
    if model.misfit:
        frame = frame.with_roughness(fit.light, model.misfit)
        fit = fit_jointly(frame, psf, fit.state, _SWEEPS)
    found = with_errors(fit.centroids, widened_covariance(frame, fit, learnt, correlation=1.0))[0]
    return background.in_counts(at_centres_of_light(found, psf), known.gain)[np.argsort(-found.flux)]


def _search_and_fit(known: _Known, psf: PsfModel, sharpest: float) -> tuple[Background, Frame, JointFit]:
    image, gain, saturation, threshold, mask = known
    background = measure_background(
        image if mask is None else np.where(mask, np.float32("nan"), image), noise_floor(image)
    )
    frame = prepare_frame(image, background, gain, clipping_level(image, saturation), mask)
    frame.drop_hot_pixels(sharpest)
    response = MatchedFilter(psf).apply(frame.signal)
    threshold = float(threshold or safe_threshold(image.size, psf.gaussian_sigma))
    peaks = compiled_peaks(response, frame.sky_variance, threshold)
    return background, frame, fit_jointly(frame, psf, first_guesses(frame, response, peaks, psf), _SWEEPS)
