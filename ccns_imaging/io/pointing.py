"""A pointing as astronomers give it: where the image's centre lies among the catalogue's stars, and its roll.

The roll is the position angle, from north through east, of the direction towards row 0. Angles are radians.
"""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.camera.projection import Camera
from ccns_imaging.sky.catalog import aberrate, direction_of, east_and_north, ra_dec_of

_STEP_UP_PX = 0.01  # short enough that distortion does not turn it
_STEP_UP = 1e-5  # radians: the same on the sky, for aberration


def pointing_of(camera: Camera, sensor_from_inertial: Floats, velocity: Floats) -> tuple[float, float, float]:
    """Right ascension, declination and roll, for an observer with this barycentric velocity in m/s."""
    axis, above = aberrate(_centre_and_above(camera) @ sensor_from_inertial, -velocity)
    ra, dec = map(float, ra_dec_of(axis))
    return ra, dec, math.atan2(*east_and_north(axis) @ above) % math.tau


def attitude_of_pointing(camera: Camera, ra: float, dec: float, roll: float, velocity: Floats) -> Floats:
    """The `sensor_from_inertial` whose `pointing_of` this is."""
    axis = direction_of(ra, dec)
    above = axis + _STEP_UP * np.array([math.sin(roll), math.cos(roll)]) @ east_and_north(axis)
    return _triad(*_centre_and_above(camera)).T @ _triad(*aberrate(np.array([axis, above]), velocity))


def image_from_sensor(camera: Camera) -> Floats:
    """(3, 3) to axes with z through the image's centre and y down its middle column, from the lens's."""
    return np.roll(_triad(*_centre_and_above(camera)), -1, axis=0)


def _centre_and_above(camera: Camera) -> Floats:
    x, y = (camera.width - 1) / 2, (camera.height - 1) / 2
    return camera.unproject(np.array([(x, y), (x, y - _STEP_UP_PX)]))


def _triad(axis: Floats, other: Floats) -> Floats:
    normal = np.cross(axis, other - axis)
    normal /= np.linalg.norm(normal)
    return np.array([axis, normal, np.cross(axis, normal)])
