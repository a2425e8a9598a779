"""From a camera and its attitude to a FITS world coordinate system."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from ccns_core.arrays import Floats
from ccns_imaging.camera.projection import Camera
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import aberrate, east_and_north, ra_dec_of

_TOLERANCE_PX = 1e-4  # at which a polynomial takes no higher order
_ENOUGH_PX = 3e-3  # at which TAN or ARC is kept, since more programs read them than ZPN
_MAX_SIP_ORDER, _MAX_ZPN_ORDER = 9, 19
_GRID_SIDES = 21, 61  # The finer one is for a lens that does not fill the frame.
_LEAST_POINTS = 200

_Polynomial = dict[tuple[int, int], Floats]
"""The coefficients, for both axes, of u^p v^q by (p, q)."""


def wcs_values(
    camera: Camera, sensor_from_inertial: Floats, velocity: Floats | None = None, mirrored: bool = False
) -> dict[str, Any]:
    """ICRS keywords that give each pixel's catalogue position: TAN, or ARC for a fisheye, with SIP terms.

    FITS pixel (x + 1, y + 1) is the camera's (x, y). The reference pixel is the principal point, which
    aberration moves a little in a fisheye. Both SIP polynomials take the lowest order that holds 1e-4 px
    over the frame, up to the ninth. Where that leaves over 0.003 px, as strong barrel distortion does, the
    projection is ZPN and holds the lens's radial terms.

    Parameters
    ----------
    velocity : ndarray (3,), optional
        The observer's barycentric velocity in m/s. Its aberration is taken out, so that stars lie at
        their catalogue positions. Without it the cards give apparent directions.
    mirrored : bool
        Whether the stored image is the camera's with its columns reversed.

    Raises
    ------
    ImagingError : if the distortion has no inverse over most of the frame.
    """
    pixels, seen = _grid(camera)
    if velocity is not None and camera.projection == "fisheye":
        # The lens and the projection each spread one point, straight behind, into a ring. Make it the same.
        behind = aberrate(-sensor_from_inertial[2], -np.asarray(velocity))
        seen[0] = sensor_from_inertial @ aberrate(-behind, np.asarray(velocity))
        pixels[0] = camera.project(seen[0])
    sky = seen @ sensor_from_inertial
    if velocity is not None:
        sky = aberrate(sky, -np.asarray(velocity))
    if mirrored:
        pixels[:, 0] = camera.width - 1 - pixels[:, 0]
    offsets = pixels - pixels[0]

    ra, dec = (float(angle) for angle in ra_dec_of(sky[0]))
    across = sky @ east_and_north(sky[0]).T
    sines = np.linalg.norm(across, axis=1, keepdims=True)
    angles, azimuths = np.arctan2(sines, sky @ sky[:1].T), across / np.maximum(sines, 1e-300)
    code, radial = "ARC" if camera.projection == "fisheye" else "TAN", np.empty(0)
    plane = azimuths * (angles if code == "ARC" else np.tan(angles))
    forward, error = _fit(offsets, plane, _TOLERANCE_PX / camera.fx)
    if error * camera.fx > _ENOUGH_PX:
        code, radial = "ZPN", _radial_terms(camera, math.acos(seen[:, 2].min()))
        plane = azimuths * polynomial.polyval(angles, radial)
        forward, _ = _fit(offsets, plane, _TOLERANCE_PX / camera.fx)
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
    header |= {f"PV2_{power}": term for power, term in enumerate(radial)}
    header["LONPOLE"] = 180.0
    header["RADESYS"] = "ICRS"
    if forward:
        _add_sip(header, ("A", "B"), {powers: to_pixels @ value for powers, value in forward.items()})
        ideal = plane @ to_pixels.T
        _add_sip(header, ("AP", "BP"), _fit(ideal, offsets - ideal, _TOLERANCE_PX, lowest_order=2)[0])
    return header


def _grid(camera: Camera) -> tuple[Floats, Floats]:
    """The principal point and then pixels from all over the frame where light falls, and their directions."""
    for side in _GRID_SIDES:
        # Chebyshev spacing keeps the error of a least-squares polynomial as small at the edge as inside.
        nodes = (1 - np.cos(np.linspace(0, math.pi, side))) / 2
        grid = np.stack(np.meshgrid(nodes * camera.width, nodes * camera.height), axis=-1) - 0.5
        pixels = np.vstack([[camera.cx, camera.cy], grid.reshape(-1, 2)])
        seen = camera.unproject(pixels)
        if (is_lit := np.isfinite(seen[:, 2])).all():
            break
    if is_lit.sum() < _LEAST_POINTS:
        raise ImagingError("distortion: has no inverse over most of the frame, so it has no WCS")
    return pixels[is_lit], seen[is_lit]


def _radial_terms(camera: Camera, widest: float) -> Floats:
    """The odd polynomial in the angle from the axis that gives the radius in focal lengths."""
    angles = widest * np.cos(np.linspace(0, math.pi, 4 * _MAX_ZPN_ORDER))
    # On both sides of the axis, so that the tangential terms, which are even, drop out.
    columns = camera.project(np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]))[:, 0]
    radii = (columns - columns[::-1]) / 2 / camera.fx
    for order in range(1, _MAX_ZPN_ORDER + 1, 2):
        terms = polynomial.polyfit(angles, radii, range(1, order + 1, 2))
        if np.abs(polynomial.polyval(angles, terms) - radii).max() * camera.fx < _TOLERANCE_PX:
            break
    return np.asarray(terms, float)


def _fit(
    points: Floats, values: Floats, tolerance: float, lowest_order: int = 1
) -> tuple[_Polynomial, float]:
    """The polynomial through the origin, of the lowest order that meets the tolerance, and its error."""
    scale = np.abs(points).max()
    us, vs = (np.vander(axis, _MAX_SIP_ORDER + 1, increasing=True).T for axis in points.T / scale)
    for order in range(lowest_order, _MAX_SIP_ORDER + 1):
        powers = [(p, degree - p) for degree in range(1, order + 1) for p in range(degree + 1)]
        design = np.stack([us[p] * vs[q] for p, q in powers], axis=1)
        solution = np.linalg.lstsq(design, values)[0]
        if (error := np.abs(design @ solution - values).max()) < tolerance:
            break
    return {(p, q): row / scale ** (p + q) for (p, q), row in zip(powers, solution, strict=True)}, error


def _add_sip(header: dict[str, Any], names: tuple[str, str], terms: _Polynomial) -> None:
    for axis, name in enumerate(names):
        header[f"{name}_ORDER"] = max(p + q for p, q in terms)
        for (p, q), value in terms.items():
            header[f"{name}_{p}_{q}"] = value[axis]
