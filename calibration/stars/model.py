"""The parameters of a sensor that stars can calibrate, their priors, and their effect on the pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.camera import Camera, Rig, Sensor
from ccns_imaging.errors import ImagingError

PARAMETERS = ("tilt_x", "tilt_y", "roll", "focal", "aspect", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
"""A turn from the prior mounting, in radians about the sensor's axes; fx; fy / fx; then OpenCV's."""
LENS_PARAMETERS = PARAMETERS[3:]


@dataclass(frozen=True)
class Priors:
    """One sigma of what is believed of a rig before it is calibrated. Zero fixes a parameter.

    Attributes
    ----------
    mounting_rad : of the mounting about each axis.
    focal, aspect : of fx and of fy / fx, as fractions of their values.
    principal_point : of cx and cy, as a fraction of the width.
    k1, k2, k3, tangential : of OpenCV's radial coefficients, and of p1 and p2.
    """

    mounting_rad: float = math.radians(0.5)
    focal: float = 0.05
    aspect: float = 0.002
    principal_point: float = 0.02
    k1: float = 0.3
    k2: float = 0.5
    tangential: float = 0.003
    k3: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < math.inf:
                raise ImagingError(f"{name}: {value} is not a possible standard deviation")

    def sigmas(self, rig: Rig) -> Floats:
        """The prior sigmas of a rig's parameters.

        Parameters
        ----------
        rig : of S sensors, which set the scale of the fractions.

        Returns
        -------
        ndarray : (S, 12) in the order and units of `PARAMETERS`.
        """
        return np.array([[*[self.mounting_rad] * 3, *self.lens_sigmas(each.camera)] for each in rig.sensors])

    def lens_sigmas(self, camera: Camera) -> Floats:
        """The prior sigmas of one lens.

        Parameters
        ----------
        camera : sets the scale of the fractions.

        Returns
        -------
        ndarray : (9,) for the last nine `PARAMETERS`.
        """
        centre = self.principal_point * camera.width
        distortion = self.k1, self.k2, self.tangential, self.tangential, self.k3
        return np.array([self.focal * camera.fx, self.aspect, centre, centre, *distortion])


def lens_values(camera: Camera) -> Floats:
    """The values of `LENS_PARAMETERS`."""
    _refuse_fisheye(camera)
    return np.array([camera.fx, camera.fy / camera.fx, camera.cx, camera.cy, *camera.distortion])


def single_camera_rig(camera: Camera) -> Rig:
    """A rig whose body is this one camera."""
    return Rig((Sensor(camera, np.eye(3)),))


def _adjusted_lens(camera: Camera, changes: Floats) -> Camera:
    """A fisheye has only four terms of distortion."""
    by_focal, by_aspect, by_x, by_y, *by_terms = changes.tolist()
    fx, cx, cy = camera.fx + by_focal, camera.cx + by_x, camera.cy + by_y
    terms = tuple(term + by for term, by in zip(camera.distortion, by_terms, strict=False))
    return replace(camera, fx=fx, fy=fx * (camera.fy / camera.fx + by_aspect), cx=cx, cy=cy, distortion=terms)


def adjusted(rig: Rig, changes: Floats) -> Rig:
    """The rig with `changes` (sensors, 12) added to its parameters."""
    sensors = list(rig.sensors)
    turns = Rotation.from_rotvec(changes[:, :3]).as_matrix()
    for index in np.flatnonzero(changes.any(axis=1)):
        sensor = sensors[index]
        camera = _adjusted_lens(sensor.camera, changes[index, 3:])
        mounting = turns[index] @ sensor.sensor_from_body
        sensors[index] = replace(sensor, camera=camera, sensor_from_body=mounting)
    return replace(rig, sensors=tuple(sensors))


@kernel
def pixel_jacobian(lens: Floats, u: float, v: float, out: Floats) -> None:
    """Fill `out` (2, 12) with ∂(x, y) / ∂`PARAMETERS` for the direction (u, v, 1) in the sensor's axes."""
    fx, fy, k1, k2, p1, p2, k3 = lens[0], lens[1], lens[4], lens[5], lens[6], lens[7], lens[8]
    r2, uv = u * u + v * v, u * v
    radial = 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))
    radial_rate = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))
    across = radial_rate * uv + 2.0 * (p1 * u + p2 * v)
    for axis in range(2):
        own, focal, p_own, p_other = (u, fx, p2, p1) if axis == 0 else (v, fy, p1, p2)
        along = radial + radial_rate * own * own + 6.0 * p_own * own + 2.0 * p_other * (u + v - own)
        by_u, by_v = (along, across) if axis == 0 else (across, along)
        shear, stretch = 2.0 * uv, r2 + 2.0 * own * own
        distorted = own * radial + p_other * shear + p_own * stretch
        out[axis, 0] = -focal * (by_u * uv + by_v * (1.0 + v * v))
        out[axis, 1] = focal * (by_u * (1.0 + u * u) + by_v * uv)
        out[axis, 2] = focal * (by_v * u - by_u * v)
        out[axis, 3] = distorted * focal / fx
        out[axis, 4] = distorted * fx * axis
        out[axis, 5], out[axis, 6] = 1.0 - axis, axis
        out[axis, 7] = focal * own * r2
        out[axis, 8] = focal * own * r2 * r2
        out[axis, 9] = focal * (shear if axis == 0 else stretch)
        out[axis, 10] = focal * (stretch if axis == 0 else shear)
        out[axis, 11] = focal * own * r2 * r2 * r2


def pixel_jacobians(camera: Camera, directions: Floats) -> Floats:
    """`pixel_jacobian` (n, 2, 12) for directions (n, 3) in the sensor's axes."""
    _refuse_fisheye(camera)
    return _pixel_jacobians(camera.lens, np.ascontiguousarray(directions[:, :2] / directions[:, 2:]))


@kernel
def _pixel_jacobians(lens: Floats, tangents: Floats) -> Floats:
    jacobians = np.empty((len(tangents), 2, len(PARAMETERS)))
    for n in range(len(tangents)):
        pixel_jacobian(lens, tangents[n, 0], tangents[n, 1], jacobians[n])
    return jacobians


def _refuse_fisheye(camera: Camera) -> None:
    if camera.projection == "fisheye":
        raise ImagingError("projection: a fisheye lens cannot be calibrated on the stars; only a pinhole can")
