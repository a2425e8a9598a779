"""A star's spectrum from its G magnitude and its colour, and the light of it that a band lets through.

Published relations give a star's magnitudes from U to Ks. Its spectrum is a power law from each of these
bands to the next, and beyond the outer ones. A colour is Gaia's BP - RP; magnitudes are relative to Vega.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.interpolate import make_interp_spline

from ccns_core.arrays import Floats
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import SPEED_OF_LIGHT

PLANCK = 6.62607015e-34
SUN_COLOUR = 0.82
TYPICAL_COLOUR = 1.15
"""The median of the bundled stars, which stands in for an unknown colour."""

SHORTEST_NM, LONGEST_NM = 50.0, 30_000.0


class _StandardBand(NamedTuple):
    wavelength_nm: float
    zero_magnitude: float  # W/m²/nm
    g_minus_band: tuple[float, ...]  # a polynomial in the colour, from the constant up
    reddest: float = 5.0


# Zero points: Bessell, Castelli and Plez 1998, and Cohen, Wheaton and Megeath 2003.
# Pivot wavelengths of V and R: Bessell and Murphy 2012.
# Polynomials: Riello et al. 2021, A&A 649, A3, Table C.2. U is B with `_U_MINUS_B`.
_G_MINUS_B = (0.01448, -0.6874, -0.3604, 0.06718, -0.006061)
_BANDS = {
    "U": _StandardBand(366.0, 4.175e-11, _G_MINUS_B, reddest=4.0),
    "B": _StandardBand(438.0, 6.32e-11, _G_MINUS_B, reddest=4.0),
    "V": _StandardBand(548.8, 3.631e-11, (-0.02704, 0.01424, -0.2156, 0.01426)),
    "R": _StandardBand(651.5, 2.177e-11, (-0.02275, 0.3961, -0.1243, -0.01396, 0.003775), reddest=4.0),
    "I": _StandardBand(798.0, 1.126e-11, (0.01753, 0.76, -0.0991), reddest=4.5),
    "J": _StandardBand(1235.0, 3.129e-12, (0.01798, 1.389, -0.09338)),
    "H": _StandardBand(1662.0, 1.133e-12, (-0.1048, 2.011, -0.1758)),
    "Ks": _StandardBand(2159.0, 4.283e-13, (-0.0981, 2.089, -0.1579)),
}
# By colour, for dwarfs: Pecaut and Mamajek 2013.
_U_MINUS_B = {-0.45: -1.07, -0.04: 0.0, 0.38: 0.05, 0.82: 0.13, 0.98: 0.44, 1.43: 1.08, 1.84: 1.2}
_COLOURS = np.linspace(-0.5, 5.0, 111)
_LEAST_RESPONSE = 1e-100  # far under any filter's, and far over where the integrals underflow
_INTEGRATION_STEPS = 512


def g_minus(band: str, colours: Floats | float) -> Floats:
    """G less the magnitude in a standard band, from "U" to "Ks", for stars of these colours."""
    standard = _BANDS[band]
    colours = np.clip(np.nan_to_num(colours, nan=TYPICAL_COLOUR), _COLOURS[0], standard.reddest)
    difference = np.asarray(polyval(colours, standard.g_minus_band), float)
    if band == "U":
        return difference - np.interp(colours, list(_U_MINUS_B), list(_U_MINUS_B.values()))
    return difference


def colour_from_b_v(b_minus_v: Floats) -> Floats:
    """BP - RP from Johnson's B - V, which tells little beyond 1.6: the M stars all have about that."""
    colours = _COLOURS[_COLOURS <= 2.5]
    return np.interp(b_minus_v, g_minus("V", colours) - g_minus("B", colours), colours)


@dataclass(frozen=True)
class Band:
    """A camera's response to light of each wavelength: straight lines between points, and zero outside.

    Parameters
    ----------
    wavelengths_nm : tuple of float
        Rising wavelengths, in nm.
    response : tuple of float
        The fraction of the photons that count at each, from 0 to 1.

    Examples
    --------
    >>> infrared = Band.top_hat(1550.0, 88.0)
    >>> round(infrared.sunlight_mag, 1)  # the Sun is that much brighter there than in V, against Vega
    -1.5
    """

    wavelengths_nm: tuple[float, ...]
    response: tuple[float, ...]

    def __post_init__(self) -> None:
        wavelengths, response = np.array(self.wavelengths_nm, float), np.array(self.response, float)
        if wavelengths.ndim != 1 or wavelengths.shape != response.shape or len(wavelengths) < 2:
            raise ImagingError("needs two or more wavelengths, each with a response")
        if len(odd := wavelengths[~((wavelengths >= SHORTEST_NM) & (wavelengths <= LONGEST_NM))]):
            raise ImagingError(f"wavelength: {odd[0]:g} is outside {SHORTEST_NM:g} to {LONGEST_NM:g} nm")
        if len(odd := wavelengths[1:][np.diff(wavelengths) <= 0]):
            raise ImagingError(f"wavelength: {odd[0]:g} nm is repeated or out of order")
        if len(odd := response[~((response >= 0) & (response <= 1))]):
            raise ImagingError(f"response: {odd[0]:g} is not a fraction from 0 to 1")
        if response.max() < _LEAST_RESPONSE:
            raise ImagingError("response: no light gets through at any wavelength")

    @classmethod
    def top_hat(cls, centre_nm: float, width_nm: float) -> "Band":
        """Make a band that passes all the light within it.

        Parameters
        ----------
        centre_nm, width_nm : float
            Its centre and full width, in nm.

        Returns
        -------
        Band
            Cut off at 50 nm, if it is that wide.
        """
        return cls((max(centre_nm - width_nm / 2, SHORTEST_NM), centre_nm + width_nm / 2), (1.0, 1.0))

    def __mul__(self, other: "Band") -> "Band":
        """One band behind the other."""
        nodes = np.union1d(self.wavelengths_nm, other.wavelengths_nm)
        first = max(self.wavelengths_nm[0], other.wavelengths_nm[0])
        last = min(self.wavelengths_nm[-1], other.wavelengths_nm[-1])
        if first >= last:
            raise ImagingError("the curves have no wavelength in common")
        nodes = nodes[(nodes >= first) & (nodes <= last)]
        return Band(tuple(nodes.tolist()), tuple((self.at(nodes) * other.at(nodes)).tolist()))

    def at(self, wavelengths_nm: Floats | float) -> Floats:
        """Look up the response.

        Parameters
        ----------
        wavelengths_nm : float or ndarray
            Wavelengths, in nm.

        Returns
        -------
        ndarray
            The response at each.
        """
        return np.asarray(np.interp(wavelengths_nm, self.wavelengths_nm, self.response, left=0.0, right=0.0))

    def offsets(self, colours: Floats | float) -> Floats:
        """Find what turns G magnitudes into magnitudes in this band.

        Parameters
        ----------
        colours : float or ndarray
            Gaia's BP - RP, in magnitudes. NaN counts as a typical star.

        Returns
        -------
        ndarray
            The magnitude in this band, less G.
        """
        return np.interp(np.nan_to_num(colours, nan=TYPICAL_COLOUR), _COLOURS, self._offsets)

    @cached_property
    def zero_point(self) -> float:
        """Photons per second and m² that count, from a star of magnitude 0 in every band."""
        return float(self._photons(np.zeros(len(_BANDS))))

    @cached_property
    def sunlight_mag(self) -> float:
        """The magnitude in this band of sunlight whose V magnitude is 0."""
        return float(self.offsets(SUN_COLOUR) + g_minus("V", SUN_COLOUR))

    @cached_property
    def _offsets(self) -> Floats:
        magnitudes = np.column_stack([-g_minus(name, _COLOURS) for name in _BANDS])
        return -2.5 * np.log10(self._photons(magnitudes) / self.zero_point)

    def _photons(self, magnitudes: Floats) -> Floats:
        """Photons per second and m² that count, from stars with these magnitudes (..., standard bands)."""
        ends = self.wavelengths_nm[0], self.wavelengths_nm[-1]
        wavelengths = np.union1d(self.wavelengths_nm, np.linspace(*ends, _INTEGRATION_STEPS))
        nodes = np.log([band.wavelength_nm for band in _BANDS.values()])
        logs = np.log([band.zero_magnitude for band in _BANDS.values()]) - 0.4 * math.log(10) * magnitudes
        spectra = np.exp(make_interp_spline(nodes, logs, k=1, axis=-1)(np.log(wavelengths)))
        photons_per_joule = wavelengths * 1e-9 / (PLANCK * SPEED_OF_LIGHT)
        return np.trapezoid(spectra * photons_per_joule * self.at(wavelengths), wavelengths)


def named_band(name: str) -> Band:
    """The shape of one of speclite's filters, such as "bessell-V", in any case. It peaks at 1.

    A survey's curve holds its own telescope's losses, and others are scaled to an area of 1.
    """
    from speclite import filters

    folder = Path(filters.get_path_of_data_file("filters"))
    names = {path.stem.lower(): path.stem for path in folder.glob("*.ecsv")}
    if name.lower() not in names:
        group = name.lower().partition("-")[0]
        alike = [known for key, known in names.items() if key.startswith(f"{group}-")]
        choices = sorted(alike or {f"{known.partition('-')[0]}-…" for known in names.values()})
        raise ImagingError(f"{name!r} is not one of {', '.join(choices)}")
    curve = filters.load_filter(names[name.lower()])
    shape = np.maximum(curve.response / curve.response.max(), 0)
    return Band(tuple((curve.wavelength / 10).tolist()), tuple(shape.tolist()))
