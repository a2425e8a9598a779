"""Pinhole and fisheye cameras with OpenCV's axes and distortion: x right, y down, z along the boresight."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.errors import ImagingError
from ccns_imaging.vector import borrowed

MAX_SIDE_PX = 16384
FOLD, IS_FISHEYE = 9, 10
"""Places in `Camera.lens`."""

_TERMS = {"pinhole": ("k1", "k2", "p1", "p2", "k3"), "fisheye": ("k1", "k2", "k3", "k4")}
_LARGEST_TERM, _NO_FOLD = 1e100, 1e6
_WIDEST_FISHEYE = math.radians(175)  # from the axis; the point straight behind would spread into a ring
_HALVINGS = 52  # one for each bit of a float


@lru_cache(maxsize=16)  # A set of images builds a rig for each, whose cameras share their distortion.
def _fold(radial: tuple[float, ...]) -> float:
    """The radial polynomial's first turning point, past which it folds far-off sky back into the frame."""
    companion = np.eye(len(radial), k=-1)  # of its derivative, as a polynomial in 1 / r²
    companion[0] = [-(2 * n + 3) * min(max(k, -_LARGEST_TERM), _LARGEST_TERM) for n, k in enumerate(radial)]
    return 1 / max([1 / _NO_FOLD, *(root.real for root in np.linalg.eigvals(companion) if not root.imag)])


@dataclass(frozen=True)
class Camera:
    """A camera with OpenCV's axes and distortion: x right, y down, z along the boresight.

    Parameters
    ----------
    width, height : int
        Columns and rows.
    fx, fy : float
        Focal lengths, in pixels.
    cx, cy : float
        The principal point, in pixels. The first pixel's centre is (0, 0).
    distortion : tuple of float
        OpenCV's (k1, k2, p1, p2, k3) for a pinhole, or (k1, k2, k3, k4) for a fisheye.
    projection : {"pinhole", "fisheye"}
        A fisheye follows `cv2.fisheye`: a direction at the angle θ from the axis falls
        θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸) focal lengths from the principal point. θ may exceed 90°.

    Raises
    ------
    ImagingError
        If a value is impossible.

    Examples
    --------
    >>> camera = Camera.from_fov(1024, 1024, np.radians(30))
    >>> camera.project([0.0, 0.0, 1.0]).tolist()
    [511.5, 511.5]
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0, 0.0)
    projection: str = "pinhole"

    def __post_init__(self) -> None:
        for name in ("width", "height"):
            if isinstance(getattr(self, name), bool) or not isinstance(getattr(self, name), Integral):
                raise ImagingError(f"{name}: {getattr(self, name)!r} is not a whole number")
            if not 1 <= getattr(self, name) <= MAX_SIDE_PX:
                raise ImagingError(f"{name}: {getattr(self, name)} is outside 1 to {MAX_SIDE_PX} px")
        for name in ("fx", "fy", "cx", "cy"):
            object.__setattr__(self, name, float(getattr(self, name)))
        for name in ("fx", "fy"):
            if not 0 < getattr(self, name) < math.inf:
                raise ImagingError(f"{name}: {getattr(self, name)} is not a positive focal length")
        if self.projection not in tuple(_TERMS):
            raise ImagingError(f"projection: {self.projection!r} is not one of {', '.join(_TERMS)}")
        terms = _TERMS[self.projection]
        if not any(self.distortion[len(terms) :]) and self.projection == "fisheye":
            object.__setattr__(self, "distortion", self.distortion[: len(terms)])
        if len(self.distortion) != len(terms):
            raise ImagingError(f"distortion: needs {', '.join(terms)}, not {len(self.distortion)} values")
        if not np.isfinite([self.cx, self.cy, *self.distortion]).all():
            raise ImagingError("cx, cy, distortion: must be finite")
        object.__setattr__(self, "distortion", tuple(float(k) for k in self.distortion))

    @classmethod
    def from_fov(cls, width: int, height: int, fov: float, projection: str = "pinhole") -> "Camera":
        """Make a centred camera without distortion.

        Parameters
        ----------
        width, height : int
            Columns and rows.
        fov : float
            The angle across the width, from edge to edge, in radians.
        projection : {"pinhole", "fisheye"}
            The kind of lens.

        Returns
        -------
        Camera
            With square pixels.
        """
        focal = width / fov if projection == "fisheye" else width / 2 / math.tan(fov / 2)
        return cls(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, projection=projection)

    @cached_property
    def lens(self) -> Floats:
        """As compiled code takes it: fx, fy, cx, cy, five distortion terms, the fold, and 1 for a fisheye.

        The fold is the largest r², or θ², for which the model holds.
        """
        is_fisheye = self.projection == "fisheye"
        terms = (*self.distortion, 0.0)[:5]
        if is_fisheye:
            fold = min(_fold(terms[:4]), _WIDEST_FISHEYE**2)
        else:
            fold = _fold((terms[0], terms[1], terms[4]))
        return np.array([self.fx, self.fy, self.cx, self.cy, *terms, fold, is_fisheye])

    @cached_property
    def corner_angle(self) -> float:
        """The largest angle between the boresight and a corner of the frame, in radians."""
        corners = [(x, y) for x in (-0.5, self.width - 0.5) for y in (-0.5, self.height - 0.5)]
        return float(np.arccos(np.nanmin([*self.unproject(np.array(corners))[:, 2], 1.0])))

    def project(self, directions: Floats) -> Floats:
        """Find where directions fall on the detector.

        Parameters
        ----------
        directions : ndarray (..., 3)
            In the camera's axes, of any length.

        Returns
        -------
        ndarray (..., 2)
            Pixels (x, y); NaN behind the camera or outside the lens model.
        """
        flat = np.ascontiguousarray(directions, float).reshape(-1, 3)
        pixels = project_all(self.lens[None], np.eye(3)[None], np.zeros(len(flat), int), flat)
        return pixels.reshape(*np.shape(directions)[:-1], 2)

    def unproject(self, pixels: Floats) -> Floats:
        """Find the directions that pixels see.

        Parameters
        ----------
        pixels : ndarray (..., 2)
            Positions (x, y).

        Returns
        -------
        ndarray (..., 3)
            Unit vectors in the camera's axes; NaN where the distortion has no inverse.
        """
        flat = np.ascontiguousarray(pixels, float).reshape(-1, 2)
        directions = unproject_all(self.lens[None], np.eye(3)[None], np.zeros(len(flat), int), flat)
        return directions.reshape(*np.shape(pixels)[:-1], 3)

    def contains(self, pixels: Floats, margin: float | Floats = 0.0) -> Bools:
        """Test whether positions lie on the detector.

        Parameters
        ----------
        pixels : ndarray (..., 2)
            Positions (x, y).
        margin : float or ndarray (...)
            How far inside the frame's outer edge they must lie, in pixels.

        Returns
        -------
        ndarray (...) of bool
            False for NaN.
        """
        x, y = pixels[..., 0] + 0.5, pixels[..., 1] + 0.5
        return (x >= margin) & (x <= self.width - margin) & (y >= margin) & (y <= self.height - margin)


@helper(inline=True)
def _distort(lens: Floats, u: float, v: float) -> tuple[float, float]:
    r2 = u * u + v * v
    radial = 1.0 + r2 * (lens[4] + r2 * (lens[5] + r2 * lens[8]))
    return (
        u * radial + 2.0 * lens[6] * u * v + lens[7] * (r2 + 2.0 * u * u),
        v * radial + 2.0 * lens[7] * u * v + lens[6] * (r2 + 2.0 * v * v),
    )


@helper
def _fisheye_radius(lens: Floats, angle: float) -> float:
    square = angle * angle
    return angle * (1.0 + square * (lens[4] + square * (lens[5] + square * (lens[6] + square * lens[7]))))


@helper
def _project_fisheye(lens: Floats, x: float, y: float, z: float) -> tuple[float, float]:
    across = math.hypot(x, y)
    angle = math.atan2(across, z)
    if not angle * angle < lens[FOLD]:
        return np.nan, np.nan
    scale = _fisheye_radius(lens, angle) / across if across > 0.0 else 0.0
    return lens[0] * x * scale + lens[2], lens[1] * y * scale + lens[3]


@helper
def _unproject_fisheye(lens: Floats, u: float, v: float) -> tuple[float, float, float]:
    """By bisection, which cannot leave the angles over which the radius rises."""
    radius = math.hypot(u, v)
    low, high = 0.0, math.sqrt(lens[FOLD])
    if not radius < _fisheye_radius(lens, high):
        return np.nan, np.nan, np.nan
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if _fisheye_radius(lens, middle) < radius:
            low = middle
        else:
            high = middle
    scale = math.sin(low) / radius if radius > 0.0 else 0.0
    return u * scale, v * scale, math.cos(low)


@helper
def pupil_share(lens: Floats, cosine: float) -> float:
    """The pupil's area as seen at this cosine from the axis, over its area on the axis.

    A fisheye's pupil turns towards the light, so it is taken to keep its area.
    """
    return 1.0 if lens[IS_FISHEYE] else cosine


@helper
def project_point(lens: Floats, x: float, y: float, z: float) -> tuple[float, float]:
    """`Camera.project` for one direction, callable from compiled code."""
    if lens[IS_FISHEYE]:
        return _project_fisheye(lens, x, y, z)
    u, v = x / z, y / z
    is_seen = (z > 0.0) & (u * u + v * v < lens[FOLD])
    u, v = _distort(lens, u, v)
    column, row = lens[0] * u + lens[2], lens[1] * v + lens[3]
    return column if is_seen else np.nan, row if is_seen else np.nan


@helper
def unproject_point(lens: Floats, x: float, y: float) -> tuple[float, float, float]:
    """`Camera.unproject` for one pixel, callable from compiled code. Newton's method."""
    goal_u, goal_v = (x - lens[2]) / lens[0], (y - lens[3]) / lens[1]
    if lens[IS_FISHEYE]:
        return _unproject_fisheye(lens, goal_u, goal_v)
    u, v, step = goal_u, goal_v, 1e-7
    for _ in range(30):
        at_u, at_v = _distort(lens, u, v)
        miss_u, miss_v = goal_u - at_u, goal_v - at_v
        if abs(miss_u) + abs(miss_v) < 1e-13:
            if u * u + v * v >= lens[FOLD]:
                break
            z = 1.0 / math.sqrt(1.0 + u * u + v * v)
            return u * z, v * z, z
        a, c = _distort(lens, u + step, v)
        b, d = _distort(lens, u, v + step)
        a, b, c, d = a - at_u, b - at_u, c - at_v, d - at_v
        scale = step / (a * d - b * c)
        u += scale * (d * miss_u - b * miss_v)
        v += scale * (a * miss_v - c * miss_u)
    return np.nan, np.nan, np.nan


@kernel
def project_all(lenses: Floats, mountings: Floats, sensors: Ints, directions: Floats) -> Floats:
    """`Rig.project`. A lone camera is a rig of one."""
    lenses, mountings, directions = borrowed((lenses, mountings, directions))
    pixels = np.empty((len(sensors), 2))
    for i, s in enumerate(sensors):
        m, d = mountings[s], directions[i]
        x = m[0, 0] * d[0] + m[0, 1] * d[1] + m[0, 2] * d[2]
        y = m[1, 0] * d[0] + m[1, 1] * d[1] + m[1, 2] * d[2]
        z = m[2, 0] * d[0] + m[2, 1] * d[1] + m[2, 2] * d[2]
        pixels[i, 0], pixels[i, 1] = project_point(lenses[s], x, y, z)
    return pixels


@kernel
def unproject_all(lenses: Floats, mountings: Floats, sensors: Ints, pixels: Floats) -> Floats:
    """`Rig.unproject`."""
    lenses, directions = borrowed(lenses), np.empty((len(sensors), 3))
    for i, s in enumerate(sensors):
        x, y, z = unproject_point(lenses[s], pixels[i, 0], pixels[i, 1])
        for k in range(3):
            directions[i, k] = mountings[s, 0, k] * x + mountings[s, 1, k] * y + mountings[s, 2, k] * z
    return directions
