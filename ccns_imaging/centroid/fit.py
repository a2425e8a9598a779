"""The Poisson-weighted PSF fit of stamps."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import BACKGROUND, Plane, Sources, X, Y, add_light, new_states
from ccns_imaging.centroid.peaks import find_starts
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.errors import ImagingError

MAX_STAMP_SIDE = 512
MIN_VARIANCE = 1e-3

_NO_LIGHT = np.zeros((0, 0), np.float32)
_POOR_FIT_SIGMAS = 4.0
_LOST_SHARE = 0.005
_BLEND_SHARE = 0.03


def fit_stamps(
    stamps: ArrayLike,
    psf_sigma: ArrayLike,
    read_variance: ArrayLike,
    *,
    background: ArrayLike | None = None,
    start: ArrayLike | None = None,
    usable: ArrayLike | None = None,
    saturation: float = math.inf,
    fit_width: bool = False,
) -> Centroids:
    """Fit one pixel-integrated Gaussian to each stamp, by maximum likelihood.

    A pixel's mean is m = flux · PSF(x, y) + background, and its variance m + `read_variance`. The
    error bars come from the Fisher information at the solution.

    Parameters
    ----------
    stamps : (n, h, w) electrons above the bias. NaN marks a blank pixel.
    psf_sigma : scalar or (n,), in pixels; only the first guess if `fit_width`.
    read_variance : scalar, (n,) or (n, h, w), in electrons². With stamps that have had their
        background taken away, give the whole variance of an empty pixel here, and a `background` of 0.
    background : scalar, (n,) or (n, h, w), in electrons; fitted if None.
    start : (n, 2) first guesses of (x, y); by default each stamp's peak.
    usable : (n, h, w), False for pixels to leave out.
    saturation : pixels at or above this level are left out.
    fit_width : whether to fit each stamp's sigma too.

    Returns
    -------
    Centroids
        Positions within the stamps. Where there is no source to fit, the entry is flagged `FAILED`.

    Examples
    --------
    >>> profile = np.array([0.0, 6.0, 24.0, 6.0, 0.0])
    >>> fit = fit_stamps([np.outer(profile, profile), np.zeros((5, 5))], psf_sigma=0.5, read_variance=36.0)
    >>> fit[fit.ok].xy.round(2).tolist()
    [[2.0, 2.0]]
    """
    data = as_stamps(stamps)
    count, height, width = data.shape
    variance = np.empty_like(data)
    known = per_pixel(0.0 if background is None else background, data.shape, "background")
    noise = per_pixel(read_variance, data.shape, "read_variance")
    variance[:] = np.maximum(noise + np.maximum(known, 0), MIN_VARIANCE)
    shapes = {
        "psf_sigma": (psf_sigma, (count,)),
        "start": (start, (count, 2)),
        "usable": (usable, data.shape),
    }
    for name, (value, shape) in shapes.items():
        if (given := np.asarray(value).shape) not in ((), shape):
            raise ImagingError(f"{name}: expected the shape {shape}, not {given}")
    if saturation < math.inf:
        variance[data >= saturation] = k.SATURATED_VARIANCE
    if usable is not None:
        variance[~np.asarray(usable, bool)] = np.inf
    if background is not None:
        data = data - known
    xy = find_starts(data, variance) if start is None else np.broadcast_to(start, (count, 2))
    state = new_states(0, xy, checked_sigma(psf_sigma))
    psf = PsfModel(1.0, spread=math.inf if fit_width else 0.0)
    report = refine_stamps(data, variance, state, psf, fit_background=background is None)
    if background is not None:
        state[:, BACKGROUND] = known.mean(axis=(1, 2))
    return as_centroids(state, report, (height, width))


def draw_stamps(psf: PsfModel, xy: Floats, flux: ArrayLike, shape: tuple[int, ...]) -> Plane:
    """Noise-free stamps (n, *shape) of sources at `xy` (n, 2)."""
    return draw_states(new_states(flux, xy, psf.sigma), psf, shape, psf.sites(xy))[0]


def draw_states(
    state: Floats, psf: PsfModel, shape: tuple[int, ...], local_psfs: Floats, planes: int = 1
) -> Plane:
    """Stamps (planes, n, *shape) of sources without their background. Three planes add the slopes."""
    stamps = np.zeros((planes, len(state), *shape), np.float32)
    add_light(stamps.reshape(planes, -1, shape[1]), _stacked_sources(shape, state, psf, local_psfs))
    return stamps


def refine_stamps(
    data: Plane,
    variance: Plane,
    state: Floats,
    psf: PsfModel,
    fit_background: bool,
    places: Floats | None = None,
) -> Floats:
    """Run the compiled fit on a stack of stamps: `state` is refined in place, and the reports returned.

    `places` (n, 2) says where in the image the sources are, for a PSF that varies over it.
    """
    tall, report = (-1, data.shape[2]), np.empty((len(state), k.REPORT_COLUMNS))
    planes = k.Planes(data.reshape(tall), variance.reshape(tall), _NO_LIGHT)
    local_psfs = psf.sites(state[:, X : Y + 1] if places is None else places)
    sources = _stacked_sources(data.shape[1:], state, psf, local_psfs)
    options = k.FitOptions(float(psf.sigma), float(psf.spread), fit_background)
    k.fit_boxes(report, np.arange(len(state)), planes, sources, options)
    return report


def _stacked_sources(shape: tuple[int, ...], state: Floats, psf: PsfModel, local_psfs: Floats) -> Sources:
    """One in each stamp of a stack, which is seen as one tall image."""
    boxes = np.outer(np.arange(len(state)), [0, shape[0], 0, 0]) + np.array([0, 0, *shape[::-1]])
    return Sources(boxes, state, local_psfs, psf.arrays)


def as_centroids(state: Floats, report: Floats, shape: tuple[int, ...], trails: ArrayLike = 0) -> Centroids:
    """Name and flag the results of the compiled fit. `shape` is that of the stamp or image."""
    flux, x, y, background, width = np.array(state.T, order="C")
    variances = np.ascontiguousarray(report[:, k.VAR_FLUX : k.VAR_Y + 1].T)
    failed = ~((report[:, k.CONVERGED] > 0) & (variances > 0).all(axis=0))
    sigma_flux, sigma_x, sigma_y = np.sqrt(np.where(failed, np.inf, variances))
    freedom = np.maximum(report[:, k.FREEDOM], 1)
    chi2 = report[:, k.CHI2] / freedom
    scatter = 2 / (9 * freedom)  # The cube root of chi-square is close to normal (Wilson and Hilferty).
    highest_root = 1 - scatter + _POOR_FIT_SIGMAS * np.sqrt(scatter)
    half = np.array(shape[::-1]) / 2
    margins = half - np.abs(state[:, X : Y + 1] + 0.5 - half) - np.abs(trails) / 2
    flags = (
        failed * Flag.FAILED.value
        + (np.minimum(*margins.T) < 3 * width) * Flag.EDGE.value
        + (report[:, k.ON_SATURATED] > _LOST_SHARE) * Flag.SATURATED.value
        + (report[:, k.ON_BLANK] > _LOST_SHARE) * Flag.BAD_PIXELS.value
        + (report[:, k.FROM_NEIGHBOURS] > _BLEND_SHARE) * Flag.BLENDED.value
        + (chi2 > highest_root * highest_root**2) * Flag.POOR_FIT.value
    )
    return Centroids(x, y, flux, sigma_x, sigma_y, sigma_flux, background, width, chi2, flags)


def as_stamps(stamps: ArrayLike) -> Plane:
    """Stamps as the compiled code takes them."""
    data = np.require(stamps, np.float32, ["C", "W"])
    if data.ndim != 3 or not all(3 <= side <= MAX_STAMP_SIDE for side in data.shape[1:]):
        raise ImagingError(
            f"stamps: expected (n, height, width) with sides of 3 to {MAX_STAMP_SIDE}, not {data.shape}"
        )
    return data


def per_pixel(values: ArrayLike, shape: tuple[int, ...], name: str) -> Plane:
    """A scalar, a value for each stamp or one for each pixel, shaped to broadcast against the stamps."""
    array = np.asarray(values, np.float32)
    if array.shape not in ((), (1,), shape[:1], shape):
        raise ImagingError(
            f"{name}: expected a number or the shape {shape[:1]} or {shape}, not {array.shape}"
        )
    return array if array.ndim == 3 else array.reshape(array.size, 1, 1)


def checked_sigma(psf_sigma: ArrayLike) -> Floats:
    """Refuse a PSF width that no fit could use."""
    sigma = np.asarray(psf_sigma, float)
    if not ((sigma >= k.MIN_WIDTH) & (sigma <= k.MAX_WIDTH)).all():
        raise ImagingError(
            f"psf_sigma: must be between {k.MIN_WIDTH} and {k.MAX_WIDTH:g} pixels, not {sigma}"
        )
    return sigma
