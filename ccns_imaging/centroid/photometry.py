"""photutils' weighted PSF photometry of stamps. It is slow to import, so only its users do."""

import threading
import warnings
from functools import lru_cache

import numpy as np
from astropy.modeling.fitting import LevMarLSQFitter
from astropy.table import Table
from photutils.psf import CircularGaussianSigmaPRF, PSFPhotometry

from ccns_core.arrays import Floats

_DIFFERENCE_STEP = 1e-5
_NOT_CONVERGED = 8  # among photutils' flags
_IN_USE = threading.Lock()  # A `PSFPhotometry` holds the state of its call.


@lru_cache(maxsize=8)
def _photometry(shape: tuple[int, ...], known_sigma: float | None, oversampling: int) -> PSFPhotometry:
    class OversampledPrf(CircularGaussianSigmaPRF):
        """Positions count cells of the stamp, but each cell holds the light of a whole pixel."""

        def evaluate(self, x: Floats, y: Floats, flux: float, x_0: float, y_0: float, sigma: float) -> Floats:
            return super().evaluate((x - x_0) / oversampling, (y - y_0) / oversampling, flux, 0, 0, sigma)

        def fit_deriv(self, x: Floats, y: Floats, *values: float) -> Floats:
            """The fitter's own differences are slower, and too coarse far down a tall image."""
            probes = np.array(values)[:, None] + _DIFFERENCE_STEP * np.eye(4, 5)
            light = self.evaluate(x, y, *probes[..., None])
            return (light[:4] - light[4]) / _DIFFERENCE_STEP

    model = OversampledPrf(sigma=known_sigma or 1.0)
    model.sigma.fixed = known_sigma is not None
    return PSFPhotometry(model, shape, fitter=LevMarLSQFitter())


def measure_stamps(
    stamps: Floats, variance: Floats, guesses: Floats, known_sigma: float | None, oversampling: int = 1
) -> tuple[Floats, Floats]:
    """Fit a pixel-integrated Gaussian to each stamp. One call takes them all, as it costs as much as six.

    Parameters
    ----------
    stamps : (n, h, w) light above the background, with NaN for a blank cell.
    variance : of that, with the source's photons.
    guesses : (n, 4) flux, x and y in cells, and sigma in pixels.
    known_sigma : the PSF's sigma in pixels, or None to fit each source's own.
    oversampling : cells of a stamp to a pixel, along each axis.

    Returns
    -------
    xy, sigma_xy : ndarray (n, 2)
        Positions and their standard errors, in cells; NaN where the fit fails.
    """
    shape = tuple((side - 1) | 1 for side in stamps.shape[1:])
    # In one tall image, blank rows keep each fit from seeing the next stamp.
    image, error = (
        np.concatenate(np.pad(planes, ((0, 0), (0, shape[0] // 2), (0, 0)), constant_values=np.nan))
        for planes in (stamps, np.sqrt(variance))
    )
    tops = np.arange(len(stamps)) * (len(image) // len(stamps))
    starts = Table(guesses + np.outer(tops, [0, 0, 1, 0]), names=("flux", "x", "y", "sigma"))
    with _IN_USE, warnings.catch_warnings(action="ignore"):
        photometry = _photometry(shape, known_sigma, oversampling)
        found = photometry(image, error=error, mask=~np.isfinite(image + error), init_params=starts)
    results = np.column_stack([found["x_fit"], found["y_fit"] - tops, found["x_err"], found["y_err"]])
    results[(found["flags"] & _NOT_CONVERGED > 0) | ~(found["flux_fit"] > 0)] = np.nan
    return results[:, :2], results[:, 2:]
