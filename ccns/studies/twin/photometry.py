"""How many counts a star gives, by its magnitude, its colour and its place in the field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation

from ccns.studies.calibrating.solving import catalog_at
from ccns.studies.twin.background import corner_offsets
from ccns.studies.twin.photos import Photo
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.sky import Band

MOST_VIGNETTING = 0.95

_LEAST_SNR = 10.0  # fainter stars are found more often when noise brightens them
_FEWEST_STARS = 5
_FLOOR_MAG = 0.03  # the catalogue's colours and the pixels' response
_CENTRE_NM, _CENTRE_SIGMA_NM, _CENTRE_RANGE_NM = 600.0, 150.0, (400.0, 2000.0)
_WIDTH_NM, _WIDTH_SIGMA_NM, _WIDTH_RANGE_NM = 300.0, 100.0, (50.0, 600.0)  # only very red stars tell it
_VIGNETTING_SIGMA = 0.5


class StarFluxes(NamedTuple):
    """Of each star: its counts as a magnitude, as if it were on the axis of a lens without vignetting.

    Then the error of that, its G, its colour, and its squared distance from the centre over a corner's.
    """

    measured: Floats
    sigmas: Floats
    g: Floats
    colours: Floats
    heights2: Floats

    def zero_points(self, band: Band, vignetting: float) -> Floats:
        """By each star, the magnitude in the band that gives one count."""
        dimming = -2.5 * np.log10(1 - vignetting * self.heights2)
        return self.g + band.offsets(self.colours) + dimming - self.measured

    def zero_point(self, band: Band, vignetting: float) -> float:
        """The weighted median, since some stars are variable or double."""
        each = self.zero_points(band, vignetting)
        return float(np.quantile(each, 0.5, weights=self.sigmas**-2, method="inverted_cdf"))


class Response(NamedTuple):
    """The middle and the width of the band, and the vignetting with its standard error."""

    centre_nm: float
    width_nm: float
    vignetting: float
    vignetting_sigma: float


def star_fluxes(photos: Sequence[Photo]) -> StarFluxes:
    """The identified stars that are well above the noise."""
    parts = []
    for photo in photos:
        (stars, rows), catalog, camera = photo.identified(), catalog_at(photo.when), photo.solution.camera
        stars, rows = stars[stars.snr > _LEAST_SNR], rows[stars.snr > _LEAST_SNR]
        cosines = camera.unproject(stars.xy)[:, 2]
        parts.append(
            StarFluxes(
                -2.5 * np.log10(stars.flux / cosines),
                np.hypot(2.5 / np.log(10) / stars.snr, _FLOOR_MAG),
                catalog.magnitudes[rows],
                catalog.colours[rows],
                np.sum(corner_offsets(stars.xy, photo.counts.shape) ** 2, axis=1),
            )
        )
    fluxes = StarFluxes(*map(np.concatenate, zip(*parts, strict=True)))
    if len(fluxes.g) < _FEWEST_STARS:
        raise InputError(
            f"{len(fluxes.g)} identified stars are alone, unsaturated and well above the noise; "
            f"the sensitivity needs {_FEWEST_STARS}"
        )
    return fluxes


def fit_response(stars: StarFluxes, band: Band | None) -> Response:
    """The band and the vignetting that bring the stars' zero points together. A given band is held."""

    def residuals(values: Floats) -> Floats:
        zero_point, centre_nm, width_nm, vignetting = values
        misses = stars.zero_points(band or Band.top_hat(centre_nm, width_nm), vignetting) - zero_point
        return np.append(misses / stars.sigmas, (values[1:] - priors) / prior_sigmas)

    priors = np.array([_CENTRE_NM, _WIDTH_NM, 0.0])
    prior_sigmas = np.array([_CENTRE_SIGMA_NM, _WIDTH_SIGMA_NM, _VIGNETTING_SIGMA])
    start = stars.zero_point(band or Band.top_hat(_CENTRE_NM, _WIDTH_NM), 0.0), *priors
    lows, highs = np.transpose(
        [(-np.inf, np.inf), _CENTRE_RANGE_NM, _WIDTH_RANGE_NM, (-1.0, MOST_VIGNETTING)]
    )
    result = least_squares(
        residuals, start, bounds=(lows, highs), loss="soft_l1", x_scale=(0.1, *prior_sigmas)
    )
    excess = max(float(median_abs_deviation(result.fun, scale="normal")), 1.0)
    sigmas = excess * np.sqrt(np.diag(np.linalg.inv(result.jac.T @ result.jac)))
    _, centre_nm, width_nm, vignetting = result.x.tolist()
    return Response(centre_nm, width_nm, vignetting, float(sigmas[-1]))
