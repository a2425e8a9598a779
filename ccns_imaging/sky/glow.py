"""The uneven glow of the sky: zodiacal light, and the stars that are too faint to be drawn.

A map (180, 360) holds the flux per steradian, relative to magnitude 0, in cells of one degree: rows run north
from the south pole, and columns east from a right ascension of 0.
"""

import math
from functools import lru_cache

import erfa
import numpy as np
from scipy.ndimage import gaussian_filter1d

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.sky.bundled import GAIA_LIMIT_MAG, load_catalog
from ccns_imaging.sky.catalog import CATALOG_YEAR, StarCatalog, direction_of, ra_dec_of
from ccns_imaging.sky.photometry import TYPICAL_COLOUR, Band, g_minus

_ROWS, _COLUMNS = 180, 360
_CELL = math.pi / _ROWS
_DECS = (np.arange(_ROWS) + 0.5) * _CELL - math.pi / 2
_RAS = (np.arange(_COLUMNS) + 0.5) * _CELL

_S10 = 1e-4 * math.degrees(1) ** 2  # the unit of the literature: one star of V = 10 in a square degree
_S10_W_PER_M2_SR_UM = 1.28e-8  # of sunlight at 500 nm: Leinert et al. 1998, Table 2

# All starlight is that of 460 stars of V = 0 (Allen, Astrophysical Quantities), and at the galactic poles
# Pioneer 10 saw 30 S10 from stars fainter than 6.5. These two are what the bundled stars leave of that.
_MEAN_UNRESOLVED_S10 = 60.0
_DENSITY_POWER = 1.3
_SMOOTHING_CELLS = 2.0  # holds a few hundred stars


@lru_cache(maxsize=2)
def zodiacal_light(year: float, band: Band) -> Floats:
    """The map in a Julian year: Table 17 of Leinert et al. 1998, with the Sun's colour."""
    import zodi

    date = erfa.epj2jd(year)
    heliocentric, _, _ = erfa.ufunc.epv00(*date)
    ecliptic_from_icrs = erfa.ecm06(*date)
    sun_longitude, _ = ra_dec_of(ecliptic_from_icrs @ -heliocentric["p"])
    longitudes, latitudes = ra_dec_of(direction_of(*np.meshgrid(_RAS, _DECS)) @ ecliptic_from_icrs.T)
    from_sun = (longitudes - sun_longitude + math.pi) % math.tau - math.pi
    radiance = zodi.specific_intensity_at_location(np.degrees(from_sun), np.degrees(latitudes))
    return radiance / _S10_W_PER_M2_SR_UM * _S10 * 10 ** (-0.4 * band.sunlight_mag)


@lru_cache(maxsize=2)
def unresolved_starlight(band: Band, limiting_mag: float, drawn: StarCatalog | None = None) -> Floats:
    """The map of the bundled stars beyond a limit, and of those that are too faint to be bundled.

    The latter are a model: their light follows a power of the density of the faintest bundled stars.
    Those of them that a deeper catalogue has `drawn` are taken out of it.
    """
    stars = load_catalog(CATALOG_YEAR, band)
    is_faintest = stars.magnitudes - band.offsets(stars.colours) > GAIA_LIMIT_MAG - 1
    light = _smoothed(stars.directions, is_faintest.astype(float)) ** _DENSITY_POWER
    light *= _MEAN_UNRESOLVED_S10 * _S10 / np.average(light.mean(axis=1), weights=np.cos(_DECS))
    light *= 10 ** (-0.4 * (band.offsets(TYPICAL_COLOUR) + g_minus("V", TYPICAL_COLOUR)))
    if drawn is not None:
        is_faint = drawn.magnitudes - band.offsets(drawn.colours) > GAIA_LIMIT_MAG
        fluxes = np.where(is_faint & (drawn.magnitudes <= limiting_mag), 10 ** (-0.4 * drawn.magnitudes), 0.0)
        light = np.maximum(light - _smoothed(drawn.directions, fluxes), 0)
    undrawn = np.where(stars.magnitudes > limiting_mag, 10 ** (-0.4 * stars.magnitudes), 0.0)
    return light + _smoothed(stars.directions, undrawn)


def _smoothed(directions: Floats, weights: Floats) -> Floats:
    """The map of the weights per steradian."""
    ra, dec = ra_dec_of(directions)
    extent = (-math.pi / 2, math.pi / 2), (0, math.tau)
    sums, _, _ = np.histogram2d(dec, ra, (_ROWS, _COLUMNS), extent, weights=weights)
    for row, cosine in enumerate(np.cos(_DECS)):
        sums[row] = gaussian_filter1d(sums[row], _SMOOTHING_CELLS / cosine, mode="wrap")
    areas = np.cos(_DECS)[:, None] * _CELL**2
    return gaussian_filter1d(sums, _SMOOTHING_CELLS, 0) / gaussian_filter1d(areas, _SMOOTHING_CELLS, 0)


@helper
def glow_at(glow: Floats, direction: tuple[float, float, float]) -> float:
    """A map's value in a direction, interpolated between four cells; 0 if that is not a number."""
    x, y, z = direction
    if math.isnan(x + y + z):
        return 0.0
    row = min(max((math.atan2(z, math.hypot(x, y)) + math.pi / 2) / _CELL - 0.5, 0.0), _ROWS - 1.0)
    column = math.atan2(y, x) / _CELL - 0.5
    south, west = min(int(row), _ROWS - 2), math.floor(column)
    up, across = row - south, column - west
    west, east = west % _COLUMNS, (west + 1) % _COLUMNS
    lower = glow[south, west] + across * (glow[south, east] - glow[south, west])
    upper = glow[south + 1, west] + across * (glow[south + 1, east] - glow[south + 1, west])
    return lower + up * (upper - lower)
