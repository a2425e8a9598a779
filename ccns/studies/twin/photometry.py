"""How many counts a star gives, by its magnitude, its colour and its place in the field."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import median_abs_deviation

from ccns.studies.calibrating.solving import catalog_at
from ccns.studies.twin.background import corner_offsets
from ccns.studies.twin.photos import Photo
from ccns.support.statistics import pair_up
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.sky import Band

MOST_VIGNETTING = 0.95

_LEAST_SNR = 10.0  # fainter stars are found more often when noise brightens them
_FEWEST_STARS = 5
_FLOOR_MAG = 0.03  # the catalogue's colours and the pixels' response
_SAME_SOURCE_PX = 1.0
_PRIORS = (  # mean, sigma, least and most
    (600.0, 150.0, 400.0, 2000.0),  # the band's middle, nm
    (300.0, 100.0, 50.0, 600.0),  # its width, which only very red stars tell
    (0.0, 0.5, -1.0, MOST_VIGNETTING),
)


class StarFluxes:
    """The identified stars that are well above the noise."""

    def __init__(self, photos: Sequence[Photo]) -> None:
        parts = []
        for photo in photos:
            seen, catalog = photo.solution.fit.observations, catalog_at(photo.when)
            stars = photo.stars[photo.stars.snr > _LEAST_SNR]
            ours, theirs = pair_up(stars.xy, seen.pixels, _SAME_SOURCE_PX)
            stars, rows = stars[ours], seen.stars[theirs]
            on_axis = stars.flux / photo.solution.camera.unproject(stars.xy)[:, 2]
            heights2 = np.sum(corner_offsets(stars.xy, photo.counts.shape) ** 2, axis=1)
            parts.append([on_axis, stars.snr, catalog.magnitudes[rows], catalog.colours[rows], heights2])
        self._counts, snr, self._g, self._colours, self._heights2 = np.hstack(parts)
        self._sigmas = np.hypot(2.5 / np.log(10) / snr, _FLOOR_MAG)
        if len(snr) < _FEWEST_STARS:
            raise InputError(
                f"{len(snr)} identified stars are unsaturated and well above the noise; "
                f"the sensitivity needs {_FEWEST_STARS}"
            )

    def zero_point(self, band: Band, vignetting: float) -> float:
        """The magnitude in the band that gives one count: a median, as some stars are variable or double."""
        each = self._zero_points(band, vignetting)
        return float(np.quantile(each, 0.5, weights=self._sigmas**-2, method="inverted_cdf"))

    def fit(self, band: Band | None) -> tuple[list[float], float, float]:
        """What brings the zero points together: the band's middle and width, the vignetting and its sigma.

        A given band is held.
        """

        def residuals(values: Floats) -> Floats:
            misses = self._zero_points(band or Band.top_hat(*values[1:3]), values[3]) - values[0]
            return np.append(misses / self._sigmas, (values[1:] - priors) / sigmas)

        priors, sigmas, lows, highs = np.transpose(_PRIORS)
        start = self.zero_point(band or Band.top_hat(*priors[:2]), 0.0), *priors
        bounds = (-np.inf, *lows), (np.inf, *highs)
        result = least_squares(residuals, start, bounds=bounds, loss="soft_l1", x_scale=(0.1, *sigmas))
        excess = max(float(median_abs_deviation(result.fun, scale="normal")), 1.0)
        variance = np.linalg.inv(result.jac.T @ result.jac)[3, 3]
        return result.x[1:3].tolist(), float(result.x[3]), excess * variance**0.5

    def _zero_points(self, band: Band, vignetting: float) -> Floats:
        undimmed = self._counts / (1 - vignetting * self._heights2)
        return self._g + band.offsets(self._colours) + 2.5 * np.log10(undimmed)
