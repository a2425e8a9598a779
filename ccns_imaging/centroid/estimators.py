"""Other ways to locate a source. Each maps background-subtracted stamps (n, h, w) to positions (n, 2).

NaN marks a blank pixel going in, and a failure coming out.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.centroid.fit import MIN_VARIANCE, draw_stamps, fit_stamps
from ccns_imaging.centroid.peaks import find_starts
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel

Estimator = Callable[[Floats, float, Floats], Floats]
"""Called with the stamps, the PSF's sigma in pixels, and each stamp's variance of an empty pixel."""

_NARROWEST_WINDOW = 0.85  # A window under two pixels wide at half maximum locks on to the pixel grid.


def _each_stamp(name: str, stamps: Floats, **options: int) -> Floats:
    from photutils import centroids

    function, xy = getattr(centroids, name), np.full((len(stamps), 2), np.nan)
    with warnings.catch_warnings(action="ignore"):  # A failure comes back as NaN, and is flagged.
        for n, stamp in enumerate(stamps):
            with suppress(ValueError, RuntimeError, np.linalg.LinAlgError):
                xy[n] = function(stamp, **options)
    return xy


def centre_of_mass(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """photutils' first moment of the whole stamp."""
    return _each_stamp("centroid_com", stamps)


def quadratic(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """photutils' paraboloid through the 5 x 5 pixels around the peak."""
    return _each_stamp("centroid_quadratic", stamps, fit_boxsize=5 if min(stamps.shape[1:]) >= 5 else 3)


def gaussian(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """photutils' unweighted fit of an elliptical Gaussian of any width."""
    return _each_stamp("centroid_2dg", stamps)


def psf_photometry(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """photutils' weighted fit of the known pixel-integrated Gaussian.

    The photon noise comes from a first model, since weights from the pixels would favour the low ones.
    """
    from ccns_imaging.centroid.photometry import measure_stamps

    first = fit_stamps(stamps, psf_sigma, pixel_variance, background=0.0)
    xy, ok = np.full((len(stamps), 2), np.nan), first.ok
    if ok.any():
        light = draw_stamps(PsfModel(psf_sigma), first.xy[ok], first.flux[ok], stamps.shape[1:])
        guesses = np.column_stack([first.flux, find_starts(stamps, np.ones(stamps.shape)), first.width])[ok]
        variance = np.maximum(light + pixel_variance[ok, None, None], MIN_VARIANCE)
        xy[ok] = measure_stamps(stamps[ok], variance, guesses, psf_sigma)[0]
    return xy


def windowed(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """SExtractor's windowed centroid: the point where the first moment under a Gaussian window vanishes."""
    data, xy = np.nan_to_num(stamps, posinf=0.0, neginf=0.0), find_starts(stamps, np.ones(stamps.shape))
    window_variance = max(psf_sigma**2 + PIXEL_VARIANCE, _NARROWEST_WINDOW**2)
    with np.errstate(all="ignore"):
        for _ in range(16):
            dx, dy = np.arange(data.shape[2]) - xy[:, :1], np.arange(data.shape[1]) - xy[:, 1:]
            across, down = np.exp(-0.5 * dx**2 / window_variance), np.exp(-0.5 * dy**2 / window_variance)
            by_column = np.einsum("nji,nj->ni", data, down) * across
            by_row = np.einsum("nji,ni->nj", data, across) * down
            moments = np.column_stack([(by_column * dx).sum(axis=1), (by_row * dy).sum(axis=1)])
            step = 2 * moments / by_row.sum(axis=1, keepdims=True)
            xy += step
            if not (np.abs(step) > 1e-4).any():
                break
    return xy
