"""Centroiders by name, behind one interface and all with error bars."""

import math
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats
from ccns_imaging.centroid import estimators
from ccns_imaging.centroid.estimators import Estimator
from ccns_imaging.centroid.fit import MIN_VARIANCE, as_stamps, draw_stamps, fit_stamps, per_pixel
from ccns_imaging.centroid.plugins import load_estimator
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.errors import ImagingError

_TRIALS = 200
_FLUX_STEP, _VARIANCE_STEP = 3.0, 1.2
"""Factors between the fluxes, and between the variances, at which an estimator's scatter is simulated."""


def _fit(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    fit = fit_stamps(stamps, psf_sigma, pixel_variance, background=0.0)
    return np.where(fit.ok[:, None], fit.xy, np.nan)


def _unweighted_fit(stamps: Floats, psf_sigma: float, pixel_variance: Floats) -> Floats:
    """Counted in tiny units, the source's photon noise drops out of the weights."""
    return _fit(stamps * 1e5, psf_sigma, pixel_variance * 1e10)


@dataclass(frozen=True, eq=False)
class Centroider:
    """A way to locate one source near the middle of each stamp.

    Flux, chi-square and flags always come from the PSF fit. Another estimator's error bars are the
    fit's, times the ratio of the two on simulated stamps of the same size, PSF, flux and noise. They
    therefore include its pixel-phase bias. The simulation is seeded, and kept for later calls. A slow
    estimator has a quick `stand_in` for it, which minimises the same sum of squares.
    """

    name: str
    estimator: Estimator
    stand_in: Estimator | None = None
    _ratios: dict[tuple[tuple[int, ...], float, int, int], float] = field(default_factory=dict, repr=False)

    def __call__(self, stamps: ArrayLike, psf_sigma: float, pixel_variance: ArrayLike) -> Centroids:
        """Centroid stamps (n, h, w) of background-subtracted electrons, in which NaN marks a blank pixel.

        `pixel_variance`, a scalar, (n,) or (n, h, w), is all variance but the source's own photons'.
        """
        data = as_stamps(stamps)
        fit = fit_stamps(data, psf_sigma, pixel_variance, background=0.0)
        if self.estimator is _fit or not len(data):
            return fit
        noise = np.broadcast_to(per_pixel(pixel_variance, data.shape, "pixel_variance"), data.shape)
        variance = np.maximum(np.median(noise, axis=(1, 2)).astype(float), MIN_VARIANCE)
        xy = np.full((len(data), 2), np.nan)
        xy[fit.ok] = self.locate(data[fit.ok], psf_sigma, variance[fit.ok])
        found = np.isfinite(xy[:, 0])
        ratio = np.full(len(data), np.inf)
        for n in np.flatnonzero(found):
            ratio[n] = self._error_ratio(data.shape[1:], psf_sigma, fit.flux[n], variance[n])
        x, y = np.where(found[:, None], xy, fit.xy).T
        flags = fit.flags | np.where(np.isfinite(ratio), 0, Flag.FAILED.value)
        return replace(fit, x=x, y=y, sigma_x=fit.sigma_x * ratio, sigma_y=fit.sigma_y * ratio, flags=flags)

    def locate(self, stamps: ArrayLike, psf_sigma: float, pixel_variance: Floats) -> Floats:
        """The bare positions (n, 2); NaN where the estimator gives none, or one outside the stamp."""
        data = np.asarray(stamps, float)
        xy = self.estimator(data, float(psf_sigma), pixel_variance)
        size = np.array(data.shape[:0:-1])
        inside = (np.abs(xy - (size - 1) / 2) <= size / 2 + 0.5).all(axis=1)
        return np.where(inside[:, None], xy, np.nan)

    def _error_ratio(self, shape: tuple[int, ...], psf_sigma: float, flux: float, variance: float) -> float:
        """Interpolated in flux over variance, on which the ratio mostly depends."""
        level = round(math.log(min(variance, 1e30), _VARIANCE_STEP))
        low, part = divmod(math.log(flux / min(variance, 1e30), _FLUX_STEP), 1)
        ratios = []
        for step in (int(low), int(low) + 1):
            key, nearby = (shape, round(psf_sigma, 2), level, step), _VARIANCE_STEP**level
            if key not in self._ratios:
                self._ratios[key] = self._simulate(shape, key[1], nearby * _FLUX_STEP**step, nearby)
            ratios.append(self._ratios[key])
        return ratios[0] ** (1 - part) * ratios[1] ** part

    def _simulate(self, shape: tuple[int, ...], psf_sigma: float, flux: float, variance: float) -> float:
        random = np.random.default_rng(0)
        xy = (np.array(shape[::-1]) - 1) / 2 + random.uniform(-0.5, 0.5, (_TRIALS, 2))
        means = draw_stamps(PsfModel(psf_sigma), xy, flux, (shape[0], shape[1]))
        stamps = random.normal(means, np.sqrt(means + variance))
        simulated = replace(self, estimator=self.stand_in or self.estimator)
        errors = simulated.locate(stamps, psf_sigma, np.full(_TRIALS, variance)) - xy
        found = np.isfinite(errors[:, 0])
        if not found.any():
            return math.inf
        best = fit_stamps(means, psf_sigma, variance, background=0.0, start=xy)
        return max(1.0, math.sqrt(np.mean(errors[found] ** 2) / np.mean(best.sigma_x**2)))


_ALL = (
    Centroider("fit", _fit),
    Centroider("com", estimators.centre_of_mass),
    Centroider("quadratic", estimators.quadratic),
    Centroider("gaussian", estimators.gaussian, stand_in=_unweighted_fit),
    Centroider("psf", estimators.psf_photometry, stand_in=_fit),
    Centroider("windowed", estimators.windowed),
)
_BUILT_IN = {centroider.name: centroider for centroider in _ALL}
CENTROIDER_NAMES = tuple(_BUILT_IN)


def get_centroider(name: str) -> Centroider:
    """One of `CENTROIDER_NAMES`, or a user's function as `module:function` or `file.py:function`.

    The function takes one stamp and returns (x, y), as photutils' centroid functions do.
    """
    if ":" in name:
        return Centroider(name, load_estimator(name))
    if name.lower() in _BUILT_IN:
        return _BUILT_IN[name.lower()]
    hint = "".join(f"did you mean {near!r}? " for near in get_close_matches(name.lower(), _BUILT_IN, 1, 0.5))
    raise ImagingError(
        f"centroider: {name!r} is unknown; {hint}the choices are {', '.join(_BUILT_IN)} and module:function"
    )
