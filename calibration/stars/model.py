"""The parameters of a sensor that stars can calibrate, their priors, and their effect on the pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera, Rig, Sensor, project_all
from ccns_imaging.errors import ImagingError

PARAMETERS = ("tilt_x", "tilt_y", "roll", "focal", "aspect", "cx", "cy", "k1", "k2", "p1", "p2", "k3")
"""A turn from the prior mounting, in radians about the sensor's axes; fx; fy / fx; then OpenCV's.

A fisheye has its four terms in the places of a pinhole's first four, and the last is idle.
"""
LENS_PARAMETERS = PARAMETERS[3:]

# The pixels are linear in each parameter of the lens, so that a step of any size gives the derivative.
_STEPS = np.append(np.full(3, 1e-7), np.ones(len(LENS_PARAMETERS)))
_STEPPED_MOUNTINGS = Rotation.from_rotvec(np.eye(len(_STEPS) + 1, 3) * _STEPS[:3]).as_matrix()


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
    return np.array([camera.fx, camera.fy / camera.fx, *camera.lens[2:9]])


def lens_derivatives(camera: Camera) -> Floats:
    """(9, 9) of OpenCV's fx, fy, cx, cy and distortion, in rows, by `LENS_PARAMETERS`."""
    derivatives = np.eye(len(LENS_PARAMETERS))
    derivatives[1, :2] = camera.fy / camera.fx, camera.fx
    return derivatives


def single_camera_rig(camera: Camera) -> Rig:
    """A rig whose body is this one camera."""
    return Rig((Sensor(camera, np.eye(3)),))


def adjusted_lens(camera: Camera, changes: Floats) -> Camera:
    """The camera with `changes` (9,) added to its `LENS_PARAMETERS`."""
    fx, aspect, cx, cy, *terms = (lens_values(camera) + changes).tolist()
    distortion = tuple(terms[: len(camera.distortion)])
    return replace(camera, fx=fx, fy=fx * aspect, cx=cx, cy=cy, distortion=distortion)


def adjusted(rig: Rig, changes: Floats) -> Rig:
    """The rig with `changes` (sensors, 12) added to its parameters."""
    sensors = list(rig.sensors)
    mountings = Rotation.from_rotvec(changes[:, :3]).as_matrix() @ rig.mountings
    for index in np.flatnonzero(changes.any(axis=1)):
        camera = adjusted_lens(sensors[index].camera, changes[index, 3:])
        sensors[index] = replace(sensors[index], camera=camera, sensor_from_body=mountings[index])
    return replace(rig, sensors=tuple(sensors))


def pixel_jacobians(camera: Camera, directions: Floats) -> Floats:
    """∂(x, y) / ∂`PARAMETERS`, (n, 2, 12), for directions (n, 3) in the sensor's axes; NaN beyond the lens.

    They are differences of the projection itself, through a camera for each step and a last with none.
    """
    count = len(_STEPPED_MOUNTINGS)
    lenses = camera.lens + np.zeros((count, 1))
    lenses[3:-1, : len(LENS_PARAMETERS)] += lens_derivatives(camera).T
    cameras, directions = np.arange(count).repeat(len(directions)), np.concatenate([directions] * count)
    pixels = project_all(lenses, _STEPPED_MOUNTINGS, cameras, directions).reshape(count, -1)
    return ((pixels[:-1] - pixels[-1]).T / _STEPS).reshape(-1, 2, len(_STEPS))
