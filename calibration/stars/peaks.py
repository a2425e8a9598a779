"""The stars of a plain photo, measured one by one at given places, with no model of the whole image.

A photo is plain if its stars are small, round and symmetric, so that a Gaussian finds their centres.
"""

from statistics import median

import cv2
import numpy as np

from calibration.stars.matching import well_spread
from calibration.stars.stacking import stamps_at
from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid import PIXEL_VARIANCE, Centroids, PsfModel, fit_stamps
from ccns_imaging.photos import ImageModel, Sources

FEW_STARS = 12
"""With fewer, the source finder is needed to make the most of each."""
STAMP_PX = 13  # the side of a star's stamp, and of the cells in which peaks are sought

_RIM = np.pad(np.zeros((STAMP_PX - 2, STAMP_PX - 2), bool), 1, constant_values=True)
_PEAKS = 150
_CLUTTER = 3.0  # times the local contrast, which a peak must exceed
_LEAST_SNR = 5.8
_SKY_NOISE_E = 5.0  # what the sky's noise is taken to be if the gain is unknown; it only weighs the stars
_SHARPEST_PX, _WIDEST_PX = 0.35, 1.6  # sigmas
_WINDOW = 3.0  # the sigma of the window in which a star's shape is judged, in the star's own
_JUDGED_STARS = 20
_OFFSET_NOISE = 5.0  # times a centroid's error: the offset of its light that noise can explain
_PULL = 0.3  # the share of any further offset by which the core is taken to be pulled
_SHARED_PULL, _OUTWARD_PULL = 0.7, 1.5  # likewise, for all stars; coma has more light beyond the window
_BLENDED_PX = 0.5  # a star whose light is so far off its core is left out
_MOST_LOPSIDED_PX = 0.15
_MOST_OVAL_PX2 = 0.5  # between a star's two principal variances; a trail of 4 px gives 1


class Peaks:
    """An image's stars. Averaging its pixels in squares of `binning` makes rings and short trails small."""

    def __init__(
        self, image: np.ndarray, gain: float | None, saturation: float | None, binning: int = 1
    ) -> None:
        self.pixels, self._gain, self._binning = image, gain, binning
        self._saturation = saturation or float(np.fmax.reduce(image, axis=None))
        self._image = image if binning == 1 else _cells(image, binning).mean(axis=(1, 3))

    def brightest(self) -> Sources | None:
        """The stars in the cells that have the most contrast beside their neighbours."""
        cells = _cells(self._image, STAMP_PX)
        high, low = (most.reduce(most.reduce(cells, axis=1).T.copy()).T for most in (np.fmax, np.fmin))
        contrast = np.nan_to_num(np.subtract(high, low, dtype=np.float32, order="C"))
        # Leaves and the like are no brighter than the cells around them.
        contrast -= _CLUTTER * cv2.medianBlur(contrast, 5)
        row, column = np.divmod(np.argsort(-contrast, axis=None)[:_PEAKS], contrast.shape[1])
        y, x = np.divmod(cells[row, :, column].reshape(len(row), -1).argmax(axis=1), STAMP_PX)
        peaks = np.column_stack([column * STAMP_PX + x, row * STAMP_PX + y])
        return self.at((peaks + 0.5) * self._binning - 0.5)

    @np.errstate(all="ignore")  # blank pixels give no star
    def at(self, places: Floats) -> Sources | None:
        """The stars that stand at some of the places (n, 2), brightest first.

        None if they are too few or too wide. Their model `fits` if the photo is plain.
        """
        image, binning = self._image, self._binning
        counts, corners = stamps_at(image, (places + 0.5) / binning - 0.5, STAMP_PX)
        counts, starts = counts.astype(np.float32), (places + 0.5) / binning - 0.5 - corners
        rims = np.sort(counts[:, _RIM])
        sky = rims[:, rims.shape[1] // 2]
        noise = 1.25 * np.abs(rims - sky[:, None]).mean(axis=1)
        signal = counts - sky[:, None, None]
        sums = _moments(signal, starts, 1.0)
        # A window of unit sigma sums the noise of pi pixels. A hot pixel has no width.
        is_lit = sums[:, 0, 0] > _LEAST_SNR * np.pi**0.5 * noise
        is_lit &= sums[:, 0, 2] + sums[:, 2, 0] > 2 * _SHARPEST_PX**2 * sums[:, 0, 0]
        rows = np.flatnonzero(is_lit & (np.abs(starts - STAMP_PX // 2).max(axis=1) < STAMP_PX / 2 - 2))
        rows = rows[np.argsort(-sums[rows, 0, 0])]
        if len(rows) < FEW_STARS or not (typical := median(noise[rows].tolist())):
            return None
        gain = self._gain * binning**2 if self._gain else _SKY_NOISE_E / typical

        def fit(rows: Ints, sigma: float, **options: bool) -> Centroids:
            light, variances = gain * signal[rows], (gain * np.maximum(noise[rows], typical)) ** 2
            start, usable = starts[rows], counts[rows] < self._saturation
            return fit_stamps(light, sigma, variances, background=0, start=start, usable=usable, **options)

        judged = well_spread(places[rows[:_PEAKS]])[:_JUDGED_STARS]
        sigma = median(fit(rows[judged], 1.0, fit_width=True).width.tolist())
        if not _SHARPEST_PX < sigma < 2 * _WIDEST_PX:
            return None
        stars = fit(rows, sigma)
        offsets, ovals = _shapes(signal[rows], stars.xy, sigma)
        lopsided = np.hypot(*offsets.T)
        lopsidedness, oval = np.median([lopsided[judged], ovals[judged]], axis=1).tolist()
        is_round = lopsidedness < _MOST_LOPSIDED_PX and oval < _MOST_OVAL_PX2
        is_plain = is_round and sigma < _WIDEST_PX and binning == 1
        usual = np.hypot(lopsidedness, _OFFSET_NOISE * stars.sigma_x)
        alone = stars.ok & (lopsided < 2 * usual)
        field = (2 * places[rows] / binning - image.shape[::-1]) / image.shape[1]
        errors = _common_errors(field[alone], binning * offsets[alone], usual[alone])
        level, nowhere = median(sky[rows].tolist()), np.broadcast_to(False, image.shape)
        psf, count = PsfModel(binning * sigma), len(judged)
        model = ImageModel(
            psf, level, typical, gain, self._saturation, count, nowhere, 0.0, is_plain, *errors, 0.0
        )
        # What noise cannot explain of an offset is a neighbour's or a tail's doing, and pulls the core too.
        excess = np.maximum(lopsided - _OFFSET_NOISE * stars.sigma_x, 0)
        (x, y), still = (stars.xy + corners[rows] + 0.5).T * binning - 0.5, np.zeros(len(rows))
        sigma_x, sigma_y = binning * np.hypot([stars.sigma_x, stars.sigma_y], _PULL * excess)
        # One star may have been reached from several places.
        firsts = np.sort(np.unique(np.rint((x + 1j * y) / binning), return_index=True)[1])
        columns = stars.columns() | {"x": x, "y": y, "sigma_x": sigma_x, "sigma_y": sigma_y}
        found = Sources(**columns, correlation=still, trail_x=still, trail_y=still, model=model)
        return found[firsts[(stars.ok & (excess < _BLENDED_PX))[firsts]]]


def _cells(image: np.ndarray, side: int) -> np.ndarray:
    """(rows, side, columns, side) the whole squares of an image."""
    rows, columns = image.shape[0] // side, image.shape[1] // side
    return image[: rows * side, : columns * side].reshape(rows, side, columns, side)


def _common_errors(field: Floats, offsets: Floats, sigmas: Floats) -> tuple[float, float]:
    """How far all stars may be pulled aside, and outwards as by coma where `field` (n, 2) is 1 in size."""
    design = np.dstack([np.tile(np.eye(2), (len(field), 1, 1)), field]) / sigmas[:, None, None]
    x, y, outwards = np.linalg.lstsq(design.reshape(-1, 3), (offsets / sigmas[:, None]).ravel())[0]
    return _SHARED_PULL * float(np.hypot(x, y)), _OUTWARD_PULL * abs(outwards)


def _shapes(stamps: Floats, centres: Floats, sigma: float) -> tuple[Floats, Floats]:
    """How far (n, 2) each star's light lies from its core, and by how much (n,) its variances differ."""
    windows = max(sigma, 1.0), max(_WINDOW * sigma, 2.0)  # a narrower one would feel the pixels' edges
    core, whole = (_moments(stamps, centres, window) for window in windows)
    core, whole = core / core[:, :1, :1], whole / whole[:, :1, :1]
    # A window draws a Gaussian's first moment in towards its own centre.
    narrow, wide = 1 + (sigma**2 + PIXEL_VARIANCE) / np.square(windows)
    offsets = (whole * wide - core * narrow)[:, (0, 1), (1, 0)]
    return offsets, np.hypot(whole[:, 0, 2] - whole[:, 2, 0], 2 * whole[:, 1, 1])


def _moments(stamps: Floats, centres: Floats, window_px: float) -> Floats:
    """(n, 3, 3) the sums of yⁱ xʲ times the light in a Gaussian window about each centre (x, y)."""
    offsets = (np.arange(STAMP_PX) - centres.T[:, :, None]).astype(np.float32)
    window = np.exp(-0.5 / window_px**2 * offsets**2)
    across, down = np.stack([window, window * offsets, window * offsets**2], axis=2)
    return down @ stamps @ across.mT
