"""All sources of an image about which nothing need be known."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Bools
from ccns_imaging.centroid.drawing import X, Y
from ccns_imaging.centroid.fit import checked_sigma, draw_states
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.registry import Centroider, get_centroider
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.extended import body_columns, streak_columns
from ccns_imaging.photos.frame import Frame, cut_stamps, nearest_pixels
from ccns_imaging.photos.joint import JointFit, at_centres_of_light
from ccns_imaging.photos.pipeline import Pipeline
from ccns_imaging.photos.pixels import calibrated
from ccns_imaging.photos.result import ImageModel, Sources
from ccns_imaging.photos.reuse import learnt_from, may_serve, still_fits
from ccns_imaging.photos.settings import as_image, check_settings
from ccns_imaging.photos.uncertainty import model_fits, shared_error, widened_covariance, with_errors

_OUTSIDE = 1.5  # Pixels beyond the outermost pixel's centre, from which a source is not the image's.


def find_sources(
    pixels: ArrayLike,
    *,
    psf_sigma: float | None = None,
    gain: float | None = None,
    saturation: float | None = None,
    threshold: float | None = None,
    mask: Bools | None = None,
    centroider: str = "fit",
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    model: ImageModel | None = None,
) -> Sources:
    """Find and measure every source, estimating from the image whatever is not given.

    The image's own stars give the PSF, be it a point, a ring or lopsided, and the trails that a rotation
    drew. Sources are found by a matched filter and fitted together, and the search is repeated on what is
    left, for those that a neighbour hid. Hot pixels are left out. A disc, body or streak is one source,
    flagged `EXTENDED`.

    Parameters
    ----------
    pixels : (height, width) counts of any numeric type; NaN marks a blank pixel. They are not changed.
    psf_sigma : of a Gaussian PSF, in pixels. By default a PSF with wings is fitted to the stars.
    gain : electrons per count.
    saturation : counts at which pixels clip.
    threshold : signal-to-noise ratio, in the matched filter, from which a peak is a source. By default
        it is set so that about one image of Gaussian noise in 200 has a false source.
    mask : True for pixels to ignore, such as bad ones.
    centroider : a built-in name or ``module:function``. It is given stamps without the neighbours.
    dark : counts to subtract from each pixel: a frame of the same exposure without light, bias included.
    flat : each pixel's response, in any unit. Pixels under a twentieth of its median are left out.
    model : that of an earlier image from the same camera, which saves learning it again. It is set aside
        if it does not fit this image.

    Returns
    -------
    Sources
        The point sources, brightest first, and then the extended ones. An image of noise gives none.

    Examples
    --------
    >>> y, x = np.indices((40, 60))
    >>> star = 900 * np.exp(-((x - 41.3) ** 2 + (y - 12.7) ** 2) / 2)
    >>> image = np.random.default_rng(0).poisson(star + 50)
    >>> find_sources(image).xy.round(1).tolist()
    [[41.3, 12.7]]
    """
    image = as_image(pixels)
    check_settings(image, gain, saturation, threshold, mask)
    estimator = get_centroider(centroider)
    psf_sigma = None if psf_sigma is None else float(checked_sigma(psf_sigma))
    if model is not None and may_serve(model, image.shape):
        pipeline = Pipeline(calibrated(image, saturation, mask, dark, flat, model.is_mosaic), gain, threshold)
        pipeline.adopt(learnt_from(model), model.gain)
        sources = _measured(pipeline, estimator)
        if still_fits(sources, model.misfit):
            return sources
    pipeline = Pipeline(calibrated(image, saturation, mask, dark, flat), gain, threshold)
    pipeline.learn(psf_sigma)
    return _measured(pipeline, estimator)


def _measured(pipeline: Pipeline, estimator: Centroider) -> Sources:
    extraction = pipeline.extract()
    frame, fit = extraction.frame, extraction.fit
    learnt, background, counts = pipeline.learnt, pipeline.background, pipeline.counts
    psf = learnt.psf
    covariance = widened_covariance(frame, fit, learnt, extraction.correlation)
    found, correlation = with_errors(fit.centroids, covariance)
    fits = model_fits(found, learnt.noise.roughness) and not learnt.missed_trail
    if estimator.name == "fit":
        found = at_centres_of_light(found, psf)
    else:
        found, correlation = _relocated(found, estimator, frame, fit, psf), np.zeros(len(found))
    found = background.in_counts(found, pipeline.gain)
    trail_x, trail_y = psf.trails(found.xy).T
    stars = found.columns() | {"correlation": correlation, "trail_x": trail_x, "trail_y": trail_y}
    size = np.array(psf.image_shape[::-1]) - 1
    inside = np.flatnonzero(np.logical_and(*(np.abs(found.xy - size / 2) <= size / 2 + _OUTSIDE).T))
    order = inside[np.argsort(-found.flux[inside], kind="stable")]
    parts = [{name: column[order] for name, column in stars.items()}]
    if pipeline.streaks:
        parts.append(streak_columns(pipeline.streaks, background, psf.gaussian_sigma))
    if has_bodies := pipeline.bodies.any():
        parts.append(body_columns(counts, background, pipeline.bodies))
    columns: dict[str, Any] = {name: np.concatenate([part[name] for part in parts]) for name in stars}
    has_plain_noise = extraction.correlation == 1 and not (counts.is_compressed or counts.has_black_level)
    model = ImageModel(
        psf=psf,
        background=float(np.median(background.level_mesh)),
        noise=background.noise,
        gain=pipeline.gain,
        saturation=counts.saturation,
        psf_stars=learnt.stars,
        extended=pipeline.extended,
        misfit=learnt.noise.roughness,
        fits=fits,
        shared_error=shared_error(found, learnt, fits, counts.is_mosaic),
        centre_error=learnt.centre_error,
        trail_error=learnt.trail_error,
        is_mosaic=counts.is_mosaic,
        has_plain_sky=has_plain_noise and background.structure is None and not has_bodies,
    )
    return Sources(**columns, model=model)


def _relocated(
    found: Centroids, estimator: Centroider, frame: Frame, fit: JointFit, psf: PsfModel
) -> Centroids:
    """The positions that another centroider finds on stamps with the neighbours taken away."""
    half = np.full(2, math.ceil(3 * psf.gaussian_sigma + psf.longest_trail / 2) + 1)
    centres = nearest_pixels(found.xy, frame.signal.shape)
    own = fit.state.copy()
    own[:, X : Y + 1] += half - centres
    stamps = cut_stamps(frame.signal - fit.light, centres, half, np.nan)
    stamps += draw_states(own, psf, stamps.shape[1:], found.xy)
    stamps[cut_stamps(frame.variance, centres, half, np.inf) == np.inf] = np.nan
    other = estimator(stamps, psf.gaussian_sigma, frame.sky_variance[centres[:, 1], centres[:, 0]])
    x, y = (other.xy + centres - half).T
    sigma_x, sigma_y = other.sigma_x, other.sigma_y
    if psf.is_tabulated or psf.trail is not None:
        # Its error bars are for a round Gaussian. On other shapes its distance from the fit tells more.
        apart = np.where(found.ok & other.ok, np.hypot(x - found.x, y - found.y), 0)
        apart = np.maximum(apart, np.median(apart) if len(apart) else 0)
        sigma_x, sigma_y = np.hypot(found.sigma_x, apart), np.hypot(found.sigma_y, apart)
        sigma_x[~other.ok] = sigma_y[~other.ok] = np.inf
    flags = (found.flags & ~Flag.FAILED.value) | (other.flags & Flag.FAILED)
    return replace(found, x=x, y=y, sigma_x=sigma_x, sigma_y=sigma_y, flags=flags)
