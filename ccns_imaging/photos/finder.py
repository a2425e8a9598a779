"""All sources of an image about which nothing need be known, in four stages.

1. `prepare` gives the signal, its variance and a mask.
2. `psf` estimates the image of a star from the stars. A model from an earlier image skips this.
3. `detect` searches and fits, and repeats that on the residuals.
4. `classify` weighs each source against its rivals, and gives it its error bars.
"""

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Bools
from ccns_imaging.centroid.fit import checked_sigma
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.registry import Centroider, get_centroider
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.centroid.settings import checked_image
from ccns_imaging.photos.classify.errors import model_fits, shared_error
from ccns_imaging.photos.classify.rows import body_columns, fitted_columns, streak_columns
from ccns_imaging.photos.detect.rounds import detect
from ccns_imaging.photos.masks import widened
from ccns_imaging.photos.prepare.bodies import body_mask
from ccns_imaging.photos.prepare.counts import Counts, calibrated
from ccns_imaging.photos.prepare.sky import LARGEST_STAR, Prepared, map_sky
from ccns_imaging.photos.psf.estimate import PsfEstimate, estimate_psf
from ccns_imaging.photos.result import ImageModel, Sources

_FEWEST_TO_REUSE = 8  # Stars that a model must have been learnt from.
_BRIGHTEST, _FEWEST_CLEAN = 20, 3  # The sources by which a reused model is judged.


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
    left, for those that a neighbour hid. Hot pixels, spikes and tails are no sources. A disc, body or streak
    is one source, flagged `EXTENDED`, and a point among trails is flagged `UNTRAILED`.

    Parameters
    ----------
    pixels : (height, width) counts of any numeric type; NaN marks a blank pixel. They are not changed.
    psf_sigma : of a Gaussian PSF, in pixels. By default a PSF with wings is fitted to the stars.
    gain : electrons per count.
    saturation : counts at which pixels clip; found from the image if not given.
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
    image = checked_image(pixels, gain, saturation, threshold, mask)
    estimator = get_centroider(centroider)
    psf_sigma = None if psf_sigma is None else float(checked_sigma(psf_sigma))
    counts = calibrated(image, saturation, mask, dark, flat)
    if model is not None and may_serve(model, image.shape):
        sources = _sources(_prepared(counts, model.psf), estimate_of(model, gain), threshold, estimator)
        if still_fits(sources, model.misfit):
            return sources
    prepared = _prepared(counts, LARGEST_STAR)
    estimate = estimate_psf(prepared, psf_sigma, gain)
    return _sources(_prepared(counts, estimate.psf, prepared), estimate, threshold, estimator)


def _prepared(counts: Counts, psf: PsfModel, earlier: Prepared | None = None) -> Prepared:
    """With bodies far larger than such stars masked. An earlier sky serves if they are the same."""
    scale = max(psf.gaussian_sigma, 1.0)
    bodies = body_mask(counts.values, counts.rough_sky, counts.ceiling, scale)
    bodies = widened(bodies, 3 if psf is LARGEST_STAR else round(3 * scale))
    return earlier if earlier and np.array_equal(bodies, earlier.extended) else map_sky(counts, bodies, psf)


def _sources(image: Prepared, estimate: PsfEstimate, threshold: float | None, method: Centroider) -> Sources:
    detection, counts = detect(image, estimate, threshold), image.counts
    parts = [fitted_columns(detection, estimate, method)]
    parts += [streak_columns(streak, detection, estimate.gain) for streak in detection.streaks]
    if has_bodies := image.extended.any():
        parts.append(body_columns(detection.image, image.extended))
    background, found = detection.image.background, detection.fit.centroids
    fits = model_fits(found, estimate.misfit) and not estimate.missed_trail
    is_uneven = has_bodies or detection.image.near_step is not None or detection.excess > 1
    model = ImageModel(
        psf=estimate.psf,
        background=float(np.median(background.level[:, ::16])),
        noise=background.noise,
        gain=estimate.gain,
        saturation=counts.saturation,
        psf_stars=estimate.stars,
        extended=detection.image.extended,
        misfit=estimate.misfit,
        fits=fits,
        shared_error=shared_error(found, estimate, fits, counts.is_mosaic),
        centre_error=estimate.centre_error,
        trail_error=estimate.trail_error,
        is_mosaic=counts.is_mosaic,
        has_plain_sky=counts.has_plain_noise and not is_uneven,
        halo=estimate.halo,
    )
    return Sources(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, model=model)


def may_serve(model: ImageModel, shape: tuple[int, ...]) -> bool:
    """Whether an earlier image's model is worth trying on an image of this shape."""
    return model.fits and model.psf.image_shape == shape and model.psf_stars >= _FEWEST_TO_REUSE


def estimate_of(model: ImageModel, gain: float | None) -> PsfEstimate:
    """What an earlier image's stars told."""
    errors = model.trail_error, model.centre_error
    return PsfEstimate(model.psf, gain or model.gain, model.psf_stars, model.misfit, model.halo, *errors)


def still_fits(found: Centroids, misfit: float, least_share: float = 0.7) -> bool:
    """Whether a model suits the sources, brightest first, that it gave. If not, they fit badly or split.

    `least_share` of the brightest must fit well.
    """
    flags = found.flags[(found.flags & (Flag.EDGE | Flag.SATURATED | Flag.BAD_PIXELS)) == 0][:_BRIGHTEST]
    good, clean = np.count_nonzero((flags & ~Flag.BLENDED.value) == 0), np.count_nonzero(flags == 0)
    return bool(good >= least_share * len(flags) and clean >= _FEWEST_CLEAN and model_fits(found, misfit))
