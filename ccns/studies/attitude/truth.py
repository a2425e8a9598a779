"""One image as a star tracker's judge sees it: its attitude, its stars, and how well they can fix it."""

import math
from dataclasses import dataclass

import numpy as np

from ccns.sets.recipe import PlannedImage
from ccns.sets.truth import columns_of
from ccns.studies.attitude.identifications import Identifications, confirmed_stars
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.io import image_from_sensor
from ccns_nav.dynamics import earth_velocity

LEAST_STAR_SNR = 5.0  # from which a star counts as one that a tracker could find

_TURN_STEP = 1e-6  # radians
_LEAST_INFORMATION_SHARE = 1e-12  # below this, rounding decides the roll about a lone star


@dataclass(frozen=True, eq=False)
class ImageTruth:
    """Angles are in radians, and vectors of three angles are about the sensor's axes.

    Attributes
    ----------
    attitude : (3, 3) `sensor_from_inertial` at mid-exposure.
    sensor_from : (3, 3) for each of the axes "sensor", "image" and "body".
    rate : (3,) per second.
    velocity, orbital_velocity : (3,) barycentric and about the Earth, in m/s.
    stars : how many on the frame reach `LEAST_STAR_SNR`.
    bound, bound_of_named : (3,) the Cramér-Rao bound from all stars, and from those rightly identified.
    named, misnamed : how many identifications there are, and how many of them are wrong.
    """

    attitude: Floats
    sensor_from: dict[str, Floats]
    camera: Camera
    exposure_s: float
    rate: Floats
    velocity: Floats
    orbital_velocity: Floats
    stars: int
    bound: Floats
    bound_of_named: Floats
    named: int
    misnamed: int


def image_truth(planned: PlannedImage, named: Identifications | None) -> ImageTruth:
    """Draw the image again without noise, and hold any identifications against its labels."""
    renderer, camera, place = planned.renderer, planned.camera, (planned.sensor, planned.renderer_frame)
    sensor = renderer.rig.sensors[planned.sensor]
    labels = renderer.sources(*place, mask=True)
    xy, is_star = np.column_stack([labels.x, labels.y]), labels.kind == "star"
    jacobians = _pixel_jacobians(camera, xy)
    information = np.nan_to_num(jacobians.mT @ renderer.position_information(*place, labels) @ jacobians)
    confirmed = np.zeros(0, np.int64)
    if named:
        confirmed = confirmed_stars(named, labels, 1 / camera.fx, sensor.psf_sigma_px)
    listed_snr = columns_of(labels)["snr"]  # rounded, so that a user counts as many in the truth file
    velocity = renderer.velocity(planned.renderer_frame)
    return ImageTruth(
        attitude=renderer.sensor_from_inertial(*place),
        sensor_from={
            "sensor": np.eye(3),
            "image": image_from_sensor(camera).T,
            "body": sensor.sensor_from_body,
        },
        camera=camera,
        exposure_s=renderer.rig.readout.exposure_s,
        rate=renderer.sensor_rate(*place),
        velocity=velocity,
        orbital_velocity=velocity - earth_velocity(planned.epoch, planned.tag_s),
        stars=int(np.sum(is_star & (listed_snr >= LEAST_STAR_SNR) & camera.contains(xy))),
        bound=_bound(information[is_star]),
        bound_of_named=_bound(information[np.unique(confirmed[confirmed >= 0])]),
        named=len(confirmed),
        misnamed=int(np.sum(confirmed < 0)),
    )


def _pixel_jacobians(camera: Camera, xy: Floats) -> Floats:
    """(n, 2, 3) how far each position moves for a turn about each axis, in pixels per radian."""
    rays = camera.unproject(xy)[:, None]
    steps = np.cross(_TURN_STEP * np.eye(3), rays)
    return (camera.project(rays + steps) - camera.project(rays - steps)).mT / (2 * _TURN_STEP)


def _bound(information: Floats) -> Floats:
    """The standard errors (3,) that stars with this information (n, 3, 3) allow; infinite from too few."""
    total = information.sum(axis=0)
    least, _, most = np.linalg.eigvalsh(total)
    if least <= _LEAST_INFORMATION_SHARE * most:
        return np.full(3, math.inf)
    return np.sqrt(np.diag(np.linalg.inv(total)))
