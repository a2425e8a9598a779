"""Detection and centroiding for a known camera, with the first search of `find_sources` alone."""

import numpy as np
from numpy.typing import ArrayLike

from ccns_imaging.arrays import Bools
from ccns_imaging.centroid.fit import checked_sigma
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids
from ccns_imaging.detect.background import measure_background
from ccns_imaging.detect.frame import prepare_frame
from ccns_imaging.detect.joint import fit_jointly
from ccns_imaging.detect.matched import MatchedFilter
from ccns_imaging.detect.peaks import compiled_peaks, first_guesses
from ccns_imaging.detect.settings import as_image, check_settings, clipping_level, noise_floor, safe_threshold


def find_sources_fast(
    pixels: ArrayLike,
    psf_sigma: float,
    *,
    gain: float = 1.0,
    saturation: float | None = None,
    threshold: float | None = None,
    mask: Bools | None = None,
) -> Centroids:
    """Find and fit the point sources of an image whose Gaussian PSF and gain are known.

    Unlike `find_sources`, this does not look for bodies and streaks, nor for a faint source that has no
    peak of its own beside a bright one.

    Parameters
    ----------
    pixels : (height, width) counts of any numeric type; NaN marks a blank pixel.
    psf_sigma : of the Gaussian PSF, in pixels.
    gain : electrons per count.
    saturation : counts at which pixels clip; found from the image if not given.
    threshold : least signal-to-noise ratio of a source; see `find_sources`.
    mask : True for pixels to ignore.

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
    psf = PsfModel(float(checked_sigma(psf_sigma)))
    background = measure_background(
        image if mask is None else np.where(mask, np.float32("nan"), image), noise_floor(image)
    )
    frame = prepare_frame(image, background, float(gain), clipping_level(image, saturation), mask)
    frame.drop_hot_pixels(psf.sigma)
    response = MatchedFilter(psf).apply(frame.signal)
    threshold = float(threshold or safe_threshold(image.size, psf.sigma))
    peaks = compiled_peaks(response, frame.sky_variance, threshold)
    found = fit_jointly(frame, psf, first_guesses(frame, response, peaks, psf), sweeps=2).centroids
    return background.in_counts(found, gain)[np.argsort(-found.flux)]
