"""From a camera and its attitude to a FITS world coordinate system."""

import math
from typing import Any

import numpy as np
from astropy.io import fits

from ccns_core.arrays import Floats
from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import aberrate, east_and_north, ra_dec_of

_TOLERANCE_PX = 1e-4
_MAX_SIP_ORDER = 9
_GRID_SIDE = 21

_Polynomial = dict[tuple[int, int], Floats]
"""The coefficients, for both axes, of u^p v^q by (p, q)."""


def wcs_header(
    camera: Camera, sensor_from_inertial: Floats, velocity: Floats | None = None, *, mirrored: bool = False
) -> fits.Header:
    """ICRS cards that give each pixel's catalogue position: TAN, or ARC for a fisheye, with SIP terms.

    FITS pixel (x + 1, y + 1) is the camera's (x, y), and the reference pixel is the principal point. Both SIP
    polynomials take the lowest order that holds 1e-4 px over the frame, up to the ninth.

    Parameters
    ----------
    velocity : the observer's barycentric velocity in m/s. Its aberration is taken out, so that stars lie at
        their catalogue positions. Without it the cards give apparent directions.
    mirrored : the stored image is the camera's with its columns reversed.

    Raises
    ------
    ImagingError : if the distortion has no inverse over most of the frame.
    """
    return fits.Header(wcs_values(camera, sensor_from_inertial, velocity, mirrored))


def wcs_values(
    camera: Camera, sensor_from_inertial: Floats, velocity: Floats | None = None, mirrored: bool = False
) -> dict[str, Any]:
    """The keywords and values of `wcs_header`, which are far quicker to make than a header."""
    # Chebyshev spacing keeps the error of a least-squares polynomial as small at the edge as inside.
    nodes = (1 - np.cos(np.linspace(0, math.pi, _GRID_SIDE))) / 2
    grid = np.stack(np.meshgrid(nodes * camera.width, nodes * camera.height), axis=-1).reshape(-1, 2) - 0.5
    pixels = np.vstack([[camera.cx, camera.cy], grid])
    sky = camera.unproject(pixels) @ sensor_from_inertial
    if velocity is not None:
        sky = aberrate(sky, -np.asarray(velocity))
    if mirrored:
        pixels[:, 0] = camera.width - 1 - pixels[:, 0]
    valid = np.isfinite(sky[:, 0])
    if valid.mean() < 0.5:
        raise ImagingError("distortion: has no inverse over most of the frame, so it has no WCS")
    offsets, sky = pixels[valid] - pixels[0], sky[valid]

    ra, dec = (float(angle) for angle in ra_dec_of(sky[0]))
    code = "ARC" if camera.projection == "fisheye" else "TAN"
    across, along = sky @ east_and_north(sky[0]).T, sky @ sky[0]
    if code == "ARC":
        along = np.sinc(np.arctan2(np.linalg.norm(across, axis=1), along) / math.pi)
    plane = across / along[:, None]
    forward = _fit(offsets, plane, _TOLERANCE_PX / camera.fx)
    linear = np.stack([forward.pop((1, 0)), forward.pop((0, 1))], axis=1)
    to_pixels = np.linalg.inv(linear)

    suffix = "-SIP" if forward else ""
    header: dict[str, Any] = {"WCSAXES": 2}
    header["CTYPE1"], header["CTYPE2"] = f"RA---{code}{suffix}", f"DEC--{code}{suffix}"
    header["CUNIT1"] = header["CUNIT2"] = "deg"
    header["CRPIX1"], header["CRPIX2"] = pixels[0] + 1
    header["CRVAL1"], header["CRVAL2"] = math.degrees(ra), math.degrees(dec)
    for (i, j), value in np.ndenumerate(np.degrees(linear)):
        header[f"CD{i + 1}_{j + 1}"] = value
    header["LONPOLE"] = 180.0
    header["RADESYS"] = "ICRS"
    if forward:
        _add_sip(header, ("A", "B"), {powers: to_pixels @ value for powers, value in forward.items()})
        ideal = plane @ to_pixels.T
        _add_sip(header, ("AP", "BP"), _fit(ideal, offsets - ideal, _TOLERANCE_PX, lowest_order=2))
    return header


def _fit(points: Floats, values: Floats, tolerance: float, lowest_order: int = 1) -> _Polynomial:
    """The polynomial through the origin, of the lowest order that meets the tolerance."""
    scale = np.abs(points).max()
    us, vs = (np.vander(axis, _MAX_SIP_ORDER + 1, increasing=True).T for axis in points.T / scale)
    for order in range(lowest_order, _MAX_SIP_ORDER + 1):
        powers = [(p, degree - p) for degree in range(1, order + 1) for p in range(degree + 1)]
        design = np.stack([us[p] * vs[q] for p, q in powers], axis=1)
        solution = np.linalg.lstsq(design, values)[0]
        if np.abs(design @ solution - values).max() < tolerance:
            break
    return {(p, q): row / scale ** (p + q) for (p, q), row in zip(powers, solution, strict=True)}


def _add_sip(header: dict[str, Any], names: tuple[str, str], polynomial: _Polynomial) -> None:
    for axis, name in enumerate(names):
        header[f"{name}_ORDER"] = max(p + q for p, q in polynomial)
        for (p, q), value in polynomial.items():
            header[f"{name}_{p}_{q}"] = value[axis]
